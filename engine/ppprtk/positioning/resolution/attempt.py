"""One attempt at the integers: the published quantities given its candidates, and whether that is a fix."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.acceptance import Resolution, Resolver
from ppprtk.ambiguity.bounded import IntegerProblem
from ppprtk.ambiguity.differences import stack, whole_differences
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import add_scaled, cholesky_in_place, dot, solve_factored
from ppprtk.estimation.projection import project
from ppprtk.estimation.sparse import Sparse, congruence, times_matrix, times_vector
from ppprtk.estimation.state import Kind
from ppprtk.former_names import with_former_names
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.positioning.integrity import INTEGER_SHARE, Mixture, protection_levels_m, validate_fix, wrong_fix_chances
from ppprtk.positioning.resolution.known_distance import dispute, distance_costs
from ppprtk.positioning.resolution.quantities import Quantities
from ppprtk.settings import Settings
from ppprtk.solution import Reason

LEAST_FIXED = 5
_NEGLIGIBLE = 1e-6  # a candidate of less weight adds nothing to a covariance


class _Conditioned(NamedTuple):
    """The quantities given each candidate."""

    mixture: Mixture
    coupling: Floats  # with the combinations that were searched
    combinations: Floats


class _Differences(NamedTuple):
    """n double differences, each a multiple of a signal's ambiguity less its pivot's."""

    first: int  # the state of the first signal's ambiguity
    signals: Ints
    pivots: Ints
    multiples: Floats


@with_former_names
class FixAttempt:
    """One integer search over the chosen signals' ambiguities, and the published quantities given its candidates.

    `reason` says why it is no fix, and is None if it is one.
    """

    def __init__(self, floating: FloatSolution, quantities: Quantities, chosen: Bools, settings: Settings) -> None:
        observations, state = floating.observations, floating.state
        self._observations, self._settings, self.chosen = observations, settings, chosen
        elevation_rad = observations.elevation_rad[observations.index]
        whole = whole_differences(observations.corrections.group, observations.phase_group, elevation_rad, chosen)
        self.signals, self.pivots, self.multiples = whole
        n, differences = len(self.signals), _Differences(floating.model.columns(Kind.AMBIGUITY).start, *whole)
        transformed = _transformed(differences, quantities.rows, state.mean, state.covariance, state.bias)
        self._mean, self._cross, self._joint, self._bias = transformed
        self.float_ambiguities = self._mean[:n]

        self._resolver: Resolver | None = None
        self.resolution: Resolution | None = None
        if settings.ambiguity.fix and n >= LEAST_FIXED:
            problem = IntegerProblem(self._mean, self._joint, quantities.lower, quantities.upper)
            known = observations.corrections.distance
            penalty = None if known is None else partial(distance_costs, known, self._mean, self._joint)
            self._resolver = Resolver(problem, settings.ambiguity, penalty)
            self.resolution = self._resolver.resolve(settings.ambiguity.difference)
        found = self.resolution
        self.accepted = found if found is not None and found.is_sound and found.fixed else None
        self._given = self._condition(self.accepted)
        self.mean, self.covariance = _moments(*self._given.mixture)
        self.unbounded_mean = self.mean
        self.reason = self._judge()
        self.active = _outside(self.mean, quantities.lower, quantities.upper)  # the quantities that lie on a bound
        if len(self.active):  # Brack and He (2025), eq. 5 and 7
            _, self.mean, pull = project(self.mean, self.covariance, quantities.lower, quantities.upper)
            self.active = pull.nonzero()[0]

    @property
    def suspects(self) -> int:
        """The number of satellites that were left out as biased."""
        observations = self._observations
        if self.chosen is observations.integer:
            return 0
        return len(set(observations.index[observations.integer & ~self.chosen].tolist()))

    def _condition(self, resolution: Resolution | None) -> _Conditioned:
        if resolution is None:
            combinations, residuals, weights = np.empty((len(self.signals), 0)), np.empty((1, 0)), np.ones(1)
        else:
            combinations, residuals, weights = resolution.combinations, resolution.residuals, resolution.weights
        means, covariance, coupling = _condition_on_integers(self._mean, self._joint, combinations, residuals)
        return _Conditioned(Mixture(means, weights, covariance), coupling, combinations)

    def _judge(self) -> Reason | None:
        corrections, found, settings = self._observations.corrections, self.resolution, self._settings.ambiguity
        if not settings.fix:
            return Reason.FIXING_OFF
        if self._resolver is None:
            unbiased = corrections.reference is not None or corrections.integer.any()
            return Reason.TOO_FEW_AMBIGUITIES if unbiased else Reason.NO_PHASE_BIASES
        if found is None:
            return Reason.AMBIGUOUS
        if not found.is_sound:
            return Reason.POOR_FIT if found.exact else Reason.SEARCH_BUDGET
        limits = (self._observations.site.axes, math.exp(-settings.difference / 2), float(settings.ratio))
        if found.fixed >= LEAST_FIXED and validate_fix(
            self.mean, self.covariance, self._given.mixture, found.costs, *limits
        ):
            known = corrections.distance
            return Reason.WRONG_LENGTH if known and dispute(known, self.mean, self.covariance) else None
        return Reason.WEAK_GEOMETRY if found.fixed == len(self.signals) else Reason.AMBIGUOUS

    def wrong_fix_chance(self, position_m: Floats, variance_factor: float = 1.0) -> float:
        """Return the chance, under this attempt's model, that a position would be a wrong fix."""
        mixture = self._given.mixture._replace(covariance=variance_factor * self._given.mixture.covariance)
        return float(mixture.weights @ wrong_fix_chances(position_m, mixture, self._observations.site.axes))

    def log_evidence(self) -> float:
        """Return ln Σ_z N(z; â, Q): how much likelier the data are with whole ambiguities than with any real ones."""
        return (
            0.0 if self._resolver is None or self.resolution is None else self._resolver.log_evidence(self.resolution)
        )

    def state_shifts(self) -> Floats | None:
        """Return two rows: what the integers take from each state's mean, and from its variance.

        Integers that fit too poorly to be accepted count too: the true ones fit no better.
        """
        found = self.resolution
        if found is None or not found.exact:
            return None
        return _shifts(self._cross, found.combinations, found.residuals, found.weights)

    def suspect(self, resolution: Resolution) -> int:
        """Return the satellite whose ambiguities, left real, would best mend a poor fit."""
        differences = _Differences(0, self.signals, self.pivots, self.multiples)
        gains = _bias_tests(differences, self._observations.index, resolution.combinations, resolution.residuals[0])
        return int(gains.argmax())

    def candidates_at(self, risk: float) -> Resolution | None:
        """Return all candidates that are not negligible at this risk, or None if no such list can be believed."""
        if self._resolver is None or self.accepted is None:
            return None
        found = self._resolver.resolve(-2 * math.log(risk))
        return found if found is not None and found.is_sound else None

    def float_levels_m(self, variance_factor: float) -> tuple[float, float]:
        """Return the HPL and VPL if no integer is believed, and the float variances are so many times too small."""
        given, axes = self._condition(None), self._observations.site.axes
        bias, (means, weights, covariance) = (
            _position_bias(self._bias, given.coupling, given.combinations),
            given.mixture,
        )
        return protection_levels_m(
            self._settings.integrity, self.mean, means, weights, variance_factor * covariance, bias, axes
        )

    def protection_levels_m(self, position_m: Floats | None = None, risk: float | None = None) -> tuple[float, float]:
        """Return the HPL and VPL of a position, by default this attempt's own, at a risk, by default the settings'."""
        integrity = self._settings.integrity
        integrity = integrity if risk is None else integrity.model_copy(update={"risk": risk})
        safe = self.candidates_at(integrity.risk * INTEGER_SHARE)
        given = self._given if safe is self.accepted else self._condition(safe)
        bias, mixture = _position_bias(self._bias, given.coupling, given.combinations), given.mixture
        if safe is None and (found := self.resolution) is not None and found.exact and not found.is_sound:
            # No integers fit, so the float solution is further off than its covariance says.
            mixture = mixture._replace(covariance=mixture.covariance * (found.costs.item(0) / found.searched))
        published = self.mean if position_m is None else position_m
        return protection_levels_m(integrity, published, *mixture, bias, self._observations.site.axes)


