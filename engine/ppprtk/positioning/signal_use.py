"""Works out what became of each signal of an epoch: how it was used, or why it was not."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.satellites import SATELLITE_LIMIT, SYSTEM_LETTERS, system_index
from ppprtk.gnss.signals import carrier_of
from ppprtk.observations.signal_strength import cn0_dbhz
from ppprtk.observations.spp import SinglePoint
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.settings import FilterSettings
from ppprtk.solution import Signals, SignalUse


class Chosen(NamedTuple):
    """The signals that were offered to an estimator, with the `SignalUse` of each."""

    satellite: Ints
    signal: Ints
    use: Ints
    is_single: bool = False  # a single point, which needs no corrections and takes one signal of a satellite


class Masks(NamedTuple):
    """What the settings leave out."""

    systems: Bools  # for each, whether it is used
    excluded: Ints
    elevation_rad: float
    cn0_dbhz: float

    @classmethod
    def of(cls, settings: FilterSettings) -> "Masks":
        """Take them from the settings."""
        systems = np.array([letter in settings.systems for letter in SYSTEM_LETTERS])
        mask_rad = math.radians(settings.elevation_mask_deg)
        return cls(systems, np.array(settings.excluded, np.int64), mask_rad, float(settings.cn0_mask_dbhz))


class _Screened(NamedTuple):
    """The filter's n signals. The model's rows are their pseudoranges and then their phases."""

    used_rows: Ints
    code_m: Floats
    half_cycle: Bools
    weak: Bools
    fresh: Bools


def in_single_point(epoch: Epoch, point: SinglePoint) -> Chosen:
    """Return the pseudoranges that a single point used or excluded."""
    offered = point.used | (point.fault_m != 0)
    rows, use = point.rows[offered], np.where(point.used[offered], SignalUse.CODE_ONLY, SignalUse.CODE_OUTLIER)
    return Chosen(epoch.satellite[rows], epoch.signal[rows], use, True)


def in_filter(epoch: Epoch, floating: FloatSolution, fixed: tuple[Ints, Ints]) -> Chosen:
    """Return the filter's signals. `epoch` is that of its prefit residuals, and `fixed` has signals and pivots."""
    observations, screened = floating.observations, floating.screened
    columns = (observations.code_m, observations.half_cycle, observations.quality.weak, screened.fresh)
    rows = observations.corrections.rows
    return Chosen(epoch.satellite[rows], epoch.signal[rows], _filter_uses(_Screened(screened.rows, *columns), *fixed))


def unsolved(epoch: Epoch) -> Signals:
    """Return the signals of an epoch that has no position."""
    uses = np.full(len(epoch.signal), SignalUse.UNSOLVED.value)
    return Signals(epoch.satellite, epoch.signal, cn0_dbhz(epoch.strength_dbhz), uses)


def signals_of(epoch: Epoch, masks: Masks, located: Ints, elevation_rad: Floats, chosen: Chosen) -> Signals:
    """Return all signals of an epoch. `located` are the satellites that have an orbit, with these elevations."""
    tracked = (epoch.satellite, epoch.signal, cn0_dbhz(epoch.strength_dbhz))
    return Signals(*tracked, _uses(*tracked, masks, located, elevation_rad, chosen))


@kernel
def _filter_uses(screened: _Screened, fixed: Ints, pivots: Ints) -> Ints:
    n = len(screened.code_m)
    is_used, is_fixed, uses = np.zeros(2 * n, np.bool_), np.zeros(n, np.bool_), np.empty(n, np.int64)
    for row in screened.used_rows:
        is_used[row] = True
    for k in range(len(fixed)):
        is_fixed[fixed[k]] = is_fixed[pivots[k]] = True
    for i in range(n):
        if not (is_used[i] or math.isnan(screened.code_m[i])):
            uses[i] = SignalUse.CODE_OUTLIER.value
        elif not is_used[n + i]:
            uses[i] = SignalUse.CODE_ONLY.value if is_used[i] else SignalUse.NO_CORRECTION.value
        elif screened.half_cycle[i] or screened.weak[i]:
            uses[i] = SignalUse.HALF_CYCLE.value if screened.half_cycle[i] else SignalUse.WEAK_SIGNAL.value
        elif is_fixed[i]:
            uses[i] = SignalUse.FIXED.value
        else:
            uses[i] = SignalUse.NEW_AMBIGUITY.value if screened.fresh[i] else SignalUse.USED.value
    return uses


@kernel
def _uses(
    satellite: Ints,
    signal: Ints,
    strength_dbhz: Floats,
    masks: Masks,
    located: Ints,
    elevation_rad: Floats,
    chosen: Chosen,
) -> Ints:
    standing, uses = np.full(SATELLITE_LIMIT, SignalUse.NO_ORBIT.value), np.empty(len(signal), np.int64)
    left = SignalUse.SPARE.value if chosen.is_single else SignalUse.NO_CORRECTION.value
    for i in range(len(located)):
        standing[located[i]] = SignalUse.BELOW_MASK.value if elevation_rad[i] < masks.elevation_rad else left
    for each in masks.excluded:
        standing[each] = SignalUse.EXCLUDED.value
    for row in range(len(signal)):
        uses[row] = standing[satellite[row]]
        if not masks.systems[system_index(satellite[row])] or strength_dbhz[row] < masks.cn0_dbhz:
            uses[row] = SignalUse.EXCLUDED.value
            continue
        for k in range(len(chosen.signal)):
            if chosen.satellite[k] == satellite[row] and carrier_of(chosen.signal[k]) == carrier_of(signal[row]):
                uses[row] = chosen.use[k] if chosen.signal[k] == signal[row] else SignalUse.SPARE.value
    return uses
