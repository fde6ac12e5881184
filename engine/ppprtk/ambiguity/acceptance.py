"""Which integers to believe.

The search lists every candidate that is nearly as good as the best. Whatever they dispute is left real: not whole
ambiguities, but the directions in which the rivals differ from the best. What remains passes the tests against every
rival at once. A low satellite then keeps its wide lane fixed while its narrow lane is still in doubt.
"""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.bounded import Candidates, IntegerProblem, whiten_columns
from ppprtk.ambiguity.search import Objective
from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.settings import AmbiguitySettings

_WORTH_TRYING = 0.5  # the bootstrapped success rate below which further terms only multiply the candidates
_MARGIN = 8.0  # candidates this far past a test add too little to the rivals' likelihood to list
_MODEL_SAMPLES = 8.0  # how many residuals it takes to outweigh the model's own variance factor


class Resolution(NamedTuple):
    """The integers that passed, if any.

    They are given as combinations of the ambiguities, one a column, that are uncorrelated and of unit variance.
    Anything whose covariance with the ambiguities is C has the coupling K = C `combinations`. Given the integers,
    its mean falls by K `misfit`, and its covariance by K Kᵀ.
    """

    combinations: Floats
    misfit: Floats
    fixed: int
    searched: int
    cost: float  # of the best candidate
    ratio: float  # the cost of the best rival that is left, over that; a lower limit where none came close
    success_rate: float  # bootstrapped, for as many terms as were fixed
    exact: bool  # false if the search was cut short, and then nothing is fixed

    @property
    def is_plausible(self) -> bool:
        """Whether even the best candidate fits well enough to believe the model."""
        return self.cost <= 3 * self.searched + 15

    @property
    def is_strained(self) -> bool:
        return self.cost > self.searched + 2 * math.sqrt(2 * self.searched)


class Resolver:
    """Resolves one problem, at one or more levels of confidence."""

    def __init__(self, problem: IntegerProblem, settings: AmbiguitySettings) -> None:
        self._problem, self._settings = problem, settings
        self._rates = problem.basis.success_rates()
        self._size = int(np.count_nonzero(self._rates >= max(_WORTH_TRYING, settings.success_rate)))
        if not settings.partial:
            self._size = len(self._rates) if self._rates[-1] >= settings.success_rate else 0
        self._found: Candidates | None = None
        self._margin = 0.0

    def resolve(self, difference: float) -> Resolution | None:
        """All rivals together must be less likely than the best by exp(−difference / 2).

        None if not one ambiguity is precise enough to try. Ask for the smaller difference first.
        """
        ratio, tempering, margin = self._settings.ratio, 1.0, difference + _MARGIN
        while self._size:
            if self._found is None or self._margin < margin - _MARGIN / 4:
                self._found = self._problem.search(self._size, margin, self._settings.node_budget)
                self._margin = max(margin, self._found.costs[1] - self._found.costs[0])
            best = float(self._found.costs[0])
            # Where the best fits worse than the model allows, the model is too sure of itself: all costs are too high.
            tempering = max(1.0, (_MODEL_SAMPLES + best) / (_MODEL_SAMPLES + self._size))
            margin = max(difference * tempering, (ratio - 1) * best) + _MARGIN
            if self._found.exact and self._margin >= margin - _MARGIN / 4:
                return self._accept(self._found, difference, tempering)
            if not self._found.exact:
                if not self._settings.partial or self._size < 4:
                    return self._accept(self._found, difference, tempering)
                self._size, self._found, margin = self._size - max(2, self._size // 6), None, difference + _MARGIN
        return None

    def _accept(self, found: Candidates, difference: float, tempering: float) -> Resolution:
        best, size, settings = float(found.costs[0]), self._size, self._settings
        doubts, rival = _doubts(found.integers, found.costs, tempering, math.exp(-difference / 2), settings.ratio)
        if not found.exact or (len(doubts) and not settings.partial):
            doubts, rival = np.eye(size), found.costs[1]
        combinations, misfit = _keep(found.objective, found.integers[0], doubts, self._problem.basis.transform)
        fixed = size - len(doubts)
        ratio = float(rival if rival < math.inf else best + self._margin) / max(best, 1e-9)
        return Resolution(
            combinations, misfit, fixed, size, best, ratio, float(self._rates[(fixed or size) - 1]), found.exact
        )


@kernel
def _remove(vectors: Floats, direction: Floats) -> None:
    """Make each row orthogonal to a unit vector."""
    for row in vectors:
        along = 0.0
        for j in range(len(row)):
            along += row[j] * direction[j]
        for j in range(len(row)):
            row[j] -= along * direction[j]


@kernel
def _norm(vector: Floats) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return math.sqrt(total)


@kernel
def _doubts(integers: Floats, costs: Floats, tempering: float, odds: float, ratio: float) -> tuple[Floats, float]:
    """Orthonormal directions to leave real, and the cost of the best rival that is then left."""
    count, size = integers.shape
    apart, doubts = np.empty((count, size)), np.empty((size, size))
    for k in range(count):
        for j in range(size):
            apart[k, j] = integers[k, j] - integers[0, j]
    for rank in range(size + 1):
        agreeing, against, rival = 0.0, 0.0, -1
        for k in range(count):
            likelihood = math.exp((costs[0] - costs[k]) / (2 * tempering))
            if _norm(apart[k]) < 1e-6:
                agreeing += likelihood
            else:
                against, rival = against + likelihood, k if rival < 0 else rival
        if rival < 0 or (against <= odds * agreeing and costs[rival] >= ratio * costs[0]):
            return doubts[:rank], costs[rival] if rival >= 0 else math.inf
        length = _norm(apart[rival])
        for j in range(size):
            doubts[rank, j] = apart[rival, j] / length
        _remove(apart, doubts[rank])
    return doubts, math.inf


@kernel
def _keep(objective: Objective, best: Floats, doubts: Floats, transform: Floats) -> tuple[Floats, Floats]:
    """Whiten the transformation and the misfit, and project the doubted directions out of them."""
    size, n, rank = len(best), transform.shape[1], len(doubts)
    columns = np.empty((size, rank + n + 1))
    for i in range(size):
        for k in range(rank + n):
            columns[i, k] = doubts[k, i] if k < rank else transform[i, k - rank]
        columns[i, rank + n] = objective.estimate[i] - best[i]
    rows = whiten_columns(objective.root, columns, 0).T.copy()
    for k in range(rank):
        length = _norm(rows[k])
        for i in range(size):
            rows[k, i] /= length
        _remove(rows[k + 1 :], rows[k])
    return rows[rank : rank + n], rows[rank + n]
