"""Puts what was estimated into the words of a `Solution`."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind
from ppprtk.gnss.satellites import satellite_name
from ppprtk.models.zenith import ZenithPrior
from ppprtk.positioning.fixing import GRADIENTS, IONOSPHERE, ZWD, Outcome
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.solution import AmbiguityReport, Atmosphere, BoundsReport, Sky

_MAX_RATIO = 999.9
_NAMES = ("x", "y", "z", "zwd", "gradient:north", "gradient:east")


def sky(floating: FloatSolution, outcome: Outcome) -> Sky:
    signals = floating.signals
    fixed = np.zeros(len(signals.satellite), np.bool_)
    if outcome.accepted is not None:
        fixed[outcome.problem.owner[outcome.accepted.members]] = True
        fixed[outcome.problem.owner[outcome.accepted.pivots]] = True
    return Sky(signals.satellite, signals.azimuth_rad, signals.elevation_rad, fixed)


def ambiguities(outcome: Outcome) -> AmbiguityReport:
    if outcome.whole is None:
        return AmbiguityReport(0, len(outcome.candidates) - len(set(outcome.problem.group.tolist())))
    fix = (outcome.accepted or outcome.whole).fix
    ratio = min(fix.costs[1] / max(fix.costs[0], 1e-9), _MAX_RATIO)
    return AmbiguityReport(
        len(fix.best) if outcome.accepted else 0, len(outcome.whole.members), ratio, fix.success_rate
    )


def bounds(floating: FloatSolution, outcome: Outcome) -> BoundsReport:
    if not (outcome.estimate.active.any() or outcome.widened.any()):
        return BoundsReport()
    delays = [f"iono:{satellite_name(each)}" for each in floating.signals.satellite[outcome.delayed].tolist()]
    active = tuple(name for name, on in zip((*_NAMES, *delays), outcome.estimate.active, strict=True) if on)
    return BoundsReport(
        active, tuple(name for name, on in zip(delays, outcome.widened, strict=True) if on), outcome.dropped
    )


def atmosphere(floating: FloatSolution, outcome: Outcome, zenith: ZenithPrior) -> Atmosphere:
    mean, count = outcome.estimate.mean, len(floating.signals.satellite)
    delay_m: Floats = np.zeros(count)
    bound_m: Floats = np.full(count, np.inf)
    delay_m[outcome.delayed], bound_m[outcome.delayed] = mean[IONOSPHERE], outcome.problem.upper[IONOSPHERE]
    north_m, east_m = mean[GRADIENTS].tolist()
    bounded = math.isfinite(floating.troposphere.zwd_bounds_m[0])
    least_m, greatest_m = zenith.zwd_bounds_m if bounded else (0.0, math.inf)
    zwd_m = min(max(float(mean[ZWD]), least_m), greatest_m)
    return Atmosphere(
        zwd_m=zwd_m,
        zwd_sigma_m=math.sqrt(max(outcome.estimate.covariance[ZWD, ZWD], 0.0)),
        zwd_bounds_m=zenith.zwd_bounds_m if bounded else None,
        zwd_source=zenith.source,
        zhd_m=floating.troposphere.zhd_m + float(mean[ZWD]) - zwd_m,  # their sum is what was measured
        gradients_m=(north_m, east_m) if Kind.GRADIENT in floating.model.columns else None,
        ionosphere_m=delay_m,
        ionosphere_bound_m=bound_m,
        ionosphere_mm_per_km=floating.activity_mm_per_km if floating.signals.corrections.reference else None,
    )
