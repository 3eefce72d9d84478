"""The largest inputs that are accepted. docs/language.md lists them for users."""

MAX_TEXT = 2_000_000  # characters of one query
MAX_SELECT = 100_000  # characters of one SELECT
MAX_BINS = 200_000
MAX_ITEMS = 200  # that the clauses of one SELECT list
MAX_NESTING = 40  # levels of AND, OR and NOT
MAX_TESTS = 1_500_000  # comparisons, ANDs and ORs, over all bins
MAX_LABELS = 24_000_000  # characters, over all bins
MAX_EFFORT = 5_000_000_000  # see `_cells.effort`
MAX_TERM_NESTING = 16  # levels of functions and arithmetic
MAX_TERM_PARTS = 4_000  # columns, constants and functions, over all different expressions
MAX_SIMILARITIES = 200
MAX_PATTERN = 1_000  # characters
MAX_CELL_TEXT = 2**21  # characters of one cell that a function reads
MAX_LOOKUP_CELLS = 100_000
MAX_COLUMNS = 1_000
MAX_PERSON_ROWS = 100_000
MAX_ADVISED = 32  # errors that one call prices
MAX_NAME = 128  # characters of a name or a request id
MAX_MESSAGE = 128 * 2**20  # bytes of a reply, or of a call between services
MAX_REQUEST = 8 * 2**20  # bytes of a call to the analyzer
MAX_CALLS = 64  # of one analyst, at once
MAX_RATE = 200.0  # calls of one analyst each second, after a burst of ten seconds' worth
MAX_QUOTE_SECONDS = 60.0
MAX_RUN_SECONDS = 240.0
MAX_QUEUE_SECONDS = 1800.0  # that a padded run waits for its turn
MAX_LOAD_SECONDS = 6 * 3600.0

MAX_ROWS = 10**15  # an error, a threshold or a declared size
MIN_BETA = 1e-12

# Mechanisms are offered, and run, only within these.
MAX_CUBE_BINS = 2_000
MAX_JOINT_CLASSES = 2_000_000  # k times the number of bins
MAX_POKES = 32
MAX_GRID = 2**21  # combinations of slots that are ever listed
MAX_RUNS = 2**23  # of a `Membership` that is held at once
MAX_STRATEGY_ROWS = 1_024  # rows of one factor, beyond its cells' own
MAX_MEASUREMENTS = 2**18  # noisy counts of one strategy
MAX_UNITS = 10**9  # steps of a sum's grid in one value
MAX_TOTAL = 4 * 10**18  # of a count or a sum, so that noise and differences fit 64 bits too
MAX_QUANTILE_BINS = 5_000
MAX_QUANTILE_SLOTS = 2**17
MAX_QUANTILE_CELLS = 10**8  # bins times slots
MAX_WEIGHT = 2**24  # what one row adds to a strategy
