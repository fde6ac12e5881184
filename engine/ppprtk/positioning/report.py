"""Puts what was estimated into the words of a `Solution`."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind
from ppprtk.gnss.epoch import Epoch
from ppprtk.models.zenith import ZenithPrior
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.fixing import Outcome
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.ionosphere import activity_mm_per_km
from ppprtk.positioning.motion import Velocity
from ppprtk.positioning.quantities import GRADIENTS, IONOSPHERE, POSITION, ZWD
from ppprtk.positioning.single import SinglePoint, dilution
from ppprtk.positioning.solution import AmbiguityReport, Atmosphere, BoundsReport, Mode, Reason, Sky, Solution, Status

_MAX_RATIO = 999.9


def single_solution(
    epoch: Epoch, mode: Mode, reason: Reason, states: SatelliteStates, point: SinglePoint, velocity: Velocity | None
) -> Solution:
    if not point.consistent:
        return Solution(epoch.time, mode, Status.NONE, Reason.INCONSISTENT_CODES)
    axes, used = point.site.axes, point.used
    sky = Sky(states.satellite[used], point.azimuth_rad[used], point.elevation_rad[used], ~used[used])
    pdop, hdop = _dilution(sky)
    return Solution(
        epoch.time,
        mode,
        Status.SINGLE,
        reason,
        point.site.position_m - epoch.station.antenna_offset_enu_m @ axes,
        axes @ point.covariance_m2 @ axes.T,
        None if velocity is None else axes @ velocity.ecef_m_s,
        sky=sky,
        pdop=pdop,
        hdop=hdop,
    )


def precise_solution(
    epoch: Epoch, mode: Mode, floating: FloatSolution, outcome: Outcome, air: Atmosphere, velocity_m_s: Floats | None
) -> Solution:
    signals, attempt, axes = floating.signals, outcome.attempt, floating.signals.site.axes
    fixed = np.zeros(len(signals.satellite), np.bool_)
    if attempt.reason is None:
        fixed[signals.index[attempt.members]] = fixed[signals.index[attempt.pivots]] = True
    sky = Sky(signals.satellite, signals.azimuth_rad, signals.elevation_rad, fixed)
    (hpl_m, vpl_m), (pdop, hdop) = attempt.protection_levels_m(), _dilution(sky)
    return Solution(
        epoch.time,
        mode,
        Status.FIXED if attempt.reason is None else Status.FLOAT,
        attempt.reason,
        attempt.mean[POSITION] - epoch.station.antenna_offset_enu_m @ axes,
        axes @ attempt.covariance[POSITION, POSITION] @ axes.T,
        None if velocity_m_s is None else axes @ velocity_m_s,
        hpl_m=hpl_m,
        vpl_m=vpl_m,
        sky=sky,
        pdop=pdop,
        hdop=hdop,
        correction_age_s=signals.age_s,
        ambiguities=_ambiguities(outcome),
        bounds=_bounds(outcome),
        atmosphere=air,
    )


def _dilution(sky: Sky) -> tuple[float, float] | tuple[None, None]:
    pdop, hdop = dilution(sky.azimuth_rad, sky.elevation_rad)
    return (pdop, hdop) if math.isfinite(pdop) else (None, None)


def _ambiguities(outcome: Outcome) -> AmbiguityReport:
    found = outcome.attempt.resolution
    if found is None:
        return AmbiguityReport(0, outcome.total)
    fixed = 0 if outcome.attempt.accepted is None else found.fixed
    return AmbiguityReport(fixed, outcome.total, min(found.ratio, _MAX_RATIO), found.success_rate)


def _bounds(outcome: Outcome) -> BoundsReport:
    active, names = outcome.attempt.active.nonzero()[0], outcome.quantities.names
    if not (len(active) or len(outcome.widened)):
        return BoundsReport()
    return BoundsReport(names(active), names(IONOSPHERE.start + outcome.widened), outcome.dropped)


def atmosphere(floating: FloatSolution, outcome: Outcome, zenith: ZenithPrior, factors: Floats) -> Atmosphere:
    mean, air, reference = outcome.attempt.mean, floating.troposphere, floating.signals.corrections.reference
    delayed, count = outcome.quantities.delayed, len(floating.signals.satellite)
    delay_m, bound_m = np.zeros(count), np.full(count, math.inf)
    delay_m[delayed], bound_m[delayed] = mean[IONOSPHERE], outcome.quantities.upper[IONOSPHERE]
    north_m, east_m = mean[GRADIENTS].tolist()
    bounds_m = zenith.zwd_bounds_m if math.isfinite(air.zwd_bounds_m[0]) else None
    least_m, greatest_m = bounds_m or (0.0, math.inf)
    estimated_m = float(mean[ZWD]) + air.zwd_offset_m
    zwd_m = min(max(estimated_m, least_m), greatest_m)
    spread = floating.spread
    return Atmosphere(
        zwd_m=zwd_m,
        zwd_sigma_m=math.sqrt(max(outcome.attempt.covariance[ZWD, ZWD], 0.0)),
        zwd_bounds_m=bounds_m,
        zwd_source=zenith.source,
        zhd_m=air.zhd_m + estimated_m - zwd_m,  # their sum is what was measured
        gradients_m=(north_m, east_m) if Kind.GRADIENT in floating.model.columns else None,
        ionosphere_m=delay_m,
        ionosphere_bound_m=bound_m,
        ionosphere_mm_per_km=activity_mm_per_km(reference, spread, factors) if reference and spread else None,
    )
