"""The observation model, built term by term: some states, how they move, and their partial derivatives."""

from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.keys import state_keys
from ppprtk.estimation.sparse import Sparse, put, zeros
from ppprtk.estimation.state import DYNAMICS, TAU, VARIANCE, Kind

# Room for all terms at once. A new term may need more.
_SHARED_STATES, _SATELLITE_STATES, _SIGNAL_STATES = 20, 6, 5
_STATES_A_ROW, _IONOSPHERE_STATES_A_ROW = 24, 8
_KINDS = max(Kind) + 1


class Effect(IntEnum):
    """How a state acts on the observations."""

    RANGE = auto()  # delays all of a satellite's signals alike
    IONOSPHERE = auto()  # delays its pseudoranges and advances its phases, by their dispersion
    CODE = auto()  # belongs to one signal
    PHASE = auto()


class VarianceComponent(IntEnum):
    """The variances that the rover learns a factor for. Checkpoints store them in this order."""

    IONOSPHERE = 0
    TID = 1
    RESIDUAL = 2
    CODE_MULTIPATH = 3
    PHASE_MULTIPATH = 4
    FAST_MULTIPATH = 5
    STALE_CLOCK = 6
    CODE_NOISE = 7
    PHASE_NOISE = 8

    # The names of the first release.
    WAVES = TID
    PHASE_FLUTTER = FAST_MULTIPATH


class ObservationModel(NamedTuple):
    """One epoch's states and design matrix. Its states are the first of the filter, in order.

    The arrays that list the states have room to spare.
    """

    keys: Ints
    dynamics: Floats  # as a `State` has them, before the learned factors
    terms: Ints  # for each kind: its first state, the one after its last, and its `VarianceComponent` or -1
    design: Sparse  # a row for each signal's pseudorange, then a row for each signal's phase
    ionosphere: Sparse  # a row for each satellite: its slant delay on L1
    owner: Ints  # the index of each signal's satellite
    dispersion: Floats

    def has(self, kind: Kind) -> bool:
        """Tell whether it has states of this kind."""
        return bool(self.terms.item(kind, 1))

    def columns(self, kind: Kind) -> slice:
        """Return where the states of this kind are."""
        return slice(self.terms.item(kind, 0), self.terms.item(kind, 1))


@kernel
def empty_model(satellites: int, index: Ints, dispersion: Floats) -> ObservationModel:
    """Return a model with no states, for so many satellites and for signals of these satellites and dispersions."""
    room = _SHARED_STATES + _SATELLITE_STATES * satellites + _SIGNAL_STATES * len(index)
    terms = np.zeros((_KINDS, 3), np.int64)
    for kind in range(_KINDS):
        terms[kind, 2] = -1
    design, ionosphere = zeros(2 * len(index), _STATES_A_ROW), zeros(satellites, _IONOSPHERE_STATES_A_ROW)
    keys, dynamics = np.empty(room, np.int64), np.zeros((DYNAMICS, room))
    return ObservationModel(keys, dynamics, terms, design, ionosphere, index, dispersion)


@kernel
def width_of(terms: Ints) -> int:
    """Return the number of a model's states."""
    width = 0
    for kind in range(len(terms)):
        width = max(width, terms[kind, 1])
    return width


@kernel
def add_states(model: ObservationModel, kind: Kind, ids: Ints, variance: float, tau_s: float) -> int:
    """Add Gauss-Markov states about zero (see `Process`). Returns the first, for the caller to set more dynamics."""
    first = width_of(model.terms)
    if first + len(ids) > len(model.keys):
        raise IndexError("the model has no room for these states")
    model.terms[kind.value, 0], model.terms[kind.value, 1] = first, first + len(ids)
    for i, each in enumerate(ids):
        model.keys[first + i] = state_keys(kind.value, each)
        model.dynamics[VARIANCE, first + i], model.dynamics[TAU, first + i] = variance, tau_s
    return first


@kernel
def assign_component(terms: Ints, kind: Kind, component: VarianceComponent) -> None:
    """Let a component's learned factor scale the variance of this kind of state."""
    terms[kind.value, 2] = component.value


@kernel
def add_shared_partials(model: ObservationModel, effect: Effect, state: int, coefficients: Floats) -> None:
    """Add the partial derivatives of every satellite's observations by one state."""
    add_partials(model, effect, np.full(len(coefficients), state), coefficients)


@kernel
def add_own_partials(model: ObservationModel, effect: Effect, first: int, coefficients: Floats) -> None:
    """Add the partial derivatives of each satellite's or signal's observations by its own state."""
    add_partials(model, effect, np.arange(first, first + len(coefficients)), coefficients)


@kernel
def add_partials(model: ObservationModel, effect: Effect, states: Ints, coefficients: Floats) -> None:
    """Fill the design matrix from one state and one coefficient c for each satellite, or for each signal.

    (∂ pseudorange, ∂ phase) is (c, c) for a range, (μ c, −μ c) for the ionosphere, and (c, 0) or (0, c) otherwise.
    """
    (columns, values, counts), index, dispersion, count = model.design, model.owner, model.dispersion, len(model.owner)
    is_own = effect.value >= Effect.CODE.value
    for signal in range(len(coefficients) if is_own else count):
        i = signal if is_own else index[signal]
        code = phase = coefficients[i]
        if effect == Effect.IONOSPHERE:
            code, phase = code * dispersion[signal], -phase * dispersion[signal]
        for row, value, other in (signal, code, Effect.PHASE.value), (count + signal, phase, Effect.CODE.value):
            if effect.value != other and (value or not is_own):
                if counts[row] == values.shape[1]:
                    raise IndexError("the design has no room for this term")
                columns[row, counts[row]], values[row, counts[row]] = states[i], value
                counts[row] += 1
    for satellite in range(len(states) if effect == Effect.IONOSPHERE else 0):
        put(model.ionosphere, satellite, states[satellite], coefficients[satellite])
