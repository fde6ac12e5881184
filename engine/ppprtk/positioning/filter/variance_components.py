"""Variance component estimation as the filter runs, so that no site, receiver or day needs tuning.

Each component has a factor that all its states share (see `ppprtk.estimation.variance_factors`). Each state also has
one of its own, which makes its prior Student's t: one bad signal or one disturbed ray then pays for itself.
"""

from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import inline, kernel
from ppprtk.estimation.priors import rescale_priors
from ppprtk.estimation.state import OWN_FACTOR, PRIOR, VARIANCE, Kind, State
from ppprtk.estimation.variance_factors import FactorMemory, determined_share, update_factor
from ppprtk.positioning.model.design import ObservationModel, VarianceComponent, width_of

_GREATEST = 400.0
# Of a state's own factor. A reflection can be of any size, but a ray's atmosphere that is let follow one runs away.
_GREATEST_OWN, _GREATEST_OWN_ATMOSPHERE = 1e4, 100.0
_STEP = 1.2  # a factor is applied once it has changed by this much
_OWN_RISE, _OWN_FALL, _OWN_STRIDE = 1.3, 1.5, 5.0
_SURPRISE_POWER, _STORM_TID, _STORM_POWER = 1.3, 2.5, 1.7
# TIDs this much stronger than the base had shown mean a sky that nobody has measured, and the estimate lags behind it.
_ALARM, _ALARM_FACTOR = 1.5, 8.0
_SLOW, _TID = VarianceComponent.IONOSPHERE.value, VarianceComponent.TID.value
# For each component: the time in which its evidence is renewed, that in which it fades, the factor that is expected,
# the samples that this counts as, and its least factor. Then the degrees of freedom of its states' t, zero for none,
# and how many times its share one state may add to the evidence. With no clip it is measured on the innovations.
_TABLE = np.array(
    [
        (600.0, 1200.0, 1.0, 4.0, 0.3, 8.0, 10.0),  # IONOSPHERE
        (120.0, 1200.0, 1.0, 4.0, 0.1, 5.0, 10.0),  # TID
        (200.0, 1200.0, 0.75, 4.0, 0.2, 8.0, 10.0),  # RESIDUAL
        (120.0, 1200.0, 0.7, 2.5, 0.5, 3.0, 6.0),  # CODE_MULTIPATH
        (120.0, 1200.0, 1.0, 2.5, 0.5, 4.0, 6.0),  # PHASE_MULTIPATH
        (1.0, 5.0, 1.0, 2.5, 0.5, 0.0, 0.0),  # FAST_MULTIPATH
        (30.0, 1200.0, 1.0, 2.5, 0.1, 0.0, 10.0),  # STALE_CLOCK
        (10.0, 300.0, 0.7, 2.5, 0.3, 0.0, 0.0),  # CODE_NOISE
        (10.0, 300.0, 1.0, 2.5, 0.4, 0.0, 0.0),  # PHASE_NOISE
    ]
).T.copy()
_RENEWAL_S, _MEMORY_S, _EXPECTED, _PRIOR_SAMPLES, _LEAST, _FREEDOM, _CLIP = range(7)
# There are too few of these states to learn from. They follow their component's factor, upwards only.
_SHARED = np.arange(max(Kind) + 1) == Kind.IONOSPHERE_SHARED
_IN_PHASE = np.isin(
    list(VarianceComponent), (_SLOW, _TID, VarianceComponent.RESIDUAL, VarianceComponent.PHASE_MULTIPATH)
)
_NO_SHIFTS = np.empty((2, 0))


class _Factors(NamedTuple):
    evidence: Floats
    factors: Floats
    applied: Floats
    expected: Floats


class _Posterior(NamedTuple):
    mean: Floats
    covariance: Floats
    dynamics: Floats
    shifts: Floats  # 2 × states, or empty


