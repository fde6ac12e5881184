"""A share of the rovers and networks: bytes in, messages out.

A worker is synchronous, and all that goes in or out can be pickled, so it may run in a thread, in another process or
on another machine. It writes its members' files; connections, brokers and the state's folder are the daemon's.
"""

import math
import time as clock
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from ppprtk.errors import InputError
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import Config, RoverConfig
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.formats.solution.nmea import nmea_sentences
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.pipeline.checkpoints import CheckpointBuffer
from ppprtk_adapters.pipeline.members import Member
from ppprtk_adapters.pipeline.pipeline import Pipeline
from ppprtk_adapters.pipeline.results.nmea_ports import PortError
from ppprtk_adapters.pipeline.results.outcomes import Broadcast, Notice, Outcome, Stats
from ppprtk_adapters.pipeline.results.outputs import FileOutputs
from ppprtk_adapters.publish.spool import Message
from ppprtk_adapters.publish.topics import Topics
from ppprtk_adapters.streams.address import without_own_connections

_SLICE_S = 0.01  # what is solved leaves after this long, even if more is waiting
_LONGEST_SLICE_S = 0.04  # slices grow while there is a backlog, as the worker idles between two calls
_ORDERLY_LAG_S = 0.5  # a worker that is further behind takes in all that has come before it solves
STATS_EVERY_S = 0.5
_STATS_AT_ONCE = 25  # a larger fleet sends its statistics in turns, as each costs a fifth of an epoch
_LONGEST_TURN_S = 5.0


class Received(NamedTuple):
    """A piece of a stream as it came from the socket. It may begin and end in the middle of a frame."""

    source: str  # the stream's URL, as the configuration gives it
    data: bytes | None  # None is the end of the stream
    now_s: float  # on the daemon's clock
    arrival: GpsTime | None = None  # the same moment as a date, which gives RTCM its week


@with_former_names
@dataclass(slots=True)
class Work:
    """All that one call of a worker produced."""

    messages: defaultdict[str, list[Message]] = field(default_factory=lambda: defaultdict(list))  # by member
    sentences: list[tuple[str, bytes]] = field(default_factory=list)  # with the URL that serves them
    broadcasts: list[Broadcast] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)  # only for `solve`
    stats: list[Stats] | None = None  # now and then, and of a large fleet only some
    checkpoints: dict[str, bytes] = field(default_factory=dict)
    reached: dict[str, GpsTime] = field(default_factory=dict)  # the last epoch of each rover that is in this work
    busy_s: float = 0.0  # CPU time
    full: set[str] = field(default_factory=set)  # the streams that should not be read for now
    wake_s: float = math.inf  # when to call again, even if nothing has arrived


