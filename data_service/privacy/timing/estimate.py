"""Estimates of the longest that a plan takes, on any table within some public bounds.

The constants are worst cases, in seconds, that were measured on one machine: the reference machine.
`speed` measures how much slower or faster this machine is. `python -m benchmarks.estimates`
compares the estimates with real runs.

The privacy loss that is charged does not depend on these figures. If one is too low, runs overrun
their padded time. Overruns are counted, and `slack` then allows more time.

In this module, keys are what the engine groups the rows by, and `groups` is how many groups of rows
it returns. An axis is cut if the engine itself maps its values to slots.
"""

import math
from collections.abc import Iterator, Sequence

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._services.cells import tests_made
from apexdp._services.workload import Axis, Condition, Group, Junction
from data_service.engines.in_place.sessions import composes_texts
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.loaded.scan_plans import ScanPlan
from data_service.engines.sql.normal_form import decisive_length
from data_service.engines.sql.search import halvings
from data_service.engines.sql.text_sizes import SHORT_TEXT
from data_service.engines.table import RawColumn
from data_service.privacy.expressions.scans import engine_keys
from data_service.privacy.jobs import Job
from data_service.privacy.timing.bounds import LEAST_LONG_TEXT, Bounds, TextBound
from data_service.privacy.timing.expressions import expression_seconds
from data_service.privacy.timing.speed import ROWS_A_THREAD, DatabaseSpeed, MachineSpeed

_Keys = Sequence[Axis | RawColumn]


def run_seconds(
    job: Job, bounds: Bounds, machine: MachineSpeed, database: DatabaseSpeed | None
) -> float:
    """The longest that a whole run takes on this machine.

    `database` is the speed of the database that holds the table, or None for a loaded table.
    """
    summed = job.measures[0] is not None
    if database:
        engine = sum(
            _database_seconds(keys, plan, bounds, database=database, summed=summed)
            for keys, plan in _scans(job, bounds)
        )
        statements = 1 + sum(_is_derived(axes) or len(axes) / 32 for axes in job.groupings)
        engine += statements * (database.statement + bounds.read_seconds)
    else:
        engine = sum(
            _duckdb_seconds(keys, plan, bounds, machine=machine, summed=summed)
            for keys, plan in _scans(job, bounds)
        )
    return len(job.measures) * engine + machine.python * python_seconds(job, bounds)


def measuring_seconds(bounds: Bounds, database: DatabaseSpeed) -> float:
    """About how long it takes to measure the sizes of a table in a database again."""
    characters = sum(text.short for text in bounds.texts.values())
    rows = bounds.rows * (1 + len(bounds.texts)) + 0.05 * characters
    return 1 + 8 * database.statement + 3 * bounds.read_seconds + database.row * rows


def python_seconds(job: Job, bounds: Bounds) -> float:
    """The longest that the work outside the engine takes, on the reference machine."""
    seconds = job.mechanism.seconds(job.plan, job.workload)
    for keys, plan in _scans(job, bounds):
        seconds += _transfer_seconds(keys, plan, bounds, in_place=job.table.in_place)
        for key in keys:
            if _is_composed_here(key, job, bounds):
                seconds += _composing_seconds(key, plan, bounds)
    for group, axes in zip(job.workload.groups, job.groupings, strict=True):
        found = _plan(engine_keys(job.table.columns, axes), job, bounds).groups
        for axis in axes:
            if axis.expression is not None:
                seconds += expression_seconds(axis, found, bounds)
        seconds += _counting_seconds(group, axes, found)
    return float(len(job.measures) * seconds)


def _is_derived(axes: Sequence[Axis]) -> bool:
    """Whether any of the axes is an expression."""
    return any(axis.expression is not None for axis in axes)


def _scans(job: Job, bounds: Bounds) -> Iterator[tuple[_Keys, ScanPlan]]:
    """Each set of keys that the engine groups by for a job, with the plan of that scan."""
    plain = [axes for axes in job.groupings if not _is_derived(axes)]
    sets: list[_Keys] = [engine_keys(job.table.columns, x) for x in job.groupings if _is_derived(x)]
    if job.table.in_place:
        sets += plain
    else:
        sets += [[x for at in each for x in plain[at]] for each in bounds.planner.bundles(plain)]
    return ((keys, _plan(keys, job, bounds)) for keys in sets)


def _plan(keys: _Keys, job: Job, bounds: Bounds) -> ScanPlan:
    """How the engine would group by some keys, on a table as large as the bounds."""
    if not job.table.in_place:
        return bounds.planner.plan(keys)
    cuts = [key if isinstance(key, Axis) else None for key in keys]  # a database cuts every axis
    sizes = [
        min(bounds.planner.values_of(key), key.slots)
        if isinstance(key, Axis) and not _is_composed_here(key, job, bounds)
        else bounds.planner.values_of(key)
        for key in keys
    ]
    return ScanPlan(cuts, min(math.prod(sizes), bounds.rows), 1)


def _is_composed_here(key: Axis | RawColumn, job: Job, bounds: Bounds) -> bool:
    """Whether this service, and not the engine, puts a key's texts into Unicode's composed form.

    Spark cannot. It returns each distinct text that may need composing, even on an axis that it
    cuts into slots.
    """
    return key.column in bounds.texts and not composes_texts(job.table.url)


def _composing_seconds(key: Axis | RawColumn, plan: ScanPlan, bounds: Bounds) -> float:
    """The time to compose ordinary texts, plus one worst-case text of only combining marks.

    For an axis, only the start of a text is composed, since that decides its slot.
    """
    longest = decisive_length(key) if isinstance(key, Axis) else MAX_CELL_TEXT
    return 2e-6 * plan.groups + 50e-9 * _characters_grouped(key, plan, bounds) + 1e-6 * longest


