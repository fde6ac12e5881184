"""The troposphere's states and bounds under each model (Brack and He 2025)."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import Spread
from ppprtk.estimation.state import Kind, Process
from ppprtk.models.mapping import gradient_factor, mapping_at
from ppprtk.models.zenith import ZenithPrior
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Effect, Term
from ppprtk.settings import TroposphereSettings

_FREE_M, _KNOWN_M = 30.0, 1e-6
_SCALE_HEIGHT_M = 8400.0
_WEATHER_S = 14_400.0
_ZWD_KEYS, _GRADIENT_KEYS = Kind.ZWD.keys(np.arange(1)), Kind.GRADIENT.keys(np.arange(2))


class Troposphere(NamedTuple):
    terms: list[Term]
    known_m: Floats  # for each satellite, the delay that is not estimated
    per_height: Floats  # how that changes with the rover's height
    zhd_m: float
    zwd_offset_m: float  # the ZWD less its state
    zwd_bounds_m: tuple[float, float]


def troposphere(
    settings: TroposphereSettings, signals: Signals, prior: ZenithPrior, spread: Spread | None
) -> Troposphere:
    site, reference = signals.site, signals.corrections.reference
    mapping = mapping_at(settings.mapping, site.lat_rad, site.lon_rad, site.height_m, signals.time)
    hydrostatic, wet = mapping.factors(signals.elevation_rad)
    if reference is None or spread is None:
        # The state is the whole zenith delay less a standard one, so that a change of source does not move it.
        zhd_m, offset_m = prior.zhd_m, 2.3 * math.exp(-site.height_m / _SCALE_HEIGHT_M) - prior.zhd_m
        mean_m, sigma_m = prior.zwd_m - offset_m, math.hypot(prior.zwd_sigma_m, prior.zhd_sigma_m)
        walk_m2_s, tau_s = (0.003 + 0.025 * prior.zwd_m) ** 2 / 3600, math.inf
    else:
        zhd_m, offset_m, mean_m = reference.zhd_m, reference.zwd_m, 0.0
        sigma_m, walk_m2_s, tau_s = settings.zwd_sigma_m or spread.zwd_m, 0.0, _WEATHER_S
    if settings.model in ("float", "bounded"):
        sigma_m, tau_s, walk_m2_s = _FREE_M, math.inf, walk_m2_s + 2 * sigma_m**2 / tau_s
    elif settings.model == "fixed":
        sigma_m, tau_s, walk_m2_s = _KNOWN_M, 0.0, 0.0
    terms = [Term(Kind.ZWD, Effect.RANGE, Process(_ZWD_KEYS, sigma_m**2, tau_s, mean_m, walk_m2_s), wet[:, None])]
    if reference is None if settings.gradients is None else settings.gradients:
        tilt = gradient_factor(signals.elevation_rad)
        patterns = np.stack((tilt * np.cos(signals.azimuth_rad), tilt * np.sin(signals.azimuth_rad)), axis=1)
        gradients = Process(_GRADIENT_KEYS, (0.0005 + 0.003 * prior.zwd_m) ** 2, _WEATHER_S)
        terms.append(Term(Kind.GRADIENT, Effect.RANGE, gradients, patterns))

    least_m, greatest_m = prior.zwd_bounds_m if settings.model in ("bounded", "auto") else (-math.inf, math.inf)
    if settings.model == "auto":  # the state also takes up the error of the hydrostatic delay, or of the reference
        slack_m = 3 * (prior.zhd_sigma_m if reference is None else prior.zhd_sigma_m + prior.zwd_sigma_m)
        least_m, greatest_m = least_m - slack_m, greatest_m + slack_m
    known_m = zhd_m * hydrostatic + offset_m * wet
    return Troposphere(terms, known_m, -known_m / _SCALE_HEIGHT_M, zhd_m, offset_m, (least_m, greatest_m))
