"""Integer least squares, plain and with bounded real terms (Brack and He 2025, eq. 6)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ppprtk.ambiguity.decorrelation import decorrelate
from ppprtk.ambiguity.search import Objective, enumerate_integers
from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place

NODE_BUDGET = 1_000_000
_NO_BOUNDS = np.empty(0)


@dataclass(frozen=True, slots=True)
class IntegerFix:
    best: Ints
    second: Ints
    costs: tuple[float, float]
    exact: bool  # false if the node budget ended the search before it proved them
    nodes: int
    success_rate: float  # bootstrapped, in the metric that was searched


@dataclass(frozen=True, slots=True)
class Candidates:
    """Values of the first decorrelated ambiguities, best first."""

    integers: Floats
    costs: Floats
    exact: bool
    nodes: int
    objective: Objective


class IntegerProblem:
    """Ambiguities and then real terms, made ready for the search: z = Z (a − `whole`)."""

    def __init__(self, mean: Floats, covariance: Floats, lower: Floats, upper: Floats) -> None:
        n = len(mean) - len(lower)
        self.whole = np.rint(mean[:n])
        self._fraction, self._terms = mean[:n] - self.whole, mean[n:]
        self._covariance, self._lower, self._upper = covariance, lower, upper
        centre, metric, self._slack = self._fraction, covariance[:n, :n], 0.0

        # A term that its bounds pin better than the data do gets the pseudo-observation t = middle ± radius. Inside
        # the box each adds at most 1 to the cost, so the far tighter ellipsoid that results, widened by the slack,
        # still holds every candidate.
        radius = (upper - lower) / 2
        pinned = (radius**2 < covariance.diagonal()[n:]).nonzero()[0]
        if len(pinned):
            radius, cross = radius[pinned], covariance[n + pinned]
            misfit = self._terms[pinned] - lower[pinned] - radius
            solved = np.linalg.solve(cross[:, n + pinned] + np.diag(radius**2), np.column_stack([cross[:, :n], misfit]))
            centre, metric = centre - misfit @ solved[:, :n], metric - cross[:, :n].T @ solved[:, :n]
            self._slack = float(np.count_nonzero(radius) - misfit @ solved[:, n])
        self.basis = decorrelate(metric)
        self._centre = self.basis.transform @ centre

    def search(self, size: int, margin: float, budget: int) -> Candidates:
        """Over the first `size` decorrelated ambiguities, with the others left real."""
        n, basis = len(self.whole), self.basis
        transform = basis.transform[:size]
        cross = transform @ self._covariance[:n]
        root = cross[:, :n] @ transform.T
        if not cholesky_in_place(root):
            raise np.linalg.LinAlgError("the covariance of the ambiguities is not positive definite")
        coupling = whiten_columns(root, cross, n)
        given = self._covariance[n:, n:] - coupling.T @ coupling
        objective = Objective(transform @ self._fraction, root, self._terms, coupling, given, self._lower, self._upper)
        integers, costs, nodes = enumerate_integers(
            self._centre[:size], basis.factor, basis.variances, self._slack, objective, margin, budget
        )
        return Candidates(integers, costs, nodes <= budget, nodes, objective)


@kernel
def whiten_columns(root: Floats, matrix: Floats, first: int) -> Floats:
    """Solve root X = matrix[:, first:], for a lower triangle."""
    result = np.empty((len(matrix), matrix.shape[1] - first))
    for i in range(len(matrix)):
        row = result[i]
        for k in range(len(row)):
            row[k] = matrix[i, first + k]
        for j in range(i):
            for k in range(len(row)):
                row[k] -= root[i, j] * result[j, k]
        for k in range(len(row)):
            row[k] /= root[i, i]
    return result


def ils(estimate: Floats, covariance: Floats, *, node_budget: int = NODE_BUDGET) -> IntegerFix:
    """LAMBDA: the two integer vectors nearest to `estimate` in the metric of `covariance`."""
    return _two_best(IntegerProblem(estimate, covariance, _NO_BOUNDS, _NO_BOUNDS), node_budget)


def bounded_ils(
    estimate: ArrayLike, covariance: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, node_budget: int = NODE_BUDGET
) -> IntegerFix:
    """The two integer vectors z that minimise F(z) = |â − z|² + the squared distance of t̂(z) from the box.

    `estimate` holds the ambiguities â, then the `len(lower)` bounded terms t̂. A bound may be infinite, and a
    term's two bounds may be equal. Raises ValueError for a problem that is malformed.
    """
    mean, joint, low, high = (np.array(each, np.float64, order="C") for each in (estimate, covariance, lower, upper))
    _validate(mean, joint, low, high)
    return _two_best(IntegerProblem(mean, joint, low, high), node_budget)


def _two_best(problem: IntegerProblem, budget: int) -> IntegerFix:
    found = problem.search(len(problem.whole), 0.0, budget)
    best, second = np.rint(found.integers @ problem.basis.inverse_t + problem.whole).astype(np.int64)
    costs = (float(found.costs[0]), float(found.costs[1]))
    return IntegerFix(best, second, costs, found.exact, found.nodes, float(problem.basis.success_rates()[-1]))


def _validate(estimate: Floats, covariance: Floats, lower: Floats, upper: Floats) -> None:
    if estimate.ndim != 1 or covariance.shape != (len(estimate), len(estimate)):
        raise ValueError(f"an estimate of shape {estimate.shape} does not fit a covariance of shape {covariance.shape}")
    if lower.ndim != 1 or lower.shape != upper.shape or len(lower) >= len(estimate):
        raise ValueError("lower and upper must be of one length, and leave at least one ambiguity in the estimate")
    if not (np.isfinite(estimate).all() and np.isfinite(covariance).all()):
        raise ValueError("the estimate and its covariance must be finite")
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf)).all():
        raise ValueError("each lower bound must be at most its upper bound, with a finite value between them")
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise ValueError("the covariance is not positive definite") from None
