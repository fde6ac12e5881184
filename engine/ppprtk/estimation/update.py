"""The measurement update, and the statistics that test an epoch before it is believed."""

import numpy as np
from scipy.linalg import blas, lapack

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import add_scaled, cholesky_in_place, dot, inverse_cholesky_factor
from ppprtk.estimation.sparse import Sparse, compress, congruence, times_matrix
from ppprtk.estimation.state import State

_CLOCK_VARIANCE_M2 = 100.0**2  # as good as free, once the group's median is taken out
_LAPACK_ROWS = 160  # for fewer, its factorisation takes half as long again as ours


class Innovations:
    """The innovations v = y − H x of m observations, with their covariance S = H P Hᵀ + R = L Lᵀ.

    Observations of one group share an unknown offset: the receiver's clock and biases. Leaving it free gives
    what double differences give, with no pivot and with each observation's own residual to test.
    """

    def __init__(
        self, state: State, design: Sparse | Floats, innovation: Floats, variance: Floats, group: Ints
    ) -> None:
        """`design` may leave out the state's last columns. Raises LinAlgError if the model is degenerate."""
        self._state, self._design = state, design if isinstance(design, Sparse) else compress(design)
        self._spread, covariance = _spread(self._design, state.covariance, variance, group)
        self.whitener = _whitener(covariance)  # L⁻¹, where S = L Lᵀ
        # L⁻¹ v, S⁻¹ v, and the diagonal of S⁻¹.
        self.whitened, self.weighted, self.weights = _weigh(self.whitener, innovation)

    def w_squared(self) -> Floats:
        """Return for each observation Baarda's test of a fault in it alone: χ² with one degree of freedom."""
        return self.weighted**2 / self.weights

    def fault(self, rows: Ints) -> tuple[Floats, Floats]:
        """Return the size that a fault in these observations would have, and its weight matrix."""
        columns = self.whitener[:, rows]
        weight = columns.T @ columns
        return np.asarray(np.linalg.solve(weight, self.weighted[rows]), np.float64), weight

    def joint_tests(self, owner: Ints, owners: int) -> tuple[Floats, Ints]:
        """Return for each owner the test of a fault in all its observations, and their number."""
        return joint_tests(self.whitener, self.weighted, owner, owners)

    def apply(self, faults: Floats | None = None) -> None:
        """Update the state, once: x ← x + K v and P ← P − K S Kᵀ, with K = P Hᵀ S⁻¹.

        `faults` has a column for each of the state's unmodelled errors: what that adds to the observations.
        """
        state = self._state
        root = blas.dtrmm(1.0, self.whitener.T, self._spread.T, side=1, overwrite_b=1).T  # the gain is rootᵀ L⁻¹
        state.covariance = blas.dsyrk(-1.0, root.T, 1.0, state.covariance.T, overwrite_c=1).T
        _finish(state.mean, state.covariance, root, self.whitened)
        if faults is not None:
            _follow_faults(state.bias, faults, self._design, self.whitener, root)


def _whitener(covariance: Floats) -> Floats:
    if len(covariance) < _LAPACK_ROWS:
        whitener = inverse_cholesky_factor(covariance)
        failed = len(whitener) < len(covariance)
    else:
        factor, failed = lapack.dpotrf(covariance.T, lower=0, overwrite_a=1)
        whitener = lapack.dtrtri(factor, lower=0, overwrite_c=1)[0].T
    if failed:
        raise np.linalg.LinAlgError("the covariance of the innovations is not positive definite")
    return whitener


@kernel
def _spread(design: Sparse, covariance: Floats, variance: Floats, group: Ints) -> tuple[Floats, Floats]:
    """H P (m × n), and the lower triangle of S = H P Hᵀ + R + the clocks (m × m)."""
    spread = times_matrix(design, covariance)
    total = congruence(design, spread)
    for i in range(len(total)):
        for j in range(i + 1):
            total[i, j] += _CLOCK_VARIANCE_M2 if group[i] == group[j] else 0.0
        total[i, i] += variance[i]
    return spread, total


@kernel
def _weigh(whitener: Floats, innovation: Floats) -> tuple[Floats, Floats, Floats]:
    """L⁻¹ v, S⁻¹ v and the diagonal of S⁻¹, each of length m."""
    whitened, weighted, weights = np.empty(len(innovation)), np.zeros(len(innovation)), np.zeros(len(innovation))
    for i in range(len(innovation)):
        row = whitener[i, : i + 1]
        whitened[i] = value = dot(row, innovation)
        for j in range(len(row)):
            weighted[j] += value * row[j]
            weights[j] += row[j] * row[j]
    return whitened, weighted, weights


@kernel
def _finish(mean: Floats, covariance: Floats, root: Floats, whitened: Floats) -> None:
    """Move the mean, and copy the covariance's lower triangle to the upper, four rows at a time for the cache."""
    for i in range(len(root)):
        add_scaled(mean, whitened[i], root[i])
    n = len(mean)
    for i in range(0, n - 3, 4):
        first, second, third, fourth = covariance[i], covariance[i + 1], covariance[i + 2], covariance[i + 3]
        for j in range(i):
            row = covariance[j, i:]
            row[0], row[1], row[2], row[3] = first[j], second[j], third[j], fourth[j]
    for i in range(n):
        for j in range(i - i % 4 if i < n - n % 4 else 0, i):
            covariance[j, i] = covariance[i, j]


@kernel
def _follow_faults(bias: Floats, faults: Floats, design: Sparse, whitener: Floats, root: Floats) -> None:
    """b ← b + K (d − H b), with b n × faults and d m × faults (Ma et al. 2021, eq. 10-13)."""
    bias += root.T @ (whitener @ (faults - times_matrix(design, bias)))


@kernel
def joint_tests(whitener: Floats, weighted: Floats, owner: Ints, owners: int) -> tuple[Floats, Ints]:
    """T = uᵀ (Cᵀ S⁻¹ C)⁻¹ u with u = Cᵀ S⁻¹ v, where C picks one owner's rows; and how many rows each has."""
    tests, sizes, rows = np.zeros(owners), np.zeros(owners, np.int64), np.empty(len(owner), np.int64)
    for each in range(owners):
        size = 0
        for row in range(len(owner)):
            if owner[row] == each:
                rows[size] = row
                size += 1
        sizes[each], weight, pull = size, np.empty((size, size)), np.empty(size)
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(rows[i], len(weighted)):
                    total += whitener[k, rows[i]] * whitener[k, rows[j]]
                weight[i, j] = total
        for i in range(size if cholesky_in_place(weight) else 0):
            pull[i] = (weighted[rows[i]] - dot(weight[i, :i], pull)) / weight[i, i]
            tests[each] += pull[i] * pull[i]
    return tests, sizes
