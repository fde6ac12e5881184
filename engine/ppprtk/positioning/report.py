"""Builds a `Solution` from what was estimated."""

import math
from dataclasses import replace

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import dot
from ppprtk.estimation.state import Kind
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch, Triple
from ppprtk.gnss.frames import in_axes
from ppprtk.gnss.satellites import positions_in
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.zenith import ZenithPrior
from ppprtk.observations.doppler import Velocity
from ppprtk.observations.phase_changes import PhaseStep
from ppprtk.observations.spp import SinglePoint, dilution
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.filter.float_filter import FilterInput, FloatSolution
from ppprtk.positioning.model.ionosphere import activity_mm_per_km
from ppprtk.positioning.resolution.fixing import FixOutcome
from ppprtk.positioning.resolution.quantities import GRADIENTS, IONOSPHERE, ZWD
from ppprtk.positioning.resolution.validation import Verdict
from ppprtk.solution import AmbiguityReport, Atmosphere, BoundsReport, Mode, Reason, Sky, Solution, Status

_MAX_RATIO = 999.9
_KEPT_TAG_NS, _WHOLE_NS = 1_000_000, 100_000
_NO_BOUNDS = BoundsReport()


def instant_of(tag: GpsTime, clock_m: float) -> GpsTime:
    """Return the instant of measurement: the receiver's time tag less its clock.

    A tag within a millisecond of it is kept, and so is a whole millisecond that is very near.
    """
    clock_ns = round(clock_m / SPEED_OF_LIGHT_M_S * SECOND_NS)
    if abs(clock_ns) <= _KEPT_TAG_NS:
        return tag
    whole_ns = round(tag.ns - clock_ns, -6)
    return GpsTime(whole_ns if abs(tag.ns - clock_ns - whole_ns) < _WHOLE_NS else round(tag.ns - clock_ns, -3))


def single_solution(
    epoch: Epoch, mode: Mode, reason: Reason, states: SatelliteStates, point: SinglePoint, velocity: Velocity | None
) -> Solution:
    """Return the solution of an epoch that has only a single point."""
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
        *_marker(point.site.position_m, point.covariance_m2, _offset_m(epoch), axes),
        None if velocity is None else _local(velocity.ecef_m_s, axes),
        sky=sky,
        pdop=pdop,
        hdop=hdop,
    )


def precise_solution(
    epoch: Epoch, mode: Mode, floating: FloatSolution, verdict: Verdict, delays: Atmosphere, velocity_m_s: Floats | None
) -> Solution:
    """Return the float or fixed solution of an epoch."""
    observations, outcome, axes = floating.observations, verdict.outcome, floating.observations.site.axes
    attempt = outcome.attempt
    signals = attempt.signals if verdict.reason is None else attempt.signals[:0]
    fixed = _fixed_satellites(len(observations.satellite), observations.index, signals, attempt.pivots)
    sky = Sky(observations.satellite, observations.azimuth_rad, observations.elevation_rad, fixed)
    pdop, hdop = _dilution(sky)
    return Solution(
        epoch.time,
        mode,
        Status.FIXED if verdict.reason is None else Status.FLOAT,
        verdict.reason,
        *_marker(attempt.mean, attempt.covariance, _offset_m(epoch), axes),
        None if velocity_m_s is None else _local(velocity_m_s, axes),
        hpl_m=verdict.hpl_m,
        vpl_m=verdict.vpl_m,
        sky=sky,
        pdop=pdop,
        hdop=hdop,
        correction_age_s=observations.age_s,
        ambiguities=_ambiguities(outcome),
        bounds=_bounds(outcome),
        atmosphere=delays,
    )


def carried_solution(
    anchored: Solution, given: FilterInput, antenna_m: Floats, step: PhaseStep, levels_m: tuple[float, float]
) -> Solution:
    """Return the solution of an epoch that lies a step from an earlier one, whose antenna was at `antenna_m`."""
    observations, velocity, axes = given.observations, given.priors.velocity, given.observations.site.axes
    before, delays = anchored.sky, anchored.atmosphere
    assert before is not None
    assert delays is not None
    assert anchored.covariance_enu_m2 is not None
    sky = Sky(observations.satellite, observations.azimuth_rad, observations.elevation_rad, before.fixed)
    pdop, hdop = anchored.pdop, anchored.hdop
    if sky.satellite.tobytes() != before.satellite.tobytes():
        places, (pdop, hdop) = positions_in(before.satellite, sky.satellite), _dilution(sky)
        sky.fixed, delay_m = (
            before.fixed[places] & (places >= 0),
            np.where(places < 0, 0.0, delays.ionosphere_m[places]),
        )
        bound_m = np.where(places < 0, math.inf, delays.ionosphere_bound_m[places])
        delays = replace(delays, ionosphere_m=delay_m, ionosphere_bound_m=bound_m)
    position_m, covariance_m2 = _marker(antenna_m[:3] + step.ecef_m, step.covariance_m2, _offset_m(given.epoch), axes)
    return Solution(
        observations.time,
        anchored.mode,
        anchored.status,
        anchored.reason,
        position_m,
        covariance_m2 + anchored.covariance_enu_m2,
        None if velocity is None else _local(velocity.ecef_m_s, axes),
        *levels_m,
        sky=sky,
        pdop=pdop,
        hdop=hdop,
        correction_age_s=observations.age_s,
        ambiguities=anchored.ambiguities,
        bounds=anchored.bounds,
        atmosphere=delays,
        carried=True,
    )


