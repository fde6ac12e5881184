"""The ionosphere's states and bounds under each model."""

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind, Process
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Effect, Term
from ppprtk.positioning.tune import T
from ppprtk.settings import IonosphereSettings

_FREE_M = 30.0
_LEAST_KM = 0.1
_THREE = np.arange(3)


def ionosphere_terms(
    settings: IonosphereSettings, signals: Signals, slant_m: Floats, activity_mm_per_km: float
) -> list[Term]:
    """`slant_m` is a model's delay for each satellite."""
    reference, keys, ones = (
        signals.corrections.reference,
        Kind.IONOSPHERE.keys(signals.satellite),
        np.ones(len(slant_m)),
    )
    if settings.model == "auto":
        vertical_m = float((slant_m / signals.shell).mean())
        if reference is None:
            return _whole_terms(signals, slant_m, vertical_m)
        return _differential_terms(signals, vertical_m, activity_mm_per_km)
    if settings.model in ("float", "bounded"):
        sigma_m = _FREE_M
    elif settings.model == "fixed":
        sigma_m = 1e-6
    else:
        sigma_m = (
            0.5 * float(slant_m.mean())
            if reference is None
            else settings.sigma_mm_per_km * reference.ionosphere_km / 1000
        )
    mean_m = slant_m if reference is None else 0.0
    return [Term(Kind.IONOSPHERE, Effect.IONOSPHERE, Process(keys, sigma_m**2, 0.0, mean_m), ones)]


def _differential_terms(signals: Signals, vertical_m: float, activity: float) -> list[Term]:
    reference = signals.corrections.reference
    km = max(reference.ionosphere_km, _LEAST_KM)
    lever = km / 1000 * signals.shell**T.mpow
    own = Process(Kind.IONOSPHERE.keys(signals.satellite), T.iono**2, T.iono_tau)
    shared = Process(
        Kind.IONOSPHERE_SHARED.keys(_THREE[:2]),
        np.array([(T.vert * vertical_m) ** 2, T.grad**2 + 1e-12]),
        T.grad_tau,
        np.array([vertical_m, 0.0]),
    )
    patterns = np.stack((reference.shell_difference[signals.viewed], lever), axis=1)
    waves = Process(
        Kind.IONOSPHERE_FAST.keys((2 * signals.satellite[:, None] + _THREE[:2]).ravel()),
        T.fast**2,
        T.fast_tau,
        period_s=T.period,
    )
    return [
        Term(Kind.IONOSPHERE, Effect.IONOSPHERE, own, lever),
        Term(Kind.IONOSPHERE_SHARED, Effect.IONOSPHERE, shared, patterns),
        Term(Kind.IONOSPHERE_FAST, Effect.IONOSPHERE, waves, lever / np.hypot(1, km / T.sat_km)),
    ]


def _whole_terms(signals: Signals, slant_m: Floats, vertical_m: float) -> list[Term]:
    shell = signals.shell
    own = Process(
        Kind.IONOSPHERE.keys(signals.satellite), (T.piono0 + T.piono * vertical_m) ** 2, T.piono_tau, slant_m / shell
    )
    reach = shell * shell * np.cos(signals.elevation_rad) / 2
    patterns = np.stack((shell, reach * np.cos(signals.azimuth_rad), reach * np.sin(signals.azimuth_rad)), axis=1)
    shared = Process(
        Kind.IONOSPHERE_SHARED.keys(_THREE), (np.array([T.pvert, T.pg, T.pg]) * (vertical_m + 0.5)) ** 2, T.piono_tau
    )
    fast = Process(
        Kind.IONOSPHERE_FAST.keys((2 * signals.satellite[:, None] + _THREE[:2]).ravel()),
        T.pfast**2,
        T.pfast_tau,
        period_s=T.pperiod,
    )
    return [
        Term(Kind.IONOSPHERE, Effect.IONOSPHERE, own, shell),
        Term(Kind.IONOSPHERE_SHARED, Effect.IONOSPHERE, shared, patterns),
        Term(Kind.IONOSPHERE_FAST, Effect.IONOSPHERE, fast, shell),
    ]


def ionosphere_bounds_m(settings: IonosphereSettings, signals: Signals, activity_mm_per_km: float) -> Floats:
    """For each satellite, the bound on its double-differenced delay."""
    reference, count = signals.corrections.reference, len(signals.satellite)
    if reference is None or settings.model not in ("auto", "bounded"):
        return np.full(count, np.inf)
    if settings.model == "bounded":  # Mi et al. (2026), eq. 21
        return np.full(count, (settings.bound_mm_per_km * reference.ionosphere_km + settings.bound_offset_mm) / 1000)
    return np.full(count, np.inf)
