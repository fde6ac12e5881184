"""Variance factors, learned as the filter runs, so that no site, receiver or day needs tuning.

Each is the mean square of what was estimated, over the share of it that the data determined. That is the fixed
point of the marginal likelihood (MacKay 1992, Neural Comput. 4, 415). Evidence fades, and with none a factor is 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.estimation.state import Kind, Process, State
from ppprtk.positioning.screening import Screened
from ppprtk.positioning.terms import Model, Scale, Term

_PRIOR_SAMPLES = 2.5
_GREATEST = 400.0
_OUTLIER_SQUARE = 9.0  # what a rejected code counts as
_WHITE = Scale.CODE_NOISE.value  # from here on the scales are of white noise
_WIDEN_AT = 1.2
_STORM_POWER = 1.3
# For each scale: the time in which its evidence is renewed, that in which it fades, and its least factor.
_RENEWAL_S, _MEMORY_S, _LEAST = np.array(
    [
        (600.0, 1200.0, 0.3),
        (120.0, 1200.0, 0.1),
        (200.0, 1200.0, 0.2),
        (120.0, 1200.0, 0.5),
        (120.0, 1200.0, 0.5),
        (3.0, 15.0, 0.5),
        (30.0, 1200.0, 0.1),
        (10.0, 300.0, 0.3),
        (10.0, 300.0, 0.4),
    ]
).T.copy()
_SLOW_IN_PHASE = np.isin(list(Scale), (Scale.IONOSPHERE, Scale.WAVES, Scale.RESIDUAL, Scale.PHASE_MULTIPATH))


class Learner:
    def __init__(self) -> None:
        self.evidence: Floats = np.zeros((2, len(Scale)))  # the sums of squares and of shares
        self.factors: Floats = np.ones(len(Scale))
        self.allowed: Floats = np.ones(len(Scale))  # the factors that the state's covariance allows for
        self.lagged: Floats = np.ones(len(Scale))  # those under which the states got their present values

    def processes(self, terms: Sequence[Term]) -> list[Process]:
        factors = self.factors.tolist()
        return [
            term.process
            if term.scale is None
            else Process(term.process.keys, term.process.variance * _factor(term, factors), *term.process[2:])
            for term in terms
        ]

    def learn(
        self, elapsed_s: float, terms: Sequence[Term], model: Model, screened: Screened, posterior: Floats
    ) -> None:
        """`posterior` has rows of the states' means, their variances, and their prior variances."""
        evidence = np.zeros((2, len(Scale)))
        for term in terms:
            if term.scale is not None and term.kind is not Kind.IONOSPHERE_SHARED:
                columns = model.columns[term.kind]
                evidence[:, term.scale] = _of_states(posterior, columns.start, columns.stop)
        innovations, codes = screened.innovations, screened.codes
        evidence[:, Scale.CODE_NOISE :] = _of_noise(
            screened.variance_m2, innovations.weighted, innovations.weights, codes
        )
        evidence[0, Scale.CODE_NOISE] += _OUTLIER_SQUARE * screened.outliers
        evidence[1, Scale.CODE_NOISE] += screened.outliers
        self.factors = _accumulate(self.evidence, evidence, self.lagged, elapsed_s)

    def widen(self, elapsed_s: float, terms: Sequence[Term], model: Model, state: State, wavelength_m: Floats) -> bool:
        """Own up to the past when a factor has grown, and say if one had.

        The part of a slow error that was not allowed for has gone into the ambiguities. So both get its variance,
        in the direction that leaves the predicted phases as they are, and as far as the two are not yet told apart.
        """
        grown = self.factors > _WIDEN_AT * self.allowed
        grown &= _SLOW_IN_PHASE
        widened = bool(grown.any())
        if widened:
            now, before = self.factors.tolist(), self.allowed.tolist()
            for term in terms:
                if term.scale is not None and grown[term.scale]:
                    columns = model.columns[term.kind]
                    spread = np.zeros((len(state.mean), columns.stop - columns.start))
                    spread[columns] = np.eye(spread.shape[1])
                    spread[model.columns[Kind.AMBIGUITY]] = (
                        -model.design[len(wavelength_m) :, columns] / wavelength_m[:, None]
                    )
                    extra = term.process.variance * (_factor(term, now) - _factor(term, before))
                    extra *= np.minimum(state.covariance.diagonal()[columns] / state.prior_variance[columns], 1.0)
                    state.covariance += spread * extra @ spread.T
            self.allowed[grown] = self.factors[grown]
        faded = self.allowed * math.exp(-min(elapsed_s, 60.0) / 1800)
        self.allowed = np.maximum(np.minimum(self.factors, self.allowed), faded)
        return widened


def _factor(term: Term, factors: list[float]) -> float:
    """What all satellites share is too few samples to learn from. It follows the rest, upwards only."""
    factor = 1.0 if term.scale is None else factors[term.scale]
    return max(factor, 1.0) if term.kind is Kind.IONOSPHERE_SHARED else factor


@kernel
def _of_states(posterior: Floats, start: int, stop: int) -> tuple[float, float]:
    squares = shares = 0.0
    for i in range(start, stop):
        squares += posterior[0, i] ** 2 / posterior[2, i]
        shares += max(1 - posterior[1, i] / posterior[2, i], 0.0)
    return squares, shares


@kernel
def _of_noise(variance_m2: Floats, weighted: Floats, weights: Floats, codes: int) -> Floats:
    """Squared residuals and redundancy numbers, summed for the codes and for the phases."""
    sums = np.zeros((2, 2))
    for i in range(len(variance_m2)):
        sums[0, int(i >= codes)] += variance_m2[i] * weighted[i] ** 2
        sums[1, int(i >= codes)] += variance_m2[i] * weights[i]
    return sums


@kernel
def _accumulate(total: Floats, evidence: Floats, lagged: Floats, elapsed_s: float) -> Floats:
    """Add an epoch's evidence, and return the new factors.

    A state that is too large for its old factor stays so for a while. Scaled by each new factor in turn, it would
    raise it without end; so evidence is scaled by factors that lag as the states do.
    """
    result = np.empty(len(lagged))
    for k in range(len(lagged)):
        weight, fade = min(elapsed_s / _RENEWAL_S[k], 1.0), math.exp(-elapsed_s / _MEMORY_S[k])
        total[0, k] = fade * total[0, k] + weight * evidence[0, k] * lagged[k]
        total[1, k] = fade * total[1, k] + weight * evidence[1, k]
        result[k] = min(max((_PRIOR_SAMPLES + total[0, k]) / (_PRIOR_SAMPLES + total[1, k]), _LEAST[k]), _GREATEST)
    # The waves show in the phases' rates within a minute, and the slow part only after a fix. Storms raise both,
    # and calm spells in the waves are no reason to trust the rest.
    result[0] = min(max(result[0], result[1], result[1] ** _STORM_POWER), _GREATEST)
    for k in range(len(lagged)):
        follow = 1.0 if k >= _WHITE else min(elapsed_s / _RENEWAL_S[k], 1.0) if elapsed_s < math.inf else 0.0
        lagged[k] += follow * (result[k] - lagged[k])
    return result
