"""Detection, identification and adaptation of an epoch's faults (Teunissen 2018, J. Geod. 92, 59)."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.slips import MAX_MULTIPATH_CYCLES, PER_DEGREE, RIVAL, SLIP_FITS, fit_pattern, slip_cost
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.fault_tests import FaultTests, allow_pattern, allow_row, fault_in, owner_tests, pattern_test
from ppprtk.estimation.linear import inverse
from ppprtk.estimation.medians import group_medians
from ppprtk.estimation.sparse import Sparse, times_vector
from ppprtk.estimation.state import OWN_FACTOR, PRIOR, VARIANCE, Kind, State, restart
from ppprtk.estimation.update import Innovations
from ppprtk.positioning.filter.arcs import FAST_STEP_S
from ppprtk.positioning.filter.irregularities import DIFFRACTED, LEAST_JUMP_M
from ppprtk.positioning.model.design import ObservationModel
from ppprtk.positioning.model.motion import FREE_POSITION_M
from ppprtk.positioning.model.observations import CorrectedObservations

# χ² of one degree of freedom, past which a row is adapted for. A reflected pseudorange is late, never early.
_SLIP_LIMIT, _FAST_PHASE_LIMIT, _LATE_LIMIT, _EARLY_LIMIT = 20.0, 9.0, 9.0, 12.0
_MOVE_LIMIT = 30.0  # of three degrees of freedom
_OUTLIER_M = 10.0  # a pseudorange that is further off is left out, and a nearer one is weighted down
_IONOSPHERE_RATE_M_S, _MAX_IONOSPHERE_JUMP_M = 0.02, 0.6
_APART_KM = 10.0  # nearer receivers share most of a jump
_SLIP_PRIOR = 10.0  # −2 ln of the chance that a phase slips with no flag, by any one number of cycles
_JUMP_FREEDOM = 3.0  # of the t distribution of the ionosphere's jumps
_MAX_CLOCK_SIGMAS = 10.0
_MAX_SLIP_CHANCE, _LEAST_SLIP_VARIANCE = 0.3, 0.003
_SLIP_VARIANCE_FACTOR = 10.0  # a Gaussian needs this many times a rare jump's variance to give it its chance


class Screened(NamedTuple):
    """An epoch that is ready for the measurement update."""

    innovations: Innovations
    rows: Ints  # of the model that were used
    added_m2: Floats  # for each row of the model: the variance that its fault was given
    fresh: Bools  # for each signal: its ambiguity starts in this epoch
    outliers: int
    slips: int
    moved: bool  # the position was not where its motion model put it
    jumps_m: dict[int, float]  # of the ionosphere's delay on L1, by satellite


class Prediction(NamedTuple):
    """What the filter expects of an epoch, beside its state."""

    variance_m2: Floats  # of the white noise of each pseudorange, and then of each phase
    fresh: Bools  # the signals whose ambiguities are known to start in this epoch
    elapsed_s: float
    slip_chance: float  # that a strong phase slips in one epoch with no flag, as learned
    position_is_carried: bool
    least_move_m: float  # a smaller step of the position is taken for faults of single satellites


class _Rows(NamedTuple):
    """The m observations that are used."""

    rows: Ints  # of the model
    testable: Bools  # false for a fresh ambiguity's phase
    owner: Ints  # the satellite of a phase that can be tested, else -1


class _Problem(NamedTuple):
    design: Sparse
    observed_m: Floats
    used: Bools
    group: Ints
    fresh: Bools
    first_ambiguity: int
    wavelength_m: Floats
    satellite_index: Ints


class Screening:
    """One epoch's observations, a pseudorange and then a phase for each signal, on their way into the state.

    The strongest fault is adapted for, until none is left. Errors have heavy tails, so a small fault only raises
    its observation's variance.
    """

    def __init__(
        self, state: State, model: ObservationModel, observations: CorrectedObservations, prediction: Prediction
    ) -> None:
        self._state, self._model, self._observations, self._prediction = state, model, observations, prediction
        self._variance_m2, self._fresh, self._count = (
            prediction.variance_m2.copy(),
            prediction.fresh,
            len(prediction.fresh),
        )
        self._group = _groups(observations.corrections.group, observations.phase_group)
        self._is_fast = prediction.elapsed_s < FAST_STEP_S
        self._added_m2 = np.zeros(2 * self._count)
        self._outliers = self._slips = self._jumps = 0
        self._moved = False
        self._jumps_m: dict[int, float] = {}
        self._dense: Floats | None = None
        self._axes: Floats | None = None

    def statistic(self, observed_m: Floats) -> float:
        """Return the overall model test vᵀ S⁻¹ v, with no fault removed."""
        whitened = self._innovations(observed_m, np.isfinite(observed_m))[0].whitened
        return float(whitened @ whitened)

    def run(self, observed_m: Floats) -> Screened:
        """Adapt the state and the variances until the epoch agrees with them."""
        self._used = np.isfinite(observed_m)
        innovations, self._rows = self._innovations(observed_m, self._used)
        self._tests, changed = FaultTests.of(innovations), False
        while self._adapt():
            changed = True
        if self._doubt_continuity() or changed:
            innovations, self._rows = self._innovations(observed_m, self._used)
        found = (self._outliers, self._slips, self._moved, self._jumps_m)
        return Screened(innovations, self._rows.rows, self._added_m2, self._fresh, *found)

    def _innovations(self, observed_m: Floats, used: Bools) -> tuple[Innovations, _Rows]:
        state, design, observations = self._state, self._model.design, self._observations
        signals = (self._model.columns(Kind.AMBIGUITY).start, observations.wavelength_m, observations.index)
        problem = _Problem(design, observed_m, used, self._group, self._fresh, *signals)
        innovation_m, kept = _innovations_m(state.mean, state.covariance, state.bias, state.dynamics, problem)
        if len(rows := kept.rows) == len(used):
            return Innovations(state, design, innovation_m, self._variance_m2, self._group), kept
        return Innovations(
            state, design.take(rows), innovation_m[rows], self._variance_m2[rows], self._group[rows]
        ), kept

    def _adapt(self) -> bool:
        """Adapt for the strongest fault. Returns False if there is none."""
        limit, satellites = _FAST_PHASE_LIMIT if self._is_fast else _SLIP_LIMIT, len(self._observations.satellite)
        single, joint, worst, best = _significant(self._tests, self._rows, self._count, satellites, limit)
        if self._prediction.position_is_carried and not self._moved and self._free_position(best):
            return True
        if not best:
            return False
        row, size_m = (
            self._rows.rows.item(worst),
            self._tests.weighted.item(worst) / self._tests.weight.item(worst, worst),
        )
        if best == single.item(worst) and row < self._count:
            self._distrust_code(worst, size_m)
        elif best == single.item(worst) and self._is_fast and self._is_multipath(size_m, row):
            self._allow_multipath(worst, size_m**2)
        else:
            suspects = self._suspects(single, joint, best)
            satellite = self._rows.owner.item(suspects[single[suspects].argmax()])
            if self._jumps < self._count and self._allow_jump(satellite):
                self._jumps += 1
            else:
                self._restart(suspects)
        return True

    def _is_multipath(self, size_m: float, row: int) -> bool:
        return abs(size_m) < MAX_MULTIPATH_CYCLES * self._observations.wavelength_m.item(row - self._count)

    def _design(self) -> Floats:
        if self._dense is None:
            self._dense = self._model.design.take(self._rows.rows).dense(len(self._state.mean))
        return self._dense

    def _free_position(self, rival: float) -> bool:
        """Where a step of the position explains the epoch better than any one fault, the motion model was wrong."""
        columns = self._model.columns(Kind.POSITION)
        axes = range(columns.start, columns.stop, (columns.stop - columns.start) // 3)
        if self._axes is None:
            self._axes = _columns(self._model.design, self._rows.rows, axes.start, axes.step)
        step_m, test = pattern_test(self._tests, self._axes)
        if (
            test < max(_MOVE_LIMIT, rival + 2 * PER_DEGREE)
            or math.hypot(*step_m.tolist()) < self._prediction.least_move_m
        ):
            return False
        for pattern in self._axes:
            allow_pattern(self._tests, pattern, FREE_POSITION_M**2)
        for column in range(columns.start, columns.stop):
            self._state.inflate(column, FREE_POSITION_M**2)
        self._moved = True
        return True

    def _distrust_code(self, i: int, size_m: float) -> None:
        row = self._rows.rows.item(i)
        self._added_m2[row] += size_m**2
        if abs(size_m) > _OUTLIER_M:
            allow_row(self._tests, i, math.inf)
            self._used[row] = self._rows.testable[i] = False
            self._outliers += 1
        else:
            allow_row(self._tests, i, size_m**2)
            self._variance_m2[row] += size_m**2

    def _allow_multipath(self, i: int, variance_m2: float) -> None:
        row, observations = self._rows.rows.item(i), self._observations
        signal, kind = row - self._count, Kind.FAST_MULTIPATH if self._is_fast else Kind.PHASE_MULTIPATH
        scale2 = (1 + observations.corrections.noise_share) * observations.slant.item(observations.index[signal]) ** 2
        allow_row(self._tests, i, variance_m2)
        if self._model.has(kind):
            self._state.inflate(self._model.columns(kind).start + signal, variance_m2 / scale2)
        else:
            self._variance_m2[row] += variance_m2
        self._added_m2[row] += variance_m2

    def _suspects(self, single: Floats, joint: Floats, best: float) -> Ints:
        """The phases that may have slipped: the likeliest, and all that would explain the epoch nearly as well."""
        owner = self._rows.owner
        slipped = (owner >= 0) & (single >= best - RIVAL)
        for satellite in (joint >= max(best - RIVAL, _SLIP_LIMIT)).nonzero()[0]:
            own = (owner == satellite).nonzero()[0]
            if joint[satellite] > single[own].max():
                size_m, _, covariance_m2 = fault_in(self._tests, own)
                sigma_m = np.sqrt(covariance_m2.diagonal())
                # A band is cleared if its own fault is surely short of half a cycle.
                wavelength_m = self._observations.wavelength_m[self._rows.rows[own] - self._count]
                doubtful = np.abs(size_m) + 3 * sigma_m > wavelength_m / 2
                slipped[own] |= doubtful if doubtful.any() else True
        return np.flatnonzero(slipped)

    def _restart(self, suspects: Ints) -> None:
        for i in suspects.tolist():
            allow_row(self._tests, i, math.inf)
        self._rows.testable[suspects], self._rows.owner[suspects] = False, -1
        self._fresh[self._rows.rows[suspects] - self._count] = True
        self._slips += len(suspects)

    def _allow_jump(self, satellite: int) -> bool:
        """Let a satellite's clock, ionosphere or multipath jump, where that is likelier than a cycle slip."""
        model, own = self._model, (self._rows.owner == satellite).nonzero()[0]
        signals = self._rows.rows[own] - self._count
        wavelength_m = self._observations.wavelength_m[signals]
        size_m, weight, covariance_m2 = fault_in(self._tests, own)
        as_slip = slip_cost(size_m, weight, wavelength_m)
        if as_slip >= SLIP_FITS and model.has(Kind.STALE_RANGE):
            range_m, left, _ = fit_pattern(np.ones(len(own)), size_m, weight)
            column = model.columns(Kind.STALE_RANGE).start + satellite
            walk_m = self._design().item(own[0], column)
            if left < RIVAL + len(own) and abs(range_m) < _MAX_CLOCK_SIGMAS * walk_m:
                self._jump(column, (range_m / walk_m) ** 2)
                return True
        if self._allow_ionosphere(satellite, own, (size_m, weight, covariance_m2), as_slip):
            return True
        if as_slip < SLIP_FITS or np.abs(size_m / wavelength_m).max() > MAX_MULTIPATH_CYCLES:
            return False
        for i, variance_m2 in zip(own.tolist(), (size_m**2 + np.mean(size_m**2)).tolist(), strict=True):
            self._allow_multipath(i, variance_m2)
        return True

    def _allow_ionosphere(
        self, satellite: int, own: Ints, fault: tuple[Floats, Floats, Floats], as_slip: float
    ) -> bool:
        """Let a satellite's ionosphere jump, if that explains its fault better than a cycle slip. Returns whether so.

        Such a jump is the start of a steep slope on that ray: a stronger TID, or if it is large an irregularity.
        """
        (size_m, weight, covariance_m2), observations = fault, self._observations
        dispersion = observations.dispersion[self._rows.rows[own] - self._count]
        delay_m, _, explained = fit_pattern(dispersion, size_m, weight)
        greatest_m = min(_IONOSPHERE_RATE_M_S * self._prediction.elapsed_s, _MAX_IONOSPHERE_JUMP_M)
        if (reference := observations.corrections.reference) is not None:
            greatest_m *= min(reference.ionosphere_km / _APART_KM, 1.0)
        if not (abs(delay_m) < greatest_m and self._model.has(Kind.TID)):
            return False
        diffracted_m2 = (DIFFRACTED * delay_m * dispersion) ** 2
        left = fit_pattern(dispersion, size_m, inverse(covariance_m2 + np.diag(diffracted_m2)))[1]
        as_ionosphere = left + (_JUMP_FREEDOM + 1) * math.log1p(explained / _JUMP_FREEDOM)
        likelier = as_slip >= SLIP_FITS or (len(own) > 1 and as_ionosphere < as_slip + _SLIP_PRIOR)
        if not (likelier and left < RIVAL + len(own)):
            return False
        column = self._model.columns(Kind.TID).start + 2 * satellite
        variance = (2 * delay_m * dispersion.item(0) / self._design().item(own[0], column)) ** 2
        self._jump(column, variance)
        self._state.inflate(column + 1, variance)
        if abs(delay_m) > LEAST_JUMP_M:
            self._jumps_m[observations.satellite.item(satellite)] = delay_m
        else:
            pair = self._state.dynamics[:, column : column + 2]
            pair[OWN_FACTOR] *= pair[PRIOR] / pair[VARIANCE]
            pair[VARIANCE] = pair[PRIOR]
        for i, variance_m2 in zip(own.tolist(), diffracted_m2.tolist(), strict=True):
            allow_row(self._tests, i, variance_m2)
            self._variance_m2[self._rows.rows[i]] += variance_m2
        return True

    def _jump(self, column: int, variance: float) -> None:
        allow_pattern(self._tests, self._design()[:, column].copy(), variance)
        self._state.inflate(column, variance)

    def _doubt_continuity(self) -> bool:
        """Where slips are common, one that the test could not have seen may have happened. Returns whether any may."""
        if not (self._prediction.slip_chance or (self._slips and self._is_fast)):
            return False
        # Where many have slipped, the few satellites to spare cannot vouch for the others.
        spare = max(len(set(self._rows.owner.tolist()) - {-1}) - 4, 0.01)
        floor = 0.5 * (self._slips / (self._slips + 2 * spare)) ** 2 if self._is_fast and self._slips > 1 else 0.0
        observations, first = self._observations, self._model.columns(Kind.AMBIGUITY).start
        signals = (observations.wavelength_m, observations.quality.attenuation_db, self._prediction.slip_chance, floor)
        return _doubt_continuity(self._state.covariance, first, self._tests, self._rows, *signals)


