"""The ionosphere's states and bounds under each model. Delays are on L1."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import Reference, Spread
from ppprtk.estimation.state import Kind, Process, pairs
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.spread import LEAST_KM
from ppprtk.positioning.terms import Effect, Scale, Term
from ppprtk.positioning.vertical import Vertical
from ppprtk.settings import IonosphereSettings

_FREE_M, _KNOWN_M = 30.0, 1e-6
_ABSURD_SIGMAS = 6.0
_SHARED_KEYS = Kind.IONOSPHERE_SHARED.keys(np.arange(3))


def ionosphere_terms(
    settings: IonosphereSettings, signals: Signals, vertical: Vertical, spread: Spread | None
) -> list[Term]:
    reference = signals.corrections.reference
    if settings.model == "auto":
        if reference is None or spread is None:
            return _whole(signals, vertical.delay_m)
        return _differential(signals, reference, vertical, spread)

    # The papers' models: white noise (Mi et al. 2026, eq. 2-5). With no reference it is about a model's delay.
    mean_m = vertical.delay_m * signals.shell if reference is None else 0.0
    sigma_m = _KNOWN_M if settings.model == "fixed" else _FREE_M
    if settings.model == "weighted":
        sigma_m = (
            1 + vertical.delay_m if reference is None else settings.sigma_mm_per_km * reference.ionosphere_km / 1000
        )
    process = Process(Kind.IONOSPHERE.keys(signals.satellite), sigma_m**2, 0.0, mean_m)
    return [Term(Kind.IONOSPHERE, Effect.IONOSPHERE, process, np.ones(len(signals.satellite)))]


def _differential(signals: Signals, reference: Reference, vertical: Vertical, spread: Spread) -> list[Term]:
    """For each satellite a slow part and travelling waves; for all, one shell seen from two horizons, and a slope."""
    lever = signals.shell**1.2
    slow = Process(Kind.IONOSPHERE.keys(signals.satellite), 1.0, 4000.0)
    waves = Process(Kind.IONOSPHERE_WAVES.keys(pairs(signals.satellite)), 1.0, 400.0, period_s=1200.0)
    variance = np.array(((0.4 * vertical.delay_m) ** 2 + vertical.sigma_m**2, 1.0))
    shared = Process(_SHARED_KEYS[:2], variance, 7200.0, np.array((vertical.delay_m, 0.0)))
    slow_m = lever * signals.of_satellites(spread.slow_m)
    patterns = np.empty((len(lever), 2))
    patterns[:, 0] = reference.shell_difference[signals.viewed]
    patterns[:, 1] = 1.2 * slow_m if reference.measured is None else 0.0  # a network interpolates the slope away
    return [
        Term(Kind.IONOSPHERE, Effect.IONOSPHERE, slow, slow_m, Scale.IONOSPHERE),
        Term(
            Kind.IONOSPHERE_WAVES, Effect.IONOSPHERE, waves, lever * signals.of_satellites(spread.waves_m), Scale.WAVES
        ),
        Term(Kind.IONOSPHERE_SHARED, Effect.IONOSPHERE, shared, patterns, Scale.IONOSPHERE),
    ]


def _whole(signals: Signals, vertical_m: float) -> list[Term]:
    """A shell with two gradients, waves, and an offset that also takes up the code bias that clock products leave."""
    shell, azimuth_rad = signals.shell, signals.azimuth_rad
    offset = Process(Kind.IONOSPHERE.keys(signals.satellite), 3.0**2, walk_per_s=0.0005**2)
    waves = Process(Kind.IONOSPHERE_WAVES.keys(pairs(signals.satellite)), 0.15**2, 1500.0, period_s=4000.0)
    reach = shell * shell * np.cos(signals.elevation_rad) / 2
    patterns = np.stack((shell, reach * np.cos(azimuth_rad), reach * np.sin(azimuth_rad)), axis=1)
    sigma_m = np.array((0.5, 0.15, 0.15)) * (vertical_m + 0.5)
    shared = Process(_SHARED_KEYS, sigma_m**2, 14_400.0, np.array((vertical_m, 0.0, 0.0)))
    return [
        Term(Kind.IONOSPHERE, Effect.IONOSPHERE, offset, np.ones(len(shell))),
        Term(Kind.IONOSPHERE_WAVES, Effect.IONOSPHERE, waves, shell, Scale.WAVES),
        Term(Kind.IONOSPHERE_SHARED, Effect.IONOSPHERE, shared, patterns),
    ]


def ionosphere_bounds_m(
    settings: IonosphereSettings, reference: Reference | None, differences: Floats, mean: Floats, variance: Floats
) -> Floats | float:
    """The bound on each double difference, given as a row over states that have this prior mean and variance."""
    if reference is None or settings.model not in ("auto", "bounded"):
        return math.inf
    if settings.model == "bounded":  # Mi et al. (2026), eq. 21
        return (settings.bound_mm_per_km * reference.ionosphere_km + settings.bound_offset_mm) / 1000
    bound_m: Floats = np.abs(differences @ mean) + _ABSURD_SIGMAS * np.sqrt(differences**2 @ variance)
    return bound_m


def activity_mm_per_km(reference: Reference, spread: Spread, factors: Floats) -> float:
    """σ of the single-differenced delay at the zenith, for each kilometre of baseline."""
    slow_m, waves_m = (each.min() if isinstance(each, np.ndarray) else each for each in spread[:2])
    variance_m2 = slow_m**2 * factors[Scale.IONOSPHERE] + waves_m**2 * factors[Scale.WAVES]
    return 1000 * math.sqrt(variance_m2) / max(reference.ionosphere_km, LEAST_KM)
