"""Rovers that have the same corrections, which are then decoded and computed once for all of them."""

import math

from ppprtk.corrections.base import SAME_EPOCH_S
from ppprtk.errors import InputError
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import ServiceConfig
from ppprtk_adapters.pipeline.context import Context
from ppprtk_adapters.pipeline.coverage import check_coverage, no_epochs_cause
from ppprtk_adapters.pipeline.files import is_pipe
from ppprtk_adapters.pipeline.inbox import Entry, Inbox
from ppprtk_adapters.pipeline.outcomes import Outcome, Tally
from ppprtk_adapters.pipeline.rover import RoverRunner

_UNCLAIMED_LAGS = 6  # with no rover sending, corrections wait this many times `max_lag_s` for one


class Group:
    def __init__(self, context: Context, service: ServiceConfig, supervised: bool) -> None:
        self.context = context
        self.runners: dict[str, RoverRunner] = {}
        self.wake_s = math.inf  # when it can go on even if nothing arrives
        self._max_lag_s, self._supervised = service.max_lag_s, supervised
        self._checked = False

    @property
    def inboxes(self) -> list[Inbox]:
        return [*self.context.inboxes, *(runner.inbox for runner in self.runners.values())]

    @property
    def running(self) -> bool:
        return any(runner.running for runner in self.runners.values())

    @property
    def names(self) -> list[str]:
        return list(self.runners)

    def add(self, runner: RoverRunner) -> None:
        self.runners[runner.config.name] = runner
        self.context.rovers, self.wake_s = len(self.runners), 0.0

    def remove(self, name: str) -> None:
        self.runners.pop(name).stop()
        self.context.rovers = len(self.runners)

    def tallies(self) -> list[Tally]:
        return [runner.tally() for runner in self.runners.values()]

    def step(self, now_s: float) -> list[Outcome]:
        """Solve the oldest epoch that need wait no longer, for each rover that has it."""
        self.wake_s = math.inf
        try:
            self._step(now_s)
        except Exception as error:
            if not self._supervised:
                raise
            self._recover(error)
            self.wake_s = now_s
        if not self.running:
            self.close()
        return [outcome for each in self.runners.values() if each.account.outcomes for outcome in each.account.take()]

    def check_files(self) -> None:
        """Raises InputError if the first epoch shows that the files do not fit."""
        for runner in self.runners.values():
            if not (runner.inbox.pushed or is_pipe(runner.inbox.source)):
                if (entry := runner.next_entry(0.0)) is None:
                    raise InputError(no_epochs_cause(runner.config))
                check_coverage(runner.config, self.context, entry.time)

    def close(self) -> None:
        for runner in self.runners.values():
            runner.stop()
        for inbox in self.context.inboxes:
            inbox.close()

    def _step(self, now_s: float) -> None:
        ready: list[tuple[GpsTime, RoverRunner]] = []
        oldest: GpsTime | None = None
        for runner in self.runners.values():
            for patience in runner.patience:
                patience.notice(now_s)
            if (entry := runner.next_entry(now_s)) is not None:
                oldest = entry.time if oldest is None else min(oldest, entry.time)
                if (until_s := runner.hold_until_s(entry.time, now_s)) is None:
                    ready.append((entry.time, runner))
                else:
                    self.wake_s = min(self.wake_s, until_s)
        if not ready:
            if oldest is not None:
                self._advance(oldest)
            self._clear_backlog(now_s, idle=oldest is None)
            return
        time = min(time for time, _ in ready)
        if not self._checked:
            self._checked = True
            self._check(ready[0][1], time)
        due = [(each, runner) for each, runner in ready if each - time <= SAME_EPOCH_S]
        self._advance(max(each for each, _ in due))
        self.context.catch_up(time)
        for _, runner in due:
            runner.solve(now_s)
        self.wake_s = now_s

    def _check(self, runner: RoverRunner, time: GpsTime) -> None:
        """In the daemon a stream's time is no reason to stop: it may be wrong only for now."""
        if not (self._supervised and runner.inbox.pushed):
            check_coverage(runner.config, self.context, time)

    def _advance(self, time: GpsTime) -> None:
        for inbox in self.context.timed:
            for entry in inbox.take_until(time):
                self._absorb(inbox, entry)

    def _clear_backlog(self, now_s: float, idle: bool) -> None:
        """Corrections that no rover claims must not pile up, or hold up a connection that others share."""
        heard_s = max((runner.inbox.heard_s or -math.inf for runner in self.runners.values()), default=-math.inf)
        silent = idle and now_s - heard_s > _UNCLAIMED_LAGS * self._max_lag_s
        for inbox in self.context.timed:
            while inbox.pushed and not inbox.dependable and inbox.entries:
                unclaimed = silent and now_s - inbox.entries[0].arrival_s > _UNCLAIMED_LAGS * self._max_lag_s
                if not (unclaimed or inbox.overdue(now_s, self._max_lag_s)):
                    break
                self._absorb(inbox, inbox.entries.popleft())

    def _absorb(self, inbox: Inbox, entry: Entry) -> None:
        if entry.rewound:
            self.context.renew()
            text = f"the time of the {inbox.role} went back to {entry.time}: the rover starts again"
            for runner in self.runners.values():
                runner.restart()
                runner.account.notify("time_jumped", entry.time, text)
        self.context.absorb(entry)

    def _recover(self, error: Exception) -> None:
        """A file that cannot be read stays so. Anything else may be the fault of one item, which is gone now."""
        if isinstance(error, InputError | OSError):
            for runner in self.runners.values():
                runner.stop(str(error))
            return
        self.context.renew()
        for runner in self.runners.values():
            runner.restart()
            runner.account.crashed(runner.tally().last_time, error)
