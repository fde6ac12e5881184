"""Checks that a base station is where it is said to be, from its own observations."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, dot, solve_factored
from ppprtk.estimation.medians import median
from ppprtk.events import Events
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.keyed_table import match
from ppprtk.gnss.signals import SIGNAL_LIMIT
from ppprtk.gnss.time import GpsTime
from ppprtk.models.geoid import geoid_height_m
from ppprtk.observations.prefit import PrefitResiduals, Site
from ppprtk.observations.spp import SinglePoint, solve_spp
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import SatelliteStates
from ppprtk.solution import Reason

BASE_MASK_RAD = math.radians(3)
_CHECK_EVERY_S = 300.0
_GAP_S = 35.0
_COMPARABLE_S = 150.0  # over a longer gap the atmosphere's change could pass for a shift
_SHIFT_M = 5.0  # the least that pseudoranges show from one epoch to the next
_LEAST_SIGNALS = 6
_DOUBT_M, _DOUBT_SIGMAS = 10.0, 3.0


class _Ranges(NamedTuple):
    """One epoch's prefit residuals, with a value for each row."""

    keys: Ints
    code_m: Floats
    phase_m: Floats


class BasePositionCheck:
    """Refuses a base whose own pseudoranges put it elsewhere, and warns where they only raise a doubt.

    A single point checks the position to some tens of metres. A caster may also change to another station before it
    sends that station's position, which shows as a step of all ranges, down to a few metres.
    """

    def __init__(self, broadcast: Ephemerides) -> None:
        self.doubt: str | None = None  # a warning for every rover
        self._broadcast = broadcast
        self._datum: int | None = None
        self._start()

    def _start(self) -> None:
        self.doubt = None
        self._passed: GpsTime | None = None  # the last check by a single point, if it passed
        self._usual_m = np.zeros(3)  # how far off that single point was
        self._shift_m = np.zeros(3)  # the sum of the steps since
        self._last: tuple[GpsTime, _Ranges] | None = None

    def refusal(
        self, epoch: Epoch, states: SatelliteStates, prefit: PrefitResiduals, datum: int, events: Events
    ) -> Reason | None:
        """Return why an epoch must not be used, or None. `datum` changes with the position that is claimed."""
        if datum != self._datum:
            self._datum = datum
            self._start()
        after_gap, shifted = self._compare(prefit), math.hypot(*self._shift_m.tolist()) > _SHIFT_M
        if not (after_gap or shifted or self._passed is None or abs(epoch.time - self._passed) >= _CHECK_EVERY_S):
            return None
        site = prefit.site
        point = solve_spp(epoch, states, self._broadcast, BASE_MASK_RAD, site, prefer_two_bands=True)
        if isinstance(point, Reason) or not point.consistent:
            return None if self._passed is not None and not shifted else Reason.TOO_FEW_CORRECTED
        offset_m = point.site.position_m - site.position_m
        if shifted and (offset_m - self._usual_m) @ self._shift_m > 0.3 * self._shift_m @ self._shift_m:
            message = f"the base's observations now come from {np.linalg.norm(self._shift_m):.0f} m away"
            events.alert("base_position", epoch.time, f"{message}: the rover is single until their position is known")
            return Reason.BAD_BASE_POSITION
        if error_m := point.disputes_m(site, 3.0):
            self._passed = None
            message = f"the base position is {error_m:.0f} m from where the base's own pseudoranges put it"
            events.alert("base_position", epoch.time, message + _geoid_hint(site, offset_m))
            return Reason.BAD_BASE_POSITION
        self._passed, self._usual_m, self._shift_m = epoch.time, offset_m, np.zeros(3)
        self.doubt = self.doubt or _doubt(site, point, epoch)
        return None

    def _compare(self, prefit: PrefitResiduals) -> bool:
        """Add any step since the last epoch to the shift. Returns whether there was a gap."""
        epoch, last = prefit.epoch, self._last
        if last is not None and epoch.time <= last[0]:
            return False
        ranges = _Ranges(epoch.satellite * SIGNAL_LIMIT + epoch.signal, prefit.code_m, prefit.phase_m)
        self._last = epoch.time, ranges
        if last is not None and epoch.time - last[0] < _COMPARABLE_S:
            self._shift_m += _step_m(last[1], ranges, prefit.index, prefit.direction)
        return last is not None and epoch.time - last[0] > _GAP_S


