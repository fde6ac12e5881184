"""Any number of rovers and networks as one state machine. It is given the time, and never waits."""

import math
import traceback
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

from ppprtk.errors import InputError
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters import first_run
from ppprtk_adapters.config.tables import OUTPUT_KEYS, Inputs, NetworkConfig, RoverConfig, ServiceConfig
from ppprtk_adapters.formats.common.problems import Warn
from ppprtk_adapters.former_names import with_former_names
from ppprtk_adapters.pipeline.checkpoints import CheckpointBuffer
from ppprtk_adapters.pipeline.inputs.files import is_stream, read_items
from ppprtk_adapters.pipeline.inputs.inbox import Inbox, Role
from ppprtk_adapters.pipeline.inputs.library import ProductLibrary
from ppprtk_adapters.pipeline.members import Member, is_dependable
from ppprtk_adapters.pipeline.results.outcomes import Notice, Outcome, Stats
from ppprtk_adapters.pipeline.runners.context import RoverContext
from ppprtk_adapters.pipeline.runners.group import RoverGroup
from ppprtk_adapters.pipeline.runners.protocol import Runner
from ppprtk_adapters.pipeline.runners.rover import RoverRunner
from ppprtk_adapters.pipeline.runners.window import rough_start

if TYPE_CHECKING:
    from ppprtk_adapters.pipeline.inputs.feed import Feed

_ALERT_EVERY_S = 600.0
_STEP_OUTCOMES = 8
_SWEEP_EVERY_S = 1.0  # runners with no news are stepped too, for what expires in their inboxes
_ROVERS_OWN = {"name", "rover", "rover_antenna", "start", "end", "reset_every", "speed", "out", "mqtt"}
_ROVERS_OWN |= {"rover_height", *OUTPUT_KEYS}


def group_key(config: RoverConfig) -> Hashable:
    """Give a key that is equal for rovers that can share their corrections.

    A file has its own time, so its rover shares with none. Nor does one whose corrections come in its own stream.
    """
    shares = is_stream(config.rover) and config.chosen_mode != "spp" and not config.uses_own_corrections
    return config.model_dump_json(exclude=_ROVERS_OWN if shares else set())


