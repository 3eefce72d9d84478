"""Takes a request through the data service: check it, work out its time, queue, run and wait."""

import secrets
import time
import traceback
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from apexdp._common.limits import MAX_CELL_TEXT, MAX_RUN_SECONDS
from apexdp._errors import InvalidInput, PlanRefused, QueryForfeited, excerpt
from apexdp._services.logs import log_failure
from apexdp._services.server import Context
from apexdp.v1 import data_pb2, source_pb2
from data_service.engines.catalog import Catalog
from data_service.engines.in_place.sessions import EngineFault
from data_service.engines.loaded.loaded_table import LoadedTable
from data_service.engines.table import Description
from data_service.privacy import jobs
from data_service.privacy.timing import estimate
from data_service.privacy.timing.bounds import Bounds, one_person, public_bounds
from data_service.privacy.timing.schedule import PaddedTime, Schedule
from data_service.privacy.timing.size_records import SizeRecords
from data_service.privacy.timing.sizes import Sizes
from data_service.privacy.timing.slack import Slack
from data_service.privacy.timing.speed import machine_speed
from data_service.privacy.timing.value_limits import check_values

_MARGIN = 1.6  # times the estimate, for other work on the machine
_GRACE_SECONDS = 0.035
_TABLE_SECONDS = MAX_RUN_SECONDS / 2  # so that a query's two calls fit in a client's deadline
_CHECK_SECONDS_A_BYTE = 1e-6
_BYTES_A_BIN = 20  # checking a bin takes as long as checking so many bytes
_BYTES_A_RUN = 500  # and so does checking one more run
_LEAST_PADDED_CHECK = 2**14  # bytes. Smaller requests are checked in a millisecond or two
_MEASURING_SECONDS = 0.25  # at least, for a table's first sizes. It is doubled until it is enough
# If one person could cause this much work, other calls might feel whether it is being done.
_NOTICEABLE_SECONDS = 0.02
# A database's table can grow unseen, so it is measured again after so many seconds. That is
# sooner if its runs overrun.
_SIZES_LIFETIME, _DOUBTED_SIZES_LIFETIME = 24 * 3600.0, 600.0


class _WorstCase(NamedTuple):
    """The longest that a run can take, in seconds."""

    table: float  # on any table within the bounds
    person: float  # on one person's rows alone

    def padded(self, slack: float) -> PaddedTime:
        """The time to allow the run. `slack` is the factor by which recent overruns raised it.

        The table's worst case is capped, because it can be far above any real run. One person's
        is not, or one person could decide whether there is an overrun. It can be the larger of the
        two, since a person's values need not be among those declared.
        """
        scale = _MARGIN * slack
        limit = min(_TABLE_SECONDS * slack, MAX_RUN_SECONDS)
        seconds = min(max(self.table, self.person) * scale, limit + self.person * scale)
        return PaddedTime(seconds, _GRACE_SECONDS * slack)


