"""Since when each phase has been continuous, as far as the receiver says."""

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.gnss.epoch import HALF_CYCLE, LOSS_OF_LOCK, Epoch
from ppprtk.gnss.signals import SIGNAL_LIMIT
from ppprtk.gnss.time import SECOND_NS

MAX_GAP_S = 150.0  # after a longer gap only a lock time can vouch for a phase


class Locks:
    """Sees every epoch of one receiver, so that no flag is missed by whoever uses only some of them."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[float, float, int]] = {}  # last seen, unbroken since, half-cycle flag

    def unbroken_since_s(self, epoch: Epoch) -> Floats:
        """For each row, GPS seconds: a phase seen at that time or later has the ambiguity that it has now."""
        now_s = epoch.time.ns / SECOND_NS
        keys = epoch.satellite * SIGNAL_LIMIT + epoch.signal
        result = []
        for key, phase, flags, lock_s in zip(
            keys.tolist(), epoch.phase_cycles.tolist(), epoch.flags.tolist(), epoch.lock_s.tolist(), strict=True
        ):
            half = flags & HALF_CYCLE
            seen_s, since_s, was_half = self._seen.get(key, (-np.inf, now_s, half))
            if flags & LOSS_OF_LOCK or half != was_half:
                since_s = now_s
            elif now_s - seen_s > MAX_GAP_S:
                since_s = now_s - lock_s if lock_s >= 0 else now_s
            elif 2 * lock_s + 1 < now_s - seen_s:  # coarse indicators understate a lock time by up to half
                since_s = now_s
            if phase == phase:
                self._seen[key] = (now_s, since_s, half)
            elif flags & LOSS_OF_LOCK:
                self._seen.pop(key, None)
            result.append(since_s)
        return np.array(result)
