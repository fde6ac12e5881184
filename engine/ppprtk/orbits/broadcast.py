"""The store of broadcast ephemerides, which gives satellite states."""

import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.events import Events, Rejection
from ppprtk.gnss.leap_seconds import LeapSeconds
from ppprtk.gnss.satellites import system_of
from ppprtk.gnss.signals import CARRIER_LIMIT
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.ionosphere import Klobuchar
from ppprtk.orbits.ephemeris import Ephemeris, GlonassEphemeris, is_healthy, is_plausible, issue_of
from ppprtk.orbits.group_delays import BANDS, band_delays_m
from ppprtk.orbits.history import EphemerisHistory, variance_m2
from ppprtk.orbits.propagation import ROW_LENGTH, pack, propagate
from ppprtk.orbits.states import SatelliteStates

NavigationItem = Ephemeris | Klobuchar | LeapSeconds

# Ephemerides are chosen for the middle of each slot of time, so a choice can be cached and owes nothing to past calls.
_SLOT_NS = 600 * SECOND_NS  # as often as Galileo renews them, the quickest
_MAX_CACHED = 1024
_VARIANCE, _ISSUE, _CHANNEL, _DELAYS = range(ROW_LENGTH, ROW_LENGTH + 4)  # columns after the packed ephemeris
_BAND_OF_CARRIER = np.arange(CARRIER_LIMIT) % BANDS
_NO_ROW = np.zeros(_DELAYS + BANDS)


@dataclass(slots=True)
class _Selection:
    """The ephemerides for one list of satellites in one slot."""

    satellite: Ints
    rows: Floats
    variance_m2: Floats
    issue: Ints
    channel: Ints
    delays_m: Floats  # for each satellite that was asked for, and each carrier
    missing: int
    unhealthy: int
    latest: SatelliteStates | None = None


