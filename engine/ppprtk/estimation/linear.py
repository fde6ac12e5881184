"""Linear algebra for kernels, on matrices so small that a call to LAPACK costs more than the arithmetic."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel, vector_kernel


@vector_kernel
def dot(a: Floats, b: Floats) -> float:
    """Return Σ a_j b_j over the length of `a`."""
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@vector_kernel
def add_scaled(target: Floats, factor: float, other: Floats) -> None:
    """Add `factor` × `other` to `target`, in place."""
    for j in range(len(target)):
        target[j] += factor * other[j]


@vector_kernel
def cholesky_in_place(matrix: Floats) -> bool:
    """Overwrite the lower triangle of A with L, where A = L Lᵀ. Returns False if A is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = total / matrix[j, j]
            elif total > 0:
                matrix[i, i] = math.sqrt(total)
            else:
                return False
    return True


@kernel
def solve_factored(factor: Floats, right: Floats) -> Floats:
    """Solve L Lᵀ x = `right`, where L is the lower triangle of `factor`."""
    x = right.copy()
    for i in range(len(x)):
        for k in range(i):
            x[i] -= factor[i, k] * x[k]
        x[i] /= factor[i, i]
    for i in range(len(x) - 1, -1, -1):
        for k in range(i + 1, len(x)):
            x[i] -= factor[k, i] * x[k]
        x[i] /= factor[i, i]
    return x


@kernel
def inverse_factored(factor: Floats) -> Floats:
    """Return the inverse of L Lᵀ, where L is the lower triangle of `factor`."""
    n = len(factor)
    root, inverse = np.zeros((n, n)), np.zeros((n, n))  # L⁻¹, and L⁻ᵀ L⁻¹
    for i in range(n):
        root[i, i] = 1 / factor[i, i]
        for k in range(i):
            for j in range(k + 1):
                root[i, j] -= factor[i, k] * root[k, j] * root[i, i]
        for k in range(i + 1):
            for j in range(i + 1):
                inverse[k, j] += root[i, k] * root[i, j]
    return inverse


@vector_kernel
def inverse_cholesky_factor(matrix: Floats) -> Floats:
    """Return L⁻¹, where A = L Lᵀ is in the lower triangle of `matrix`. It is empty if A is not positive definite.

    Gaussian elimination turns [A | I] into [Lᵀ | L⁻¹]. Rows are padded with zeros, so that it can take four at a time,
    and runs of eight columns.
    """
    m, n = len(matrix), -(-len(matrix) // 8) * 8
    done, row, result = np.zeros((n, 2 * n)), np.empty(2 * n), np.empty((m, m))
    for i in range(m):
        row.fill(0.0)
        for j in range(i, m):
            row[j] = matrix[j, i]
        row[n + i] = 1.0
        for k in range(0, i, 4):
            a, b, c, d = done[k, i], done[k + 1, i], done[k + 2, i], done[k + 3, i]
            for j in range(np.uint64(i // 8 * 8), np.uint64(n + (k + 11) // 8 * 8)):
                row[j] -= a * done[k, j] + b * done[k + 1, j] + c * done[k + 2, j] + d * done[k + 3, j]
        if not row[i] > 0:
            return result[:0]
        add_scaled(done[i], 1 / math.sqrt(row[i]), row)
        for j in range(m):
            result[i, j] = done[i, n + j]
    return result


@kernel
def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a symmetric matrix. Raises LinAlgError if it is not positive definite."""
    factor = matrix.copy()
    if not cholesky_in_place(factor):
        raise np.linalg.LinAlgError("a matrix is not positive definite")
    return inverse_factored(factor)


def filled(size: int, value: float) -> Floats:
    """Return an array of one value, in a third of the time of `np.full`."""
    values = np.empty(size)
    values.fill(value)
    return values