@with_former_names
class Pipeline:
    """Decodes streams into inboxes, and steps the rovers and networks that read them.

    Call `receive` with the bytes of each stream in `feeds`, and `step` until `wake_s` lies ahead. Times that end in
    `_s` are on the caller's monotonic clock, and have nothing to do with GPS time.
    """

    def __init__(
        self,
        service: ServiceConfig,
        warn: Warn,
        *,
        supervised: bool = False,
        checkpoints: CheckpointBuffer | None = None,
        is_pushed: Callable[[str], bool] = is_stream,
        given: Mapping[str, Iterable[object]] | None = None,
        ahead: bool = False,
    ) -> None:
        """If `supervised`, errors become notices and spare the other rovers.

        `is_pushed` tells the sources that come by `receive` from files, which are read as needed. `given` has ready
        items that stand in for sources. With `ahead`, the reports of files come sooner on the whole, but in bursts.
        """
        self.feeds: dict[str, Feed] = {}
        self._service, self._warn, self._supervised, self._ahead = service, warn, supervised, ahead
        self._checkpoints, self._is_pushed, self._given = checkpoints, is_pushed, given or {}
        self._runners: dict[Hashable, Runner] = {}  # in the order in which they are stepped
        self._rover_groups: dict[Hashable, RoverGroup] = {}  # those of them that a new rover may join
        self._notices: list[Outcome] = []
        self._round: Iterator[Outcome] | None = None
        self._filled: set[Inbox] = set()
        self._received, self._swept_s, self._now_s = False, -math.inf, 0.0
        self._alerted_s: dict[str, float] = {}

    @property
    def in_round(self) -> bool:
        """Whether `step` is in the middle of a round. Members must not be added or removed until it is over."""
        return self._round is not None

    @property
    def running(self) -> bool:
        """Whether any rover or network has more to do."""
        return self.in_round or any(runner.running for runner in self._runners.values())

    @property
    def rovers_running(self) -> bool:
        """Whether any rover has more to do."""
        return self.in_round or any(runner.running for runner in self._runners.values() if runner.solves_rovers)

    @property
    def wake_s(self) -> float:
        """The time at which `step` has something to do even if nothing more is received."""
        if self._received or self.in_round:
            return 0.0
        return min([runner.wake_s for runner in self._runners.values()], default=math.inf)

    def due_steps_s(self, until_s: float) -> Iterator[float]:
        """Yield the times at which to `step` up to then, so that outcomes depend only on the times of arrival."""
        while (wake_s := self.wake_s) <= until_s:
            yield max(wake_s, self._now_s)

    def full_sources(self) -> set[str]:
        """Give the streams that should not be read for now, because an inbox of theirs is full."""
        self._filled = {inbox for inbox in self._filled if inbox.full}
        return {inbox.source for inbox in self._filled}

    def stats(self) -> list[Stats]:
        """Give the statistics of every member."""
        return list(self.each_stats())

    def each_stats(self) -> Iterator[Stats]:
        """Yield the statistics of every member, each brought up to date as it is taken."""
        return (stats for runner in self._runners.values() for stats in runner.stats())

    def continue_from(self, earlier: Mapping[str, Stats]) -> None:
        """Let members that have just been added carry on from the statistics that they had in another worker."""
        for runner in self._runners.values():
            for name in earlier.keys() & runner.names:
                runner.continue_from(earlier[name])

    def add(self, members: Iterable[Member]) -> dict[str, str]:
        """Add members and read their products, and return why some could not be added, by name."""
        library, refused = ProductLibrary(self._warn), {}
        for member in members:
            try:
                if isinstance(member, RoverConfig):
                    first_run.expect(member.chosen_mode)
                    self._add_rover(member, library)
                else:
                    self._add_network(member, library)
            except InputError as error:
                if not self._supervised:
                    raise
                refused[member.name] = str(error)
        self._connect_inboxes()
        return refused

    def remove(self, names: Iterable[str]) -> None:
        """Stop and forget these members, and the streams that no other takes."""
        for name in names:
            self._remove(name)
        self._connect_inboxes()

    def reconnect(self, rovers: Iterable[RoverConfig]) -> None:
        """Move running rovers to other connections for their corrections, and lose none of their epochs.

        One that cannot be built anew, as a product has gone meanwhile, is removed.
        """
        library = ProductLibrary(self._warn)
        running = {name: each for group in self._rover_groups.values() for name, each in group.runners.items()}
        for config in rovers:
            earlier, waiting = running[config.name].stats().copy(), list(running[config.name].inbox.entries)
            self._remove(config.name)
            with suppress(InputError):  # `add` gives the cause
                self._add_rover(config, library).take_over(earlier, waiting)
        self._connect_inboxes()

    def check_files(self) -> dict[str, str]:
        """Read the first epochs of all files, and return why those of some members do not fit, by name."""
        refused: dict[str, str] = {}
        for runner in self._runners.values():
            try:
                runner.check_files()
            except InputError as error:
                refused |= dict.fromkeys(runner.names, str(error))
        return refused

    def stop_input(self) -> None:
        """End every input. What streams have sent will still be solved, with no waiting; files are read no further."""
        for runner in self._runners.values():
            runner.stop_input()
            for inbox in runner.inboxes:
                if inbox.pushed:
                    inbox.end()

    def close(self) -> None:
        """Stop every member, and write the last checkpoints."""
        self._round = None
        for runner in self._runners.values():
            runner.close()
        for feed in self.feeds.values():
            feed.close()

    def receive(self, source: str, data: bytes | None, now_s: float, arrival: GpsTime | None = None) -> None:
        """Decode a piece of a stream, and queue its epochs in the inboxes that take it. None is the stream's end."""
        self._now_s = max(self._now_s, now_s)
        if (feed := self.feeds.get(source)) is None:
            return
        try:
            feed.end(now_s) if data is None else feed.receive(data, now_s, arrival)
        except Exception as error:
            if not self._supervised:
                raise
            self._alert_unreadable(source, error, now_s)
        self._received = True

    def step(self, now_s: float, paused: Container[str] = ()) -> list[Outcome]:
        """Give the next few outcomes of a round, which solves at most one epoch of each member, so none starves.

        A network waits while its corrections are among the `paused` streams.
        """
        self._now_s = max(self._now_s, now_s)
        if self._round is None:
            self._round, self._received = self._new_round(now_s, paused), False
        outcomes = list(islice(self._round, _STEP_OUTCOMES))
        if len(outcomes) < _STEP_OUTCOMES:
            self._round = None
        notices, self._notices = self._notices, []
        return notices + outcomes

    def _new_round(self, now_s: float, paused: Container[str]) -> Iterator[Outcome]:
        due_s = now_s
        if now_s - self._swept_s >= _SWEEP_EVERY_S:
            self._swept_s, due_s = now_s, math.inf
        for runner in [each for each in self._runners.values() if each.is_due(due_s)]:
            if runner.running:
                yield from runner.step(now_s, paused)
            else:
                runner.wake_s = math.inf

    def _on_news(self, runner: Runner, inbox: Inbox) -> None:
        runner.wake_s = 0.0
        if inbox.full:
            self._filled.add(inbox)

    def _remove(self, name: str) -> None:
        for key, runner in list(self._runners.items()):
            if name in runner.names:
                runner.remove(name)
                if not runner.names:
                    self._runners.pop(key).close()
                    self._rover_groups.pop(key, None)

    def _add_network(self, config: NetworkConfig, library: ProductLibrary) -> None:
        from ppprtk_adapters.pipeline.runners.network import NetworkRunner

        self._runners[config.name] = NetworkRunner(
            config, library, self._open_inbox, self._service, self._supervised, self._checkpoints
        )

    def _add_rover(self, config: RoverConfig, library: ProductLibrary) -> RoverRunner:
        key = group_key(config)
        group = self._rover_groups.get(key)
        if group is not None and not group.running:  # its inputs are closed
            key, group = (key, config.name), None
        if group is None:
            context = RoverContext(config, library, self._open_inbox)
            group = RoverGroup(context, self._service, self._supervised, self._ahead)
        inbox = self._open_inbox(config, Role.ROVER, config.rover)
        group.add(
            runner := RoverRunner(config, inbox, group.context, self._service, self._checkpoints, self._supervised)
        )
        self._runners[key] = self._rover_groups[key] = group
        return runner

    def _open_inbox(self, member: Inputs, role: Role, source: str) -> Inbox:
        own = role is Role.ROVER and isinstance(member, RoverConfig) and member.uses_own_corrections
        if source in self._given:  # the caller's iterator is not ours to close
            return Inbox(role, source, (item for item in self._given[source]), services=own)
        if not self._is_pushed(source):
            items = read_items(role, source, rough_start(member), self._warn, services=own)
            return Inbox(role, source, items, services=own)
        from ppprtk_adapters.pipeline.inputs.feed import Feed
        from ppprtk_adapters.pipeline.inputs.memory import StreamMemory

        if source not in self.feeds:
            memory = StreamMemory(source, self._service, self._checkpoints, self._warn)
            self.feeds[source] = Feed(source, role, rough_start(member), memory, self._warn)
        inbox = Inbox(role, source, services=own)
        inbox.dependable = is_dependable(source)
        self.feeds[source].attach(inbox)
        return inbox

    def _connect_inboxes(self) -> None:
        """Make each inbox wake its runner, and close the feeds that no inbox takes any more."""
        in_use = {inbox: runner for runner in self._runners.values() for inbox in runner.inboxes}
        for inbox, runner in in_use.items():
            inbox.on_news = partial(self._on_news, runner)
        for source, feed in list(self.feeds.items()):
            feed.inboxes = [inbox for inbox in feed.inboxes if inbox in in_use]
            if not feed.inboxes:
                self.feeds.pop(source).close()
                self._alerted_s.pop(source, None)

    def _alert_unreadable(self, source: str, error: Exception, now_s: float) -> None:
        if now_s - self._alerted_s.get(source, -math.inf) < _ALERT_EVERY_S:
            return
        self._alerted_s[source] = now_s
        details = None if isinstance(error, InputError) else "".join(traceback.format_exception(error))
        text = str(error) if details is None else f"a stream could not be decoded: {error!r}"
        for stats in self.stats():
            if any(stream.source == source for stream in stats.streams):
                self._notices.append(Notice(stats.name, "input_unreadable", stats.last_time, text, details))
