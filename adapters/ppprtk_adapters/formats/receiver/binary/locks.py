"""Turns lock times and half-cycle flags into losses of lock."""

from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.epoch import HALF_CYCLE, LOSS_OF_LOCK, Epoch
from ppprtk.gnss.keyed_table import KeyedTable
from ppprtk.gnss.time import SECOND_NS
from ppprtk_adapters.formats.receiver.binary.channels import NO_CHANNEL, set_aside

# Decoders mark with these flags how a phase was sent, as its whole cycles differ between encodings. MSM has no mark.
FROM_LEGACY = 16
FROM_UBX = 32
FROM_SBF = FROM_LEGACY | FROM_UBX
HALF_SUBTRACTED = 64

_SEEN_IN, _TIME_S, _LOCK_S, _FLAGS = range(4)


class _Phases(NamedTuple):
    """The columns of an epoch that tell of its locks, each of length n."""

    places: Ints  # in the history
    cycles: Floats
    lock_s: Floats
    flags: Ints


@kernel
def _mark_slips(history: Floats, serial: int, time_s: float, phases: _Phases) -> Bools:
    """Set the loss-of-lock flags of `phases`, and update `history` (signals × 4).

    The result is false for a row that repeats an earlier row's signal.
    """
    places, phase, lock_s, flags = phases
    fresh = np.ones(len(places), np.bool_)
    for row, place in enumerate(places):
        last = history[place]
        fresh[row] = last[_SEEN_IN] != serial
        last[_SEEN_IN] = serial
        if not fresh[row] or np.isnan(phase[row]):
            flags[row] = 0
            continue
        manner = flags[row] & ~(LOSS_OF_LOCK | NO_CHANNEL)
        slipped = lock_s[row] == 0
        if last[_TIME_S] > -np.inf:
            unproven = lock_s[row] < time_s - last[_TIME_S] - 1e-6
            slipped = slipped or unproven or lock_s[row] < last[_LOCK_S] or manner != last[_FLAGS]
        last[_TIME_S], last[_LOCK_S], last[_FLAGS] = time_s, lock_s[row], manner
        flags[row] = flags[row] & (LOSS_OF_LOCK | HALF_CYCLE) | LOSS_OF_LOCK * slipped
    return fresh


class LockHistory:
    """Finds the cycle slips that one receiver's lock times and half-cycle flags show.

    A phase has slipped unless its lock time covers the whole gap since it was last seen.
    """

    def __init__(self) -> None:
        self._history = KeyedTable(4)
        self._serial = 0
        self._station_name = ""

    def mark(self, epoch: Epoch) -> Epoch:
        """Turn a decoder's flags into those of an `Epoch`, and leave out rows that repeat a signal."""
        if self._serial and epoch.station.name != self._station_name:
            self._history.values[:, _LOCK_S] = np.inf  # another receiver: no lock time is long enough
        self._station_name = epoch.station.name
        self._serial += 1
        time_s = epoch.time.ns / SECOND_NS
        no_channel = epoch.flags >= NO_CHANNEL
        phases = _Phases(
            self._history.places(epoch.satellite, epoch.signal), epoch.phase_cycles, epoch.lock_s, epoch.flags
        )
        fresh = _mark_slips(self._history.values, self._serial, time_s, phases)
        if not fresh.all():
            epoch, no_channel = epoch.take(fresh), no_channel[fresh]
        return set_aside(epoch, no_channel) if no_channel.any() else epoch
