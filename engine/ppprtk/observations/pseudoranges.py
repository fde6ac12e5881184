"""Which pseudorange of each satellite a single point uses, and what a second band and C/N0 say about it."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.medians import group_medians, median
from ppprtk.gnss.satellites import System, positions_in, system_index
from ppprtk.gnss.signals import CARRIER_LIMIT, L1_HZ, carrier_of, frequency_hz
from ppprtk.observations.signal_strength import cn0_dbhz

LEAST_SEPARATION = 0.3  # of two carriers' dispersions, for their difference to measure the ionosphere
_SYSTEMS = len(System)
_SCATTER_DB = 3.0
_REFLECTION_M = 2.0
_STRONG_M2 = 3.0**2
_NO_PHASE_M2 = 3.0**2  # a receiver that cannot hold a signal's phase is often tracking its reflection


class Tracked(NamedTuple):
    """The columns of an `Epoch` that the choice needs."""

    satellite: Ints
    signal: Ints
    code_m: Floats
    phase_cycles: Floats
    strength_dbhz: Floats


class Pseudoranges(NamedTuple):
    """One value for each satellite of the states, on its highest carrier."""

    rows: Ints  # of the epoch; -1 with no pseudorange
    code_m: Floats  # less the group delay; NaN with none
    dispersion: Floats
    reflection_m2: Floats  # the variance that a weak signal has beyond a strong one's
    ionosphere_m: Floats  # slant on L1, plus a bias that its system shares; NaN without its system's usual two bands


@kernel
def choose_pseudoranges(tracked: Tracked, satellites: Ints, group_delays_m: Floats) -> Pseudoranges:
    """Choose a pseudorange for each of the satellites. `group_delays_m` is satellites × carriers."""
    n, index = len(satellites), positions_in(satellites, tracked.satellite)
    rows, code_m, dispersion = np.full(n, -1), np.full(n, math.nan), np.full(n, math.inf)
    row_m, row_dispersion = np.empty(len(index)), np.empty(len(index))
    for row, i in enumerate(index):
        carrier = carrier_of(tracked.signal[row])
        row_dispersion[row] = (L1_HZ / frequency_hz(carrier, np.int64(0))) ** 2
        row_m[row] = tracked.code_m[row] - group_delays_m[i, carrier] if i >= 0 and tracked.code_m[row] > 0 else np.nan
        if not math.isnan(row_m[row]) and row_dispersion[row] < dispersion[i]:
            rows[i], code_m[i], dispersion[i] = row, row_m[row], row_dispersion[row]

    # I = (P_low − P_high) / (μ_low − μ_high), on the pair of carriers that most of a system's satellites have.
    votes, pair = np.zeros(CARRIER_LIMIT**2, np.int64), np.full(len(index), -1)
    best, ionosphere_m = np.zeros(_SYSTEMS, np.int64), np.full(n, math.nan)
    for row, i in enumerate(index):
        system = system_index(tracked.satellite[row])
        if math.isnan(row_m[row]) or system == System.GLONASS.value:
            continue
        if row_dispersion[row] - dispersion[i] > LEAST_SEPARATION:
            pair[row] = carrier_of(tracked.signal[rows[i]]) * CARRIER_LIMIT + carrier_of(tracked.signal[row])
            votes[pair[row]] += 1
            best[system] = pair[row] if votes[pair[row]] > votes[best[system]] else best[system]
    for row, i in enumerate(index):
        if pair[row] == best[system_index(tracked.satellite[row])]:
            ionosphere_m[i] = (row_m[row] - code_m[i]) / (row_dispersion[row] - dispersion[i])
    return Pseudoranges(rows, code_m, dispersion, _reflection_m2(tracked, rows), ionosphere_m)


@kernel
def _reflection_m2(tracked: Tracked, rows: Ints) -> Floats:
    """σ = 2 m · (10^(d / 20) − 1), where d is how far C/N0 lies under the third strongest satellite's, less 3 dB."""
    strength_dbhz, strengths, count, phases = cn0_dbhz(tracked.strength_dbhz), np.empty(len(rows)), 0, 0
    for row in rows:
        if row >= 0:
            phases += not math.isnan(tracked.phase_cycles[row])
            if strength_dbhz[row] > 0:
                strengths[count], count = strength_dbhz[row], count + 1
    level_dbhz, variance_m2 = -math.inf, np.zeros(len(rows))
    if count >= 3:
        median(strengths[:count])  # which sorts them
        level_dbhz = strengths[count - 3] - _SCATTER_DB
    for i, row in enumerate(rows):
        if row >= 0 and 0 < strength_dbhz[row] < level_dbhz:
            variance_m2[i] = (_REFLECTION_M * (10 ** ((level_dbhz - strength_dbhz[row]) / 20) - 1)) ** 2
        if row >= 0 and phases and math.isnan(tracked.phase_cycles[row]):
            variance_m2[i] = 4 * variance_m2[i] + _NO_PHASE_M2
    return variance_m2


@kernel
def departure_m(satellites: Ints, difference_m: Floats, reflection_m2: Floats) -> float:
    """Return a robust σ of the strong signals' differences about each system's median. NaN are passed over."""
    known, system = np.empty(len(satellites), np.bool_), np.empty(len(satellites), np.int64)
    sizes_m, count = np.empty(len(satellites)), 0
    for i in range(len(known)):
        known[i], system[i] = (
            math.isfinite(difference_m[i]) and reflection_m2[i] < _STRONG_M2,
            system_index(satellites[i]),
        )
    for i, middle_m in enumerate(group_medians(difference_m, system, known)):
        if known[i] and difference_m[i] != middle_m:
            sizes_m[count], count = abs(difference_m[i] - middle_m), count + 1
    return 1.5 * median(sizes_m[:count]) if count >= 4 else 0.0
