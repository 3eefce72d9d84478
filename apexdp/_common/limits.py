"""The largest inputs that are accepted. docs/language.md lists them for users."""

MAX_TEXT = 2_000_000  # characters of one query
MAX_SELECT = 100_000  # characters of one SELECT
MAX_BINS = 200_000
MAX_ITEMS = 200  # comma-separated items, over all clauses of one SELECT
MAX_AGGREGATES = 100  # different ones, in one query
MAX_GROUPING_SETS = 64
MAX_NOISY_CELLS = 1_000_000  # over all the measurements of one query
MAX_TOTALLED = 2_000_000  # bins times grouping sets, where totals are added up from the bins
MAX_NESTING = 40  # levels of AND, OR and NOT
MAX_TESTS = 1_500_000  # comparisons, ANDs and ORs, over all bins
MAX_LABELS = 24_000_000  # characters, over all bins
MAX_EFFORT = 5_000_000_000  # tests that counting may take: see `_services.cells.effort`
MAX_TERM_NESTING = 16  # levels of functions and arithmetic
MAX_TERM_PARTS = 4_000  # columns, constants and functions, over all different expressions
MAX_SIMILARITIES = 200  # text similarities in one query
MAX_PATTERN = 1_000  # characters of a LIKE pattern, or of a text constant in an expression
MAX_CELL_TEXT = 2**21  # characters of one cell that a function reads
MAX_LOOKUP_CELLS = 100_000
MAX_LOOKUP_CHAIN = 16  # look-up tables in a row, each joined on a column of the one before
MAX_TABLES = 200  # tables and subqueries in one query, counting a WITH query at each use
MAX_INLINED = 200_000  # parts of the expressions that aliases and subqueries' columns stand for
MAX_COLUMNS = 1_000
MAX_PERSON_ROWS = 100_000
MAX_ADVISED = 32  # values of ERROR that one call to Advise prices
MAX_NAME = 128  # characters of a name or a request id
MAX_MESSAGE = 128 * 2**20  # bytes of a reply, or of a call between services
MAX_REQUEST = 8 * 2**20  # bytes of a call to the analyzer
MAX_CALLS = 64  # calls that one analyst may have running at once
MAX_RATE = 200.0  # calls of one analyst each second, after a burst of ten seconds' worth
MAX_QUOTE_SECONDS = 60.0
MAX_RUN_SECONDS = 240.0
MAX_RUNS = 256  # plans in one call to the data service
MAX_PASSES = 4  # one call's cells together may take this many times MAX_TESTS and MAX_EFFORT
# Distinct aggregates and some quantiles list values. These limits apply to public bounds on them.
MAX_VALUES = 50_000_000  # for one group of bins. Up to twice as many are sorted at once
MAX_HELD_VALUES = 140_000_000  # in memory, over all the groups of bins of one scan
MAX_BINNED_VALUES = 700_000_000  # values times the bins that each is in, over one call
MAX_QUEUE_SECONDS = 1800.0  # how long a run with a padded reply time may wait in the queue
MAX_LOAD_SECONDS = 6 * 3600.0

MAX_ROWS = 10**15  # the largest ERROR, threshold or declared table size
MIN_BETA = 1e-12  # the smallest failure probability, which is 1 - CONFIDENCE

# The translator offers a mechanism, and the data service runs it, only within these limits.
# A slot is a set of one column's values that no bin tells apart. A strategy is the set of weighted
# counts that is measured with noise in place of the bins themselves.
MAX_CUBE_BINS = 2_000
MAX_JOINT_CLASSES = 2_000_000  # k times the number of bins
MAX_POKES = 32  # rounds of the multi-poking mechanism
MAX_GRID = 2**21  # combinations of slots that are ever listed
MAX_MEMBERSHIP_RUNS = 2**23  # runs of consecutive points in one `Membership` in memory
MAX_STRATEGY_ROWS = 1_024  # rows of one factor of a strategy, besides one for each cell
MAX_STRATEGY_COUNTS = 2**18  # noisy counts of one strategy
MAX_UNITS = 10**9  # steps of a sum's grid in one value
MAX_TOTAL = 4 * 10**18  # of a count or a sum, so that noise and differences fit 64 bits too
MAX_QUANTILE_BINS = 5_000
MAX_QUANTILE_SLOTS = 2**17
MAX_QUANTILE_CELLS = 10**8  # bins times slots times quantiles
MAX_QUANTILES = 20_000  # bins times the quantiles of one value
MAX_WEIGHT = 2**24  # the most that one row may add to a strategy's counts
