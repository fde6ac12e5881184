"""The measurement update, with detection, identification and adaptation of faults (Teunissen 2018, J. Geod. 92, 59)."""

from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity import ils
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.estimation.state import Kind, State
from ppprtk.estimation.update import Innovations, group_medians
from ppprtk.events import Events, Rejection
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Model
from ppprtk.positioning.tune import T

_PER_DEGREE = 3.0  # what a test must gain for each further degree of freedom
_SLIP_FITS = 20.0
_MAX_JUMP_M = 0.5
_MAX_MULTIPATH_CYCLES = 0.3
_RIVAL = 6.0  # an explanation that fits within this of the best may be the true one


class Screened(NamedTuple):
    innovations: Innovations
    rows: Ints  # of the model that were used
    fresh: Bools  # for each signal: its ambiguity starts in this epoch


def screen(
    state: State, model: Model, signals: Signals, observed_m: Floats, variance_m2: Floats, fresh: Bools, events: Events
) -> Screened:
    """Leave out bad codes and restart slipped ambiguities, until the epoch agrees with the state."""
    count, first = len(fresh), model.columns[Kind.AMBIGUITY].start
    group = np.concatenate((signals.corrections.group, ~signals.corrections.group))
    used, fresh = np.isfinite(observed_m), fresh.copy()
    disturbances = 0
    while True:
        starting = (fresh & used[count:]).nonzero()[0]
        if len(starting):
            state.restart(first + starting)
        misfit_m = observed_m - model.design @ state.mean[: model.design.shape[1]]
        counted = used.copy()
        counted[count + starting] = False
        misfit_m -= group_medians(misfit_m, group, counted)
        state.mean[first + starting] += misfit_m[count + starting] / signals.wavelength_m[starting]
        misfit_m[count + starting] = 0.0

        rows = used.nonzero()[0]
        innovations = Innovations(state, model.design[rows], misfit_m[rows], variance_m2[rows], group[rows])
        faults = rows[_identify(innovations, rows, counted[rows], signals)]
        if not len(faults):
            return Screened(innovations, rows, fresh)
        if faults[0] < count:
            used[faults] = False
            events.reject(Rejection.CODE_OUTLIER, len(faults))
        elif disturbances < 2 * len(signals.satellite) and _absorb(
            state, model, signals, innovations, rows, counted, faults
        ):
            disturbances += 1
        else:
            fresh[faults - count] = True
            events.reject(Rejection.CYCLE_SLIP, len(faults))


def _identify(innovations: Innovations, rows: Ints, testable: Bools, signals: Signals) -> Ints:
    """One bad code, or the phases that have slipped, or nothing: as indices into `rows`."""
    count = len(signals.index)
    tests = innovations.w_squared() * testable
    worst = tests.argmax()
    if tests[worst] < _PER_DEGREE and innovations.whitened @ innovations.whitened < T.w:
        return rows[:0]
    # A slip on several bands at once can look like nothing on any one of them, so each satellite is tested whole.
    owner = np.where(testable & (rows >= count), signals.index[rows % count], -1)
    whole, sizes = innovations.joint_tests(owner, len(signals.satellite))
    whole -= _PER_DEGREE * (sizes - 1)
    best = max(whole.max(), tests[worst])
    if best < T.w:
        return rows[:0]
    if rows[worst] < count and tests[worst] == best:
        return np.array([worst])
    slipped = (owner >= 0) & (tests >= best - _RIVAL)
    for satellite in (whole >= best - _RIVAL).nonzero()[0]:
        own = owner == satellite
        if whole[satellite] > tests[own].max(initial=0.0):
            slipped |= own
    return slipped.nonzero()[0]


def _absorb(
    state: State, model: Model, signals: Signals, innovations: Innovations, rows: Ints, counted: Bools, faults: Ints
) -> bool:
    """Multipath and the ionosphere have heavy tails. Where no slip could explain a fault, let them jump instead."""
    count = len(signals.index)
    satellite = signals.index[rows[_strongest(innovations, rows, faults)] - count]
    own = ((rows >= count) & counted[rows] & (signals.index[rows % count] == satellite)).nonzero()[0]
    bands = rows[own] - count
    size_m, weight = innovations.fault(own)
    wavelength_m = signals.wavelength_m[bands]
    nearest = ils(size_m / wavelength_m, np.linalg.inv(weight * np.outer(wavelength_m, wavelength_m)))
    if nearest.costs[0 if nearest.best.any() else 1] < _SLIP_FITS:
        return False
    dispersion = signals.dispersion[bands]
    delay_m = dispersion @ weight @ size_m / (dispersion @ weight @ dispersion)
    left_m = size_m - delay_m * dispersion
    if (
        Kind.IONOSPHERE_FAST in model.columns
        and left_m @ weight @ left_m < _RIVAL + len(own)
        and abs(delay_m) < _MAX_JUMP_M
    ):
        column = model.columns[Kind.IONOSPHERE_FAST].start + 2 * satellite
        jump = (delay_m / model.ionosphere[satellite, column]) ** 2
        state.covariance[column, column] += jump
        state.covariance[column + 1, column + 1] += jump * T.ratejump
        return True
    if np.abs(size_m / wavelength_m).max() > _MAX_MULTIPATH_CYCLES:
        return False
    columns = model.columns[Kind.PHASE_BIAS].start + bands
    state.covariance[columns, columns] += (size_m**2 + np.mean(size_m**2)) / model.design[rows[own], columns] ** 2
    return True


def _strongest(innovations: Innovations, rows: Ints, faults: Ints) -> int:
    places = rows.searchsorted(faults)
    return int(places[innovations.w_squared()[places].argmax()])
