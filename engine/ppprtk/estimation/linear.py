"""Linear algebra for kernels, on matrices so small that a call to LAPACK costs more than the arithmetic."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel


@kernel
def cholesky_in_place(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its factor. False if the matrix is not positive definite."""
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
    """Solve L Lᵀ x = right."""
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
    """The inverse of L Lᵀ."""
    inverse = np.eye(len(factor))
    for row in inverse:
        for j, value in enumerate(solve_factored(factor, row.copy())):
            row[j] = value
    return inverse