class VarianceEstimator:
    """Learns the variance factors, and keeps the filter's state true to them."""

    def __init__(self) -> None:
        self.evidence: Floats = np.zeros((2, len(VarianceComponent)))  # the sums of squares and of shares
        self.factors: Floats = np.ones(len(VarianceComponent))
        self.applied: Floats = np.ones(len(VarianceComponent))  # those that the state is under
        self.expected: Floats = _TABLE[_EXPECTED].copy()  # what the factors are with no evidence

    @property
    def measured(self) -> Floats:
        """The factors, but for the slow ionosphere's without what the place and the hour lead one to expect."""
        factors, samples = self.factors.copy(), _TABLE.item(_PRIOR_SAMPLES, _SLOW)
        factors[_SLOW] = (samples + self.evidence.item(0, _SLOW)) / (samples + self.evidence.item(1, _SLOW))
        return factors

    def start_at(self, component: VarianceComponent, factor: float) -> None:
        """Set a factor before the first epoch."""
        self.factors[component] = self.applied[component] = factor

    def scaled(self, model: ObservationModel) -> tuple[Ints, Floats]:
        """Return the model's keys, and their dynamics with the variances that are applied."""
        return _scaled(model.keys, model.dynamics, model.terms, self.applied)

    def learn(
        self, elapsed_s: float, model: ObservationModel, state: State, noise_evidence: Floats, shifts: Floats | None
    ) -> bool:
        """Add an epoch's evidence, and rescale the priors whose factors have changed.

        `shifts` are what integers take from the states' means, and from their variances. Returns whether a slow error
        of all phases has grown: the filter was then too confident, and a fix must be tested again.
        """
        posterior = _Posterior(state.mean, state.covariance, state.dynamics, _NO_SHIFTS if shifts is None else shifts)
        own = _Factors(self.evidence, self.factors, self.applied, self.expected)
        columns, ratios, grown = _learn(own, model.terms, model.dynamics, posterior, noise_evidence, elapsed_s)
        if len(columns):
            rescale_priors(state, columns, ratios)
        return grown

    def adopt(self, component: VarianceComponent, ratio: float) -> None:
        """Raise a factor as if the evidence so far had said so. The state follows at the next `learn`."""
        samples = _TABLE[_PRIOR_SAMPLES, component]
        squares = self.evidence[0, component] + samples * self.expected[component]
        self.evidence[0, component] += (ratio - 1) * squares


@inline
def first_scaled(kind: int, start: int) -> int:
    """Return the first state of a kind that a factor scales. The vertical ionosphere has a measured σ of its own."""
    return start + (kind == Kind.IONOSPHERE_SHARED.value)


@kernel
def _scaled(keys: Ints, dynamics: Floats, terms: Ints, factors: Floats) -> tuple[Ints, Floats]:
    width = width_of(terms)
    scaled = dynamics[:, :width].copy()
    for kind, (start, stop, component) in enumerate(terms):
        for i in range(first_scaled(kind, start), stop if component >= 0 else start):
            scaled[VARIANCE, i] *= max(factors[component], 1.0) if _SHARED[kind] else factors[component]
    return keys[:width], scaled


