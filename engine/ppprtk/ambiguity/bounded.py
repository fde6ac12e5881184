"""Integer least squares, plain and with bounded real terms (Brack and He 2025, eq. 6)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ppprtk.ambiguity.decorrelation import Basis, decorrelate
from ppprtk.ambiguity.search import UNBOUNDED, Objective, two_best
from ppprtk.arrays import Floats, Ints

NODE_BUDGET = 1_000_000


@dataclass(frozen=True, slots=True)
class IntegerFix:
    best: Ints
    second: Ints
    costs: tuple[float, float]
    exact: bool  # false if the node budget ended the search before it proved them
    nodes: int
    success_rate: float  # bootstrapped, in the metric that was searched


def ils(estimate: Floats, covariance: Floats, *, node_budget: int = NODE_BUDGET) -> IntegerFix:
    """LAMBDA: the two integer vectors nearest to `estimate` in the metric of `covariance`."""
    whole = np.rint(estimate)
    return _search(whole, estimate - whole, decorrelate(covariance), UNBOUNDED, node_budget)


def bounded_ils(
    estimate: ArrayLike, covariance: ArrayLike, lower: ArrayLike, upper: ArrayLike, *, node_budget: int = NODE_BUDGET
) -> IntegerFix:
    """The two integer vectors z that minimise F(z) = |â − z|² + the squared distance of t̂(z) from the box.

    `estimate` holds the ambiguities â, then the `len(lower)` bounded terms t̂. A bound may be infinite, and a
    term's two bounds may be equal. Raises ValueError for a problem that is malformed.
    """
    mean, joint, low, high = (np.array(each, np.float64, order="C") for each in (estimate, covariance, lower, upper))
    _validate(mean, joint, low, high)
    n = len(mean) - len(low)
    whole = np.rint(mean[:n])
    mean[:n] -= whole
    if not len(low):
        return _search(whole, mean, decorrelate(joint), UNBOUNDED, node_budget)

    # Each two-sided term gets the pseudo-observation t = centre ± radius. Inside the box each adds at most 1 to
    # the cost, so the far tighter ellipsoid that results, widened by `slack`, still holds every candidate.
    closed = np.flatnonzero(np.isfinite(low) & np.isfinite(high))
    radius = (high[closed] - low[closed]) / 2
    misfit = mean[n + closed] - (low[closed] + radius)
    cross = joint[n + closed]
    solved = np.linalg.solve(cross[:, n + closed] + np.diag(radius**2), np.column_stack([cross[:, :n], misfit]))
    basis = decorrelate(joint[:n, :n] - cross[:, :n].T @ solved[:, :n])
    slack = float(np.count_nonzero(radius) - misfit @ solved[:, n])

    whitener = np.linalg.inv(np.linalg.cholesky(joint[:n, :n]))
    coupling = whitener @ joint[:n, n:]
    conditional = joint[n:, n:] - coupling.T @ coupling
    objective = Objective(
        whitener @ mean[:n], whitener @ basis.inverse_t.T, mean[n:], coupling, conditional, low, high, slack
    )
    return _search(whole, mean[:n] - misfit @ solved[:, :n], basis, objective, node_budget)


def _search(whole: Floats, fraction: Floats, basis: Basis, objective: Objective, budget: int) -> IntegerFix:
    found, costs, nodes = two_best(basis.transform @ fraction, basis.factor, basis.variances, objective, budget)
    best, second = np.rint(found @ basis.inverse_t + whole).astype(np.int64)
    return IntegerFix(best, second, (float(costs[0]), float(costs[1])), nodes <= budget, nodes, basis.success_rate)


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
