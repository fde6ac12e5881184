"""A Kalman filter's state vector, whose elements are found by keys, and its time update."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.keys import component_ids, state_keys
from ppprtk.gnss.keyed_table import match

CARRY_S = 65.0  # a state outlives its last observation by this long, so that a short loss costs nothing
_FORGOTTEN = 25.0  # or by so many correlation times, if that is less: the fast multipath of a car would else linger


class Kind(IntEnum):
    """The kinds of state in the rover's filter, which docs/methods.md describes. Checkpoints store these numbers."""

    POSITION = 1
    ZWD = 3
    GRADIENT = 4  # of the troposphere
    IONOSPHERE = 5  # each satellite's slow part
    IONOSPHERE_SHARED = 6
    RESIDUAL = 7  # each satellite's non-dispersive delay: turbulence, orbit and clock
    CODE_MULTIPATH = 8
    PHASE_MULTIPATH = 9
    AMBIGUITY = 10
    STALE_RANGE = 11  # what has changed since the corrections were made
    STALE_IONOSPHERE = 12
    TID = 13  # travelling ionospheric disturbances
    CODE_OFFSET = 14
    FAST_MULTIPATH = 15
    GLONASS_IFB = 16  # the inter-frequency bias of two receivers' phases, in cycles for each channel

    # The names of the first release.
    CODE_BIAS = CODE_MULTIPATH
    PHASE_BIAS = PHASE_MULTIPATH
    IONOSPHERE_WAVES = TID
    PHASE_FLUTTER = FAST_MULTIPATH

    def keys(self, members: Ints) -> Ints:
        """Return the keys of the states of this kind that belong to these axes, satellites or signals."""
        return state_keys(self.value, members)


class Process(NamedTuple):
    """How some states start and move: first-order Gauss-Markov about `mean`, plus a random walk.

    With a period they come in pairs, a value and then its rate, and swing about zero as a damped oscillator. The
    rate is in units of the value for each radian, so both have one variance. With an infinite period the rate is
    for each second, and it alone walks.
    """

    keys: Ints
    variance: Floats | float
    tau_s: float = math.inf  # 0 is white noise; infinity a constant
    mean: Floats | float = 0.0
    walk_per_s: Floats | float = 0.0  # variance gained each second
    period_s: float = 0.0


# The rows of a table of dynamics, and their number. The first five are a `Process`. The state keeps the others: the
# time since it was last named, the variance that it would have had with no observations, and a factor of its own by
# which `VARIANCE` has been multiplied.
MEAN, VARIANCE, TAU, WALK, PERIOD, _IDLE, PRIOR, OWN_FACTOR, DYNAMICS = range(9)


class State:
    """The mean and covariance of n states, with their keys and dynamics.

    `bias` (n × faults) is how far each unmodelled error has moved the mean: the recursion of Ma et al. (2021).
    """

    def __init__(self, faults: int = 0) -> None:
        """`faults` is the number of unmodelled errors whose effect on the mean is followed."""
        self.bias: Floats = np.empty((0, faults))
        self.keys: Ints = np.empty(0, np.int64)
        self.mean: Floats = np.empty(0)
        self.covariance: Floats = np.empty((0, 0))
        self.dynamics: Floats = np.empty((DYNAMICS, 0))

    def advance(self, elapsed_s: float, processes: Sequence[Process]) -> Ints:
        """Do the time update, in place where it can be. Returns each state's earlier index, or -1 if it is new.

        The named states come first, in order.
        """
        keys = np.concatenate([process.keys for process in processes])
        dynamics, start = np.zeros((DYNAMICS, len(keys))), 0
        for process in processes:
            block = dynamics[:, start : start + len(process.keys)]
            block[MEAN], block[VARIANCE] = process.mean, process.variance
            block[TAU], block[WALK], block[PERIOD] = process.tau_s, process.walk_per_s, process.period_s
            start += len(process.keys)
        return self.move(elapsed_s, keys, dynamics)

    def move(self, elapsed_s: float, keys: Ints, dynamics: Floats) -> Ints:
        """Do what `advance` does, for processes that are already in a table."""
        self.keys, self.dynamics, origin = _carry(keys, dynamics, self.keys, self.dynamics, elapsed_s)
        moved = _propagate(self.mean, self.covariance, self.bias, origin, self.dynamics, elapsed_s)
        self.mean, self.covariance, self.bias = moved
        return origin

    def expire(self, columns: slice) -> None:
        """Let these states end at the next time update, unless it names them."""
        self.dynamics[_IDLE, columns] = CARRY_S

    def inflate(self, index: int, variance: float) -> None:
        """Let one state jump by an unknown amount of this variance."""
        self.covariance[index, index] += variance
        self.dynamics[PRIOR, index] += variance

    def add_outer(self, rows: Floats, gains: Floats | float) -> None:
        """P ← P + Σ g rᵀ r over the rows r (k × n), in place."""
        scaled = np.multiply(rows.T, gains)
        self.covariance = blas.dgemm(1.0, scaled, rows.T, 1.0, self.covariance.T, trans_b=1, overwrite_c=1).T

    def observe(self, columns: slice, design: Floats, innovation: Floats) -> None:
        """Update with a few observations of some states, given L⁻¹ H and L⁻¹ v, where their S = L Lᵀ."""
        root = design.dot(self.covariance[columns])
        self.mean += innovation.dot(root)
        self.bias -= root.T.dot(design.dot(self.bias[columns]))
        self.add_outer(root, -1.0)

    def copy(self) -> "State":
        """Return a state that can be changed without changing this one."""
        other = State()
        other.keys, other.mean, other.bias = self.keys, self.mean.copy(), self.bias.copy()
        other.covariance, other.dynamics = self.covariance.copy(), self.dynamics.copy()
        return other

    def restart(self, indices: Ints) -> None:
        """Forget all that was learned about these states."""
        for index in indices.tolist():
            restart(self.mean, self.covariance, self.bias, self.dynamics, index)


