"""A few numbers for each of a slowly changing set of integer keys."""

import numpy as np

from ppprtk.arrays import Floats, Ints

_LAST_KEY = np.iinfo(np.int64).max


class Ledger:
    """Keys are never dropped: there are only so many satellites and signals."""

    def __init__(self, width: int) -> None:
        self.keys: Ints = np.array([_LAST_KEY])  # sorted; the last is only there for every search to end on
        self.values: Floats = np.full((1, width), -np.inf)

    def places(self, keys: Ints) -> Ints:
        """The rows of `values` for these keys. A new key's values are minus infinity."""
        places = self.keys.searchsorted(keys)
        new = self.keys[places] != keys
        if not new.any():
            return places
        added = np.unique(keys[new])
        before = self.keys.searchsorted(added)
        self.keys, self.values = np.insert(self.keys, before, added), np.insert(self.values, before, -np.inf, axis=0)
        return self.keys.searchsorted(keys)
