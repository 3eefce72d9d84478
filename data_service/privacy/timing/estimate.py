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
from dataclasses import replace

from apexdp._common.limits import MAX_CELL_TEXT
from apexdp._services.workload import Axis
from data_service.engines.in_place.sessions import composes_texts
from data_service.engines.loaded.even_edges import EvenEdges
from data_service.engines.loaded.scan_plans import ScanPlan
from data_service.engines.sql.normal_form import decisive_length
from data_service.engines.sql.search import halvings
from data_service.engines.sql.text_sizes import SHORT_TEXT
from data_service.engines.table import Measure, Portion, RawColumn
from data_service.privacy.jobs import Job
from data_service.privacy.scans.batches import engine_keys, engine_summands, is_derived, slice_size
from data_service.privacy.scans.readings import Reading
from data_service.privacy.timing.bounds import LEAST_LONG_TEXT, Bounds, TextBound, with_undeclared
from data_service.privacy.timing.counting import counting_seconds, summand_seconds
from data_service.privacy.timing.expressions import expression_seconds
from data_service.privacy.timing.speed import ROWS_A_THREAD, DatabaseSpeed, MachineSpeed

_Keys = Sequence[Axis | RawColumn]
_USUAL_BATCH = 2**16  # groups. The estimates of expressions and summands allow for such batches


def run_seconds(
    job: Job, bounds: Bounds, machine: MachineSpeed, database: DatabaseSpeed | None
) -> float:
    """The longest that a whole run takes on this machine.

    `database` is the speed of the database that holds the table, or None for a loaded table.
    """
    engine = 0.0
    for reading, _ in job.scans:
        summed = _summed(reading)
        for keys, plan in _scans(reading, job, bounds):
            if database:
                engine += _database_seconds(keys, plan, bounds, database=database, summed=summed)
            else:
                engine += _duckdb_seconds(keys, plan, bounds, machine=machine, summed=summed)
        if database:
            statements = 1 + sum(is_derived(reading, x) or len(x) / 32 for x in reading.groupings)
            engine += statements * (database.statement + bounds.read_seconds)
    return engine + machine.python * python_seconds(job, bounds)


def measuring_seconds(bounds: Bounds, database: DatabaseSpeed) -> float:
    """About how long it takes to measure the sizes of a table in a database again."""
    characters = sum(text.short for text in bounds.texts.values())
    rows = bounds.rows * (1 + len(bounds.texts)) + 0.05 * characters
    return 1 + 8 * database.statement + 3 * bounds.read_seconds + database.row * rows


def python_seconds(job: Job, bounds: Bounds) -> float:
    """The longest that the work outside the engine takes, on the reference machine."""
    seconds = 0.0
    for reading, served in job.scans:
        for keys, plan in _scans(reading, job, bounds):
            seconds += _transfer_seconds(
                keys, plan, bounds, in_place=job.table.in_place, summed=_summed(reading)
            )
            for key in keys:
                if _is_composed_here(key, job, bounds):
                    seconds += _composing_seconds(key, plan, bounds)
        found = [
            _plan(engine_keys(job.table.columns, reading, axes), job, bounds).groups
            for axes in reading.groupings
        ]
        summed = [Axis(name, None, [], expression=x) for name, x in reading.expressions.items()]
        for axes, groups in zip(reading.groupings, found, strict=True):
            evaluated = [axis for axis in (*axes, *summed) if axis.expression is not None]
            seconds += sum(expression_seconds(axis, groups, bounds) for axis in evaluated)
            seconds += summand_seconds(reading, axes, groups, bounds=bounds)
            if (size := slice_size(job.table.columns, reading, axes)) < _USUAL_BATCH:
                seconds += groups // size * _slice_seconds(reading, evaluated, bounds)
        if reading.by_value:
            found = most_values(reading, job, bounds)
        for run in (job.runs[at] for at in served):
            once = run.mechanism.seconds(run.plan, run.workload) + counting_seconds(run, found)
            seconds += len(run.reading.summands) * once
    return float(seconds)


def most_values(reading: Reading, job: Job, bounds: Bounds) -> list[int]:
    """For each grouping of a reading by value, a bound on the pairs of a point and a value.

    It allows for undeclared values, because each of them is work in every bin that holds it.
    """
    found = []
    for axes in reading.groupings:
        keys = engine_keys(job.table.columns, reading, axes)
        read = [x for x in keys if isinstance(x, RawColumn) and x.column in reading.columns]
        values = math.prod(with_undeclared(bounds.planner.values_of(key)) for key in read)
        if reading.by_value == "rounded" and isinstance(grid := reading.summands[0], Measure):
            values = min(values, grid.greatest - grid.least + 1)  # they are clamped to that
        found.append(min(values * math.prod(axis.slots for axis in axes), bounds.rows))
    return found


def _slice_seconds(reading: Reading, evaluated: Sequence[Axis], bounds: Bounds) -> float:
    """The time that one more batch of groups takes, apart from the work on its values."""
    empty = replace(bounds, texts=dict.fromkeys(bounds.texts, TextBound(0, 0)))
    seconds = sum(expression_seconds(axis, 0, empty) for axis in evaluated)
    return seconds + summand_seconds(reading, [], 0, bounds=empty)


def _summed(reading: Reading) -> float:
    """The engine's work on a reading's totals, as a multiple of that on one sum."""
    summands = filter(None, engine_summands(reading))
    return sum(1 + each.cells / 8 if isinstance(each, Portion) else 1 for each in summands)


def _scans(reading: Reading, job: Job, bounds: Bounds) -> Iterator[tuple[_Keys, ScanPlan]]:
    """Each set of keys that the engine groups by for a reading, with the plan of that scan."""
    plain = [axes for axes in reading.groupings if not is_derived(reading, axes)]
    derived = [axes for axes in reading.groupings if is_derived(reading, axes)]
    sets: list[_Keys] = [engine_keys(job.table.columns, reading, axes) for axes in derived]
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
    keys: _Keys, plan: ScanPlan, bounds: Bounds, machine: MachineSpeed, *, summed: float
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
    keys: _Keys, plan: ScanPlan, bounds: Bounds, database: DatabaseSpeed, *, summed: float
) -> float:
    """The time that a database takes for one scan.

    Most terms are multiples of the time that it took for one generated row. Texts cost more,
    because the database normalizes every character that it reads.
    """
    per_row = 0.5 + summed + (plan.groups > 2**14)
    once, long_cells = (5.0 + 3 * max(summed - 1, 0)) * plan.groups, 0.0
    for key, cut in zip(keys, plan.cuts, strict=True):
        characters = bounds.texts.get(key.column, TextBound(0, 0))
        long_cells += 50e-9 * characters.long  # parallel workers cannot share one long cell
        per_row += (3 if characters.short else 1) * (0.5 + (math.log2(cut.slots) / 8 if cut else 0))
        once += 0.05 * characters.short + (20 * cut.slots if cut else 0)
    planning = database.statement * len(keys) / 4
    return database.row * (bounds.rows * per_row + once) + long_cells + planning


def _transfer_seconds(
    keys: _Keys, plan: ScanPlan, bounds: Bounds, *, in_place: bool, summed: float
) -> float:
    """The time to write a scan's statements, and to turn the returned groups into sorted points."""
    per_statement, per_group, once = 2e-3, (2e-6 if in_place else 30e-9), 0.0
    further = max(summed - 1, 0)
    per_statement += 1.5e-3 * further
    per_group += (500e-9 if in_place else 40e-9) * further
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
