"""Which ambiguities go on from the last epoch, and how often the rover loses its phases."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.keyed_table import KeyedTable
from ppprtk.gnss.time import SECOND_NS
from ppprtk.positioning.model.observations import CorrectedObservations

FAST_STEP_S = 12.0  # over longer steps fast multipath is white noise, and a gap says nothing of the surroundings
_GROUP, _USED_S, _SOURCE_S = range(3)
_HIGH_RAD = math.radians(20)  # lower satellites come and go under open sky too
_OBSTRUCTED_S = 60.0
_RATE_MEMORY_S = 10.0
_UNSEEN_SHARE = 0.3  # the chance of a slip that looks like none, over that of one that is found
_NONE = np.empty(0, np.int64)


class _Tracking(NamedTuple):
    group: Ints
    phase_m: Floats
    lock_s: Floats
    now_s: float
    source_s: float  # the time of the corrections
    since_s: Floats  # when each phase last broke at the rover
    source_since_s: Floats  # and in its correction
    elapsed_s: float


class PhaseArcs:
    """Follows each carrier phase's arc: the time over which it has one ambiguity."""

    def __init__(self) -> None:
        self.table = KeyedTable(3)  # for each ambiguity: its group, and when its phase and correction were last used
        self._high = _NONE
        self._lost_s = self._now_s = -math.inf
        self._slip_rate = 0.0

    @property
    def obstructed(self) -> bool:
        """Whether the rover has lost a high satellite's phase in the last minute, as it does among trees and walls."""
        return self._now_s - self._lost_s < _OBSTRUCTED_S

    @property
    def slip_chance(self) -> float:
        """The chance that a strong phase slips in one epoch by so little that it may pass the tests."""
        return _UNSEEN_SHARE * self._slip_rate

    def end_all(self) -> None:
        """Let every ambiguity start again at the next epoch."""
        self.table.values[:, _GROUP] = -1

    def end(self, ids: Ints) -> None:
        """Let these ambiguities start again at the next epoch."""
        if len(ids):
            places = self.table.places(ids)
            self.table.values[places, _GROUP] = -1

    def broken(self, observations: CorrectedObservations, origin: Ints, elapsed_s: float) -> Bools:
        """Return which ambiguities are new or have changed, by the receivers' word. `origin` is −1 for a new state."""
        corrections, places = observations.corrections, self.table.places(observations.satellite_carrier)
        self._now_s = observations.time.ns / SECOND_NS
        signals = (corrections.group, observations.phase_m, observations.quality.lock_s)
        since_s = (observations.unbroken_since_s, corrections.unbroken_since_s)
        tracking = _Tracking(*signals, self._now_s, corrections.time.ns / SECOND_NS, *since_s, elapsed_s)
        return _renew(self.table.values, places, origin, tracking)

    def note(self, observations: CorrectedObservations, fresh: Bools, slips: int, elapsed_s: float) -> None:
        """Count what was lost in an epoch that has been screened."""
        if elapsed_s >= FAST_STEP_S:
            self._high, self._slip_rate = _NONE, 0.0
            return
        rays = (observations.index, observations.elevation_rad)
        self._high, lost, continued = _high(
            self._high, observations.satellite_carrier, observations.integer, fresh, *rays
        )
        if lost:
            self._lost_s = self._now_s
        rate = slips / max(continued + slips, 5)
        self._slip_rate += (rate - self._slip_rate) * min(elapsed_s / _RATE_MEMORY_S, 1.0)
        self._slip_rate *= self._slip_rate > 1e-6


@kernel
def _renew(arcs: Floats, places: Ints, origin: Ints, now: _Tracking) -> Bools:
    """A phase that was missing for an epoch has broken unless a lock time vouches for it: many receivers set no flag.

    At long intervals a gap is more often the link's than the signal's, and the tests for slips are left to judge.
    """
    broken = np.empty(len(places), np.bool_)
    for i, place in enumerate(places):
        gap_s = now.now_s - arcs[place, _USED_S]
        slipped = now.since_s[i] > arcs[place, _USED_S] or now.source_since_s[i] > arcs[place, _SOURCE_S]
        lapsed = now.elapsed_s < FAST_STEP_S and gap_s > now.elapsed_s + 1e-3 and not now.lock_s[i] >= gap_s
        is_new = i >= len(origin) or origin[i] < 0
        broken[i] = is_new or arcs[place, _GROUP] != now.group[i] or slipped or lapsed
        if not math.isnan(now.phase_m[i]):
            arcs[place, _GROUP], arcs[place, _USED_S], arcs[place, _SOURCE_S] = now.group[i], now.now_s, now.source_s
    return broken


@kernel
def _high(
    before: Ints, ids: Ints, clean: Bools, fresh: Bools, index: Ints, elevation_rad: Floats
) -> tuple[Ints, bool, int]:
    """The clean phases of high satellites; whether any of those `before` has ended; and how many clean ones go on."""
    high, count, kept, continued = np.empty(len(ids), np.int64), 0, 0, 0
    for i in range(len(ids)):
        if clean[i] and elevation_rad[index[i]] > _HIGH_RAD:
            high[count], count = ids[i], count + 1
        if clean[i] and not fresh[i]:
            continued += 1
            for each in before:
                kept += each == ids[i]
    return high[:count], kept < len(before), continued