def _characters(key: Axis | RawColumn, bounds: Bounds) -> int:
    """A bound on the characters in a key's column. It is 0 unless the column holds text."""
    return sum(bounds.texts.get(key.column, ()))


def _characters_grouped(key: Axis | RawColumn, plan: ScanPlan, bounds: Bounds) -> int:
    """A bound on the characters in the distinct values that the engine returns for a key.

    It leaves out a few long cells, which are quick to copy.
    """
    if (text := bounds.texts.get(key.column)) is None:
        return 0
    return min(text.short, plan.groups * SHORT_TEXT) + max(text.long - LEAST_LONG_TEXT, 0)


def _duckdb_seconds(
    keys: _Keys, plan: ScanPlan, bounds: Bounds, machine: MachineSpeed, *, summed: bool
) -> float:
    """The time that DuckDB takes for one scan of a loaded table, on this machine."""
    # A row costs more as the hash table of groups outgrows each of the processor's caches.
    per_row = 5e-9 + 30e-9 * summed + 1e-9 * max(math.log2(plan.groups) - 12, 0) ** 1.5
    once = 3e-3 * summed + plan.groups * (100e-9 + 30e-9 * len(keys) + 200e-9 * summed)
    for key, cut in zip(keys, plan.cuts, strict=True):
        characters = _characters(key, bounds)
        if cut is None:
            per_row += 5e-9 + 5e-9 * bool(characters) + 12e-9 * (getattr(key, "grain", 1) > 1)
            once += 0.1e-9 * characters + 2e-9 * _characters_grouped(key, plan, bounds)
        elif EvenEdges.of(cut):
            per_row += 11e-9 if cut.edge_field == "number_edges" else 16e-9
        elif characters:
            per_row += 30e-9 + 40e-9 * halvings(cut)
            once += 4e-9 * characters
        else:
            per_row += 20e-9 + 20e-9 * halvings(cut)
    threads = max(min(machine.threads, bounds.rows // ROWS_A_THREAD), 1) ** 0.9
    return float(machine.duckdb * (bounds.rows * per_row / threads + once))


def _database_seconds(
    keys: _Keys, plan: ScanPlan, bounds: Bounds, database: DatabaseSpeed, *, summed: bool
) -> float:
    """The time that a database takes for one scan.

    Most terms are multiples of the time that it took for one generated row. Texts cost more,
    because the database normalizes every character that it reads.
    """
    per_row = 0.5 + summed + (plan.groups > 2**14)
    once, long_cells = 5.0 * plan.groups, 0.0
    for key, cut in zip(keys, plan.cuts, strict=True):
        characters = bounds.texts.get(key.column, TextBound(0, 0))
        long_cells += 50e-9 * characters.long  # parallel workers cannot share one long cell
        per_row += (3 if characters.short else 1) * (0.5 + (math.log2(cut.slots) / 8 if cut else 0))
        once += 0.05 * characters.short + (20 * cut.slots if cut else 0)
    planning = database.statement * len(keys) / 4
    return database.row * (bounds.rows * per_row + once) + long_cells + planning


def _transfer_seconds(keys: _Keys, plan: ScanPlan, bounds: Bounds, *, in_place: bool) -> float:
    """The time to write a scan's statements, and to turn the returned groups into sorted points."""
    per_statement, per_group, once = 2e-3, (2e-6 if in_place else 30e-9), 0.0
    for key, cut in zip(keys, plan.cuts, strict=True):
        characters = _characters(key, bounds)
        per_group += 500e-9 if in_place else 50e-9
        if cut:
            per_statement += 1e-3 * (3 if EvenEdges.of(cut) else 3 + halvings(cut))
            per_statement += 3e-6 * cut.slots
            continue
        per_statement += 0.3e-3
        per_group += 500e-9 * bool(characters)
        once += 2e-9 * _characters_grouped(key, plan, bounds)
        if isinstance(key, Axis):
            per_group += (130e-9 if characters else 12e-9) * math.log2(key.slots)
            per_statement += 0.2e-6 * key.slots
    return plan.statements * per_statement + plan.groups * per_group + once


def _counting_seconds(group: Group, axes: Sequence[Axis], groups: int) -> float:
    """The time to count a group of bins from its points.

    That takes two passes over the bins: one to limit how many bins a row is in, and one to count.
    """
    points = min(groups, math.prod(axis.slots for axis in axes))
    seconds = 0.1e-3 + 50e-9 * points * (1 + len(axes))
    if len(axes) > len(group.axes):
        # A quantile's grid multiplies the points, and each bin adds up all of its own.
        grid = axes[-1].slots
        made = [(rest, min(some * grid, points)) for rest, some in tests_made(group, points)]
        seconds += 8e-9 * sum(some for _, some in made)
    else:
        made = list(tests_made(group, points))
    for condition, (rest, some) in zip(group.conditions, made, strict=True):
        seconds += 2 * (3e-6 + 1.5e-6 * min(condition.size, len(axes)))
        if rest:
            seconds += 2 * (8e-6 + 2e-9 * some + sum(_test_seconds(x, some) for x in rest))
    return seconds


def _test_seconds(condition: Condition, points: int) -> float:
    """The time to test one condition on this many points."""
    if isinstance(condition, Junction):
        return 3e-6 + 0.3e-9 * points + sum(_test_seconds(x, points) for x in condition.parts)
    if (ends := len(condition.bounds)) == 2:
        return 4e-6 + 1e-9 * points
    return 7e-6 + 60e-9 * ends + 10e-9 * math.log2(ends) * points
