"""Since when each phase has been continuous, as far as the receiver says."""

import math

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.epoch import HALF_CYCLE, LOSS_OF_LOCK, Epoch
from ppprtk.gnss.keyed_table import KeyedTable
from ppprtk.gnss.time import SECOND_NS

MAX_GAP_S = 150.0  # after a longer gap only a lock time can vouch for a phase


class LockTracker:
    """Follows one receiver's lock times and loss-of-lock flags. It must see every epoch, so that it misses no flag."""

    def __init__(self) -> None:
        self._seen = KeyedTable(3)  # last seen, unbroken since, half-cycle flag

    def unbroken_since_s(self, epoch: Epoch) -> Floats:
        """Return for each row the GPS second since which the phase has had the ambiguity that it has now."""
        places, now_s = self._seen.places(epoch.satellite, epoch.signal), epoch.time.ns / SECOND_NS
        return _track(self._seen.values, places, now_s, epoch.phase_cycles, epoch.flags, epoch.lock_s)


@kernel
def _track(seen: Floats, places: Ints, now_s: float, phase_cycles: Floats, flags: Ints, lock_s: Floats) -> Floats:
    since_s = np.empty(len(places))
    for i, place in enumerate(places):
        gap_s, half = now_s - seen[place, 0], flags[i] & HALF_CYCLE
        if flags[i] & LOSS_OF_LOCK or (gap_s < math.inf and half != seen[place, 2]):
            since_s[i] = now_s
        elif gap_s > MAX_GAP_S:
            since_s[i] = now_s - lock_s[i] if lock_s[i] >= 0 else now_s
        else:  # coarse indicators understate a lock time by up to half
            since_s[i] = now_s if 2 * lock_s[i] + 1 < gap_s else seen[place, 1]
        if not math.isnan(phase_cycles[i]):
            seen[place, 0], seen[place, 1], seen[place, 2] = now_s, since_s[i], half
        elif flags[i] & LOSS_OF_LOCK:
            seen[place, 0] = -math.inf
    return since_s
