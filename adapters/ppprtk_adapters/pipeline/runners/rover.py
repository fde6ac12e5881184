"""One rover: takes its epochs from the inbox, steps the engine, and keeps its statistics."""

import math
import time as clock
from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ppprtk.corrections.moving_base import BasePlace, with_baseline
from ppprtk.gnss.epoch import LOSS_OF_LOCK, Epoch
from ppprtk.gnss.leap_seconds import TABLE_EXPIRES, LeapSeconds, table_expired
from ppprtk.gnss.signals import SIGNAL_LIMIT
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.filter.float_filter import FilterInput
from ppprtk.solution import Mode, Reason, Solution, Status
from ppprtk_adapters.config.tables import RoverConfig, ServiceConfig
from ppprtk_adapters.formats.solution.message import Base, Report
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.pipeline.checkpoints import CheckpointBuffer, RoverCheckpoint
from ppprtk_adapters.pipeline.inputs.coverage import no_epochs_cause
from ppprtk_adapters.pipeline.inputs.inbox import Entry, Inbox
from ppprtk_adapters.pipeline.results.outcomes import Stats
from ppprtk_adapters.pipeline.results.reporter import Reporter
from ppprtk_adapters.pipeline.results.reports import ReportBuilder
from ppprtk_adapters.pipeline.results.two_pass import ForwardEpoch, ForwardReport
from ppprtk_adapters.pipeline.runners.context import RoverContext
from ppprtk_adapters.pipeline.runners.rtk_base import with_antenna
from ppprtk_adapters.pipeline.runners.waiting import CorrectionWait, LoadShedder
from ppprtk_adapters.pipeline.runners.window import TAG_TOLERANCE_S, Window, gps_time


class _ReportFacts(NamedTuple):
    """What an epoch's report tells beside its solution, as it was known at that epoch."""

    place: BasePlace | None
    base: Base | None
    leap_seconds: LeapSeconds | None


