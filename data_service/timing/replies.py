"""A request's way through the data service: check it, work out its time, queue, run and wait."""

import math
import time
import traceback
from contextlib import nullcontext

from apexdp._errors import InvalidInput, PlanRefused, QueryForfeited, excerpt
from apexdp._limits import MAX_CELL_TEXT, MAX_RUN_SECONDS
from apexdp._server import Context
from apexdp.v1 import data_pb2, source_pb2
from data_service import running
from data_service.engines.embedded import FileTable
from data_service.engines.remote import EngineFault
from data_service.outcome import Outcome
from data_service.table import Description
from data_service.tables import Tables
from data_service.timing import estimate
from data_service.timing.bounds import Bounds, one_person, public_bounds
from data_service.timing.schedule import PaddedTime, Schedule
from data_service.timing.size_records import SizeRecords
from data_service.timing.sizes import Sizes
from data_service.timing.slack import Slack
from data_service.timing.speed import machine_speed

_MARGIN = 1.6  # times the estimate, for other work on the machine
_GRACE_SECONDS = 0.035
# A worst case can be far above any real run. One doubling of this reaches the limit on a run.
_LONGEST_SECONDS = MAX_RUN_SECONDS / 2
_CHECK_SECONDS_A_BYTE = 1e-6
_BYTES_A_BIN = 20  # as much work as a bin is, even if it only names another bin's condition
_LEAST_PADDED_CHECK = 2**14  # bytes. Smaller requests are checked in a millisecond or two
_MEASURING_SECONDS = 0.25  # doubled until it is enough
# If one person could cause this much work, other calls might feel whether it is being done.
_NOTICEABLE_SECONDS = 0.02
# A database's table can grow unseen, so it is measured again after so many seconds. That is
# sooner if its runs overrun.
_SIZES_LIFETIME, _DOUBTED_SIZES_LIFETIME = 24 * 3600.0, 600.0


class Replies:
    def __init__(self, tables: Tables) -> None:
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
        return table_id, report

    def run(self, request: data_pb2.RunPlanRequest, context: Context) -> Outcome:
        """Run a plan. Its outcome, even a failure, shows only when its padded time is up."""
        table = self._tables.described(request.table_id)
        sizes = self._sizes(request, table)
        bounds = public_bounds(sizes, table, request.declared, self._tables.secret)
        if request.unpadded:
            deadline = time.monotonic() + min(context.time_remaining(), MAX_RUN_SECONDS)
            with self._schedule.unpadded():
                job = running.checked(request, table, bounds.most_rows)
                with self._tables.opened(request.table_id, deadline) as opened:
                    return running.execute(job, opened, deadline)
        # Checking a large plan is work too, and the runs beside it need time for that.
        size = request.ByteSize() + _BYTES_A_BIN * len(request.workload.bins)
        checking = PaddedTime(size * _CHECK_SECONDS_A_BYTE * self._machine.python)
        with self._schedule.padded(checking) if size >= _LEAST_PADDED_CHECK else nullcontext():
            job = running.checked(request, table, bounds.most_rows)
            seconds = estimate.run_seconds(job, bounds, self._machine, sizes.database)
            noticeable = estimate.python_seconds(job, one_person(table)) > _NOTICEABLE_SECONDS
        return self._run_padded(job, bounds, seconds, context, keep_busy=noticeable)

    def _run_padded(
        self, job: running.Job, bounds: Bounds, seconds: float, context: Context, *, keep_busy: bool
    ) -> Outcome:
        table_id, caller = job.request.table_id, job.request.caller
        slack = self._slack_of(job.table)
        outcome, failure = Outcome(), None

        def padded_time() -> PaddedTime:
            factor = slack.factor()
            return PaddedTime(
                min(seconds * _MARGIN * factor, _LONGEST_SECONDS), _GRACE_SECONDS * factor
            )

        with self._schedule.queued(caller, padded_time) as slot:
            if not context.is_active():
                raise PlanRefused("Nobody is waiting for this run any more.")
            try:
                with self._tables.opened(table_id) as table:
                    if isinstance(table, FileTable):
                        table = table.planned_by(bounds.planner)
                    else:  # connecting reads no row, but can wait for another program's lock
                        slot.grace += time.monotonic() - slot.started
                    slot.keep_busy = keep_busy
                    outcome = running.execute(job, table, time.monotonic() + MAX_RUN_SECONDS)
            except PlanRefused:
                raise
            except Exception as error:
                traceback.clear_frames(error.__traceback__)  # freeing the rows takes time too
                failure = error
        slack.record_run(slot.started, overran=slot.overran)
        if failure:
            raise QueryForfeited("The run overran, and failed.") if slot.overran else failure
        outcome.overran = slot.overran
        return outcome

    def _sizes(self, request: data_pb2.RunPlanRequest, table: Description) -> Sizes:
        """The table's sizes. One that an earlier release added is measured at its first use."""
        doubted = self._slack_of(table).factor() > 1
        lifetime = _DOUBTED_SIZES_LIFETIME if doubted else _SIZES_LIFETIME
        if request.unpadded and not request.HasField("measure"):
            lifetime = math.inf  # only a sum needs them then, to rule out an overflow
        if sizes := self._records.current(request.table_id, lifetime):
            return sizes
        with self._schedule.padded(PaddedTime(_MEASURING_SECONDS)):
            return self._records.refresh(request.table_id, lifetime)

    def _slack_of(self, table: Description) -> Slack:
        return self._slack.setdefault(table.url, Slack())
