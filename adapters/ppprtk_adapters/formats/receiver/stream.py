"""Decodes whatever a receiver or a caster sends, and files and recordings of it."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, groupby
from os import PathLike
from typing import Protocol

from ppprtk.errors import InputError
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk_adapters.formats.common.compression import Chunks, Source, peek, read_unpacked, source_name
from ppprtk_adapters.formats.common.problems import Problems, Warn, default_warn
from ppprtk_adapters.formats.common.time_screen import FILE_LOOK_AHEAD
from ppprtk_adapters.formats.detect import Format, bare_format, holds_logged_corrections, holds_raw_measurements
from ppprtk_adapters.formats.foreign import foreign_format
from ppprtk_adapters.formats.receiver import recording
from ppprtk_adapters.formats.receiver.binary import diagnosis
from ppprtk_adapters.formats.receiver.binary.decoder import FrameDecoder
from ppprtk_adapters.formats.receiver.binary.framing import RTCM_PREAMBLE, SBF_PREAMBLE, UBX_PREAMBLE, Framer
from ppprtk_adapters.formats.receiver.binary.items import Item
from ppprtk_adapters.formats.rinex.observation import ObservationParser

__all__ = [
    "MAX_UNKNOWN_BYTES",
    "RAWX_SEARCH_BYTES",
    "Item",
    "StreamDecoder",
    "read_arrivals",
    "read_content",
    "read_stream",
]

MAX_UNKNOWN_BYTES = 1 << 16
RAWX_SEARCH_BYTES = 4 << 20  # of a file's start: about an hour of logged corrections

_RINEX_LABEL = b"RINEX VERSION / TYPE"
_RINEX_LABEL_COLUMN = 60
_FILE_STEP_BYTES = 1 << 14  # a file is decoded in pieces, so that few epochs are in memory at once
_RECENT_BYTES = 1 << 14
_LEAST_JUNK_BYTES = 200
_BARE_SEARCH_BYTES = 1024  # more than two L6 frames, or a line of a log
_HINTS = {
    rb"\A" + recording.MAGIC: "it is a recording, which is replayed from its path",
    rb"\A(\x1f[\x8b\x9d]|BZh|PK\x03)|COMPACT RINEX": "it is compressed, which only a file given by its path may be",
    rb"(?i)\A\s*(<!doctype|<html|HTTP/1|ICY 200|SOURCETABLE)": "it comes from a web server or a caster (try ntrip://)",
}
_NO_FRAME = "holds no RTCM 3 or UBX frame, no SBF block and no RINEX header"
_PROTOCOLS = {RTCM_PREAMBLE: "rtcm", UBX_PREAMBLE: "ubx", SBF_PREAMBLE: "sbf"}


class _Framer(Protocol):
    def feed(self, data: bytes, *, final: bool = False) -> list[bytes]: ...


class StreamDecoder:
    """Decodes RTCM 3, UBX, SBF, L6 or RINEX observations from bytes in pieces of any size, and finds out which.

    `about` dates RTCM, and must be within three days of the stream's start. Without it the date comes from the
    time of arrival, if `feed` is given one, and otherwise from the stream's own ephemerides.
    """

    def __init__(
        self, name: str, about: GpsTime | None = None, *, warn: Warn = default_warn, file_start: bytes | None = None
    ) -> None:
        """`file_start` is the first part of a file. With it the decoder looks ahead, and so gives its items later."""
        self.format: str | None = None  # 'rtcm', 'ubx' or 'sbf' by the first frame, or 'l6', 'pages' or 'rinex'
        self.counters: Counter[str] = Counter()  # what was left out, by cause
        self._warn = warn
        self._problems = Problems(name, warn)
        self._framer: _Framer = Framer(self.counters)
        self._frames = FrameDecoder(about, self._problems, self.counters, 1 if file_start is None else FILE_LOOK_AHEAD)
        self._frames.own.has_rawx = holds_raw_measurements(file_start or b"")
        self._frames.logs_corrections = holds_logged_corrections(file_start or b"")
        self._rinex: ObservationParser | None = None
        self._head = b""
        self._recent = b""  # the last bytes that came after the last epoch

    @property
    def messages(self) -> Counter[str]:
        """The count of frames by their message number or name."""
        return self._frames.messages

    @property
    def week_is_assumed(self) -> bool:
        """Whether the week of its items rests on nothing but their time of arrival."""
        return self.format not in (None, "rinex") and self._frames.calendar.rests_on_arrival

    @property
    def problem(self) -> str | None:
        """Why the bytes since the last epoch have given no other, with what to do next; None if they do not tell.

        It is a sentence whose subject is the stream: "holds only NMEA, and…". A sound stream has other messages
        between its epochs too, so ask only once an epoch is overdue.
        """
        if self._rinex is not None:
            return None
        if self._frames.barren:
            return diagnosis.no_observations(self._frames.barren)
        junk = f"{_NO_FRAME}: if it comes from a serial port, check the baud rate"
        return _named(self._recent) or (junk if len(self._recent) >= _LEAST_JUNK_BYTES else None)

    def take_services(self, undated_about: GpsTime | None = None) -> None:
        """Decode the corrections of CLAS, MADOCA-PPP and HAS too, which are otherwise passed over.

        L6 frames that nothing dates are refused, unless `undated_about` stands in for their date.
        """
        self._frames.take_services()
        self._frames.undated_l6_about = undated_about

    def thin_repeats(self) -> None:
        """Pass on only some of the ephemerides that the stream repeats, for a reader that remembers them."""
        self._frames.thins_repeats = True

    def feed(self, data: bytes, now: GpsTime | None = None, clock_s: float | None = None) -> list[Item]:
        """Take the next bytes, which arrived at `now`, and return the items that are ready.

        Where the date of arrival is unknown, `clock_s` of any steady clock still tells an outage from a wild time tag.
        """
        clock_s = clock_s if now is None else now.ns / SECOND_NS
        if self._rinex is not None:
            return [*self._rinex.feed(data, clock_s)]
        if now is not None:
            self._frames.calendar.arrived(now)
        frames, epochs = self._framer.feed(data), self._frames.epochs
        self._recent = (self._recent + data)[-_RECENT_BYTES:]
        items = self._begin(data, frames, clock_s) if self.format is None else self._frames.decode(frames, clock_s)
        if self._frames.epochs > epochs:
            self._recent = b""
        return items

    def flush(self) -> list[Item]:
        """Return what is still held, at the end of the input."""
        if self._rinex is not None:
            return [*self._rinex.flush()]
        frames = self._framer.feed(b"", final=True)
        items = self._begin(b"", frames, None) if self.format is None else self._frames.decode(frames)
        if self.format is None:
            raise self._unknown()
        return items + self._frames.flush()

    def _begin(self, data: bytes, frames: list[bytes], clock_s: float | None) -> list[Item]:
        searched = max(0, len(self._head) - len(_RINEX_LABEL))
        self._head += data
        if self._head.startswith(recording.MAGIC):
            raise self._unknown()
        if frames:
            self.format, self._head = _PROTOCOLS[frames[0][0]], b""
        elif found := bare_format(self._head[max(0, len(self._head) - len(data) - _BARE_SEARCH_BYTES) :]):
            frames = self._begin_bare(found)
        items = self._frames.decode(frames, clock_s)
        if self.format is not None:
            return items
        label = self._head.find(_RINEX_LABEL, searched)
        if label >= 0 and b"COMPACT RINEX" not in self._head:
            head, self._head = self._head[max(0, label - _RINEX_LABEL_COLUMN) :], b""
            self.format, self._rinex = "rinex", ObservationParser(self._problems.name, warn=self._warn)
            self.counters = self._rinex.skipped
            return self.feed(head, None, clock_s)
        if len(self._head) > MAX_UNKNOWN_BYTES:
            raise self._unknown()
        return items

    def _begin_bare(self, found: Format) -> list[bytes]:
        from ppprtk_adapters.formats.receiver.services.bare import L6Framer, LineFramer

        del self.counters["skipped_bytes"], self.counters["bad_checksums"]
        self._framer = (L6Framer if found is Format.L6 else LineFramer)(self.counters)
        head, self._head, self.format = self._head, b"", "l6" if found is Format.L6 else "pages"
        return self._framer.feed(head)

    def _unknown(self) -> InputError:
        head, self._head = self._head or self._recent, b""
        unknown = f"{_NO_FRAME}; it begins {head[:24]!r}" if head else "is empty"
        return self._problems.error(_named(head[:MAX_UNKNOWN_BYTES]) or unknown)


def _named(data: bytes) -> str | None:
    hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, data)), None)
    return f"{_NO_FRAME}; {hint}" if hint else foreign_format(data)


def read_arrivals(
    source: Source,
    about: GpsTime | None = None,
    *,
    warn: Warn = default_warn,
    counters: Counter[str] | None = None,
    services: bool = False,
) -> Iterator[tuple[GpsTime | None, Item]]:
    """Read a file's items, with their times of arrival if it is a recording. `counters` gets what was left out.

    With `services`, the messages of CLAS, MADOCA-PPP and HAS are among the items.
    """
    name = source_name(source)
    content = read_unpacked(source, Problems(name, warn))
    return read_content(
        name, content, about, warn, is_file=isinstance(source, str | PathLike), counters=counters, services=services
    )


def read_content(
    name: str,
    content: Chunks,
    about: GpsTime | None,
    warn: Warn,
    *,
    is_file: bool = True,
    needs_epochs: bool = False,
    counters: Counter[str] | None = None,
    services: bool = False,
) -> Iterator[tuple[GpsTime | None, Item]]:
    """Do as `read_arrivals` for unpacked content. With `needs_epochs`, content with none is refused with the cause."""
    problems = Problems(name, warn)
    head, content = peek(content, RAWX_SEARCH_BYTES if is_file else len(recording.MAGIC))
    pieces: Iterator[tuple[tuple[bytes, GpsTime | None], GpsTime | None]]
    if head.startswith(recording.MAGIC):
        pieces, is_file = recording.unpack(content, problems), False  # it is decoded as its run decoded it
    else:
        steps = (data[at : at + _FILE_STEP_BYTES] for data in content for at in range(0, len(data), _FILE_STEP_BYTES))
        pieces = (((data, None), None) for data in steps)
    left_out: Counter[str] = Counter()
    arrival = decoder = None
    for run_about, run in groupby(pieces, key=lambda piece: about or piece[1]):  # a recording may hold several runs
        decoder, head = StreamDecoder(name, run_about, warn=warn, file_start=head if is_file else None), b""
        if services:
            decoder.take_services()
        for piece in chain((chunk for chunk, _ in run), [None]):
            items, arrival = (decoder.flush(), arrival) if piece is None else (decoder.feed(*piece), piece[1])
            needs_epochs = needs_epochs and not any(isinstance(item, Epoch) for item in items)
            yield from ((arrival, item) for item in items)
        left_out += decoder.counters
    if decoder is None:
        raise problems.error("is empty")
    if needs_epochs:
        raise problems.error(decoder.problem or "has no observations")
    if failures := left_out["bad_checksums"] + left_out["malformed_messages"] + left_out["bad_pages"]:
        problems.warn(f"frames that are damaged, and left out: {failures}")
    if counters is not None:
        counters.update(left_out)


def read_stream(
    source: Source,
    about: GpsTime | None = None,
    *,
    warn: Warn = default_warn,
    counters: Counter[str] | None = None,
    services: bool = False,
) -> Iterator[Item]:
    """Read the epochs, ephemerides and corrections of a file of RTCM 3, UBX, SBF or L6, or of a recording."""
    return (item for _, item in read_arrivals(source, about, warn=warn, counters=counters, services=services))
