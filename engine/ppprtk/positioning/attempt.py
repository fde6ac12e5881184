"""One attempt at the integers: the published quantities given its candidates, and whether that is a fix."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.acceptance import Resolution, Resolver
from ppprtk.ambiguity.bounded import IntegerProblem
from ppprtk.ambiguity.differences import combine, whole_differences
from ppprtk.arrays import Bools, Floats
from ppprtk.compiled import kernel
from ppprtk.estimation.projection import project
from ppprtk.estimation.state import Kind
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.integrity import INTEGER_SHARE, chances_astray, is_tight, protection_levels_m
from ppprtk.positioning.quantities import Quantities
from ppprtk.positioning.solution import Reason
from ppprtk.settings import Settings

_CERTAIN = np.ones(1)
_LEAST_FIXED = 5


class _Given(NamedTuple):
    """The quantities given each candidate."""

    means: Floats
    weights: Floats
    covariance: Floats
    coupling: Floats | None


class Attempt:
    """The quantities' estimate, given what can be fixed among the chosen signals' ambiguities."""

    def __init__(self, floating: FloatSolution, quantities: Quantities, chosen: Bools, settings: Settings) -> None:
        signals, state = floating.signals, floating.state
        self._floating, self._settings = floating, settings
        elevation_rad = signals.elevation_rad[signals.index]
        whole = whole_differences(signals.corrections.group, signals.phase_group, elevation_rad, chosen)
        self.members, self.pivots, self._multiples = whole
        n, first = len(self.members), floating.model.columns[Kind.AMBIGUITY].start
        self._rows = (first + self.members, first + self.pivots, self._multiples, quantities.rows)
        self._cross = combine(state.covariance, *self._rows)  # with every state
        self._joint = combine(self._cross.T.copy(), *self._rows)
        self._mean = combine(state.mean.reshape(-1, 1), *self._rows).ravel()

        self._resolver: Resolver | None = None
        self.resolution: Resolution | None = None
        if settings.ambiguity.fix and n >= _LEAST_FIXED:
            problem = IntegerProblem(self._mean, self._joint, quantities.lower, quantities.upper)
            self._resolver = Resolver(problem, settings.ambiguity)
            self.resolution = self._resolver.resolve(settings.ambiguity.difference)
        found = self.resolution
        self.accepted = found if found is not None and found.is_sound and found.fixed else None
        self._given = self._condition(self.accepted)
        self.mean, self.covariance = _mixture(self._given.means, self._given.weights, self._given.covariance)
        self.unbounded_mean = self.mean
        self.reason = self._judge()
        self.active: Bools = (self.mean < quantities.lower) | (self.mean > quantities.upper)
        if self.active.any():  # Brack and He (2025), eq. 5 and 7
            _, self.mean, pull = project(self.mean, self.covariance, quantities.lower, quantities.upper)
            self.active = pull != 0

    def _condition(self, resolution: Resolution | None) -> _Given:
        n = len(self.members)
        if resolution is None:
            return _Given(self._mean[None, n:], _CERTAIN, self._joint[n:, n:].copy(), None)
        coupling = self._joint[n:, :n] @ resolution.combinations
        means = self._mean[n:] - resolution.misfits @ coupling.T
        return _Given(means, resolution.weights, self._joint[n:, n:] - coupling @ coupling.T, coupling)

    def _judge(self) -> Reason | None:
        signals, found, settings = self._floating.signals, self.resolution, self._settings.ambiguity
        if not settings.fix:
            return Reason.FIXING_OFF
        if self._resolver is None:
            unbiased = signals.corrections.reference is not None or signals.corrections.integer.any()
            return Reason.TOO_FEW_AMBIGUITIES if unbiased else Reason.NO_PHASE_BIASES
        if found is None:
            return Reason.AMBIGUOUS
        if not found.is_sound:
            return Reason.POOR_FIT if found.exact else Reason.SEARCH_BUDGET
        if found.fixed >= _LEAST_FIXED and is_tight(self.covariance, signals.site.axes):
            astray = chances_astray(self.mean, self._given.means, self._given.covariance, signals.site.axes)
            rival_cost = found.costs[astray > 0.5].min(initial=math.inf)
            if (
                found.weights @ astray <= math.exp(-settings.difference / 2)
                and rival_cost >= settings.ratio * found.costs[0]
            ):
                return None
        return Reason.WEAK_GEOMETRY if found.fixed == len(self.members) else Reason.AMBIGUOUS

    def state_shifts(self) -> tuple[Floats, Floats] | None:
        """What the integers take from each state's mean, and from its variance.

        Integers that fit too poorly to be accepted count too: the true ones fit no better.
        """
        found = self.resolution
        if found is None or not found.exact:
            return None
        coupling = self._cross[: len(self.members)].T @ found.combinations
        misfit, shrink = _mixture(found.misfits, found.weights, -np.eye(found.searched))
        return coupling @ misfit, -np.einsum("ij,ij->i", coupling @ shrink, coupling)

    def suspect(self, resolution: Resolution) -> int:
        """The satellite whose ambiguities, left real, would best mend a poor fit."""
        index = self._floating.signals.index
        by_signal = np.zeros((len(index), resolution.searched))
        np.add.at(by_signal, self.members, self._multiples[:, None] * resolution.combinations)
        np.subtract.at(by_signal, self.pivots, self._multiples[:, None] * resolution.combinations)

        def gain(satellite: int) -> float:
            own = by_signal[index == satellite]
            pull = own @ resolution.misfits[0]
            return float(pull @ np.linalg.solve(own @ own.T + 1e-3 * np.eye(len(own)), pull)) - len(own)

        satellites: list[int] = np.union1d(index[self.members], index[self.pivots]).tolist()
        return max(satellites, key=gain)

    def protection_levels_m(self) -> tuple[float, float]:
        integrity, n, safe = self._settings.integrity, len(self.members), None
        if self._resolver is not None and self.accepted is not None:
            safe = self._resolver.resolve(-2 * math.log(integrity.risk * INTEGER_SHARE))
            safe = safe if safe is not None and safe.is_sound else None
        given = self._given if safe is self.accepted else self._condition(safe)
        biases = combine(self._floating.state.bias, *self._rows)
        bias = biases[n:]
        if safe is not None and given.coupling is not None:
            bias = bias - given.coupling @ (safe.combinations.T @ biases[:n])
        axes = self._floating.signals.site.axes
        return protection_levels_m(integrity, self.mean, given.means, given.weights, given.covariance, bias, axes)


@kernel
def _mixture(means: Floats, weights: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance of Gaussians that differ only in their means."""
    mean, total = np.zeros(means.shape[1]), covariance.copy()
    for k in range(len(weights)):
        for i in range(len(mean)):
            mean[i] += weights[k] * (means[k, i] - means[0, i])
    for i in range(len(mean)):
        mean[i] += means[0, i]
    for k in range(len(weights)):
        for i in range(len(mean) if weights[k] > 1e-6 else 0):
            for j in range(len(mean)):
                total[i, j] += weights[k] * (means[k, i] - mean[i]) * (means[k, j] - mean[j])
    return mean, total
