"""From the float solution to the one that is published: integers, bounds, and what to call the result."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.acceptance import Resolution, Resolver
from ppprtk.ambiguity.bounded import IntegerProblem
from ppprtk.ambiguity.differences import combine, differences
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.estimation.projection import project
from ppprtk.estimation.state import Kind
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.integrity import INTEGER_SHARE, protection_levels_m
from ppprtk.positioning.quantities import IONOSPHERE, POSITION, Quantities
from ppprtk.positioning.solution import Reason
from ppprtk.settings import Settings

WIDENING = 1.3  # Mi et al. (2026)
TIGHT_HORIZONTAL_M, TIGHT_VERTICAL_M = 0.033, 0.066  # the greatest σ of a position that is called fixed
_LEAST_FIXED = 5
_MAX_SUSPECTS = 2


class Attempt:
    """The quantities' estimate, given what can be fixed among the chosen signals' ambiguities."""

    def __init__(self, floating: FloatSolution, quantities: Quantities, chosen: Bools, settings: Settings) -> None:
        signals, state = floating.signals, floating.state
        self._floating, self._settings = floating, settings
        self.members, self.pivots = differences(signals.corrections.group, signals.elevation_rad[signals.index], chosen)
        n, first = len(self.members), floating.model.columns[Kind.AMBIGUITY].start
        self._rows = (first + self.members, first + self.pivots, quantities.rows)
        self._cross = combine(state.covariance, *self._rows)  # with every state
        self._joint = combine(self._cross.T.copy(), *self._rows)
        self._mean = combine(state.mean.reshape(-1, 1), *self._rows).ravel()

        self._resolver: Resolver | None = None
        self.resolution: Resolution | None = None
        if settings.ambiguity.fix and n >= _LEAST_FIXED:
            problem = IntegerProblem(self._mean, self._joint, quantities.lower, quantities.upper)
            self._resolver = Resolver(problem, settings.ambiguity)
            self.resolution = self._resolver.resolve(settings.ambiguity.difference)
        self.accepted = _if_sound(self.resolution)
        self.mean, self.covariance = self._given(self.accepted)
        self.unbounded_mean = self.mean
        self.reason = self._judge()
        self.active: Bools = (self.mean < quantities.lower) | (self.mean > quantities.upper)
        if self.active.any():  # Brack and He (2025), eq. 5 and 7
            _, self.mean, pull = project(self.mean, self.covariance, quantities.lower, quantities.upper)
            self.active = pull != 0

    def _given(self, resolution: Resolution | None) -> tuple[Floats, Floats]:
        n = len(self.members)
        if resolution is None:
            return self._mean[n:], self._joint[n:, n:].copy()
        coupling = self._joint[n:, :n] @ resolution.combinations
        return self._mean[n:] - coupling @ resolution.misfit, self._joint[n:, n:] - coupling @ coupling.T

    def _judge(self) -> Reason | None:
        corrections, resolution = self._floating.signals.corrections, self.resolution
        if not self._settings.ambiguity.fix:
            return Reason.FIXING_OFF
        if self._resolver is None:
            unbiased = corrections.reference is not None or corrections.integer.any()
            return Reason.TOO_FEW_AMBIGUITIES if unbiased else Reason.NO_PHASE_BIASES
        if resolution is None:
            return Reason.AMBIGUOUS
        if not resolution.exact:
            return Reason.SEARCH_BUDGET
        if not resolution.is_plausible:
            return Reason.POOR_FIT
        up, covariance_m2 = self._floating.signals.site.axes[2], self.covariance[POSITION, POSITION]
        vertical_m2 = up @ covariance_m2 @ up
        tight = vertical_m2 <= TIGHT_VERTICAL_M**2 and covariance_m2.trace() - vertical_m2 <= TIGHT_HORIZONTAL_M**2
        if tight and resolution.fixed >= _LEAST_FIXED:
            return None
        return Reason.WEAK_GEOMETRY if resolution.fixed == len(self.members) else Reason.AMBIGUOUS

    def state_coupling(self) -> tuple[Floats, Floats] | None:
        """Of every state with the accepted integers, and their misfit."""
        if self.accepted is None:
            return None
        return self._cross[: len(self.members)].T @ self.accepted.combinations, self.accepted.misfit

    def suspect(self, resolution: Resolution) -> int:
        """The satellite whose ambiguities, left real, would best mend a poor fit."""
        index = self._floating.signals.index
        by_signal = np.zeros((len(index), resolution.searched))
        by_signal[self.members] = resolution.combinations
        np.subtract.at(by_signal, self.pivots, resolution.combinations)

        def gain(satellite: int) -> float:
            own = by_signal[index == satellite]
            pull = own @ resolution.misfit
            return float(pull @ np.linalg.solve(own @ own.T + 1e-3 * np.eye(len(own)), pull)) - len(own)

        return max(sorted({*index[self.members].tolist(), *index[self.pivots].tolist()}), key=gain)

    def protection_levels_m(self) -> tuple[float, float]:
        integrity, n, safe = self._settings.integrity, len(self.members), None
        if self._resolver is not None and self.accepted is not None:
            difference = -2 * math.log(integrity.risk * INTEGER_SHARE)
            safe = _if_sound(self._resolver.resolve(max(difference, self._settings.ambiguity.difference)))
        mean, covariance = (self.unbounded_mean, self.covariance) if safe is self.accepted else self._given(safe)
        biases = combine(self._floating.state.bias, *self._rows)
        bias = biases[n:][POSITION]
        if safe is not None:
            bias = bias - self._joint[n:, :n][POSITION] @ safe.combinations @ (safe.combinations.T @ biases[:n])
        separation_m, axes = (self.mean - mean)[POSITION], self._floating.signals.site.axes
        return protection_levels_m(integrity, separation_m, covariance[POSITION, POSITION], bias, axes)


def _if_sound(resolution: Resolution | None) -> Resolution | None:
    return resolution if resolution is not None and resolution.fixed and resolution.is_plausible else None


class Outcome(NamedTuple):
    attempt: Attempt
    total: int  # of the ambiguities that could have been fixed
    quantities: Quantities  # with the bounds that were used in the end
    widened: Ints  # which of the ionosphere's
    dropped: bool


def conclude(floating: FloatSolution, settings: Settings) -> Outcome:
    """Ionospheric bounds that bind are widened, and if they still bind they are dropped (Mi et al. 2026)."""
    quantities = Quantities(floating, settings)
    widened, dropped = quantities.delayed[:0], False
    while True:
        attempt, total = _best_attempt(floating, quantities, settings)
        if not attempt.active[IONOSPHERE].any():
            break
        # A young float estimate always lies on its bounds. Only a precise one that does is an anomaly.
        precise = attempt.covariance.diagonal() < (quantities.upper / 2) ** 2
        binding = (attempt.active & precise)[IONOSPHERE].nonzero()[0]
        if not len(binding):
            break
        if len(widened):
            quantities.widen(slice(None), math.inf)
            dropped = True
        else:
            quantities.widen(binding, WIDENING)
            widened = binding
    return Outcome(attempt, total, quantities, widened, dropped)


def _best_attempt(floating: FloatSolution, quantities: Quantities, settings: Settings) -> tuple[Attempt, int]:
    """Where the integers fit poorly and do not pass, one satellite may be biased: try without it."""
    chosen = floating.signals.integer
    first = last = Attempt(floating, quantities, chosen, settings)
    for _ in range(_MAX_SUSPECTS if settings.ambiguity.partial else 0):
        if last.reason is None or last.resolution is None or not last.resolution.is_strained:
            break
        chosen = chosen & (floating.signals.index != last.suspect(last.resolution))
        last = Attempt(floating, quantities, chosen, settings)
    return (last if last.reason is None else first), len(first.members)