@kernel
def restart(mean: Floats, covariance: Floats, bias: Floats, dynamics: Floats, i: int) -> None:
    """Put state i back to its prior, uncorrelated with the others."""
    dynamics[PRIOR, i] = dynamics[VARIANCE, i]
    for j in range(len(mean)):
        covariance[i, j] = covariance[j, i] = 0.0
    bias[i].fill(0.0)
    mean[i], covariance[i, i] = dynamics[MEAN, i], dynamics[VARIANCE, i]


@kernel
def pairs(ids: Ints) -> Ints:
    """Return the ids of a process that has a value and then a rate for each of `ids`."""
    return component_ids(ids, 2, 2)


@kernel
def _carry(
    keys: Ints, dynamics: Floats, old_keys: Ints, old_dynamics: Floats, elapsed_s: float
) -> tuple[Ints, Floats, Ints]:
    """Match the named states to the old ones, and append the old ones that are not named but may come back."""
    origin, named = np.full(len(keys) + len(old_keys), -1), np.zeros(len(old_keys), np.bool_)
    for i, j in enumerate(match(old_keys, keys)):
        if j >= 0:
            origin[i], named[j] = j, True
    size = len(keys)
    for j in range(len(old_keys)):
        idle_s = old_dynamics[_IDLE, j] + elapsed_s
        if not named[j] and idle_s <= CARRY_S and idle_s < _FORGOTTEN * old_dynamics[TAU, j]:
            origin[size] = j
            size += 1
    all_keys, all_dynamics = np.empty(size, np.int64), np.empty((DYNAMICS, size))
    for i in range(size):
        all_keys[i] = keys[i] if i < len(keys) else old_keys[origin[i]]
        for row in range(DYNAMICS):
            all_dynamics[row, i] = dynamics[row, i] if i < len(keys) else old_dynamics[row, origin[i]]
        if i >= len(keys):
            all_dynamics[_IDLE, i] += elapsed_s
        else:
            all_dynamics[OWN_FACTOR, i] = old_dynamics[OWN_FACTOR, origin[i]] if origin[i] >= 0 else 1.0
            all_dynamics[VARIANCE, i] *= all_dynamics[OWN_FACTOR, i]
        all_dynamics[PRIOR, i] = all_dynamics[VARIANCE, i]
        if origin[i] >= 0 and all_dynamics[TAU, i] > 0:
            kept = math.exp(-2 * elapsed_s / all_dynamics[TAU, i])
            all_dynamics[PRIOR, i] += kept * (old_dynamics[PRIOR, origin[i]] - all_dynamics[VARIANCE, i])
    return all_keys, all_dynamics, origin[:size]


