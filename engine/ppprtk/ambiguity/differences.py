"""Double differences of ambiguities: only they are whole."""

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.sparse import Sparse, add_row, put, zeros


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
def whole_differences(mode: Ints, clock: Ints, elevation_rad: Floats, chosen: Bools) -> tuple[Ints, Ints, Floats]:
    """Members, their pivots, and the multiple of each difference that is whole.

    Tracking modes that share a clock may be aligned or a quarter cycle apart, and files do not always say which. So
    the difference of their pivots is whole only in quarters, and the search finds the offset with the rest.
    """
    members, pivots = differences(mode, elevation_rad, chosen)
    leaders = chosen.copy()
    for member in members:
        leaders[member] = False
    links, anchors = differences(clock, elevation_rad, leaders)
    n, size = len(members), len(members) + len(links)
    pairs, multiples = np.empty((2, size), np.int64), np.empty(size)
    for i in range(size):
        pairs[0, i], pairs[1, i] = (members[i], pivots[i]) if i < n else (links[i - n], anchors[i - n])
        multiples[i] = 1.0 if i < n else 4.0
    return pairs[0], pairs[1], multiples


@kernel
def stack(first: int, members: Ints, pivots: Ints, multiples: Floats, terms: Sparse) -> Sparse:
    """Multiples of the differences of these states, counted from `first`, and under them the rows of `terms`."""
    n = len(members)
    rows = zeros(n + len(terms.counts), max(terms.values.shape[1], 2))
    for i in range(n):
        put(rows, i, first + members[i], multiples[i])
        put(rows, i, first + pivots[i], -multiples[i])
    for i in range(len(terms.counts)):
        add_row(rows, n + i, terms, i, 1.0)
    return rows