@kernel
def _learn(
    own: _Factors, terms: Ints, nominal: Floats, posterior: _Posterior, noise_evidence: Floats, elapsed_s: float
) -> tuple[Ints, Floats, bool]:
    """Update the factors in place. Returns the states whose priors change, by what ratios, and whether any grew."""
    squares, shares = _moments(width_of(terms), nominal, posterior)
    evidence, before = noise_evidence.copy(), own.applied.copy()
    for kind, (start, stop, k) in enumerate(terms):
        for i in range(start, stop if k >= 0 and not _SHARED[kind] else start):
            evidence[0, k] += min(squares[i], _TABLE[_CLIP, k] * before[k] * shares[i])
            evidence[1, k] += shares[i]
    _update_factors(own, evidence, elapsed_s)
    grown = False
    for k, factor in enumerate(own.factors):
        if not _TABLE[_CLIP, k] or not before[k] / _STEP < factor < before[k] * _STEP:
            own.applied[k] = factor
            grown |= _IN_PHASE[k] and factor > before[k]

    # A state's own factor is (ν + x̂² / σ²) / (ν + γ), and at least 1. A TID's value and rate share one.
    dynamics, columns, ratios, count = posterior.dynamics, np.empty(len(squares), np.int64), np.empty(len(squares)), 0
    for kind, (start, stop, k) in enumerate(terms):
        for i in range(first_scaled(kind, start), stop if k >= 0 else start):
            common = max(own.applied[k], 1.0) / max(before[k], 1.0) if _SHARED[kind] else own.applied[k] / before[k]
            old = new = dynamics[OWN_FACTOR, i]
            if _TABLE[_FREEDOM, k] and not _SHARED[kind]:
                square, share = squares[i], shares[i]
                if kind == Kind.TID.value:
                    square, share = (
                        square + squares[start + ((i - start) ^ 1)],
                        share + shares[start + ((i - start) ^ 1)],
                    )
                wanted = (_TABLE[_FREEDOM, k] + square / own.applied[k]) / (_TABLE[_FREEDOM, k] + share)
                if wanted <= 1 or not old / _OWN_FALL < wanted < old * _OWN_RISE:
                    greatest = _GREATEST_OWN if k > VarianceComponent.RESIDUAL.value else _GREATEST_OWN_ATMOSPHERE
                    new = min(max(wanted, 1.0), _OWN_STRIDE * old, greatest)
            dynamics[OWN_FACTOR, i], dynamics[VARIANCE, i] = new, dynamics[VARIANCE, i] * common * new / old
            # A calmer present says nothing about the past. But a TID's prior must stay stationary to be known.
            ratio = (common if kind == Kind.TID.value else max(common, 1.0)) * new / old
            if ratio != 1:
                columns[count], ratios[count], count = i, ratio, count + 1
    return columns[:count], ratios[:count], grown


@kernel
def _moments(width: int, nominal: Floats, posterior: _Posterior) -> tuple[Floats, Floats]:
    """For each of the model's states: x̂² over its nominal variance, and γ, the share that the data determined."""
    shifted = posterior.shifts.shape[1] > 0
    squares, shares = np.empty(width), np.empty(width)
    for i in range(width):
        mean_shift, variance_shift = (posterior.shifts[0, i], posterior.shifts[1, i]) if shifted else (0.0, 0.0)
        squares[i] = (posterior.mean[i] - mean_shift) ** 2 / nominal[VARIANCE, i]
        shares[i] = determined_share(posterior.covariance[i, i] - variance_shift, posterior.dynamics[PRIOR, i])
    return squares, shares


@kernel
def _update_factors(own: _Factors, evidence: Floats, elapsed_s: float) -> None:
    """factor = (n₀ · expected + Σ squares) / (n₀ + Σ shares), with sums that fade."""
    factors = own.factors
    for k in range(len(factors)):
        memory = FactorMemory(_TABLE[_RENEWAL_S, k], _TABLE[_MEMORY_S, k], _TABLE[_PRIOR_SAMPLES, k])
        sums, unit = own.evidence[:, k], 1.0 if _TABLE[_CLIP, k] else factors[k]
        factor = update_factor(sums, evidence[0, k], evidence[1, k], elapsed_s, memory, unit)
        factor += memory.prior_samples * (own.expected[k] - 1) / (memory.prior_samples + sums[1])
        factors[k] = min(max(factor, _TABLE[_LEAST, k]), _GREATEST)
    # TIDs show in the phases' rates within a minute, and the slow part only after a fix. A storm raises both.
    surprise = factors[_TID] / max(own.expected[_TID], 1.0)
    storm = max(surprise, surprise**_SURPRISE_POWER, (factors[_TID] / _STORM_TID) ** _STORM_POWER)
    storm = max(storm, min((surprise / _ALARM) ** 4, _ALARM_FACTOR * surprise))
    # Wrong integers under the anomaly fit a calm sky, so they must not talk the factor down.
    factors[_SLOW] = min(max(factors[_SLOW], 0.75 * (own.expected[_SLOW] - 1), storm), _GREATEST)
