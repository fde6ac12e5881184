"""One rover until its input ends: what `ppprtk solve` and the Python API share."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from typing import Any

from ppprtk.errors import InputError
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.time import GpsTime
from ppprtk.solution import Status
from ppprtk_adapters.config.load import load_rover
from ppprtk_adapters.config.tables import Config
from ppprtk_adapters.config.values import is_url
from ppprtk_adapters.formats.common.problems import Warn, default_warn
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.garbage_collection import collect_early
from ppprtk_adapters.pipeline.inputs.coverage import no_epochs_cause
from ppprtk_adapters.pipeline.inputs.files import GIVEN
from ppprtk_adapters.pipeline.replay import Replay
from ppprtk_adapters.pipeline.results.outcomes import Broadcast, Notice, Outcome, Stats
from ppprtk_adapters.pipeline.results.outputs import FileOutputs
from ppprtk_adapters.pipeline.results.summary import main_reason
from ppprtk_adapters.pipeline.results.two_pass import ForwardReport, SecondPass

Given = Mapping[str, Iterable[object]]


@with_former_names
class Session:
    """One run of one rover, as an iterator of its reports and alerts.

    Files are replayed with no event loop. Streams and brokers get a daemon, in a thread.
    """

    def __init__(self, config: Config, warn: Warn, given: Given | None = None, ahead: bool = False) -> None:
        """With `ahead`, files are solved in less time, but their reports come in bursts."""
        self.rover = config.rovers[0]
        self.stats = Stats(self.rover.name)
        self.live = bool(self.rover.mqtt or self.rover.servers) or any(
            is_url(source) for member in config.members for source in member.sources
        )
        if self.live and self.rover.two_pass:
            raise InputError("two_pass is for files, and the rover's network reads streams")
        if self.live and given:
            raise InputError("epochs from Python cannot be mixed with URLs: give files, or epochs, for every input")
        self._config, self._warn, self._given, self._ahead = config, warn, given, ahead
        self._stopping = False
        self.progress: Callable[[str, GpsTime], None] = lambda *_: None  # told of each epoch of each of two passes

    def stop(self) -> None:
        """End the run as if its input had ended. A signal handler may call this."""
        self._stopping = True

    def __iter__(self) -> Generator[Report | Notice, None, None]:
        """Yield reports and alerts in order. Raises InputError at the end if no epoch was solved."""
        yield from self._from_streams() if self.live else self._from_files()
        if not self.stats.epochs:
            raise InputError("stopped before the first epoch" if self._stopping else no_epochs_cause(self.rover))
        if self.stats.statuses[Status.NONE] == self.stats.epochs:
            raise InputError(f"no epoch was solved, {main_reason(self.stats, self.rover)}")

    def _from_files(self) -> Iterator[Report | Notice]:
        files = {member.name: FileOutputs(member) for member in self._config.members}
        replay = Replay(self._config, self._warn, self._given, self._ahead)
        second = SecondPass(self.rover, self.progress) if self.rover.two_pass else None
        try:
            for outcome in replay if second is None else _combined(replay, second):
                if isinstance(outcome, Report):
                    files[self.rover.name].write(outcome)
                if not isinstance(outcome, Broadcast):
                    yield outcome
                elif outcome.name in files:
                    files[outcome.name].write(outcome)
                if self._stopping:
                    break
        finally:
            replay.pipeline.close()
            self.stats = next(stats for stats in replay.pipeline.stats() if stats.name == self.rover.name)
            if second is not None:
                second.close()
                self.stats = replace(second.stats, first_time=self.stats.first_time, rejections=self.stats.rejections)
            for each in files.values():
                each.close()

    def _from_streams(self) -> Iterator[Report | Notice]:
        from ppprtk_adapters.service.background import BackgroundDaemon

        with BackgroundDaemon(self._config, self._warn) as daemon:
            yield from daemon.outcomes(lambda: self._stopping)
        self.stats = daemon.stats[self.rover.name]
        if daemon.undelivered:
            raise ConnectionError(f"{daemon.undelivered} messages did not reach the broker: {daemon.broker_error}")


def _combined(forward: Iterable[Outcome], second: SecondPass) -> Iterator[Outcome]:
    for outcome in forward:
        yield from second.add(outcome) if isinstance(outcome, ForwardReport) else [outcome]
    yield from second.finish()


def solve(
    rover: Any, *, config: str | PathLike[str] | None = None, warn: Warn = default_warn, **options: Any
) -> Iterator[Report]:
    """Position one rover, as `ppprtk solve` does, and yield a report for each epoch.

    The keywords are the keys of a rover, such as `base`, `nav` and `ionosphere={"model": "float"}`.
    `rover` and each `base` may also be an iterable of epochs, or a dataset from georinex. Wrong input raises
    InputError, and `warn` is told of damaged input and of alerts.
    """
    given: dict[str, Iterable[object]] = {}

    def named(label: str, source: Any) -> Any:
        if source is None or _is_source(source):
            return source
        if hasattr(source, "data_vars"):
            from ppprtk_adapters.formats.rinex.observation_dataset import epochs_from_dataset

            source = epochs_from_dataset(source)
        given[f"{GIVEN}{label}"] = _only_epochs(label, source)
        return f"{GIVEN}{label}"

    options["rover"] = named("rover", rover)
    if (base := options.get("base")) is not None:
        several = isinstance(base, list | tuple) and not any(isinstance(item, Epoch) for item in base[:1])
        options["base"] = [named(f"base {number}", each) for number, each in enumerate(base if several else [base], 1)]
    return _reports(Session(load_rover(options, config), warn, given), warn)


def _is_source(source: object) -> bool:
    several = isinstance(source, Sequence) and bool(source) and isinstance(source[0], str | PathLike)
    return several or isinstance(source, str | PathLike)


def _only_epochs(label: str, source: object) -> Iterator[object]:
    """An open file or a search for paths can be iterated too, and would seem to hold no observations."""
    for item in source if isinstance(source, Iterable) else [source]:
        if isinstance(item, str | bytes | int | float | PathLike):
            raise InputError(f"{label}: give a path, a list of paths, or epochs, not {type(source).__name__}")
        yield item


def _reports(session: Session, warn: Warn) -> Iterator[Report]:
    with closing(iter(session)) as outcomes:
        for outcome in outcomes:
            if isinstance(outcome, Report):
                if outcome.solution.hpl_m is not None:  # the filter's kernels have been loaded
                    collect_early()
                yield outcome
            else:
                warn(f"{outcome.kind}: {outcome.message}")
