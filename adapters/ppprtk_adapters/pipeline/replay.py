"""Runs a pipeline on files, with no event loop."""

import heapq
import math
import time as clock
from collections.abc import Iterable, Iterator, Mapping

from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import Config, RoverConfig
from ppprtk_adapters.formats.common.problems import Warn
from ppprtk_adapters.formats.detect import Format
from ppprtk_adapters.pipeline.inputs.files import is_pipe, read_records, station_format
from ppprtk_adapters.pipeline.members import NETWORK_SCHEME, Member, members_of
from ppprtk_adapters.pipeline.pipeline import Pipeline
from ppprtk_adapters.pipeline.results.outcomes import Broadcast, Outcome

_SAME_RUN_S = 3600.0


class Replay:
    """Iterates over the outcomes of a configuration whose inputs are all files.

    Files are merged by the time of their data. Recordings of one run are merged by arrival, as that run saw them.
    """

    def __init__(
        self, config: Config, warn: Warn, given: Mapping[str, Iterable[object]] | None = None, ahead: bool = False
    ) -> None:
        """`given` and `ahead` are those of `Pipeline`."""
        members = members_of(config)
        self._warn, self._speed = warn, config.rovers[0].speed
        self._recordings, recorded_about = ([], None) if given else _recordings_of_one_run(members)
        if recorded_about is not None:
            members = [m if m.date else m.model_copy(update={"date": recorded_about.to_datetime()}) for m in members]
        self.pipeline = Pipeline(config.service, warn, is_pushed=self._is_pushed, given=given, ahead=ahead)
        self.pipeline.add(members)

    def __iter__(self) -> Iterator[Outcome]:
        return self._by_arrival() if self._recordings else self._by_data()

    def _is_pushed(self, source: str) -> bool:
        return source.startswith(NETWORK_SCHEME) or source in self._recordings

    def _step(self, now_s: float) -> list[Outcome]:
        outcomes = self.pipeline.step(now_s, paused=self.pipeline.full_sources())
        for outcome in outcomes:
            if isinstance(outcome, Broadcast):
                self.pipeline.receive(outcome.source, outcome.payload, now_s)
        return outcomes

    def _by_data(self) -> Iterator[Outcome]:
        while self.pipeline.rovers_running:
            yield from self._step(clock.monotonic())
            if 0 < (pause_s := self.pipeline.wake_s - clock.monotonic()) < math.inf:
                clock.sleep(pause_s)

    def _by_arrival(self) -> Iterator[Outcome]:
        began_s, origin, now_s = clock.monotonic(), None, 0.0
        for arrival, source, data in heapq.merge(*map(self._arrivals, self._recordings), key=lambda each: each[0]):
            origin = origin or arrival
            now_s = max(now_s, arrival - origin)
            for due_s in self.pipeline.due_steps_s(now_s):
                yield from self._step(due_s)
            if not self.pipeline.rovers_running:
                return
            if self._speed is not None:
                clock.sleep(max(began_s + now_s / self._speed - clock.monotonic(), 0))
            self.pipeline.receive(source, data, now_s, arrival)
        while self.pipeline.rovers_running:
            yield from self._step(now_s)

    def _arrivals(self, source: str) -> Iterator[tuple[GpsTime, str, bytes | None]]:
        arrival = GpsTime(0)
        for (data, arrival), _ in read_records(source, self._warn):
            yield arrival, source, data
        yield arrival, source, None


def _recordings_of_one_run(members: list[Member]) -> tuple[list[str], GpsTime | None]:
    """The inputs that have times, if they are all recordings that began together; and the date that they were given."""
    keys: dict[str, str] = {}
    for member in members:
        keys |= dict.fromkeys(member.base, "base") | dict.fromkeys(member.ssr, "ssr")
        if isinstance(member, RoverConfig):
            keys[member.rover] = "rover"
            if member.corrections and not member.corrections.startswith(NETWORK_SCHEME):
                keys[member.corrections] = "corrections"
    if len(keys) < 2 or any(is_pipe(s) or station_format(key, s) is not Format.RECORDING for s, key in keys.items()):
        return [], None
    firsts = [first for source in keys if (first := next(read_records(source, lambda _: None), None))]
    arrivals = [chunk.arrival for chunk, _ in firsts]
    if len(firsts) < len(keys) or max(arrivals) - min(arrivals) > _SAME_RUN_S:
        return [], None
    return list(keys), next((about for _, about in firsts if about), None)
