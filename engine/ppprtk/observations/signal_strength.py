"""What C/N0 says about each signal: how far it is attenuated, and how fast it fades."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.medians import median
from ppprtk.gnss.keyed_table import KeyedTable
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import SIGNAL_LIMIT, carrier_id
from ppprtk.gnss.time import SECOND_NS
from ppprtk.observations.prefit import PrefitResiduals

_LEAST_DBHZ = 9.5  # smaller values are RINEX's indicator from 1 to 9, or mean that there is none
_MOST_DBHZ = 70.0  # a receiver that gives more has units of its own, as RINEX 2 allows
_HORIZON_DB = 10.0  # an antenna's gain falls by this much from the zenith to the horizon
_SCATTER_DB = 3.0  # satellites' powers differ by this much
_WEAKEST_LEVEL_DB = 4.0  # a signal's level is at most this far under the receiver's median: all its few may be hidden
_RISE_S, _FALL_S = 10.0, 600.0  # a level falls slowly, so that it outlasts a wood
_RECOVERY_S = 2.0  # tracking loops take this long to forget a weak spell
_FADING_STEP_S = 3.0  # over longer steps, a change of C/N0 says nothing of fast multipath
_GPS_L1, _GPS_L2 = carrier_id(System.GPS, 1), carrier_id(System.GPS, 2)
_TIME, _ATTENUATION, _STRENGTH = range(3)
_NO_LEVELS = np.full(SIGNAL_LIMIT, np.nan)


class Strength(NamedTuple):
    """For each row of the prefit residuals. Both are zero where there is no C/N0."""

    attenuation_db: Floats  # under what this receiver gives for that signal at that elevation, past the usual scatter
    fading_db: Floats  # the change since the last epoch


class _Rows(NamedTuple):
    signal: Ints
    carrier: Ints
    satellite_index: Ints  # of the satellite
    strength_dbhz: Floats
    elevation_rad: Floats  # for each satellite


class StrengthMonitor:
    """Learns the C/N0 that one receiver gives for each signal in the open, and compares each epoch with it.

    Receivers and antennas differ by many dB, so no fixed threshold would do. The level of a signal, such as GPS L1
    C/A, is the upper quartile over its satellites, reduced to the zenith.
    """

    def __init__(self) -> None:
        self._levels_dbhz = _NO_LEVELS.copy()
        self._seen = KeyedTable(3)
        self._time_s = -math.inf

    def update(self, prefit: PrefitResiduals) -> Strength:
        """Take in one epoch, and return how its signals compare."""
        epoch, now_s = prefit.epoch, prefit.epoch.time.ns / SECOND_NS
        elapsed_s, self._time_s = now_s - self._time_s, now_s
        places = self._seen.places(epoch.satellite, epoch.signal)
        return _follow(_rows_of(prefit), self._levels_dbhz, self._seen.values, places, now_s, elapsed_s)


@kernel
def cn0_dbhz(strength: Floats) -> Floats:
    """Return an epoch's signal strengths where they are C/N0 in dB-Hz, and NaN where they are not."""
    values = np.full(len(strength), np.nan)
    for i, each in enumerate(strength):
        if each > _MOST_DBHZ:
            return np.full(len(strength), np.nan)
        if each > _LEAST_DBHZ:
            values[i] = each
    return values


def attenuation_db(prefit: PrefitResiduals) -> Floats:
    """Return each row's attenuation against the levels of this epoch alone, which suits a base under open sky."""
    return _attenuation_db(_rows_of(prefit), _NO_LEVELS.copy(), math.inf)


def _rows_of(prefit: PrefitResiduals) -> _Rows:
    return _Rows(prefit.epoch.signal, prefit.carrier, prefit.index, prefit.epoch.strength_dbhz, prefit.elevation_rad)


@kernel
def _attenuation_db(rows: _Rows, levels_dbhz: Floats, elapsed_s: float) -> Floats:
    """d = max(level − (C/N0 + 10 dB · (1 − sin elevation)) − 3 dB, 0) for each row. Updates the levels."""
    count = len(rows.signal)
    zenith_dbhz, attenuation, own, levels = (
        cn0_dbhz(rows.strength_dbhz),
        np.zeros(count),
        np.empty(count),
        np.empty(count),
    )
    done, signals = np.empty(count, np.bool_), 0
    for i in range(count):
        zenith_dbhz[i] += _HORIZON_DB * (1 - math.sin(rows.elevation_rad[rows.satellite_index[i]]))
        done[i] = math.isnan(zenith_dbhz[i])
    for first in range(count):
        if done[first]:
            continue
        signal, size = rows.signal[first], 0
        for i in range(first, count):
            if rows.signal[i] == signal and not done[i]:
                own[size], done[i], size = zenith_dbhz[i], True, size + 1
        median(own[:size])  # which sorts them
        quartile, level = own[3 * size // 4], levels_dbhz[signal]
        follow = 1 - math.exp(-min(elapsed_s, 60.0) / (_RISE_S if quartile > level else _FALL_S))
        levels[signals] = levels_dbhz[signal] = quartile if math.isnan(level) else level + follow * (quartile - level)
        signals += 1
    least_dbhz = median(levels[:signals]) - _WEAKEST_LEVEL_DB if signals else 0.0
    on_l1 = np.full(len(rows.elevation_rad), math.inf)
    for i in range(count):
        if not math.isnan(zenith_dbhz[i]):
            attenuation[i] = max(max(levels_dbhz[rows.signal[i]], least_dbhz) - zenith_dbhz[i] - _SCATTER_DB, 0.0)
            if rows.carrier[i] == _GPS_L1:
                on_l1[rows.satellite_index[i]] = min(on_l1[rows.satellite_index[i]], attenuation[i])
    # Semi-codeless tracking of L2 loses twice the dB that L1 does, and files do not always say which mode they hold.
    for i in range(count):
        if rows.carrier[i] == _GPS_L2:
            attenuation[i] = min(attenuation[i], on_l1[rows.satellite_index[i]])
    return attenuation


@kernel
def _follow(rows: _Rows, levels_dbhz: Floats, seen: Floats, places: Ints, now_s: float, elapsed_s: float) -> Strength:
    """Let each signal's attenuation fade rather than vanish, and take the step of its C/N0."""
    attenuation, strength_dbhz = _attenuation_db(rows, levels_dbhz, elapsed_s), cn0_dbhz(rows.strength_dbhz)
    fading_db = np.zeros(len(places))
    for i, place in enumerate(places):
        gap_s, step_db = now_s - seen[place, _TIME], abs(strength_dbhz[i] - seen[place, _STRENGTH])
        if gap_s < math.inf:
            attenuation[i] = max(attenuation[i], seen[place, _ATTENUATION] * math.exp(-gap_s / _RECOVERY_S))
        if gap_s < _FADING_STEP_S and not math.isnan(step_db):
            fading_db[i] = step_db
        seen[place, _TIME], seen[place, _ATTENUATION], seen[place, _STRENGTH] = now_s, attenuation[i], strength_dbhz[i]
    return Strength(attenuation, fading_db)