def _doubt(site: Site, point: SinglePoint, epoch: Epoch) -> str | None:
    """A warning if the pseudoranges dispute the position by 10 m, or side with a header that does."""
    offset_m, header_m = point.site.position_m - site.position_m, epoch.station.position_m
    error_m, source = float(np.linalg.norm(offset_m)), "the base's own pseudoranges put it"
    tolerance_m = max(_DOUBT_M * (1 if point.two_bands else 2), _DOUBT_SIGMAS * math.sqrt(point.covariance_m2.trace()))
    if error_m < tolerance_m:
        if header_m is None or math.dist(header_m, point.site.position_m.tolist()) > error_m / 2:
            return None
        offset_m = np.array(header_m) + epoch.station.antenna_offset_enu_m @ site.axes - site.position_m
        error_m, source = float(np.linalg.norm(offset_m)), "its header and its pseudoranges put it"
    if error_m < _DOUBT_M:
        return None
    message = f"the base position is about {error_m:.0f} m from where {source}, and the rover's will be as far off"
    return message + _geoid_hint(site, offset_m)


def _geoid_hint(site: Site, offset_m: Floats) -> str:
    east_m, north_m, up_m = (site.axes @ offset_m).tolist()
    geoid_m = geoid_height_m(site.lat_rad, site.lon_rad)
    if math.hypot(east_m, north_m, up_m - geoid_m) > math.hypot(east_m, north_m, up_m) / 2:
        return ""
    return (
        f". The geoid lies {geoid_m:+.0f} m from the ellipsoid here: give the height above the ellipsoid, not the sea"
    )


@kernel
def _step_m(before: _Ranges, now: _Ranges, index: Ints, direction: Floats) -> Floats:
    """The shift d in ΔP = −uᵀ d + clock, if pseudoranges and phases have stepped and that explains it; else zero."""
    design, code_m, phase_m = np.empty((len(index), 4)), np.empty(len(index)), np.empty(len(index))
    count = phases = 0
    for i, j in enumerate(match(before.keys, now.keys)):
        if j >= 0:
            code_m[count], phase_m[phases] = now.code_m[i] - before.code_m[j], now.phase_m[i] - before.phase_m[j]
            for axis in range(3):
                design[count, axis] = -direction[index[i], axis]
            design[count, 3] = 1.0
            count, phases = count + math.isfinite(code_m[count]), phases + math.isfinite(phase_m[phases])
    scatter_m = _scatter_m(code_m[:count]) if count >= _LEAST_SIGNALS else 0.0
    if scatter_m < _SHIFT_M / 5:
        return np.zeros(3)
    if phases >= _LEAST_SIGNALS and _scatter_m(phase_m[:phases]) < _SHIFT_M / 10:
        return np.zeros(3)
    normal, right = np.zeros((4, 4)), np.zeros(4)
    for k in range(count):
        for i in range(4):
            right[i] += design[k, i] * code_m[k]
            for m in range(i + 1):
                normal[i, m] += design[k, i] * design[k, m]
    if not cholesky_in_place(normal):
        return np.zeros(3)
    x = solve_factored(normal, right)
    for k in range(count):
        code_m[k] -= dot(design[k], x)
    return x[:3] if _scatter_m(code_m[:count]) < scatter_m / 2 else np.zeros(3)


@kernel
def _scatter_m(values_m: Floats) -> float:
    """The median absolute deviation."""
    deviations_m = values_m.copy()
    middle_m = median(deviations_m)
    for i in range(len(values_m)):
        deviations_m[i] = abs(values_m[i] - middle_m)
    return median(deviations_m)