class Replies:
    """Loads tables and runs plans, and holds each reply until its padded time is up."""

    def __init__(self, tables: Catalog, postprocess: jobs.Postprocess) -> None:
        self._postprocess = postprocess
        self._tables = tables
        self._records = SizeRecords(tables)
        self._machine = machine_speed()
        self._schedule = Schedule()
        self._slack: dict[str, Slack] = {}  # by `Description.url`, so one for all loaded tables

    def load(self, request: data_pb2.LoadTableRequest) -> tuple[str, source_pb2.LoadReport]:
        """Add a table and measure it. Returns its id, and the report for its owner."""
        with self._schedule.unpadded():
            table_id, report = self._tables.add(request)
            try:
                sizes = self._records.add(table_id, report)
            except (PlanRefused, EngineFault, TimeoutError):
                self._tables.drop(table_id)
                raise InvalidInput("The table stopped answering. Add it again.") from None
        report.notes.extend(
            f"The column {excerpt(name)} has a text of {size.longest:,} characters. Functions read "
            f"only the first {MAX_CELL_TEXT:,}, and reply times may show that a longer one exists."
            for name, size in sizes.texts.items()
            if size.longest > MAX_CELL_TEXT
        )
        if sizes.database and report.dropped > report.rows / 10:
            report.notes.append(
                f"Scans read all {sizes.rows:,} rows, with those past max_rows. Reply times may "
                "show a person who has a large share of them, unless rows_at_most covers them all."
            )
        return table_id, report

    def run(self, request: data_pb2.RunPlanRequest, context: Context) -> data_pb2.RunPlanResponse:
        """Run a request's plans. No outcome, even a failure, shows before their padded time."""
        table = self._tables.described(request.table_id)
        if request.unpadded:
            return self._run_unpadded(request, table, context)
        sizes = self._sizes(request, table)
        bounds = self._bounds(sizes, table, request)
        # Checking a large plan is work too, and the runs beside it need time for that.
        size = _checked_bytes(request)
        checking = PaddedTime(size * _CHECK_SECONDS_A_BYTE * self._machine.python)
        with self._schedule.padded(checking) if size >= _LEAST_PADDED_CHECK else nullcontext():
            job = jobs.checked(request, table, bounds.most_rows)
            check_values(job, bounds)
            worst = _WorstCase(
                estimate.run_seconds(job, bounds, self._machine, database=sizes.database),
                estimate.python_seconds(job, one_person(table)) * self._machine.python,
            )
        return self._run_padded(job, bounds, worst, context=context)

    def _run_unpadded(
        self, request: data_pb2.RunPlanRequest, table: Description, context: Context
    ) -> data_pb2.RunPlanResponse:
        deadline = time.monotonic() + min(context.time_remaining(), MAX_RUN_SECONDS)
        # The sizes only rule out overflows and too many values. Counts need not wait for them.
        needed = _needs_sizes(request) or any(map(_needs_sizes, request.more_runs))
        sizes = self._sizes(request, table) if needed else self._records.stored(request.table_id)
        bounds = self._bounds(sizes, table, request) if sizes else None
        with self._schedule.unpadded():
            job = jobs.checked(request, table, bounds.most_rows if bounds else 0)
            if bounds:
                check_values(job, bounds)
            with self._tables.opened(request.table_id, deadline) as opened:
                return jobs.execute(job, opened, deadline=deadline, postprocess=self._postprocess)

    def _run_padded(
        self, job: jobs.Job, bounds: Bounds, worst: _WorstCase, context: Context
    ) -> data_pb2.RunPlanResponse:
        table_id, caller = job.request.table_id, job.request.caller
        slack = self._slack_of(job.table)
        outcome, failure = data_pb2.RunPlanResponse(), None
        with self._schedule.queued(caller, lambda: worst.padded(slack.factor())) as slot:
            # Well after the slot's end, even if it shares the machine with three others.
            deadline = slot.started + MAX_RUN_SECONDS + 4 * worst.padded(slack.factor()).seconds
            if not context.is_active():
                raise PlanRefused("Nobody is waiting for this run any more.")
            try:
                with self._tables.opened(table_id, deadline) as table:
                    if isinstance(table, LoadedTable):
                        table = table.planned_by(bounds.planner)
                    else:  # connecting reads no row, but can wait for another program's lock
                        slot.grace += time.monotonic() - slot.started
                    slot.keep_busy = worst.person > _NOTICEABLE_SECONDS * self._machine.python
                    outcome = jobs.execute(
                        job, table, deadline=deadline, postprocess=self._postprocess
                    )
            except PlanRefused:
                raise
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # freeing the rows takes time too
                failure = error
        slack.record_run(slot.started, overran=slot.overran)
        if failure:
            log_failure(failure)
            raise QueryForfeited("The run failed after rows may have been read.")
        outcome.overran = slot.overran
        return outcome

    def _sizes(self, request: data_pb2.RunPlanRequest, table: Description) -> Sizes:
        """The table's sizes. One that an earlier release added is measured at its first use."""
        doubted = self._slack_of(table).factor() > 1
        lifetime = _DOUBTED_SIZES_LIFETIME if doubted else _SIZES_LIFETIME

        def padding(old: Sizes | None) -> AbstractContextManager[object]:
            if request.unpadded:
                return self._schedule.unpadded()
            if old and old.database:  # nobody waits, but runs beside it need the time
                seconds = estimate.measuring_seconds(
                    self._bounds(old, table, request), old.database
                )
            else:  # at random, so that no known time is the edge of a doubling
                seconds = _MEASURING_SECONDS * 2 ** secrets.SystemRandom().random()
            return self._schedule.padded(PaddedTime(seconds))

        return self._records.latest(request.table_id, lifetime, padding)

    def _bounds(self, sizes: Sizes, table: Description, request: data_pb2.RunPlanRequest) -> Bounds:
        return public_bounds(sizes, table, request.declared, secret=self._tables.secret)

    def _slack_of(self, table: Description) -> Slack:
        return self._slack.setdefault(table.url, Slack())


def _needs_sizes(run: data_pb2.RunPlanRequest | data_pb2.FurtherRun) -> bool:
    return run.HasField("measure") or run.plan.quantile.quantile.HasField("rounded")


def _checked_bytes(request: data_pb2.RunPlanRequest) -> int:
    """The work of checking a request, in bytes. Bins count for each run that has them."""
    workload = request.workload
    size = request.ByteSize() + _BYTES_A_BIN * len(workload.bins)
    for run in request.more_runs:
        workload = run.workload if run.HasField("workload") else workload
        size += _BYTES_A_RUN + workload.ByteSize() + _BYTES_A_BIN * len(workload.bins)
    return size