@kernel
def _transformed(
    differences: _Differences, quantities: Sparse, mean: Floats, covariance: Floats, bias: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """T x, T P, T P Tᵀ and T b, where T has a row for each of n differences and then for each of p quantities."""
    rows = stack(differences.first, differences.signals, differences.pivots, differences.multiples, quantities)
    cross = times_matrix(rows, covariance)
    return times_vector(rows, mean), cross, congruence(rows, cross), times_matrix(rows, bias)


@kernel
def _condition_on_integers(
    mean: Floats, joint: Floats, combinations: Floats, residuals: Floats
) -> tuple[Floats, Floats, Floats]:
    """b(z) = b̂ − K r(z) and Q = Q_b − K Kᵀ, with K = Q_ba C (Teunissen 1995; see `Resolution`).

    For n ambiguities, s combinations C (n × s), k candidates with residuals r (k × s) and p quantities, it returns
    the means (k × p), their covariance (p × p) and K (p × s).
    """
    n = len(combinations)
    coupling = joint[n:, :n].copy() @ combinations
    means, covariance = residuals @ coupling.T, coupling @ coupling.T
    for j in range(len(coupling)):
        for k in range(len(means)):
            means[k, j] = mean[n + j] - means[k, j]
        for k in range(len(coupling)):
            covariance[j, k] = joint[n + j, n + k] - covariance[j, k]
    return means, covariance, coupling


@kernel
def _bias_tests(differences: _Differences, index: Ints, combinations: Floats, residual: Floats) -> Floats:
    """For each satellite: rᵀ Gᵀ (G Gᵀ)⁻¹ G r less the number of its signals, which enter the combinations by G."""
    by_signal, gains = np.zeros((len(index), len(residual))), np.full(index.max() + 1, -math.inf)
    for k, multiple in enumerate(differences.multiples):
        for signal, sign in (differences.signals[k], 1.0), (differences.pivots[k], -1.0):
            add_scaled(by_signal[signal], sign * multiple, combinations[k])
            gains[index[signal]] = 0.0
    for satellite in range(len(gains)):
        own = np.nonzero(index == satellite)[0]
        gram, pull = np.empty((len(own), len(own))), np.empty(len(own))
        for i, signal in enumerate(own):
            pull[i] = dot(by_signal[signal], residual)
            for j in range(i + 1):
                gram[i, j] = dot(by_signal[signal], by_signal[own[j]]) + 1e-3 * (i == j)
        cholesky_in_place(gram)
        gains[satellite] += dot(pull, solve_factored(gram, pull)) - len(own)
    return gains


@kernel
def _outside(mean: Floats, lower: Floats, upper: Floats) -> Ints:
    found, count = np.empty(len(mean), np.int64), 0
    for i in range(len(mean)):
        if mean[i] < lower[i] or mean[i] > upper[i]:
            found[count] = i
            count += 1
    return found[:count]


@kernel
def _shifts(cross: Floats, combinations: Floats, residuals: Floats, weights: Floats) -> Floats:
    """K r̄ and diag(K (I − Q_r) Kᵀ) for all states, where the candidates' residuals have the mean r̄ and scatter Q_r."""
    coupling, size = combinations.T @ cross[: len(combinations)], residuals.shape[1]
    residual, doubt = _moments(residuals, weights, np.zeros((size, size)))
    shifts, taken = np.zeros((2, cross.shape[1])), coupling
    if len(weights) > 1 and weights[1] > _NEGLIGIBLE:
        taken = coupling - doubt @ coupling
    for k in range(size):
        add_scaled(shifts[0], residual[k], coupling[k])
        variance, row, taken_row = shifts[1], coupling[k], taken[k]
        for i in range(len(row)):
            variance[i] += row[i] * taken_row[i]
    return shifts


@kernel
def _position_bias(bias: Floats, coupling: Floats, combinations: Floats) -> Floats:
    """b_x − K_x Cᵀ b_a (3 × faults): what each fault does to the position, given the integers."""
    n = len(combinations)
    return bias[n : n + 3] - coupling[:3] @ (combinations.T @ bias[:n])


@kernel
def _moments(means: Floats, weights: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """m = Σ w m_k and Q + Σ w (m_k − m)(m_k − m)ᵀ: the moments of Gaussians that differ only in their means."""
    mean, total = np.zeros(means.shape[1]), covariance.copy()
    for k in range(len(weights)):
        for i in range(len(mean)):
            mean[i] += weights[k] * (means[k, i] - means[0, i])
    for i in range(len(mean)):
        mean[i] += means[0, i]
    apart = np.empty(len(mean))
    for k in range(len(weights)):
        if weights[k] > _NEGLIGIBLE:
            for i in range(len(mean)):
                apart[i] = means[k, i] - mean[i]
            for i in range(len(mean)):
                add_scaled(total[i], weights[k] * apart[i], apart)
    return mean, total
