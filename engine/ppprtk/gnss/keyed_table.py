"""A few numbers for each of a slowly changing set of integer keys."""

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.signals import SIGNAL_LIMIT

_LAST_KEY = np.iinfo(np.int64).max


class KeyedTable:
    """A table with a row of numbers for each integer key. No key is dropped, as satellites and signals are few."""

    def __init__(self, width: int) -> None:
        self.keys: Ints = np.array([_LAST_KEY])  # sorted; the last is only there for every search to end on
        self.values: Floats = np.full((1, width), -np.inf)
        self._last: tuple[bytes, Ints] = b"", self.keys[:0]

    def places(self, keys: Ints, signals: Ints | None = None) -> Ints:
        """Return the rows of `values` for these keys, which must not be altered. A new key gets a row of −∞.

        With `signals` the keys are satellites, and each signal of each has a row.
        """
        asked = keys.tobytes() if signals is None else keys.tobytes() + signals.tobytes()
        if asked != self._last[0]:  # most epochs have the signals of the one before
            self._last = asked, self._found(keys if signals is None else keys * SIGNAL_LIMIT + signals)
        return self._last[1]

    def _found(self, keys: Ints) -> Ints:
        places = find(self.keys, keys)
        if len(places) == len(keys):
            return places
        added = np.array(sorted(set(keys.tolist()) - set(self.keys.tolist())), np.int64)
        before = self.keys.searchsorted(added)
        self.keys, self.values = np.insert(self.keys, before, added), np.insert(self.values, before, -np.inf, axis=0)
        return find(self.keys, keys)


@kernel
def find(ordered: Ints, keys: Ints) -> Ints:
    """Return the index of each key in the sorted array `ordered`, or an empty array if any key is missing."""
    places, low = np.empty(len(keys), np.int64), -1
    for i, key in enumerate(keys):
        low, high = (low + 1, low + 1) if ordered[low + 1] == key else (0, len(ordered) - 1)  # keys come in runs
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if ordered[middle] < key else (low, middle)
        if ordered[low] != key:
            return places[:0]
        places[i] = low
    return places


@kernel
def match(earlier: Ints, keys: Ints) -> Ints:
    """Return the index of each key among an `earlier` epoch's, which need not be sorted, or −1 for a new key."""
    places, j = np.full(len(keys), -1), 0
    for i, key in enumerate(keys):
        for _ in range(len(earlier)):  # the order seldom changes, so go on from the last match
            j = (j + 1) % len(earlier)
            if earlier[j] == key:
                places[i] = j
                break
    return places