@with_former_names
class Worker:
    """Runs a pipeline on the bytes that it is given, and turns the outcomes into files, NMEA and MQTT messages."""

    def __init__(self, config: Config, *, once: bool = False) -> None:
        """It begins with no members. With `once` it serves `solve`: errors are raised, and reports are given out."""
        self._work = Work()
        self._checkpoints = CheckpointBuffer()
        self._pipeline = Pipeline(
            config.service,
            lambda text: self._work.warnings.append(text),
            supervised=not once,
            checkpoints=self._checkpoints if config.service.state_dir or not once else None,
        )
        self._topics, self._has_broker = Topics(config.mqtt.prefix), config.mqtt.url is not None and not once
        self._atmosphere_every_s = config.service.atmosphere_every_s
        self._supervised = not once
        self._members: dict[str, Member] = {}
        self._files: dict[str, FileOutputs] = {}
        self._atmosphere_sent: dict[str, GpsTime] = {}
        self._stats_sent_s, self._turn_s = -math.inf, min(_LONGEST_TURN_S, config.service.stale_after_s / 4)
        self._stats_to_send: Iterator[Stats] | None = None
        self._slice_s, self._recorded = _SLICE_S, config.service.record_dir is not None

    def configure(
        self, members: list[Member], checkpoints: Mapping[str, bytes], earlier: Mapping[str, Stats]
    ) -> dict[str, str]:
        """Make these its members, and return why some were refused, by name.

        Those that it has already carry on. `earlier` has the statistics of those that it takes over from a lost worker.
        """
        self._finish_round()
        self._checkpoints.given = checkpoints
        wanted = {member.name: member for member in members}
        self._reconnect(members)
        usable = {stats.name for stats in self._pipeline.stats() if stats.state != "failed"}
        gone = [name for name, member in self._members.items() if wanted.get(name) != member or name not in usable]
        self._pipeline.remove(gone)
        for files in self._files.values():
            files.close()  # so that a file that was rotated is opened anew
        for name in gone:
            del self._members[name], self._files[name]
            self._atmosphere_sent.pop(name, None)
        refused, files_of = {}, {}
        for name in (name for name in wanted if name not in self._members):
            try:
                files_of[name] = FileOutputs(wanted[name], append=self._supervised, resumed=name in earlier)
            except InputError as error:
                if not self._supervised:
                    raise
                refused[name] = str(error)
        refused |= self._pipeline.add(wanted[name] for name in files_of)
        for name in (name for name in files_of if name not in refused):
            self._members[name], self._files[name] = wanted[name], files_of[name]
        self._pipeline.continue_from(earlier)
        self._checkpoints.given, self._stats_sent_s, self._stats_to_send = {}, -math.inf, None
        return refused

    def work(self, received: list[Received], now_s: float, paused: set[str]) -> Work:
        """Decode the bytes that have arrived, and solve the epochs that are ready for about 10 ms.

        `paused` are the streams that are full in any worker: a network whose corrections are among them waits.
        """
        pipeline, began_s, began_cpu_s = self._pipeline, clock.monotonic(), clock.thread_time()
        lag_s = now_s - received[0].now_s if received else 0.0
        # While streams are recorded, epochs are solved in the order that their replay will have, if time allows.
        has_backlog = self._slice_s > _SLICE_S
        orderly_until_s = began_s + _ORDERLY_LAG_S - lag_s if self._recorded and not has_backlog else -math.inf
        for each in received:
            self._step_as_replayed(each.now_s, paused, orderly_until_s)
            pipeline.receive(*each)
        self._step_as_replayed(now_s, paused, orderly_until_s)
        self._dispatch(pipeline.step(now_s, paused))
        while clock.monotonic() - began_s < self._slice_s and pipeline.wake_s <= now_s:
            self._dispatch(pipeline.step(now_s, paused))
        work = self._result(now_s)
        self._slice_s = min(2 * self._slice_s, _LONGEST_SLICE_S) if work.wake_s <= now_s else _SLICE_S
        work.busy_s = clock.thread_time() - began_cpu_s
        return work

    def close(self, received: list[Received], now_s: float, timeout_s: float) -> Work:
        """Solve what the streams have already sent, write the last checkpoints, and close the files."""
        pipeline, deadline_s = self._pipeline, clock.monotonic() + timeout_s
        for each in received:
            pipeline.receive(*each)
        self._finish_round()
        pipeline.stop_input()
        while pipeline.running and clock.monotonic() < deadline_s:
            self._dispatch(pipeline.step(now_s))
        pipeline.close()
        for files in self._files.values():
            files.close()
        return self._result(now_s)

    def _reconnect(self, members: list[Member]) -> None:
        """Let the rovers carry on that have only been given their own connection to a mount point."""
        running = {stats.name for stats in self._pipeline.stats() if stats.state == "running"}
        moved = {
            rover.name: rover
            for rover in members
            if isinstance(rover, RoverConfig)
            and rover.name in running
            and rover != (before := self._members[rover.name])
            and without_own_connections(rover.model_dump_json()) == before.model_dump_json()
        }
        self._pipeline.reconnect(moved.values())
        self._members |= moved

    def _step_as_replayed(self, until_s: float, paused: set[str], deadline_s: float) -> None:
        """An epoch then sees only what had arrived when its wait ended, however late the worker got to it."""
        times_s = self._pipeline.due_steps_s(until_s)
        while clock.monotonic() < deadline_s and (due_s := next(times_s, None)) is not None:
            self._dispatch(self._pipeline.step(due_s, paused))

    def _finish_round(self) -> None:
        while self._pipeline.in_round:
            self._dispatch(self._pipeline.step(0.0))  # a round keeps the time at which it began

    def _result(self, now_s: float) -> Work:
        work, self._work = self._work, Work()
        work.full, work.wake_s = self._pipeline.full_sources(), self._pipeline.wake_s
        work.checkpoints = self._checkpoints.take_written()
        has_rovers = any(member.kind == "rover" for member in self._members.values())
        ended = not (self._pipeline.rovers_running if has_rovers else self._pipeline.running)
        if ended or now_s - self._stats_sent_s >= STATS_EVERY_S:
            updates = self._pipeline.stats() if ended else self._next_stats()
            work.stats, self._stats_sent_s = [stats.copy() for stats in updates], now_s
            for stats in work.stats:
                stats.error = stats.error or self._files[stats.name].error
        return work

    def _next_stats(self) -> list[Stats]:
        count = max(_STATS_AT_ONCE, math.ceil(len(self._members) * STATS_EVERY_S / self._turn_s))
        if self._stats_to_send is None or count >= len(self._members):
            self._stats_to_send = iter(())
            return self._pipeline.stats()
        stats = list(islice(self._stats_to_send, count))
        if len(stats) < count:
            self._stats_to_send = self._pipeline.each_stats()
        return stats + list(islice(self._stats_to_send, count - len(stats)))

    def _dispatch(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, Notice):
                self._work.notices.append(outcome)
            elif isinstance(outcome, Report):
                self._report(outcome)
            else:
                self._write(outcome.name, outcome)
                self._work.broadcasts.append(outcome)

    def _write(self, name: str, outcome: Report | Broadcast) -> None:
        files = self._files[name]
        was_failing = files.error is not None
        try:
            files.write(outcome)
        except OSError as error:
            if not (self._supervised or isinstance(error, PortError)):
                raise
            if not was_failing:
                self._work.notices.append(Notice(name, "output_failed", None, str(error)))

    def _report(self, report: Report) -> None:
        name, solution = report.message["rover"], report.solution
        rover = self._members[name]
        assert isinstance(rover, RoverConfig)
        self._work.reached[name] = solution.time
        if not self._supervised:
            self._work.reports.append(report)
        if rover.out:
            self._write(name, report)
            self._work.sentences += [
                (url, nmea_sentences(report, rover.nmea, rover.nmea_short)) for url in rover.servers
            ]
        if self._has_broker or rover.mqtt:
            self._work.messages[name].append(self._topics.position(report))
            last = self._atmosphere_sent.get(name)
            if solution.atmosphere and (last is None or abs(solution.time - last) >= 0.99 * self._atmosphere_every_s):
                self._atmosphere_sent[name] = solution.time
                self._work.messages[name].append(self._topics.atmosphere(report))
