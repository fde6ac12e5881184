"""Detection, identification and adaptation of an epoch's faults (Teunissen 2018, J. Geod. 92, 59)."""

from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity import ils
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.state import Kind, State
from ppprtk.estimation.update import Innovations, group_medians
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Model

_PHASE_LIMIT, _CODE_LIMIT = 20.0, 30.0  # χ² of one degree of freedom
_PER_DEGREE = 3.0  # what a test must gain for each further degree
_RIVAL = 6.0  # an explanation that fits within this of the best may be the true one
_SLIP_FITS = 20.0
_IONOSPHERE_RATE_M_S, _MAX_IONOSPHERE_JUMP_M = 0.006, 0.5
_MAX_CLOCK_SIGMAS = 10.0
_MAX_MULTIPATH_CYCLES = 0.3


class Screened(NamedTuple):
    innovations: Innovations
    rows: Ints  # of the model that were used
    codes: int  # how many of them are codes
    variance_m2: Floats
    outliers: int
    slips: int


class Screening:
    """One epoch's observations, a code and then a phase for each signal, on their way into the state."""

    def __init__(
        self, state: State, model: Model, signals: Signals, variance_m2: Floats, fresh: Bools, elapsed_s: float
    ) -> None:
        """`fresh` marks the signals whose ambiguities are known to start in this epoch."""
        self._state, self._model, self._signals, self._variance_m2 = state, model, signals, variance_m2
        self._fresh, self._count = fresh, len(fresh)
        self._greatest_jump_m = min(_IONOSPHERE_RATE_M_S * elapsed_s, _MAX_IONOSPHERE_JUMP_M)
        self._group = np.concatenate((signals.corrections.group, ~signals.phase_group))

    def statistic(self, observed_m: Floats) -> float:
        """The overall model test, with no fault removed."""
        whitened = self._innovations(observed_m, np.isfinite(observed_m))[0].whitened
        return float(whitened @ whitened)

    def run(self, observed_m: Floats) -> Screened:
        """Leave out bad codes and restart slipped ambiguities, until the epoch agrees with the state."""
        used, count = np.isfinite(observed_m), self._count
        outliers = slips = jumps = 0
        while True:
            innovations, rows, testable = self._innovations(observed_m, used)
            owner = _owners(rows, testable, self._signals.index)
            faults = self._identify(innovations, rows, testable, owner)
            if not len(faults):
                codes = int(rows.searchsorted(count))
                return Screened(innovations, rows, codes, self._variance_m2[rows], outliers, slips)
            strongest = faults[innovations.w_squared()[faults].argmax()]
            if rows[strongest] < count:
                used[rows[strongest]], outliers = False, outliers + 1
            elif jumps < count and self._absorb(innovations, rows, (owner == owner[strongest]).nonzero()[0]):
                jumps += 1
            else:
                self._fresh[rows[faults] - count], slips = True, slips + len(faults)

    def _innovations(self, observed_m: Floats, used: Bools) -> tuple[Innovations, Ints, Bools]:
        state, design, count = self._state, self._model.design, self._count
        starting = (self._fresh & used[count:]).nonzero()[0]
        columns, testable = self._model.columns[Kind.AMBIGUITY].start + starting, used.copy()
        if len(starting):
            state.restart(columns)
            testable[count + starting] = False
        misfit_m = observed_m - design @ state.mean[: design.shape[1]]
        misfit_m -= group_medians(misfit_m, self._group, testable)
        if len(starting):  # a new ambiguity begins at the value that fits
            state.mean[columns] += misfit_m[count + starting] / self._signals.wavelength_m[starting]
            misfit_m[count + starting] = 0.0
        rows = used.nonzero()[0]
        design = design if len(rows) == len(used) else design[rows]
        return (
            Innovations(state, design, misfit_m[rows], self._variance_m2[rows], self._group[rows]),
            rows,
            testable[rows],
        )

    def _identify(self, innovations: Innovations, rows: Ints, testable: Bools, owner: Ints) -> Ints:
        """One bad code, or the phases that may have slipped, or nothing: as indices into `rows`."""
        # A slip on several bands at once can look like nothing on any one of them, so each satellite is tested whole.
        whole, sizes = innovations.joint_tests(owner, len(self._signals.satellite))
        whole -= _PER_DEGREE * (sizes - 1)
        tests = innovations.w_squared() * testable
        if max(whole.max(), tests.max()) < _PHASE_LIMIT:
            return rows[:0]
        tests[(rows < self._count) & (tests < _CODE_LIMIT)] = 0.0
        worst = tests.argmax()
        best = max(whole.max(), tests[worst])
        if best < _PHASE_LIMIT:
            return rows[:0]
        if rows[worst] < self._count and tests[worst] == best:
            return np.array([worst])
        slipped = (owner >= 0) & (tests >= best - _RIVAL)
        for satellite in (whole >= best - _RIVAL).nonzero()[0]:
            own = owner == satellite
            if whole[satellite] > tests[own].max(initial=0.0):
                size_m, weight = innovations.fault(own.nonzero()[0])
                sigma_m = np.sqrt(np.linalg.inv(weight).diagonal())
                # A band is cleared if its own fault is surely short of half a cycle.
                doubtful = np.abs(size_m) + 3 * sigma_m > self._signals.wavelength_m[rows[own] - self._count] / 2
                slipped[own] |= doubtful if doubtful.any() else True
        return np.flatnonzero(slipped)

    def _absorb(self, innovations: Innovations, rows: Ints, own: Ints) -> bool:
        """Where no slip explains a satellite's fault, let its clock, ionosphere or multipath jump."""
        model, covariance, bands = self._model, self._state.covariance, rows[own] - self._count
        wavelength_m, dispersion = self._signals.wavelength_m[bands], self._signals.dispersion[bands]
        size_m, weight = innovations.fault(own)
        nearest = ils(size_m / wavelength_m, np.asarray(np.linalg.inv(weight) / np.outer(wavelength_m, wavelength_m)))
        if nearest.costs[0 if nearest.best.any() else 1] < _SLIP_FITS:
            return False
        satellite = self._signals.index[bands[0]]
        range_m = (weight @ size_m).sum() / weight.sum()
        if Kind.STALE_RANGE in model.columns and (size_m - range_m) @ weight @ (size_m - range_m) < _RIVAL + len(own):
            column = model.columns[Kind.STALE_RANGE].start + satellite
            if abs(range_m) < _MAX_CLOCK_SIGMAS * model.design[rows[own[0]], column]:
                covariance[column, column] += (range_m / model.design[rows[own[0]], column]) ** 2
                return True
        delay_m = dispersion @ weight @ size_m / (dispersion @ weight @ dispersion)
        left_m = size_m - delay_m * dispersion
        dispersive = left_m @ weight @ left_m < _RIVAL + len(own) and abs(delay_m) < self._greatest_jump_m
        if dispersive and Kind.IONOSPHERE_WAVES in model.columns:
            column = model.columns[Kind.IONOSPHERE_WAVES].start + 2 * satellite
            jump = (delay_m / model.ionosphere[satellite, column]) ** 2
            covariance[column, column] += jump
            covariance[column + 1, column + 1] += 9 * jump  # such a jump is the start of a steep slope
            return True
        if np.abs(size_m / wavelength_m).max() > _MAX_MULTIPATH_CYCLES:
            return False
        columns = model.columns.get(Kind.PHASE_FLUTTER, model.columns[Kind.PHASE_BIAS]).start + bands
        covariance[columns, columns] += (size_m**2 + np.mean(size_m**2)) / model.design[rows[own], columns] ** 2
        return True


@kernel
def _owners(rows: Ints, testable: Bools, index: Ints) -> Ints:
    """For each phase that can be tested, its satellite; -1 for the other rows."""
    owner = np.full(len(rows), -1)
    for k, row in enumerate(rows):
        if testable[k] and row >= len(index):
            owner[k] = index[row - len(index)]
    return owner
