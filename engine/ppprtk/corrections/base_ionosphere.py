"""How rough the ionosphere is, from one base station's own geometry-free phase."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from statistics import fmean, linear_regression, median

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import IonosphereActivity
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import SAME_EPOCH_S, Epoch
from ppprtk.gnss.satellites import System, system_of
from ppprtk.gnss.signals import L1_HZ, carriers_of, frequencies_hz
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.ionosphere import obliquity_factor
from ppprtk.observations.prefit import FLIGHT_S, Site, angles, lines_of_sight
from ppprtk.observations.pseudoranges import LEAST_SEPARATION
from ppprtk.orbits.states import Orbits

_STEP_S = 150.0  # between samples: long enough to stand above phase noise, and short against a TID's period
_USED, _KEPT = 10, 130  # samples. More are kept for rovers that lag
_MASK_RAD = math.radians(15)
_LEAST_SATELLITES = 5
_NOISE_M = 0.003  # what multipath alone gives a second difference
# From the medians below to mm/km, as measured between stations in Europe, Brazil and Hawaii.
_GRADIENT_PER_M_S, _TID_PER_M = 3000.0, 45.0


@dataclass(slots=True)
class _Sample:
    time: GpsTime
    # By satellite: its two signals, since when both phases are unbroken, and its slant delay on L1 plus a constant.
    delays: dict[int, tuple[tuple[int, int], float, float]]
    obliquity: dict[int, float] | None = None
    medians: tuple[float, float] | None = None  # of the triple that ends here; NaN if there is none
    activity: IonosphereActivity | None = None


class BaseIonosphere:
    """Follows the ionosphere over a base, so that a rover that starts cold knows what kind of day it is.

    Over five minutes each satellite's vertical delay changes alike under an even sky. What is left shows the
    gradients that the pierce points move through, and the second difference shows travelling disturbances (TIDs).
    """

    def __init__(self, orbits: Orbits) -> None:
        self._orbits = orbits
        self._samples: list[_Sample] = []

    def add(self, epoch: Epoch, unbroken_since_s: Floats) -> None:
        """Take the epoch as a sample, if one is due."""
        if not self._samples or epoch.time - self._samples[-1].time >= _STEP_S - SAME_EPOCH_S:
            self._samples = [*self._samples[1 - _KEPT :], _Sample(epoch.time, _slant_delays(epoch, unbroken_since_s))]

    def activity(self, time: GpsTime, site: Site) -> IonosphereActivity | None:
        """The activity of the 20 minutes up to then. None without five minutes of phases on two bands."""
        samples = self._samples
        count = bisect_right(samples, time.ns, key=attrgetter("time.ns"))
        if count < 3:
            return None
        last = samples[count - 1]
        if last.medians is None or last.activity is None:
            recent = [
                each for each in samples[max(count - _USED, 0) : count] if last.time - each.time < _USED * _STEP_S
            ]
            medians = [self._medians(recent[i - 2 : i + 1], site) for i in range(2, len(recent))]
            if known := [each for each in medians if not math.isnan(each[0])]:
                rate_m_s, bend_m = map(fmean, zip(*known, strict=True))
                tid_m = math.sqrt(max(bend_m**2 - _NOISE_M**2, 0.0))
                last.activity = IonosphereActivity(
                    _GRADIENT_PER_M_S * math.sqrt(max(rate_m_s**2 - (bend_m / _STEP_S) ** 2, 0.0)), _TID_PER_M * tid_m
                )
        return last.activity

    def _medians(self, triple: list[_Sample], site: Site) -> tuple[float, float]:
        """Over the satellites: the scatter of the vertical delay's rate in m/s, and the second difference in m."""
        first, middle, last = triple
        if last.medians is not None:
            return last.medians
        last.medians = math.nan, math.nan
        steps_s = [later.time - earlier.time for earlier, later in pairwise(triple)]
        factors = [self._obliquity(each, site) for each in triple]
        whole = [
            satellite
            for satellite, (signals, since_s, _) in last.delays.items()
            if all(satellite in each for each in factors)
            and first.delays[satellite][0] == middle.delays[satellite][0] == signals
            and since_s <= first.time.ns / SECOND_NS
        ]
        if len(whole) >= _LEAST_SATELLITES and max(steps_s) < 1.5 * _STEP_S:
            obliquity_steps, changes_m, bends_m = [], [], []
            for satellite in whole:
                before_m, then_m, now_m = [each.delays[satellite][2] for each in triple]
                obliquity_steps.append((factors[2][satellite] - factors[0][satellite]) / factors[1][satellite])
                changes_m.append((now_m - before_m) / factors[1][satellite])
                bends_m.append(_STEP_S * abs((now_m - then_m) / steps_s[1] - (then_m - before_m) / steps_s[0]))
            # ΔI / M = V ΔM / M + ΔV, with the same vertical delay V and change ΔV for all.
            vertical_m, step_m = (
                linear_regression(obliquity_steps, changes_m)
                if min(obliquity_steps) < max(obliquity_steps)
                else (0.0, 0.0)
            )
            left_m = [
                abs(each - vertical_m * step - step_m) for step, each in zip(obliquity_steps, changes_m, strict=True)
            ]
            last.medians = median(left_m) / sum(steps_s), median(bends_m)
        return last.medians

    def _obliquity(self, sample: _Sample, site: Site) -> dict[int, float]:
        if sample.obliquity is None:
            states = self._orbits.states(np.array(sorted(sample.delays), np.int64), sample.time + -FLIGHT_S)
            elevation_rad = angles(lines_of_sight(site.position_m, FLIGHT_S, *states.motion)[1], site.axes)[1]
            high = elevation_rad >= _MASK_RAD
            factors = obliquity_factor(elevation_rad)[high].tolist()
            sample.obliquity = dict(zip(states.satellite[high].tolist(), factors, strict=True))
        return sample.obliquity


def _slant_delays(epoch: Epoch, unbroken_since_s: Floats) -> dict[int, tuple[tuple[int, int], float, float]]:
    """I = (Φ_high − Φ_low) / (μ_low − μ_high), from each satellite's highest and lowest carrier."""
    frequency_hz = frequencies_hz(carriers_of(epoch.signal))
    phase_m, dispersion = epoch.phase_cycles * SPEED_OF_LIGHT_M_S / frequency_hz, (L1_HZ / frequency_hz) ** 2
    rows: dict[int, list[tuple[float, int, float, float]]] = {}
    columns = (dispersion, epoch.signal, phase_m, unbroken_since_s)
    for satellite, row in zip(
        epoch.satellite.tolist(), zip(*[each.tolist() for each in columns], strict=True), strict=True
    ):
        if math.isfinite(row[2]):
            rows.setdefault(satellite, []).append(row)
    delays = {}
    for satellite, own in rows.items():
        (high, high_signal, high_m, high_since_s), (low, low_signal, low_m, low_since_s) = min(own), max(own)
        if low - high > LEAST_SEPARATION and system_of(satellite) != System.GLONASS:
            delays[satellite] = (
                (high_signal, low_signal),
                max(high_since_s, low_since_s),
                (high_m - low_m) / (low - high),
            )
    return delays