@with_former_names
class RoverRunner:
    """Drives the engine's `Rover` for one receiver, with its cold starts, shedding and checkpoints."""

    def __init__(
        self,
        config: RoverConfig,
        inbox: Inbox,
        context: RoverContext,
        service: ServiceConfig,
        checkpoints: CheckpointBuffer | None,
        supervised: bool,
    ) -> None:
        """If `supervised`, an error in the engine restarts the rover instead of being raised."""
        self.config, self.inbox = config, inbox
        self.waits = [CorrectionWait(other, service.base_wait_s) for other in context.timed]
        self.reporter = Reporter(config.name, config.kind)
        self._stats, self._builder = self.reporter.stats, ReportBuilder(config, self.reporter.notify)
        self._context, self._max_lag_s, self._supervised = context, service.max_lag_s, supervised
        self._window, self._shedder = Window(config), LoadShedder(service)
        self._engine = context.new_rover(config)
        self._origin, self._reset_period = gps_time(config.start), 0
        self._checkpoint = checkpoints and RoverCheckpoint(config, service, checkpoints)
        self._begun = False

    @property
    def running(self) -> bool:
        """Whether it has neither finished nor failed."""
        return self._stats.state == "running"

    def stats(self) -> Stats:
        """Give its statistics, up to date."""
        return self.reporter.updated(self._engine.events, (self.inbox, *self._context.inboxes))

    def continue_from(self, earlier: Stats) -> None:
        """Carry on from the statistics that it had in another worker. A file is solved from where that had got to."""
        self.reporter.continue_from(earlier)
        self._origin = self._origin or earlier.first_time
        if earlier.last_time is not None:
            self._reset_period = self._reset_period_of(earlier.last_time)
            if not self.inbox.pushed:
                self._window.begin_after(earlier.last_time)

    def take_over(self, earlier: Stats, waiting: Iterable[Entry]) -> None:
        """Carry on, with a cold filter, from a runner of the same rover: with its statistics and unsolved epochs."""
        self.continue_from(earlier)
        if self._checkpoint:
            self._checkpoint.start_cold()
        for entry in waiting if self.inbox.pushed else ():
            for item in (*entry.preamble, entry.item):
                self.inbox.push(item, entry.arrival_s)

    def next_entry(self, now_s: float) -> Entry | None:
        """Give the epoch whose turn it is, passing over those before `start` and those that are shed."""
        inbox = self.inbox
        while self.running and (entry := inbox.peek()) is not None:
            if self._window.is_over(entry.time):
                break
            late = self._shedder.must_shed(inbox, now_s)
            if not late and isinstance(entry.item, Epoch) and not self._window.is_early(entry.time):
                return entry
            self._take()
            if late and isinstance(entry.item, Epoch):
                self._shed(entry.item)
        if self.running and (inbox.ended or inbox.entries):
            barren = self._supervised and not inbox.pushed and not self._stats.epochs
            self.stop(no_epochs_cause(self.config) if barren else None)
        return None

    def hold_until_s(self, time: GpsTime, now_s: float) -> float | None:
        """Give the time until which an epoch waits for its corrections or for `speed`, or None to solve it now."""
        if not self.inbox.pushed and (due_s := self._window.hold_until_s(time, now_s)) is not None:
            return due_s
        holds = [until_s for each in self.waits if (until_s := each.hold_until_s(time, now_s)) is not None]
        return min(holds, default=None)

    def is_behind(self, now_s: float) -> bool:
        """Whether it sheds epochs, or its oldest has waited for half of `max_lag_s`."""
        return self._shedder.is_shedding(now_s) or self.inbox.overdue(now_s, self._max_lag_s / 2)

    def solve(self, now_s: float) -> Report | None:
        """Solve the epoch that `next_entry` gave, and return its report. One that is out of order has none."""
        for _ in self.stages(now_s):
            pass
        outcomes = self.reporter.outcomes
        return cast(Report, outcomes.pop()) if outcomes and isinstance(outcomes[-1], Report) else None

    def stages(self, now_s: float) -> Iterator[None]:
        """Do what `solve` does, with a pause after each stage, and leave the report among the reporter's outcomes.

        Only the first stage needs the corrections.
        """
        began_s = clock.thread_time()
        self._shedder.note(self.inbox, now_s)
        epoch = self._take().item
        assert isinstance(epoch, Epoch)
        facts = self._facts_at(epoch.time)
        try:
            self._prepare(epoch.time)
            prepared = self._engine.prepare(with_antenna(epoch, self.config.rover_height))
            began_s = yield from self._pause(began_s)
            solution = self._engine.finish(prepared)
            given = self._engine.filter_input() if self.config.two_pass else None
            began_s = yield from self._pause(began_s)
            report = None if solution.reason is Reason.EPOCH_OUT_OF_ORDER else self._report(solution, facts, given)
            self._stats.error = None
        except Exception as error:
            if not self._supervised:
                raise
            self.restart()
            self.reporter.crashed(epoch.time, error)
            solution = Solution(epoch.time, Mode(self.config.chosen_mode), Status.NONE, Reason.INTERNAL_ERROR)
            report = self._report(solution, facts, None)
        if solution.alerts:
            self.reporter.alerts(solution.alerts)
        if report is not None:
            self._stats.count(report)
            self.reporter.outcomes.append(report)
            self._save_checkpoint(final=False, hurried=self._shedder.is_shedding(now_s))
        self._stats.busy_s += clock.thread_time() - began_s

    def may_begin(self, entry: Entry) -> bool:
        """Whether a file's next entry is an epoch to solve, which may be begun before those before it are finished."""
        is_wanted = isinstance(entry.item, Epoch) and not self._window.is_over(entry.time)
        goes_on = not (entry.rewound or self._reset_period_of(entry.time) > self._reset_period)
        return is_wanted and goes_on and not self._window.is_early(entry.time)

    def restart(self) -> None:
        """Replace the engine with a new one, which is a cold start."""
        self.reporter.restarted(self._engine.events)
        self._engine = self._context.new_rover(self.config)

    def stop(self, error: str | None = None) -> None:
        """Write the last checkpoint, close the input, and mark it as finished or, given an error, as failed."""
        if self.running:
            self._save_checkpoint(final=True)
            self.reporter.stop(error)
            self.inbox.close()

    def _pause(self, began_s: float) -> Generator[None, None, float]:
        """Let other epochs have their turn, which does not count as this rover's time."""
        self._stats.busy_s += clock.thread_time() - began_s
        yield
        return clock.thread_time()

    def _take(self) -> Entry:
        entry = self.inbox.entries.popleft()
        self._context.learn_from_rover(entry)
        if entry.rewound:
            self.restart()
            self._origin, self._reset_period = gps_time(self.config.start), 0
            text = f"the rover's time went back to {entry.time}: it starts again"
            self.reporter.notify("time_jumped", entry.time, text)
        return entry

    def _shed(self, epoch: Epoch) -> None:
        """Drop an epoch, but carry its loss-of-lock flags into the next, so that no cycle slip is missed."""
        self.reporter.shed(epoch.time, self._max_lag_s)
        following = next((entry for entry in self.inbox.entries if isinstance(entry.item, Epoch)), None)
        if following is not None and isinstance(following.item, Epoch):
            following.item = _with_lock_losses(following.item, epoch)

    def _prepare(self, time: GpsTime) -> None:
        """Restore the checkpoint before the first epoch, and start cold at each multiple of `reset_every`."""
        if not self._begun:
            goes_on = self.inbox.pushed or self._stats.last_time is not None
            self._begun, self._stats.first_time = True, self._stats.first_time or time
            if goes_on and self._checkpoint and (problem := self._checkpoint.restore(self._engine, time)):
                self._engine = self._context.new_rover(self.config)
                self.reporter.notify("cold_start", time, problem)
        if table_expired(time):
            text = f"the table of leap seconds ended on {str(TABLE_EXPIRES)[:10]}: UTC follows the broadcast count"
            self.reporter.notify("leap_table_expired", time, text, repeat_s=math.inf)
        if (period := self._reset_period_of(time)) > self._reset_period:
            self._engine.reset()
            self._reset_period = period

    def _reset_period_of(self, time: GpsTime) -> int:
        if self.config.reset_every is None:
            return 0
        self._origin = self._origin or time
        return math.floor((time - self._origin + TAG_TOLERANCE_S) / self.config.reset_every)

    def _facts_at(self, tag: GpsTime) -> _ReportFacts:
        base = self._context.base
        return _ReportFacts(*((None, None) if base is None else base.at(tag)), self._context.broadcast.leap_seconds)

    def _report(self, solution: Solution, facts: _ReportFacts, given: FilterInput | None) -> Report:
        place, described, leap_seconds = facts
        report = self._builder.build(with_baseline(solution, place), leap_seconds, described)
        if not self.config.two_pass:
            return report
        forward, starts = (
            ForwardEpoch(solution, place, leap_seconds, described),
            self._reset_period + self._stats.restarts,
        )
        return ForwardReport(report.message, report.solution, forward=forward, filter_input=given, cold_starts=starts)

    def _save_checkpoint(self, *, final: bool, hurried: bool = False) -> None:
        last = self._stats.last_time
        if self._checkpoint and self._begun and last is not None and self._stats.error is None:
            try:
                self._checkpoint.save(self._engine, last, final=final, hurried=hurried)
            except Exception as error:  # positions matter more than their checkpoint
                self.reporter.notify("checkpoint_failed", last, f"no checkpoint can be written: {error}")


def _with_lock_losses(epoch: Epoch, skipped: Epoch) -> Epoch:
    lost = (skipped.satellite * SIGNAL_LIMIT + skipped.signal)[skipped.flags & LOSS_OF_LOCK != 0]
    if not len(lost):
        return epoch
    is_lost = np.isin(epoch.satellite * SIGNAL_LIMIT + epoch.signal, lost)
    return replace(epoch, flags=epoch.flags | LOSS_OF_LOCK * is_lost)
