"""Matrices with a few entries in each row, such as a design, and their products with dense ones."""

from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel, vector_kernel

_STRIDE = 4  # entries are taken this many at a time, so rows are padded with zeros to a multiple


class Sparse(NamedTuple):
    """A matrix stored by rows, each with its first `counts` entries in use. Entries of the same column add up."""

    columns: Ints
    values: Floats
    counts: Ints

    def dense(self, width: int) -> Floats:
        """Return it as a full matrix with this many columns."""
        cells = self.columns + width * np.arange(len(self.counts))[:, None]
        return np.bincount(cells.ravel(), self.values.ravel(), width * len(cells)).reshape(-1, width).astype(np.float64)

    def take(self, rows: Ints) -> "Sparse":
        """Return the matrix of these rows."""
        return Sparse(self.columns.take(rows, 0), self.values.take(rows, 0), self.counts[rows])


@kernel
def zeros(rows: int, room: int) -> Sparse:
    """Return an empty matrix with room for at least `room` entries in each row."""
    shape = (rows, -(-room // _STRIDE) * _STRIDE)
    return Sparse(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(rows, np.int64))


@kernel
def put(matrix: Sparse, row: int, column: int, value: float) -> None:
    """Append an entry to a row. The caller must have left room for it."""
    place = matrix.counts[row]
    matrix.columns[row, place], matrix.values[row, place], matrix.counts[row] = column, value, place + 1


@kernel
def add_row(matrix: Sparse, row: int, other: Sparse, other_row: int, factor: float) -> None:
    """Add a multiple of another matrix's row to a row."""
    for k in range(other.counts[other_row]):
        column, value, place = other.columns[other_row, k], factor * other.values[other_row, k], 0
        while place < matrix.counts[row] and matrix.columns[row, place] != column:
            place += 1
        matrix.columns[row, place] = column
        matrix.values[row, place] += value
        matrix.counts[row] = max(matrix.counts[row], place + 1)


@kernel
def compress(dense: Floats) -> Sparse:
    """Convert a full matrix to a sparse one."""
    room = 0
    for row in dense:
        count = 0
        for value in row:
            count += value != 0
        room = max(room, count)
    matrix = zeros(len(dense), room)
    for i in range(len(dense)):
        for j in range(dense.shape[1]):
            if dense[i, j] != 0:
                put(matrix, i, j, dense[i, j])
    return matrix


@kernel
def times_vector(matrix: Sparse, vector: Floats) -> Floats:
    """Return A x."""
    result = np.zeros(len(matrix.counts))
    for i in range(len(result)):
        for k in range(matrix.counts[i]):
            result[i] += matrix.values[i, k] * vector[matrix.columns[i, k]]
    return result


@vector_kernel
def times_matrix(matrix: Sparse, dense: Floats) -> Floats:
    """Return A B, for a full matrix B."""
    columns, values, counts = matrix
    result = np.zeros((len(counts), dense.shape[1]))
    for i in range(len(counts)):
        for k in range(0, counts[i], _STRIDE):
            a, b, c, d = values[i, k], values[i, k + 1], values[i, k + 2], values[i, k + 3]
            p, q, r, s = columns[i, k], columns[i, k + 1], columns[i, k + 2], columns[i, k + 3]
            row, first, second, third, fourth = result[i], dense[p], dense[q], dense[r], dense[s]
            for j in range(len(row)):
                row[j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    return result


@vector_kernel
def congruence(matrix: Sparse, product: Floats) -> Floats:
    """Return A P Aᵀ for a symmetric P, given A and the product A P."""
    columns, values, counts = matrix
    result = np.zeros((len(counts), len(counts)))
    for i in range(len(counts)):
        for k in range(0, counts[i], _STRIDE):
            a, b, c, d = values[i, k], values[i, k + 1], values[i, k + 2], values[i, k + 3]
            p, q = np.uint64(columns[i, k]), np.uint64(columns[i, k + 1])
            r, s = np.uint64(columns[i, k + 2]), np.uint64(columns[i, k + 3])
            for j in range(i + 1):
                result[i, j] += a * product[j, p] + b * product[j, q] + c * product[j, r] + d * product[j, s]
        for j in range(i):
            result[j, i] = result[i, j]
    return result