class Ephemerides:
    """Stores broadcast navigation data, and computes satellite states from it.

    Rovers on several threads may share one. They then share the arrays of their states, and must not alter them.
    """

    def __init__(self) -> None:
        self.klobuchar: Klobuchar | None = None
        self.leap_seconds: LeapSeconds | None = None
        self._histories: dict[int, EphemerisHistory] = {}
        self._in_use: GpsTime | None = None
        self._choices: dict[tuple[int, int, int], Floats | Rejection] = {}
        self._selections: dict[tuple[int, bytes, bytes], _Selection] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def add(self, item: NavigationItem) -> None:
        """Store an ephemeris, an ionosphere model or a count of leap seconds. An implausible ephemeris is dropped."""
        if isinstance(item, Klobuchar):
            self.klobuchar = item
        elif isinstance(item, LeapSeconds):
            self.leap_seconds = item
        elif is_plausible(item):
            with self._lock:
                if item.satellite not in self._histories:
                    self._histories[item.satellite] = EphemerisHistory(system_of(item.satellite))
                if self._histories[item.satellite].add(item, self._in_use):
                    self._choices = {key: row for key, row in self._choices.items() if key[0] != item.satellite}
                    self._selections = {}

    def span(self) -> tuple[GpsTime, GpsTime] | None:
        """Return the first and last reference times, or None with no ephemerides."""
        with self._lock:
            spans = [history.span() for history in self._histories.values()]
        return (min(span[0] for span in spans), max(span[1] for span in spans)) if spans else None

    def satellites(self) -> Ints:
        """Return every satellite that has an ephemeris for some time."""
        with self._lock:
            return np.array(sorted(self._histories), dtype=np.int64)

    def usable(self, satellite: int, time: GpsTime) -> list[Ephemeris]:
        """Return the satellite's ephemerides that are not too old or too new for that time, oldest first."""
        with self._lock:
            return self._histories[satellite].usable(time) if satellite in self._histories else []

    def channel(self, satellite: int, time: GpsTime) -> int | None:
        """Return a GLONASS satellite's frequency number, or None if it has no usable ephemeris for that time."""
        with self._lock:
            choice = self._choice(satellite, 0, time.ns // _SLOT_NS)
        return None if isinstance(choice, Rejection) else int(choice[_CHANNEL])

    def states(
        self, satellites: Ints, time: GpsTime, *, issues: Ints | None = None, events: Events | None = None
    ) -> SatelliteStates:
        """Compute satellite states as `Orbits.states` describes. An issue of 0 leaves the choice of ephemeris free."""
        chosen = self._select(satellites, time, issues)
        if events is not None:
            events.reject(Rejection.NO_EPHEMERIS, chosen.missing)
            events.reject(Rejection.UNHEALTHY, chosen.unhealthy)
        states = chosen.latest
        if states is None or states.time.ns != time.ns:
            motion = propagate(chosen.rows, time)
            states = SatelliteStates(time, chosen.satellite, *motion, chosen.variance_m2, chosen.issue, chosen.channel)
            chosen.latest = states
        return states

    def group_delays_m(self, states: SatelliteStates) -> Floats:
        """Return the group delays to add to the modelled pseudorange: satellites of `states` × carriers."""
        return self._select(states.satellite, states.time, states.issue).delays_m

    def _select(self, satellites: Ints, time: GpsTime, issues: Ints | None) -> _Selection:
        slot = time.ns // _SLOT_NS
        key = (slot, satellites.tobytes(), b"" if issues is None else issues.tobytes())
        selection = self._selections.get(key)
        if selection is None:
            wanted = zip(satellites.tolist(), [0] * len(satellites) if issues is None else issues.tolist(), strict=True)
            with self._lock:
                self._in_use = time
                if max(len(self._selections), len(self._choices)) >= _MAX_CACHED:
                    self._selections, self._choices = {}, {}
                selection = _gather(satellites, [self._choice(satellite, issue, slot) for satellite, issue in wanted])
                self._selections[key] = selection
                if len(selection.satellite) == len(satellites):  # `group_delays_m` will ask for it by its issues
                    self._selections[slot, key[1], selection.issue.tobytes()] = selection
        return selection

    def _choice(self, satellite: int, issue: int, slot: int) -> Floats | Rejection:
        choice = self._choices.get((satellite, issue, slot))
        if choice is None:
            middle = GpsTime(slot * _SLOT_NS + _SLOT_NS // 2)
            history = self._histories.get(satellite)
            ephemeris = None if history is None else history.named(issue, middle) if issue else history.choose(middle)
            if ephemeris is None:
                choice = Rejection.NO_EPHEMERIS
            elif not is_healthy(ephemeris):
                choice = Rejection.UNHEALTHY
            else:
                choice = _row(ephemeris, middle)
                self._choices[satellite, int(choice[_ISSUE]), slot] = choice
            self._choices[satellite, issue, slot] = choice
        return choice


def _row(ephemeris: Ephemeris, time: GpsTime) -> Floats:
    row = _timeless_row(ephemeris).copy()
    row[_VARIANCE] = variance_m2(ephemeris, time)
    return row


@lru_cache(maxsize=512)
def _timeless_row(ephemeris: Ephemeris) -> Floats:
    channel = ephemeris.channel if isinstance(ephemeris, GlonassEphemeris) else 0
    return np.concatenate((pack(ephemeris), (0.0, issue_of(ephemeris), channel, *band_delays_m(ephemeris))))


def _gather(satellites: Ints, choices: list[Floats | Rejection]) -> _Selection:
    reasons = [choice for choice in choices if isinstance(choice, Rejection)]
    table = np.array([_NO_ROW if isinstance(row, Rejection) else row for row in choices]).reshape(-1, len(_NO_ROW))
    found = table[:, _ISSUE] != 0
    kept = table[found]
    return _Selection(
        satellites[found],
        kept[:, :ROW_LENGTH].copy(),
        kept[:, _VARIANCE].copy(),
        kept[:, _ISSUE].astype(np.int64),
        kept[:, _CHANNEL].astype(np.int64),
        table[:, _DELAYS:].take(_BAND_OF_CARRIER, axis=1),
        reasons.count(Rejection.NO_EPHEMERIS),
        reasons.count(Rejection.UNHEALTHY),
    )
