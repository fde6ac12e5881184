"""Decodes one stream, once, for all the inboxes that take it."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Protocol

from ppprtk.errors import InputError
from ppprtk.gnss.time import GpsTime
from ppprtk_adapters.formats.common.problems import Problems, Warn
from ppprtk_adapters.formats.receiver.stream import StreamDecoder
from ppprtk_adapters.formats.weather.sensor_message import parse_weather
from ppprtk_adapters.pipeline.inputs.inbox import Inbox, Role
from ppprtk_adapters.pipeline.inputs.memory import StreamMemory
from ppprtk_adapters.streams.address import redact

# A stream is diagnosed after this long with nothing of use, or after so many bytes if it has never given any.
_BARREN_S, _BARREN_EPOCHS, _BARREN_BYTES = 5.0, 3, 1 << 14


class Decoder(Protocol):
    """A decoder of bytes that come in pieces of any size."""

    counters: Counter[str]

    def feed(self, data: bytes, now: GpsTime | None = None) -> Sequence[object]:
        """Take the next bytes, which arrived at `now`, and return the items that are ready."""
        ...

    def flush(self) -> Sequence[object]:
        """Return what is still held, at the end of the input."""
        ...


class Feed:
    """One live stream: its decoder, and the inboxes that get its items."""

    def __init__(self, source: str, role: Role, about: GpsTime | None, memory: StreamMemory, warn: Warn) -> None:
        self.inboxes: list[Inbox] = []
        self.ended = False
        self._name, self._role, self._about, self._warn = redact(source), role, about, warn
        self._problems = Problems(self._name, warn)
        self._decoder = self._new_decoder()
        self._memory = memory
        self._first_s: float | None = None
        self._received_s, self._received_bytes = 0.0, 0

    def attach(self, inbox: Inbox) -> None:
        """Add an inbox, and give it the ephemerides that the stream has already sent."""
        self.inboxes.append(inbox)
        self._offer_services(self._decoder)
        inbox.discarded = lambda: self._decoder.counters
        inbox.diagnosis = partial(self._diagnosis, inbox)
        inbox.week_is_assumed = lambda: isinstance(self._decoder, StreamDecoder) and self._decoder.week_is_assumed
        for item in self._memory.navigation():
            inbox.push(item, 0.0)
        inbox.heard_s, inbox.ended = None, self.ended

    def receive(self, data: bytes, now_s: float, arrival: GpsTime | None) -> None:
        """Decode the next bytes, and deliver their items. `now_s` is by the pipeline's clock."""
        self._first_s = now_s if self._first_s is None else self._first_s
        self._received_s, self._received_bytes = now_s, self._received_bytes + len(data)
        try:
            items = self._decode(data, arrival, now_s)
        except InputError:
            raise
        except Exception:
            self._decoder = self._new_decoder()
            raise
        self._deliver(items, now_s)

    def end(self, now_s: float) -> None:
        """Deliver what the decoder still holds, and tell the inboxes that the stream has ended."""
        try:
            if self._role is not Role.MET:
                self._deliver(list(self._decoder.flush()), now_s)
        finally:
            self.ended = True
            for inbox in self.inboxes:
                inbox.end()

    def close(self) -> None:
        """Write the stream's last checkpoint."""
        self._memory.save()

    def _diagnosis(self, inbox: Inbox) -> str | None:
        """Why bytes have kept coming with nothing of use in them. Only a rover and a base must send observations."""
        decoder = self._decoder
        if not isinstance(decoder, StreamDecoder) or self._first_s is None:
            return None
        barren_s = self._received_s - (self._first_s if inbox.heard_s is None else inbox.heard_s)
        flooded = inbox.heard_s is None and self._received_bytes > _BARREN_BYTES
        overdue = flooded or barren_s > max(_BARREN_S, _BARREN_EPOCHS * inbox.interval_s)
        return decoder.problem if overdue and (inbox.role in (Role.ROVER, Role.BASE) or not decoder.format) else None

    def _new_decoder(self) -> Decoder:
        if self._role is not Role.CORRECTIONS:
            self._offer_services(decoder := StreamDecoder(self._name, self._about, warn=self._warn))
            if self._role is Role.ROVER:  # a fleet's repeats would cost more than its epochs of that second
                decoder.thin_repeats()
            return decoder
        from ppprtk_adapters.formats.products.network_corrections import CorrectionsDecoder

        return CorrectionsDecoder(self._name, warn=self._warn)

    def _offer_services(self, decoder: Decoder) -> None:
        if isinstance(decoder, StreamDecoder) and any(inbox.takes_services for inbox in self.inboxes):
            decoder.take_services()

    def _decode(self, data: bytes, arrival: GpsTime | None, now_s: float) -> list[object]:
        if self._role is not Role.MET:
            if isinstance(self._decoder, StreamDecoder):
                return list(self._decoder.feed(data, arrival, now_s))
            return list(self._decoder.feed(data, arrival))
        try:
            return [parse_weather(data)]
        except ValueError as error:
            self._decoder.counters["malformed_messages"] += 1
            self._problems.warn(str(error))
            return []

    def _deliver(self, items: list[object], now_s: float) -> None:
        for item in map(self._memory.note, items):
            for inbox in self.inboxes:
                inbox.push(item, now_s)
        self._memory.save(now_s)
