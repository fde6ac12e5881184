"""The measurement update, and the statistics that test an epoch before it is believed."""

import numpy as np
from scipy.linalg import blas, lapack

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, solve_factored
from ppprtk.estimation.state import State

_CLOCK_VARIANCE_M2 = 100.0**2  # as good as free, once the group's median is taken out


class Innovations:
    """What observations say that the state did not predict.

    Observations of one group share an unknown offset: the receiver's clock and biases. Leaving it free gives
    what double differences give, with no pivot and with each observation's own residual to test.
    """

    def __init__(self, state: State, design: Floats, misfit: Floats, variance: Floats, group: Ints) -> None:
        """`design` may leave out the state's last columns. Raises LinAlgError if the model is degenerate."""
        self._state, self._design = state, design
        self._spread, covariance = _spread(design, state.covariance, variance, group)
        factor, failed = lapack.dpotrf(covariance.T, lower=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("the covariance of the innovations is not positive definite")
        self.whitener: Floats = lapack.dtrtri(factor, lower=0, overwrite_c=1)[0].T  # L⁻¹, where S = L Lᵀ
        self.whitened: Floats = self.whitener @ misfit
        self.weighted: Floats = self.whitened @ self.whitener  # S⁻¹ v
        self.weights: Floats = np.einsum("ij,ij->j", self.whitener, self.whitener)  # the diagonal of S⁻¹

    def w_squared(self) -> Floats:
        """For each observation, Baarda's test of a fault in it alone: χ² with one degree of freedom."""
        return self.weighted**2 / self.weights

    def fault(self, rows: Ints) -> tuple[Floats, Floats]:
        """The size that a fault in these observations would have, and its weight matrix."""
        columns = self.whitener[:, rows]
        weight = columns.T @ columns
        return np.asarray(np.linalg.solve(weight, self.weighted[rows]), np.float64), weight

    def joint_tests(self, owner: Ints, owners: int) -> tuple[Floats, Ints]:
        """For each owner, the test of a fault in all its observations, and their number: its degrees of freedom."""
        return _joint_tests(self.whitener, self.weighted, owner, owners)

    def apply(self, faults: Floats | None = None) -> None:
        """Update the state, once. `faults` has a column for each of the state's: what it adds to the observations."""
        state = self._state
        root = blas.dtrmm(1.0, self.whitener.T, self._spread.T, side=1, overwrite_b=1).T  # the gain is rootᵀ L⁻¹
        state.mean += self.whitened @ root
        state.covariance = blas.dsyrk(-1.0, root.T, 1.0, state.covariance.T, overwrite_c=1).T
        _mirror(state.covariance)
        if faults is not None:
            state.bias += root.T @ (self.whitener @ (faults - self._design @ state.bias[: self._design.shape[1]]))


@kernel
def _mirror(matrix: Floats) -> None:
    """Copy the lower triangle to the upper, in strips that stay in the cache."""
    for first in range(0, len(matrix), 8):
        for j in range(min(first + 8, len(matrix))):
            row = matrix[j]
            for i in range(max(first, j + 1), min(first + 8, len(matrix))):
                row[np.uint64(i)] = matrix[np.uint64(i), np.uint64(j)]


@kernel
def _spread(design: Floats, covariance: Floats, variance: Floats, group: Ints) -> tuple[Floats, Floats]:
    """H P, and the lower triangle of H P Hᵀ + R. The design is mostly zeros."""
    m, n = len(design), len(covariance)
    spread, total = np.zeros((m, n)), np.zeros((m, m))
    columns = np.empty(design.shape[1], np.uint64)
    for i in range(m):
        count, coefficients, row = 0, design[i], spread[i]
        for k in range(len(coefficients)):
            if coefficients[k] != 0:
                columns[count] = k
                count += 1
                coefficient, other = coefficients[k], covariance[k]
                for j in range(n):
                    row[j] += coefficient * other[j]
        for j in range(i + 1):
            value, other = (_CLOCK_VARIANCE_M2 if group[i] == group[j] else 0.0), spread[j]
            for k in range(count):
                value += coefficients[columns[k]] * other[columns[k]]
            total[i, j] = value
        total[i, i] += variance[i]
    return spread, total


@kernel
def _joint_tests(whitener: Floats, weighted: Floats, owner: Ints, owners: int) -> tuple[Floats, Ints]:
    tests, sizes = np.zeros(owners), np.zeros(owners, np.int64)
    for each in range(owners):
        rows = np.nonzero(owner == each)[0]
        sizes[each] = size = len(rows)
        weight, pull = np.zeros((size, size)), np.empty(size)
        for i in range(size):
            pull[i] = weighted[rows[i]]
            for j in range(i + 1):
                for k in range(rows[i], len(weighted)):
                    weight[i, j] += whitener[k, rows[i]] * whitener[k, rows[j]]
        if cholesky_in_place(weight):
            fault = solve_factored(weight, pull)
            for i in range(size):
                tests[each] += fault[i] * pull[i]
    return tests, sizes


@kernel
def group_medians(values: Floats, group: Ints, counted: Bools) -> Floats:
    """For each value, the median of the counted values of its group, or zero if there are none."""
    medians, done, ordered = np.zeros(len(values)), np.zeros(len(values), np.bool_), np.empty(len(values))
    for first in range(len(values)):
        if done[first]:
            continue
        count = 0
        for i in range(first, len(values)):
            if group[i] == group[first] and counted[i]:
                place = count
                while place > 0 and ordered[place - 1] > values[i]:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = values[i]
                count += 1
        for i in range(first, len(values)):
            if group[i] == group[first]:
                medians[i], done[i] = (ordered[count // 2] if count else 0.0), True
    return medians
