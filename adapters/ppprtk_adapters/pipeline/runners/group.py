"""Rovers that have the same corrections, which are then decoded and computed once for all of them."""

import math
from collections.abc import Container, Iterator
from itertools import zip_longest
from typing import ClassVar

from ppprtk.errors import InputError
from ppprtk.gnss.epoch import SAME_EPOCH_S
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import ServiceConfig
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.pipeline.inputs.coverage import check_coverage, no_epochs_cause
from ppprtk_adapters.pipeline.inputs.files import is_pipe
from ppprtk_adapters.pipeline.inputs.inbox import Entry, Inbox
from ppprtk_adapters.pipeline.results.outcomes import Outcome, Stats
from ppprtk_adapters.pipeline.runners.context import RoverContext
from ppprtk_adapters.pipeline.runners.rover import RoverRunner

_BATCH_EPOCHS = 32
_UNCLAIMED_LAGS = 6  # with no rover sending, corrections wait this many times `max_lag_s` for one


@with_former_names
class RoverGroup:
    """The `Runner` of rovers that share a base or another source of corrections.

    It holds each rover's epoch until the corrections for that time are in, or the wait for them is over. It gives the
    corrections to the engine only up to the epoch being solved, so streams give the positions that files do.

    Epochs are solved in batches, a stage at a time. The processor's caches then hold each stage's code, which saves
    about a sixth of the time.
    """

    solves_rovers: ClassVar[bool] = True

    def __init__(self, context: RoverContext, service: ServiceConfig, supervised: bool, ahead: bool = False) -> None:
        """With `ahead`, a rover whose inputs are all files makes a batch of its next epochs."""
        self.context = context
        self.runners: dict[str, RoverRunner] = {}
        self.wake_s = math.inf  # when it can go on even if nothing arrives
        self._max_lag_s, self._supervised = service.max_lag_s, supervised
        self._checked, self._ahead = False, ahead
        self._batch: list[tuple[RoverRunner, Iterator[None]]] = []  # the epochs that have had their first stage
        self._failure: Exception | None = None  # of reading ahead, to be raised after the epochs before it
        self._corrections_seen: list[tuple[GpsTime | None, bool]] = []  # each input's time and end, last step
        self._held: dict[RoverRunner, tuple[GpsTime, float]] = {}  # the epoch that waits for them, and until when

    @property
    def inboxes(self) -> list[Inbox]:
        """The inputs of corrections and ephemerides, and then each rover's own."""
        return [*self.context.inboxes, *(runner.inbox for runner in self.runners.values())]

    @property
    def running(self) -> bool:
        """Whether any of its rovers has neither finished nor failed."""
        return any(runner.running for runner in self.runners.values())

    @property
    def names(self) -> list[str]:
        """The names of its rovers."""
        return list(self.runners)

    def add(self, runner: RoverRunner) -> None:
        """Add a rover that was built on this group's context."""
        self.runners[runner.config.name] = runner
        self.context.rovers, self.wake_s = len(self.runners), 0.0

    def remove(self, name: str) -> None:
        """Stop a rover and forget it."""
        self.runners.pop(name).stop()
        self._held = {}
        self.context.rovers = len(self.runners)

    def stats(self) -> Iterator[Stats]:
        """Yield each rover's statistics, brought up to date as they are taken."""
        return (runner.stats() for runner in self.runners.values())

    def is_due(self, until_s: float) -> bool:
        """Whether an input has news, or an epoch's wait ends by that time."""
        return self.wake_s <= until_s

    def step(self, now_s: float, paused: Container[str] = ()) -> Iterator[Outcome]:
        """Solve the oldest epoch that need wait no longer, for each rover that has it, as the outcomes are taken."""
        self.wake_s = math.inf
        try:
            yield from self._step(now_s)
        except Exception as error:
            if not self._supervised:
                raise
            self._recover(error)
            self.wake_s = now_s
        if not self.running:
            self.close()
        for runner in [each for each in self.runners.values() if each.reporter.outcomes]:
            yield from runner.reporter.take()

    def continue_from(self, earlier: Stats) -> None:
        """Let one rover carry on from the statistics that it had in another worker."""
        self.runners[earlier.name].continue_from(earlier)

    def check_files(self) -> None:
        """Raise InputError if the first epoch shows that the files do not fit."""
        for runner in self.runners.values():
            if not (runner.inbox.pushed or is_pipe(runner.inbox.source)):
                if (entry := runner.next_entry(0.0)) is None:
                    raise InputError(no_epochs_cause(runner.config))
                check_coverage(runner.config, self.context, entry.time)

    def stop_input(self) -> None:
        """Close at once if the rover is a file. Rovers of streams go on to solve what has arrived."""
        if not all(runner.inbox.pushed for runner in self.runners.values()):
            self.close()

    def close(self) -> None:
        """Stop every rover, and close the inputs."""
        for runner in self.runners.values():
            runner.stop()
        for inbox in self.context.inboxes:
            inbox.close()

    def _step(self, now_s: float) -> Iterator[Outcome]:
        if self._failure is not None:
            raise self._failure
        ready = self._ready(now_s)
        if not ready:
            if self._held:
                self._apply_corrections(GpsTime(min(time.ns for time, _ in self._held.values())))
                self.wake_s = min(until_s for _, until_s in self._held.values())
            self._clear_backlog(now_s, idle=not self._held)
            return
        oldest, first = ready[0]
        if not self._checked:
            self._checked = True
            self._check_coverage(first, oldest)
            self._ahead &= not (first.config.speed or any(each.pushed or is_pipe(each.source) for each in self.inboxes))
        for time, runner in ready:
            # Under overload those whose links are slow always have the oldest epochs, and must not starve the others.
            if time - oldest <= SAME_EPOCH_S or runner.is_behind(now_s):
                self._begin(runner, time, now_s)
                if len(self._batch) >= _BATCH_EPOCHS:
                    yield from self._finish_batch()
        if self._ahead:
            self._read_ahead(first, now_s)
        yield from self._finish_batch()
        self.wake_s = now_s

    def _begin(self, runner: RoverRunner, time: GpsTime, now_s: float) -> None:
        self._apply_corrections(time)
        self.context.catch_up(time)
        next(stages := runner.stages(now_s), None)
        self._batch.append((runner, stages))

    def _read_ahead(self, runner: RoverRunner, now_s: float) -> None:
        try:
            while len(self._batch) < _BATCH_EPOCHS and (entry := runner.inbox.peek()) and runner.may_begin(entry):
                self._begin(runner, entry.time, now_s)
        except Exception as error:
            self._failure = error

    def _finish_batch(self) -> Iterator[Outcome]:
        """Take the batch through its other stages at once. Outcomes stay with their rovers until they are taken."""
        batch, self._batch = self._batch, []
        for _ in zip_longest(*[stages for _, stages in batch]):
            pass
        return (outcome for runner, _ in batch for outcome in runner.reporter.take())

    def _ready(self, now_s: float) -> list[tuple[GpsTime, RoverRunner]]:
        """List the rovers whose next epoch need wait no longer, with its time, oldest first.

        This runs for each piece of each stream, so it passes quickly over those with nothing new.
        """
        seen = [(inbox.newest, inbox.ended) for inbox in self.context.timed]
        if seen != self._corrections_seen:
            self._corrections_seen, self._held = seen, {}
            for runner in self.runners.values():
                for wait in runner.waits:
                    wait.notice(now_s)
        ready, held = [], self._held
        for runner in self.runners.values():
            inbox = runner.inbox
            if not (inbox.entries or inbox.ended or not inbox.pushed) or (runner in held and held[runner][1] > now_s):
                continue
            held.pop(runner, None)
            if (entry := runner.next_entry(now_s)) is None:
                continue
            if (until_s := runner.hold_until_s(entry.time, now_s)) is None:
                ready.append((entry.time, runner))
            else:
                held[runner] = entry.time, until_s
        return sorted(ready, key=lambda each: each[0].ns)

    def _check_coverage(self, runner: RoverRunner, time: GpsTime) -> None:
        """In the daemon a stream's time is no reason to stop: it may be wrong only for now."""
        if not (self._supervised and runner.inbox.pushed):
            check_coverage(runner.config, self.context, time)

    def _apply_corrections(self, time: GpsTime) -> None:
        """Give the engine the base epochs, SSR or network messages up to that time."""
        for inbox in self.context.timed:
            for entry in inbox.take_until(time):
                self._absorb(inbox, entry)

    def _clear_backlog(self, now_s: float, idle: bool) -> None:
        """Corrections that no rover claims must not pile up, or hold up a connection that others share."""
        for inbox in self.context.timed:
            while inbox.pushed and not inbox.dependable and inbox.entries:
                since_s = now_s - _UNCLAIMED_LAGS * self._max_lag_s
                unclaimed = idle and inbox.entries[0].arrival_s < since_s and self._is_silent(since_s)
                if not (unclaimed or inbox.overdue(now_s, self._max_lag_s)):
                    break
                self._absorb(inbox, inbox.entries.popleft())

    def _is_silent(self, since_s: float) -> bool:
        return all((runner.inbox.heard_s or -math.inf) < since_s for runner in self.runners.values())

    def _absorb(self, inbox: Inbox, entry: Entry) -> None:
        if entry.rewound:
            self._finish_batch()
            self.context.renew()
            text = f"the time of the {inbox.role} went back to {entry.time}: the rover starts again"
            for runner in self.runners.values():
                runner.restart()
                runner.reporter.notify("time_jumped", entry.time, text)
        self.context.absorb(entry, inbox.source)

    def _recover(self, error: Exception) -> None:
        """A file that cannot be read stays so. Anything else may be the fault of one item, which is gone now."""
        self._finish_batch()
        if isinstance(error, InputError | OSError):
            for runner in self.runners.values():
                runner.stop(str(error))
            return
        self.context.renew()
        for runner in self.runners.values():
            runner.restart()
            runner.reporter.crashed(runner.stats().last_time, error)