@kernel
def _groups(code_group: Ints, phase_group: Ints) -> Ints:
    """Pseudoranges and phases share no clock."""
    count, group = len(code_group), np.empty(2 * len(code_group), np.int64)
    for i in range(count):
        group[i], group[count + i] = code_group[i], ~phase_group[i]
    return group


@kernel
def _innovations_m(
    mean: Floats, covariance: Floats, bias: Floats, dynamics: Floats, problem: _Problem
) -> tuple[Floats, _Rows]:
    """v = y − H x − the median of its group, for all 2n rows; and the rows that are used.

    Fresh ambiguities start again, at the value that makes their innovation zero. A group of none but fresh phases takes
    its pseudoranges' clock: GLONASS's wavelengths differ, so only with that are its double differences whole.
    """
    design, observed_m, used, group, fresh, first, wavelength_m, index = problem
    count, testable = len(fresh), used.copy()
    for i in range(count):
        if fresh[i] and used[count + i]:
            restart(mean, covariance, bias, dynamics, first + i)
            testable[count + i] = False
    innovation_m = observed_m - times_vector(design, mean)
    rows, kept_testable, owner, m = np.empty_like(group), testable.copy(), np.empty_like(group), 0
    clocks_m = group_medians(innovation_m, group, testable)
    for row, clock_m in enumerate(clocks_m):
        innovation_m[row] -= clocks_m[row - count] if row >= count and not clock_m else clock_m
        if used[row] and not testable[row]:
            mean[first + row - count] += innovation_m[row] / wavelength_m[row - count]
            innovation_m[row] = 0.0
        if used[row]:
            rows[m], kept_testable[m] = row, testable[row]
            owner[m] = index[row - count] if testable[row] and row >= count else -1
            m += 1
    return innovation_m, _Rows(rows[:m], kept_testable[:m], owner[:m])