@kernel
def _propagate(
    old_mean: Floats, old_covariance: Floats, old_bias: Floats, origin: Ints, dynamics: Floats, elapsed_s: float
) -> tuple[Floats, Floats, Floats]:
    """x ← Φ x + (1 − Φ) x₀,  P ← Φ P Φᵀ + Q,  b ← Φ b,  with φ = exp(−Δt / τ) and q = σ² (1 − φ²) + walk Δt.

    x is n, P is n × n and b is n × faults. If no state has moved, it overwrites the old arrays.
    """
    n, same = len(origin), len(origin) == len(old_mean)
    source, decay = np.empty(n, np.uint64), np.zeros(n)
    firsts, transitions, count = np.empty(n, np.int64), np.empty((n, 7)), 0
    for i in range(n):
        source[i], same = max(origin[i], 0), same and origin[i] == i
        if origin[i] >= 0 and dynamics[TAU, i] > 0:
            decay[i] = 1.0 if dynamics[PERIOD, i] else math.exp(-elapsed_s / dynamics[TAU, i])
        if dynamics[PERIOD, i] and decay[i] and not (count and firsts[count - 1] == i - 1):
            _set_transition(transitions[count], dynamics, i, elapsed_s)
            firsts[count], count = i, count + 1
    mean, covariance, bias = old_mean, old_covariance, old_bias
    if not same:
        mean, covariance, bias = np.empty(n), np.empty((n, n)), np.empty((n, old_bias.shape[1]))

    for i in range(n):
        row, own = covariance[i], decay[i]
        mean[i] = (1 - own) * dynamics[MEAN, i] + (own * old_mean[source[i]] if own else 0.0)
        for j in range(bias.shape[1]):
            bias[i, j] = own * old_bias[source[i], j] if own else 0.0
        if not own:
            row.fill(0.0)
        elif same:
            for j in range(n):
                row[j] *= own * decay[j]
        else:
            old_row = old_covariance[source[i]]
            for j in range(n):
                row[j] = old_row[source[j]] * (own * decay[j])
        for k in range(count):
            value, rate = row[firsts[k]], row[firsts[k] + 1]
            row[firsts[k]] = transitions[k, 0] * value + transitions[k, 1] * rate
            row[firsts[k] + 1] = transitions[k, 2] * value + transitions[k, 3] * rate
        row[i] += dynamics[WALK, i] * elapsed_s if own > 0 and not dynamics[PERIOD, i] else 0.0
        row[i] += dynamics[VARIANCE, i] * (1 - own * own)
    for k in range(count):
        i, transition = firsts[k], transitions[k]
        _turn(mean[i:], mean[i + 1 :], 1, transition)
        _turn(bias[i], bias[i + 1], bias.shape[1], transition)
        _turn(covariance[i], covariance[i + 1], n, transition)
        covariance[i, i] += transition[4]
        covariance[i + 1, i + 1] += transition[5]
        covariance[i, i + 1] = covariance[i + 1, i] = covariance[i, i + 1] + transition[6]
    return mean, covariance, bias


@kernel
def _turn(values: Floats, rates: Floats, count: int, transition: Floats) -> None:
    """Apply a pair's transition to the first `count` of its values and rates, in place."""
    a, b, c, d = transition[0], transition[1], transition[2], transition[3]
    for k in range(count):
        values[k], rates[k] = a * values[k] + b * rates[k], c * values[k] + d * rates[k]


@kernel
def _set_transition(out: Floats, dynamics: Floats, i: int, elapsed_s: float) -> None:
    """For a value and its rate: the transition [[a, b], [c, d]], and the process noise of each and between them."""
    if math.isinf(dynamics[PERIOD, i]):
        a, b, c, d, rate_noise = 1.0, elapsed_s, 0.0, 1.0, dynamics[WALK, i] * elapsed_s
        value_noise, cross_noise = rate_noise * elapsed_s**2 / 3, rate_noise * elapsed_s / 2
    else:
        damping, turn, variance = 1 / dynamics[TAU, i], 2 * math.pi / dynamics[PERIOD, i], dynamics[VARIANCE, i]
        fade = math.exp(-damping * elapsed_s)
        cosine, sine = fade * math.cos(turn * elapsed_s), fade * math.sin(turn * elapsed_s) / turn
        a, b, d = cosine + damping * sine, math.hypot(turn, damping) * sine, cosine - damping * sine
        c = -b
        value_noise, rate_noise = variance * (1 - a * a - b * b), variance * (1 - c * c - d * d)
        cross_noise = -variance * (a * c + b * d)
    for k, value in enumerate((a, b, c, d, value_noise, rate_noise, cross_noise)):
        out[k] = value