def _offset_m(epoch: Epoch) -> Triple:
    east_m, north_m, up_m = epoch.station.antenna_offset_enu_m
    return float(east_m), float(north_m), float(up_m)  # the kernel would be compiled again for whole numbers


def _dilution(sky: Sky) -> tuple[float, float] | tuple[None, None]:
    pdop, hdop = dilution(sky.azimuth_rad, sky.elevation_rad)
    return (pdop, hdop) if math.isfinite(pdop) else (None, None)


def _ambiguities(outcome: FixOutcome) -> AmbiguityReport:
    found = outcome.attempt.resolution
    if found is None:
        return AmbiguityReport(0, outcome.total)
    fixed = 0 if outcome.attempt.accepted is None else found.fixed
    return AmbiguityReport(fixed, outcome.total, min(found.ratio, _MAX_RATIO), found.success_rate)


def _bounds(outcome: FixOutcome) -> BoundsReport:
    active, names = outcome.attempt.active, outcome.quantities.names
    if not (len(active) or len(outcome.widened) or outcome.dropped):
        return _NO_BOUNDS
    return BoundsReport(names(active), names(IONOSPHERE.start + outcome.widened), outcome.dropped)


def atmosphere(floating: FloatSolution, outcome: FixOutcome, zenith: ZenithPrior, factors: Floats) -> Atmosphere:
    """Return the estimated troposphere and ionosphere. `factors` are the learned variance factors."""
    mean, delays, reference = outcome.attempt.mean, floating.troposphere, floating.observations.corrections.reference
    delayed, count = outcome.quantities.delayed, len(floating.observations.satellite)
    delay_m, bound_m = _by_satellite(count, delayed, mean[IONOSPHERE], outcome.quantities.upper[IONOSPHERE])
    north_m, east_m = mean[GRADIENTS].tolist()
    bounds_m = zenith.zwd_bounds_m if math.isfinite(delays.zwd_bounds_m[0]) else None
    least_m, greatest_m = bounds_m or (0.0, math.inf)
    estimated_m = mean.item(ZWD) + delays.zwd_offset_m
    zwd_m = min(max(estimated_m, least_m), greatest_m)
    sigmas = floating.sigmas
    return Atmosphere(
        zwd_m=zwd_m,
        zwd_sigma_m=math.sqrt(max(outcome.attempt.covariance.item(ZWD, ZWD), 0.0)),
        zwd_bounds_m=bounds_m,
        zwd_source=zenith.source,
        zhd_m=delays.zhd_m + estimated_m - zwd_m,  # their sum is what was measured
        gradients_m=(north_m, east_m) if floating.model.has(Kind.GRADIENT) else None,
        ionosphere_m=delay_m,
        ionosphere_bound_m=bound_m,
        ionosphere_mm_per_km=activity_mm_per_km(reference, sigmas, factors) if reference and sigmas else None,
    )


@kernel
def _marker(antenna_m: Floats, covariance_m2: Floats, offset_enu_m: Triple, axes: Floats) -> tuple[Floats, Floats]:
    """The marker's position and local covariance, from vectors that begin with the antenna's."""
    east_m, north_m, up_m = offset_enu_m
    return antenna_m[:3] - (east_m * axes[0] + north_m * axes[1] + up_m * axes[2]), in_axes(covariance_m2, axes)


@kernel
def _local(vector: Floats, axes: Floats) -> Floats:
    return np.array((dot(axes[0], vector), dot(axes[1], vector), dot(axes[2], vector)))


@kernel
def _fixed_satellites(count: int, index: Ints, signals: Ints, pivots: Ints) -> Bools:
    fixed = np.zeros(count, np.bool_)
    for i in range(len(signals)):
        fixed[index[signals[i]]] = fixed[index[pivots[i]]] = True
    return fixed


@kernel
def _by_satellite(count: int, delayed: Ints, delays_m: Floats, bounds_m: Floats) -> tuple[Floats, Floats]:
    """A pivot's delay is zero, and has no bound."""
    delay_m, bound_m = np.zeros(count), np.full(count, math.inf)
    for i, satellite in enumerate(delayed):
        delay_m[satellite], bound_m[satellite] = delays_m[i], bounds_m[i]
    return delay_m, bound_m