@kernel
def _significant(
    tests: FaultTests, kept: _Rows, count: int, satellites: int, phase_limit: float
) -> tuple[Floats, Floats, int, float]:
    """The tests of each row (m) and of each satellite's phases together, with zero for those under their limits.

    Then the row with the greatest test, and the greatest of all. A slip on several bands at once can look like
    nothing on any one of them.
    """
    single, worst = np.zeros(len(kept.rows)), 0
    for i, row in enumerate(kept.rows):
        limit = phase_limit if row >= count else _LATE_LIMIT if tests.weighted[i] > 0 else _EARLY_LIMIT
        if kept.testable[i] and tests.weighted[i] ** 2 > limit * tests.weight[i, i] > 0:
            single[i] = tests.weighted[i] ** 2 / tests.weight[i, i]
            worst = i if single[i] > single[worst] else worst
    (joint, sizes), best = owner_tests(tests, kept.owner, satellites), single[worst] if len(single) else 0.0
    for i in range(satellites):
        joint[i] -= PER_DEGREE * (sizes[i] - 1)
        joint[i] *= sizes[i] > 1 and joint[i] > _SLIP_LIMIT
        best = max(best, joint[i])
    return single, joint, worst, best


@kernel
def _columns(design: Sparse, rows: Ints, first: int, step: int) -> Floats:
    """Three columns of these rows of the design, as rows (3 × m)."""
    dense = np.zeros((3, len(rows)))
    for i, row in enumerate(rows):
        for k in range(design.counts[row]):
            for axis in range(3):
                dense[axis, i] += design.values[row, k] * (design.columns[row, k] == first + step * axis)
    return dense


@kernel
def _doubt_continuity(
    covariance: Floats,
    first: int,
    tests: FaultTests,
    kept: _Rows,
    wavelength_m: Floats,
    attenuation_db: Floats,
    chance: float,
    floor: float,
) -> bool:
    """Widen each ambiguity by the odds that it has slipped by one cycle: p · exp(λ |u| − λ² W / 2).

    The prior p grows as the signal weakens.
    """
    changed = False
    for i, row in enumerate(kept.rows):
        if kept.owner[i] >= 0:
            signal = row - len(wavelength_m)
            prior, length_m = min(chance * 10 ** (attenuation_db[signal] / 10), _MAX_SLIP_CHANCE), wavelength_m[signal]
            odds = prior * math.exp(min(length_m * abs(tests.weighted[i]) - length_m**2 * tests.weight[i, i] / 2, 20.0))
            variance = min(_SLIP_VARIANCE_FACTOR * odds + floor, 1.0)
            if variance > _LEAST_SLIP_VARIANCE:
                covariance[first + signal, first + signal] += variance
                changed = True
    return changed
