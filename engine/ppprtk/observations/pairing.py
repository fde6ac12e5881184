"""Which signal of a carrier to use where receivers track several."""

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import SIGNAL_LIMIT, signal_id
from ppprtk.observations.prefit import PrefitResiduals

# Modes that all of a system's satellites send come first, so that one group holds them all. Codes of different
# families differ by a bias of each satellite, which does not cancel between receivers.
_FAMILIES = {
    (System.GPS, "1"): ("C", "WPY", "LXS"),
    (System.GPS, "2"): ("WPYD", "LXSC"),
    (System.QZSS, "1"): ("CE", "LXS", "ZB"),
    (System.GLONASS, "1"): ("C", "P"),
    (System.GLONASS, "2"): ("C", "P"),
    (System.BEIDOU, "7"): ("IQX", "DPZ"),
}
_ONE_FAMILY = ("QCPLXIZSDBA",)
_OTHER_FAMILY, _NO_CODE, _NO_PHASE = 100, 1000, 10_000


def _tabulate() -> tuple[Ints, Ints]:
    rank, family = np.full(SIGNAL_LIMIT, 20), np.full(SIGNAL_LIMIT, -1)
    for system in System:
        for band in "125678":
            families = _FAMILIES.get((system, band), _ONE_FAMILY)
            for number, modes in enumerate(families):
                for mode in modes:
                    if (signal := signal_id(system, band + mode)) is not None:
                        rank[signal], family[signal] = "".join(families).index(mode), number
    return rank, family


RANK, FAMILY = _tabulate()
_Columns = tuple[Ints, Ints, Ints, Floats, Floats]


def pair_signals(rover: PrefitResiduals, base: PrefitResiduals) -> tuple[Ints, Ints]:
    """Return the rows of each receiver that make the best pair, for each carrier of each satellite that both have.

    Pairs with no phase come last, so that the filter needs no states for their phases.
    """
    ours = (rover.epoch.satellite, rover.epoch.signal, rover.carrier, rover.code_m, rover.phase_m)
    return _pair(ours, (base.epoch.satellite, base.epoch.signal, base.carrier, base.code_m, base.phase_m))


@kernel
def _table(satellite: Ints, signal: Ints, carrier: Ints, code_m: Floats, phase_m: Floats) -> Ints:
    """For each row: its satellite and carrier as one number, what speaks against it, and its family."""
    table = np.empty((len(signal), 3), np.int64)
    for i in range(len(signal)):
        table[i, 0] = satellite[i] * SIGNAL_LIMIT + carrier[i]
        table[i, 1] = RANK[signal[i]] + _NO_CODE * np.isnan(code_m[i]) + _NO_PHASE * np.isnan(phase_m[i])
        table[i, 2] = FAMILY[signal[i]]
    return table


@kernel
def _pair(rover_columns: _Columns, base_columns: _Columns) -> tuple[Ints, Ints]:
    rover, base = _table(*rover_columns), _table(*base_columns)
    rover_rows, base_rows = np.empty(len(rover), np.int64), np.empty(len(rover), np.int64)
    costs, count = np.empty(len(rover), np.int64), 0
    for i in range(len(rover)):
        for j in range(len(base)):
            if rover[i, 0] != base[j, 0]:
                continue
            cost, slot = rover[i, 1] + base[j, 1] + _OTHER_FAMILY * (rover[i, 2] != base[j, 2]), 0
            while slot < count and rover[rover_rows[slot], 0] != rover[i, 0]:
                slot += 1
            if slot == count or cost < costs[slot]:
                rover_rows[slot], base_rows[slot], costs[slot] = i, j, cost
                count = max(count, slot + 1)
    pairs, done = np.empty((2, count), np.int64), 0
    for lacks_phase in False, True:
        for slot in range(count):
            if (costs[slot] >= _NO_PHASE) == lacks_phase:
                pairs[0, done], pairs[1, done], done = rover_rows[slot], base_rows[slot], done + 1
    return pairs[0], pairs[1]
