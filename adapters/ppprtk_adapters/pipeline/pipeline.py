"""Any number of rovers and networks as one state machine. It is given the time, and never waits."""

import math
import traceback
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from typing import TYPE_CHECKING

from ppprtk.errors import InputError
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.config.tables import Inputs, NetworkConfig, RoverConfig, ServiceConfig
from ppprtk_adapters.formats.problems import Warn
from ppprtk_adapters.pipeline.context import Context
from ppprtk_adapters.pipeline.files import is_stream, read_items
from ppprtk_adapters.pipeline.group import Group
from ppprtk_adapters.pipeline.inbox import Inbox, Role
from ppprtk_adapters.pipeline.library import Library
from ppprtk_adapters.pipeline.members import Member, is_dependable
from ppprtk_adapters.pipeline.outcomes import Notice, Outcome, Tally
from ppprtk_adapters.pipeline.rover import RoverRunner
from ppprtk_adapters.pipeline.window import rough_start

if TYPE_CHECKING:
    from ppprtk_adapters.pipeline.feed import Feed
    from ppprtk_adapters.pipeline.network import NetworkRunner

_COMPLAIN_EVERY_S = 600.0
_ROVERS_OWN = {"name", "rover", "rover_antenna", "start", "end", "reset_every", "speed", "out", "mqtt"}


def group_key(config: RoverConfig) -> Hashable:
    """Rovers with equal keys share their corrections. A file has its own time, so its rover shares with none."""
    own = _ROVERS_OWN if is_stream(config.rover) and config.chosen_mode != "spp" else set()
    return config.model_dump_json(exclude=own)


class Pipeline:
    """Call `receive` with the bytes of each stream in `feeds`, and `step` until `wake_s` lies ahead."""

    def __init__(
        self,
        service: ServiceConfig,
        warn: Warn,
        *,
        supervised: bool = False,
        is_pushed: Callable[[str], bool] = is_stream,
        given: Mapping[str, Iterable[object]] | None = None,
    ) -> None:
        """If `supervised`, errors become notices and spare the other rovers. `given` stands in for sources."""
        self.feeds: dict[str, Feed] = {}
        self._service, self._warn, self._supervised = service, warn, supervised
        self._is_pushed, self._given = is_pushed, given or {}
        self._groups: dict[Hashable, Group | NetworkRunner] = {}
        self._notices: list[Outcome] = []
        self._received = False
        self._complained: dict[str, float] = {}

    @property
    def running(self) -> bool:
        return any(group.running for group in self._groups.values())

    @property
    def rovers_running(self) -> bool:
        return any(group.running for group in self._groups.values() if isinstance(group, Group))

    @property
    def wake_s(self) -> float:
        """When `step` has something to do even if nothing more is received."""
        if self._received:
            return 0.0
        return min((group.wake_s for group in self._groups.values() if group.running), default=math.inf)

    def full_sources(self) -> set[str]:
        """The streams that should not be read for now."""
        return {source for source, feed in self.feeds.items() if any(inbox.full for inbox in feed.inboxes)}

    def tallies(self) -> list[Tally]:
        return [tally for group in self._groups.values() for tally in group.tallies()]

    def add(self, members: Iterable[Member]) -> dict[str, str]:
        """Returns why some could not be added, by name."""
        library, refused = Library(self._warn), {}
        for member in members:
            try:
                self._add_rover(member, library) if isinstance(member, RoverConfig) else self._add_network(
                    member, library
                )
            except InputError as error:
                if not self._supervised:
                    raise
                refused[member.name] = str(error)
        self._prune()
        return refused

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            for key, group in list(self._groups.items()):
                if name in group.names:
                    group.remove(name)
                    if not group.names:
                        self._groups.pop(key).close()
        self._prune()

    def check_files(self) -> dict[str, str]:
        """Why the files of some members do not fit, by name."""
        refused: dict[str, str] = {}
        for group in self._groups.values():
            try:
                group.check_files()
            except InputError as error:
                refused |= dict.fromkeys(group.names, str(error))
        return refused

    def stop_input(self) -> None:
        """What has been received will still be solved, with no more waiting. Files are read no further."""
        for group in self._groups.values():
            if not isinstance(group, Group) or not all(runner.inbox.pushed for runner in group.runners.values()):
                group.close()
            for inbox in group.inboxes:
                inbox.ended = inbox.ended or inbox.pushed

    def close(self) -> None:
        """Write the last checkpoints."""
        for group in self._groups.values():
            group.close()
        for feed in self.feeds.values():
            feed.close()

    def receive(self, source: str, data: bytes | None, now_s: float, arrival: GpsTime | None = None) -> None:
        """None is the end of the stream."""
        if (feed := self.feeds.get(source)) is None:
            return
        try:
            feed.end(now_s) if data is None else feed.receive(data, now_s, arrival)
        except Exception as error:
            if not self._supervised:
                raise
            self._complain(source, error, now_s)
        self._received = True

    def step(self, now_s: float, paused: Container[str] = ()) -> list[Outcome]:
        """At most one epoch of each rover and network, so that none starves another.

        A network waits while its corrections are among the `paused` streams.
        """
        outcomes, self._notices, self._received = self._notices, [], False
        for group in self._groups.values():
            if not isinstance(group, Group) and group.source in paused:
                group.wake_s = math.inf
            elif group.running:
                outcomes += group.step(now_s)
        return outcomes

    def _add_network(self, config: NetworkConfig, library: Library) -> None:
        from ppprtk_adapters.pipeline.network import NetworkRunner

        self._groups[config.name] = NetworkRunner(config, library, self._open_inbox, self._service, self._supervised)

    def _add_rover(self, config: RoverConfig, library: Library) -> None:
        key = group_key(config)
        group = self._groups.get(key)
        if group is not None and not group.running:  # its inputs are closed
            key, group = (key, config.name), None
        if not isinstance(group, Group):
            context = Context(config, library, self._open_inbox)
            group = Group(context, self._service, self._supervised)
        inbox = self._open_inbox(config, Role.ROVER, config.rover)
        group.add(RoverRunner(config, inbox, group.context, self._service, self._supervised))
        self._groups[key] = group

    def _open_inbox(self, member: Inputs, role: Role, source: str) -> Inbox:
        if source in self._given:
            return Inbox(role, source, (item for item in self._given[source]))  # the caller's is not ours to close
        if not self._is_pushed(source):
            return Inbox(role, source, read_items(role, source, rough_start(member), self._warn))
        from ppprtk_adapters.pipeline.feed import Feed

        if source not in self.feeds:
            self.feeds[source] = Feed(source, role, rough_start(member), self._service, self._warn)
        inbox = Inbox(role, source)
        inbox.dependable = is_dependable(source)
        self.feeds[source].attach(inbox)
        return inbox

    def _prune(self) -> None:
        in_use = {inbox for group in self._groups.values() for inbox in group.inboxes}
        for source, feed in list(self.feeds.items()):
            feed.inboxes = [inbox for inbox in feed.inboxes if inbox in in_use]
            if not feed.inboxes:
                self.feeds.pop(source).close()
                self._complained.pop(source, None)

    def _complain(self, source: str, error: Exception, now_s: float) -> None:
        if now_s - self._complained.get(source, -math.inf) < _COMPLAIN_EVERY_S:
            return
        self._complained[source] = now_s
        details = None if isinstance(error, InputError) else "".join(traceback.format_exception(error))
        text = str(error) if details is None else f"a stream could not be decoded: {error!r}"
        for tally in self.tallies():
            if any(stream.source == source for stream in tally.streams):
                self._notices.append(Notice(tally.name, "input_unreadable", tally.last_time, text, details))
