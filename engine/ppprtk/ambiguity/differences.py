"""Double differences of ambiguities: only they are whole."""

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel


@kernel
def differences(group: Ints, elevation_rad: Floats, chosen: Bools) -> tuple[Ints, Ints]:
    """Each chosen member but the highest of its group, and that pivot."""
    members, pivots, count = np.empty(len(group), np.int64), np.empty(len(group), np.int64), 0
    for i in range(len(group)):
        pivot = -1
        for j in range(len(group) if chosen[i] else 0):
            if chosen[j] and group[j] == group[i] and (pivot < 0 or elevation_rad[j] > elevation_rad[pivot]):
                pivot = j
        if pivot >= 0 and pivot != i:
            members[count], pivots[count] = i, pivot
            count += 1
    return members[:count], pivots[:count]


@kernel
def combine(matrix: Floats, members: Ints, pivots: Ints, terms: Floats) -> Floats:
    """The differences of these rows of `matrix`, and under them `terms @ matrix`, where `terms` is mostly zeros."""
    n = len(members)
    result = np.zeros((n + len(terms), matrix.shape[1]))
    for i in range(n):
        row, member, pivot = result[i], matrix[members[i]], matrix[pivots[i]]
        for j in range(len(row)):
            row[j] = member[j] - pivot[j]
    for i in range(len(terms)):
        for k in range(terms.shape[1]):
            if terms[i, k] != 0:
                row, weight, other = result[n + i], terms[i, k], matrix[k]
                for j in range(len(row)):
                    row[j] += weight * other[j]
    return result
