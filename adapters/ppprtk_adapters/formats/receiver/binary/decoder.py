"""Decodes a stream of RTCM 3, UBX and SBF in any mixture, or of bare L6 frames or logged pages."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

from ppprtk.gnss.epoch import Epoch, Station
from ppprtk.gnss.time import GpsTime
from ppprtk.orbits.ephemeris import KeplerEphemeris
from ppprtk.orbits.services import ServiceMessage
from ppprtk.orbits.ssr import SsrClock, SsrUpdate
from ppprtk_adapters.formats.common.problems import Problems, Warn
from ppprtk_adapters.formats.common.time_screen import LATE_S, TimeScreen
from ppprtk_adapters.formats.detect import L6_PREAMBLE
from ppprtk_adapters.formats.receiver.binary import diagnosis, names
from ppprtk_adapters.formats.receiver.binary.bits import MalformedError
from ppprtk_adapters.formats.receiver.binary.dating import Calendar, UndatedError
from ppprtk_adapters.formats.receiver.binary.framing import RTCM_PREAMBLE, SBF_PREAMBLE, UBX_PREAMBLE
from ppprtk_adapters.formats.receiver.binary.items import Item
from ppprtk_adapters.formats.receiver.binary.locks import LockHistory
from ppprtk_adapters.formats.receiver.binary.own_epochs import OwnEpochs
from ppprtk_adapters.formats.receiver.binary.service_gate import ServiceGate
from ppprtk_adapters.formats.receiver.rtcm.messages import RtcmMessages, message_number
from ppprtk_adapters.formats.receiver.ubx.messages import UbxMessages, lacks_time, message_name

if TYPE_CHECKING:
    from ppprtk_adapters.formats.receiver.sbf.blocks import SbfBlocks

MAX_UNDATED_BYTES = 4 << 20
_THINNING, _MOST_REPEATED = 10, 256
_IDLE_FRAMES_TO_WARN = 200
_SSR_SLACK_S = 120.0  # the kinds and systems of SSR each have their own time
_RAW_MEASUREMENTS = {"RXM-RAWX": "UBX-RXM-RAWX", "MeasEpoch": "the SBF block MeasEpoch"}
_UNTIMED_L6 = ("RXM-QZSSL6", names.L6_FRAME)
# Many of these make one item, so a long run of them with none is no sign of a fault.
_PIECES = {"RXM-SFRBX", "GPSRawCA", "GALRawINAV", names.LOGGED_PAGE, *_UNTIMED_L6, *names.SBF_SERVICE_BLOCKS}


class _Messages:
    def __init__(self, calendar: Calendar, counters: Counter[str], warn: Warn) -> None:
        self.rtcm = RtcmMessages(calendar, counters, warn)
        self.services = ServiceGate(calendar, counters)
        self._calendar, self._ubx = calendar, UbxMessages(calendar, self.services)

    @cached_property
    def _sbf(self) -> "SbfBlocks":
        from ppprtk_adapters.formats.receiver.sbf.blocks import SbfBlocks

        return SbfBlocks(self._calendar, self.services)

    def decode(self, frame: bytes) -> Sequence[Item] | None:
        if frame[0] == RTCM_PREAMBLE:
            return self.rtcm.decode(frame)
        if frame[0] in (UBX_PREAMBLE, SBF_PREAMBLE):
            return self._ubx.decode(frame) if frame[0] == UBX_PREAMBLE else self._sbf.decode(frame)
        from ppprtk_adapters.formats.receiver.services.bare import decode_bare

        services = self.services.decoder()
        return None if services is None else decode_bare(frame, services, self._calendar)


class FrameDecoder:
    """Turns frames into epochs, ephemerides and corrections. It holds them back until their date is known."""

    def __init__(self, about: GpsTime | None, problems: Problems, counters: Counter[str], look_ahead: int = 1) -> None:
        """`look_ahead` is how many later epochs may be awaited to judge one whose time jumps."""
        self.calendar = Calendar(about, problems.warn)
        self.own = OwnEpochs()
        self.messages: Counter[str] = Counter()
        self.epochs = 0
        self.barren: dict[str, None] = {}  # the names of the frames since the last epoch
        self.logs_corrections = False  # it is SBF with a base's RTCM inside
        self.undated_l6_about: GpsTime | None = None  # stands in for the date of L6 frames that have none
        self.thins_repeats = False  # pass on only one in ten of the RTCM ephemerides that it has had before
        self._to_skip: dict[bytes, int] = {}  # how many more repeats of each such frame
        self._problems, self._counters = problems, counters
        self._decoder = _Messages(self.calendar, counters, problems.warn)
        self._scout = _Messages(self.calendar, Counter(), lambda _: None)  # reads ahead for the date
        self._epoch_screen = TimeScreen[Item](self._reject, look_ahead=look_ahead, backwards=True)
        self._ssr_screen = TimeScreen[Item](self._reject, slack_s=_SSR_SLACK_S)
        self._locks = LockHistory()
        self._undated: list[bytes] = []
        self._undated_bytes = 0
        self._needs_date = False
        self._idle_frames: int | None = 0  # None once the stream has given something
        self._arrival_s: float | None = None
        self._last_time: GpsTime | None = None
        self._rawx_station = Station(), Station()  # as RTCM describes it, and with no name
        self._warned: set[str] = set()

    def take_services(self) -> None:
        """Decode the corrections of CLAS, MADOCA-PPP and HAS too, from now on."""
        self._decoder.services.open = self._scout.services.open = True

    def decode(self, frames: list[bytes], arrival_s: float | None = None) -> list[Item]:
        """Take the next frames, and return the items that are ready."""
        self._arrival_s = arrival_s
        frames = [frame for frame in frames if not self._skips(frame)] if self._to_skip else frames
        noted = [self._note(frame) for frame in frames]  # first, since a later frame may show whose the RTCM is
        items: list[Item] = []
        for frame, name in zip(frames, noted, strict=True):
            # A damaged SBF block lays open the RTCM inside it, which is still not the receiver's own.
            if self.logs_corrections and frame[0] == RTCM_PREAMBLE:
                self._counters["unused_messages"] += 1
                continue
            self.barren[name] = None
            if self.calendar.present is None:
                self._hold(frame)
            else:
                self._release(items)
                self._decode(frame, items)
        if self.calendar.present is not None:
            self._release(items)
        return items

    def flush(self) -> list[Item]:
        """Return what is still held, at the end of the input."""
        self._settle()
        items: list[Item] = []
        self._release(items)
        self._accept(self._decoder.rtcm.flush(), True, items)
        for item in self._ssr_screen.flush():
            self._finish(self._epoch_screen.add(item, None), items)
        self._finish(self._epoch_screen.flush(), items)
        return items

    def _skips(self, frame: bytes) -> bool:
        if left := self._to_skip.get(frame, 0):
            self._to_skip[frame] = left - 1
        return left > 0

    def _note(self, frame: bytes) -> str:
        name = _name_of(frame)
        self.messages[name] += 1
        self.logs_corrections |= name == names.SBF_LOGGED_CORRECTIONS
        if raw := _RAW_MEASUREMENTS.get(name):
            if self._last_time is not None and not self.own.has_rawx:
                self._warn_once(f"{raw} has begun, and is used from now on: the RTCM before it may be a base's")
            self.own.has_rawx = True
        if name == "RXM-RAWX" and lacks_time(frame):
            self._warn_once(diagnosis.NO_TIME_YET)
            return diagnosis.TIMELESS_RAWX
        return name

    def _hold(self, frame: bytes) -> None:
        self._undated.append(frame)
        self._undated_bytes += len(frame)
        try:
            with suppress(MalformedError):
                self._scout.decode(frame)
        except UndatedError:
            self._needs_date = True
        if self._undated_bytes > MAX_UNDATED_BYTES:
            self._settle()
            self._undated_bytes = 0
            if self.calendar.present is None:  # nothing so far has a time in it
                self._release([])

    def _settle(self) -> None:
        if not self.calendar.settle() and self._needs_date:
            is_l6 = not self.messages.keys().isdisjoint(_UNTIMED_L6)
            if is_l6 and self.undated_l6_about is not None:
                self.calendar.arrived(self.undated_l6_about)
                return
            self._undated, self._undated_bytes = [], 0
            undated = "RTCM messages carry no date, and no ephemeris here gives it: give --date"
            if "RXM-RAWX" in self.messages:
                raise self._problems.error(diagnosis.NO_TIME_YET)
            if is_l6:
                raise self._problems.error("L6 frames carry no date, and no other input gives it: give --date")
            raise self._problems.error(diagnosis.only_ambiguous_ranges(self.messages) or undated)

    def _release(self, items: list[Item]) -> None:
        if self._undated:
            frames, self._undated = self._undated, []
            for frame in frames:
                self._decode(frame, items)

    def _decode(self, frame: bytes, items: list[Item]) -> None:
        try:
            decoded = self._decoder.decode(frame)
        except MalformedError:
            self._counters["malformed_messages"] += 1
            return
        if decoded is None:
            self._counters["unused_messages"] += 1
        if decoded:
            self._idle_frames = None
            if self.thins_repeats and frame[0] == RTCM_PREAMBLE and isinstance(decoded[0], KeplerEphemeris):
                self._to_skip = self._to_skip if len(self._to_skip) < _MOST_REPEATED else {}
                # The first time its checksum decides, so that they do not all come at once.
                self._to_skip[frame] = _THINNING - 1 if frame in self._to_skip else frame[-1] % _THINNING
            self._accept(decoded, frame[0] == RTCM_PREAMBLE, items)
        elif self._idle_frames is not None and not self.own.has_rawx and _PIECES.isdisjoint(self.messages):
            self._idle_frames += 1
            if self._idle_frames == _IDLE_FRAMES_TO_WARN:
                self._problems.warn(diagnosis.no_observations(self.barren))

    def _accept(self, decoded: Sequence[Item], rtcm: bool, items: list[Item]) -> None:
        for item in decoded:
            if isinstance(item, Epoch):
                if not self.own.is_own(item, rtcm=rtcm):
                    self._count_unused_epoch()
                    continue
                if not rtcm and self.own.station_applies:
                    item.station = self._station_of_rawx(item.station)
                if rtcm and (unused := diagnosis.ambiguous_ranges(self.barren)):
                    self._warn_once(unused)
                self.epochs += 1
                self.barren.clear()
                self._finish(self._epoch_screen.add(item, item.time, self._arrival_s), items)
            else:
                passed = self._screen_ssr(item) if isinstance(item, SsrUpdate | ServiceMessage) else [item]
                for each in passed:
                    self._finish(self._epoch_screen.add(each, None), items)

    def _screen_ssr(self, update: SsrUpdate | ServiceMessage) -> list[Item]:
        """The clocks set the pace. A bias may be hours old, so its time counts only where it lies far ahead."""
        last = self._ssr_screen.last
        is_timed = isinstance(update, SsrClock | ServiceMessage) or (
            last is not None and update.time - last > _SSR_SLACK_S
        )
        return self._ssr_screen.add(update, update.time if is_timed else None, self._arrival_s)

    def _finish(self, screened: list[Item], items: list[Item]) -> None:
        for item in screened:
            if not isinstance(item, Epoch):
                items.append(item)
            elif self._last_time is not None and 0 <= self._last_time - item.time < LATE_S:
                self._counters["late_messages"] += 1
            else:
                self._last_time = item.time
                items.append(self._locks.mark(item))

    def _station_of_rawx(self, own: Station) -> Station:
        """That of the RTCM beside it, if any. It keeps its empty name, as a change of name means another receiver."""
        station = self._decoder.rtcm.station.latest()
        if station and station is not self._rawx_station[0]:
            self._rawx_station = station, replace(station, name="")
        return self._rawx_station[1] if station else own

    def _count_unused_epoch(self) -> None:
        if self.own.same_receiver is False:
            self._counters["epochs_of_another_receiver"] += 1
            self._warn_once("its RTCM observations are of another receiver than its raw measurements, and are left out")
        else:
            self._counters["epochs_sent_twice"] += 1

    def _reject(self, _: Item, cause: str) -> None:
        self._counters["wild_time_tags"] += 1
        self._problems.warn(cause)

    def _warn_once(self, cause: str) -> None:
        if cause not in self._warned:
            self._warned.add(cause)
            self._problems.warn(cause)


def _name_of(frame: bytes) -> str:
    if frame[0] == RTCM_PREAMBLE:
        return str(message_number(frame))
    if frame[0] in (UBX_PREAMBLE, SBF_PREAMBLE):
        return message_name(frame) if frame[0] == UBX_PREAMBLE else names.sbf_name(frame)
    return names.L6_FRAME if frame.startswith(L6_PREAMBLE) else names.LOGGED_PAGE
