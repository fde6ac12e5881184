"""Ambiguity resolution under the atmosphere's bounds, on all signals or on a subset."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Ints
from ppprtk.estimation.projection import project
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.positioning.resolution.attempt import FixAttempt
from ppprtk.positioning.resolution.quantities import IONOSPHERE, ZWD, Quantities
from ppprtk.settings import Settings

WIDENING = 1.3  # Mi et al. (2026)
_MAX_SUSPECTS = 2
_LEAST_LEFT = 6  # satellites: five fit nearly any integers, once the worst has been picked out
_LEAST_GLONASS = 4  # signals: a pivot and the bias take two
_PER_SUSPECT = 5.0  # 2 ln of the dozen satellites that there are to choose from


class FixOutcome(NamedTuple):
    """The attempt that counts, and what became of the bounds on the way to it."""

    attempt: FixAttempt
    total: int  # of the ambiguities that could have been fixed
    quantities: Quantities  # with the bounds that were used in the end
    widened: Ints  # which of the ionosphere's
    dropped: bool


def resolve_ambiguities(floating: FloatSolution, settings: Settings) -> FixOutcome:
    """Search for integers. Ionospheric bounds that bind are widened, and then dropped (Mi et al. 2026)."""
    quantities = Quantities(floating, settings)
    widened, dropped = quantities.delayed[:0], False
    while True:
        attempt, total = _best_attempt(floating, quantities, settings)
        if not len(attempt.active):
            break
        # A young float estimate always lies on its bounds. Only a precise one that does is an anomaly.
        precise = attempt.covariance.diagonal() < (quantities.upper / 2) ** 2
        binding = attempt.active[precise[attempt.active] & (attempt.active >= IONOSPHERE.start)] - IONOSPHERE.start
        if not len(binding):
            break
        if len(widened):
            quantities.widen(slice(None), math.inf)
            dropped = True
        else:
            quantities.widen(binding, WIDENING)
            widened = binding
    found = attempt.resolution
    is_strained = attempt.reason is not None and found is not None and found.is_strained
    if is_strained and settings.ionosphere.model == "bounded" and not dropped:
        # Bounds that are far too tight let no integers fit, so the estimate never gets precise enough to show it.
        free = Quantities(floating, settings)
        free.widen(slice(None), math.inf)
        if (unbounded := _best_attempt(floating, free, settings)[0]).reason is None:
            return FixOutcome(unbounded, total, free, widened, True)
    return FixOutcome(attempt, total, quantities, widened, dropped)


def feed_back_bounds(floating: FloatSolution, settings: Settings) -> None:
    """Move the filter's mean onto the bounds of the models that ask for `feedback`: x ← x − P Tᵀ λ.

    λ are the multipliers of the projection. The covariance stays, as in the quadratic programme of Mi et al. (2026).
    """
    tables = ((settings.ionosphere, IONOSPHERE), (settings.troposphere, slice(ZWD, IONOSPHERE.start)))
    if not (parts := [part for table, part in tables if table.feedback and table.model == "bounded"]):
        return
    state, quantities = floating.state, Quantities(floating, settings)
    lower, upper = np.full(len(quantities.lower), -math.inf), np.full(len(quantities.lower), math.inf)
    for part in parts:
        lower[part], upper[part] = quantities.lower[part], quantities.upper[part]
    rows = quantities.rows.dense(len(state.mean))
    cross = rows @ state.covariance
    state.mean -= project(rows @ state.mean, cross @ rows.T, lower, upper)[2] @ cross


def _best_attempt(floating: FloatSolution, quantities: Quantities, settings: Settings) -> tuple[FixAttempt, int]:
    """Try all ambiguities, then without satellites that may be biased, then with GLONASS."""
    observations, chosen = floating.observations, floating.observations.integer
    first = last = FixAttempt(floating, quantities, chosen, settings)
    for tries in range(1, 1 + _MAX_SUSPECTS * settings.ambiguity.partial):
        if last.reason is None or last.resolution is None or not last.resolution.is_strained:
            break
        chosen = chosen & (observations.index != last.suspect(last.resolution))
        if len(set(observations.index[chosen].tolist())) < _LEAST_LEFT:
            break
        last = FixAttempt(floating, quantities, chosen, _stricter(settings, tries))
    if last.reason is None:
        return last, len(first.signals)
    # GLONASS is the last resort, and must show that the receivers' biases fit the model.
    if settings.ambiguity.fix and observations.corrections.quartered and observations.glonass.sum() >= _LEAST_GLONASS:
        last = FixAttempt(floating, quantities, observations.integer | observations.glonass, _stricter(settings))
        if last.reason is None and last.resolution is not None and not last.resolution.is_strained:
            return last, len(last.signals)
    return first, len(first.signals)


def _stricter(settings: Settings, times: int = 1) -> Settings:
    """Return the settings with a stricter test, since one of several tries is bound to look good."""
    difference = settings.ambiguity.difference + times * _PER_SUSPECT
    return settings.model_copy(update={"ambiguity": settings.ambiguity.model_copy(update={"difference": difference})})
