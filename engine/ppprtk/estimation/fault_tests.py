"""Tests for faults in an epoch, which stay current as faults are adapted for, with no new factorisation."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import add_scaled, cholesky_in_place, dot, inverse, solve_factored
from ppprtk.estimation.update import Innovations


class FaultTests(NamedTuple):
    """W = S⁻¹ (m × m) and u = S⁻¹ v (m), for innovations v of covariance S.

    A fault with the pattern C has the size (Cᵀ W C)⁻¹ Cᵀ u and the test T = uᵀ C (Cᵀ W C)⁻¹ Cᵀ u, which is χ².
    """

    weight: Floats
    weighted: Floats

    @classmethod
    def of(cls, innovations: Innovations) -> "FaultTests":
        """Start from innovations as they are."""
        upper = innovations.whitener.T
        return cls(blas.dtrmm(1.0, upper, upper.T).T, innovations.weighted.copy())


@kernel
def fault_in(tests: FaultTests, rows: Ints) -> tuple[Floats, Floats, Floats]:
    """Return the sizes that a fault in these rows would have, their weight matrix, and their covariance."""
    weight, pull = _block(tests, rows)
    covariance = inverse(weight)
    return covariance @ pull, weight, covariance


@kernel
def pattern_test(tests: FaultTests, patterns: Floats) -> tuple[Floats, float]:
    """Return the sizes and T of a fault with these patterns, one a row. T is zero if they cannot be told apart."""
    weight, pull = patterns @ tests.weight @ patterns.T, patterns @ tests.weighted
    sizes = solve_factored(weight, pull) if cholesky_in_place(weight) else np.zeros(len(pull))
    return sizes, dot(pull, sizes)


@kernel
def _block(tests: FaultTests, rows: Ints) -> tuple[Floats, Floats]:
    weight, pull = np.empty((len(rows), len(rows))), np.empty(len(rows))
    for i, row in enumerate(rows):
        pull[i] = tests.weighted[row]
        for j, column in enumerate(rows):
            weight[i, j] = tests.weight[row, column]
    return weight, pull


@kernel
def allow_pattern(tests: FaultTests, pattern: Floats, variance: float) -> None:
    """Add variance · c cᵀ to S: W ← W − k W c cᵀ W and u ← u − k W c cᵀ u, with k = 1 / (1 / variance + cᵀ W c)."""
    column = tests.weight @ pattern
    _downdate(tests, column, 1 / (1 / variance + dot(pattern, column)), dot(pattern, tests.weighted))


@kernel
def allow_row(tests: FaultTests, row: int, variance: float) -> None:
    """Add variance to one observation. An infinite one leaves the observation out."""
    _downdate(tests, tests.weight[row].copy(), 1 / (1 / variance + tests.weight[row, row]), tests.weighted[row])


@kernel
def _downdate(tests: FaultTests, column: Floats, gain: float, pull: float) -> None:
    add_scaled(tests.weighted, -gain * pull, column)
    for i in range(len(column)):
        add_scaled(tests.weight[i], -gain * column[i], column)


@kernel
def owner_tests(tests: FaultTests, owner: Ints, owners: int) -> tuple[Floats, Ints]:
    """For each owner, T for a fault in all its rows, and their number. A row with no owner has −1."""
    statistics, sizes, rows = np.zeros(owners), np.zeros(owners, np.int64), np.empty(len(owner), np.int64)
    for each in range(owners):
        for row in range(len(owner)):
            if owner[row] == each:
                rows[sizes[each]] = row
                sizes[each] += 1
        weight, pull = _block(tests, rows[: sizes[each]])
        if cholesky_in_place(weight):
            statistics[each] = dot(pull, solve_factored(weight, pull))
    return statistics, sizes
