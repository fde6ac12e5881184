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


def whole_differences(mode: Ints, clock: Ints, elevation_rad: Floats, chosen: Bools) -> tuple[Ints, Ints, Floats]:
    """Members, their pivots, and the multiple of each difference that is whole.

    Tracking modes that share a clock may be aligned or a quarter cycle apart, and files do not always say which. So
    the difference of their pivots is whole only in quarters, and the search finds the offset with the rest.
    """
    members, pivots = differences(mode, elevation_rad, chosen)
    leaders = chosen.copy()
    leaders[members] = False
    links, anchors = differences(clock, elevation_rad, leaders)
    multiples = np.ones(len(members) + len(links))
    if not len(links):
        return members, pivots, multiples
    multiples[len(members) :] = 4.0
    return np.concatenate((members, links)), np.concatenate((pivots, anchors)), multiples


@kernel
def combine(matrix: Floats, members: Ints, pivots: Ints, multiples: Floats, terms: Floats) -> Floats:
    """Multiples of the differences of these rows of `matrix`, and under them `terms @ matrix` for sparse `terms`."""
    n = len(members)
    result = np.zeros((n + len(terms), matrix.shape[1]))
    for i in range(n):
        row, member, pivot, multiple = result[i], matrix[members[i]], matrix[pivots[i]], multiples[i]
        for j in range(len(row)):
            row[j] = multiple * (member[j] - pivot[j])
    for i in range(len(terms)):
        for k in range(terms.shape[1]):
            if terms[i, k] != 0:
                row, weight, other = result[n + i], terms[i, k], matrix[k]
                for j in range(len(row)):
                    row[j] += weight * other[j]
    return result
