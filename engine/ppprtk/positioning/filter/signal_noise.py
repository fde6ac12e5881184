"""Each signal's own noise, from what the receivers say of it and from its recent residuals."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.keyed_table import KeyedTable
from ppprtk.gnss.time import SECOND_NS
from ppprtk.positioning.filter.arcs import FAST_STEP_S
from ppprtk.positioning.filter.screening import Screened
from ppprtk.positioning.model.design import VarianceComponent
from ppprtk.positioning.model.observations import CorrectedObservations, SignalQuality

CODE_NOISE_M, PHASE_NOISE_M = 0.14, 0.0007  # of one receiver at the zenith
_FAST_M, _FAST_S = 0.0014, 4.0  # of a parked antenna, between two receivers
_FAST_DISTANCE_M = 1.0  # a moving antenna leaves a reflection behind within this
_SHADOW_TIMES = 5.0  # the error of a parked antenna's shadowed signal lasts this many times longer
_REFLECTED_M, _REFLECTED_S = 0.3, 10.0  # the error of a pseudorange 3 dB down, and how long it lasts
_REFLECTED_RAD = 0.1  # and that of its phase
_MAX_CODE_DB, _MAX_PHASE_DB = 25.0, 20.0
_NO_PHASE_M2 = 1.0
_FADING_FLOOR_DB = 1.0  # many receivers round C/N0 to this
_DB_PER_NEPER = 8.686
_USUAL_CODE_SIGMA_M, _USUAL_PHASE_SIGMA_CYCLES = 0.5, 0.004  # as a u-blox gives for a clean signal
_PHASE_SIGMA_FACTOR = 2.0  # its estimate is of tracking noise, and a moving antenna's error is twice that
_SETTLING_CYCLES, _SETTLING_S = 0.05, 1.0
_MEMORY_S, _PRIOR_SAMPLES = 5.0, 2.0
_MAX_OWN_CODE_M2 = 100.0**2
_CLIP = 4.0  # one signal counts for at most this many times its share in a factor that all have
_INFLATED_CODE_SQUARE = 8.0  # what a pseudorange counts as, once its variance has been raised
_TIME, _SQUARES, _SHARES, _CODE_M2 = range(4)
_COMPONENTS = len(VarianceComponent)


class SignalVariances(NamedTuple):
    """The noise of one epoch's n signals."""

    white_m2: Floats  # 2n: of each pseudorange, and then of each phase
    common_m2: Floats  # 2n: the part of that which the factors of all signals scale
    reflected_m2: Floats  # n: the square of a pseudorange's own, lasting error
    # n, or empty where the step is too long for fast multipath.
    fast_m2: Floats
    fast_s: Floats
    common_fast_m2: Floats
    own_factor: Floats  # by which the signal's residuals have raised `fast_m2`


class _Signals(NamedTuple):
    places: Ints
    slant: Floats
    wavelength_m: Floats
    phase_m: Floats


class _Conditions(NamedTuple):
    now_s: float
    elapsed_s: float
    speed_m_s: float
    share: float  # the variance of the corrections' noise, over that of one receiver
    factors: Floats


class _Residuals(NamedTuple):
    """An epoch after screening."""

    rows: Ints
    weighted: Floats  # u = S⁻¹ v, for each of the rows
    weights: Floats  # the diagonal of S⁻¹
    added_m2: Floats  # 2n: what screening has added to each variance
    fresh: Bools  # n: the ambiguity has started in this epoch


class SignalNoise:
    """Gives each signal its variances, so that a few bad signals need not raise those of the good ones."""

    def __init__(self) -> None:
        self._own = KeyedTable(4)

    def predict(
        self, observations: CorrectedObservations, elapsed_s: float, speed_m_s: float, factors: Floats
    ) -> SignalVariances:
        """Return the variances of an epoch's signals, before it is screened."""
        now_s, share = observations.time.ns / SECOND_NS, float(observations.corrections.noise_share)
        places = self._own.places(observations.satellite_carrier)
        conditions = _Conditions(now_s, elapsed_s, speed_m_s, share, factors)
        signals = _Signals(
            places, observations.slant[observations.index], observations.wavelength_m, observations.phase_m
        )
        return _predict(self._own.values, signals, observations.quality, conditions)

    def learn(
        self, observations: CorrectedObservations, variances: SignalVariances, screened: Screened, elapsed_s: float
    ) -> Floats:
        """Note each signal's residuals. Returns the evidence (2 × components) for white noise and fast multipath."""
        found, places = screened.innovations, self._own.places(observations.satellite_carrier)
        residuals = _Residuals(screened.rows, found.weighted, found.weights, screened.added_m2, screened.fresh)
        return _learn(self._own.values, places, variances, residuals, elapsed_s)


@kernel
def _predict(own: Floats, signals: _Signals, quality: SignalQuality, now: _Conditions) -> SignalVariances:
    """With d the attenuation and F the fading, both in dB, a signal has beyond what all have:

        pseudorange: σ = 0.3 m · (10^(d/10) − 1)      phase: σ² = (0.1 rad · (10^(d/10) − 1))² + (F / 8.686)²

    A reflection of relative amplitude α changes C/N0 by 8.686 α cos θ dB and the phase by α sin θ: hence F's term.
    """
    (places, slants, wavelength_m, phase_m), n = signals, len(signals.places)
    white_m2, common_m2, fast = np.empty(2 * n), np.empty(2 * n), np.empty((4, n if now.elapsed_s < FAST_STEP_S else 0))
    reflected_m2 = np.empty(n)
    repeats = max(1.0, _REFLECTED_S / now.elapsed_s)  # an error that lasts, taken as white, must count only once
    for i, place in enumerate(places):
        fade = math.exp((own[place, _TIME] - now.now_s) / _MEMORY_S)
        for column in range(_SQUARES, _CODE_M2 + 1):
            own[place, column] = own[place, column] * fade if fade > 0 else 0.0
        own[place, _TIME], slant = now.now_s, slants[i]
        common_m2[i] = (1 + now.share) * (CODE_NOISE_M * slant) ** 2 * now.factors[VarianceComponent.CODE_NOISE.value]
        common_m2[n + i] = (1 + now.share) * (PHASE_NOISE_M * slant) ** 2
        common_m2[n + i] *= now.factors[VarianceComponent.PHASE_NOISE.value]

        code_m2 = (_REFLECTED_M * (10 ** (min(quality.attenuation_db[i], _MAX_CODE_DB) / 10) - 1)) ** 2
        code_m2 += max(quality.code_sigma_m[i] - _USUAL_CODE_SIGMA_M, 0.0) ** 2
        untracked = math.isnan(phase_m[i])
        reflected_m2[i] = code_m2 * (4 if untracked else 1) + own[place, _CODE_M2]
        white_m2[i] = common_m2[i] + repeats * reflected_m2[i] + _NO_PHASE_M2 * untracked

        phase_rad2 = (_REFLECTED_RAD * (10 ** (min(quality.attenuation_db[i], _MAX_PHASE_DB) / 10) - 1)) ** 2
        phase_rad2 += (max(quality.fading_db[i] - _FADING_FLOOR_DB, 0.0) / _DB_PER_NEPER) ** 2
        cycles2 = (_PHASE_SIGMA_FACTOR * max(quality.phase_sigma_cycles[i] - _USUAL_PHASE_SIGMA_CYCLES, 0.0)) ** 2
        if quality.lock_s[i] >= 0:
            cycles2 += _SETTLING_CYCLES**2 * math.exp(-2 * quality.lock_s[i] / _SETTLING_S)
        phase_m2 = wavelength_m[i] ** 2 * (phase_rad2 / math.tau**2 + cycles2)
        parked_m2, white_m2[n + i] = _FAST_M**2 * slant, common_m2[n + i]
        common = parked_m2 * now.factors[VarianceComponent.FAST_MULTIPATH.value]
        if not fast.shape[1]:  # a parked antenna's share is in the learned noise
            white_m2[n + i] += phase_m2 + max(common - parked_m2, 0.0)
        else:
            parked_s = _FAST_S * (1 + _SHADOW_TIMES * phase_m2 / (common + phase_m2))
            factor = max((_PRIOR_SAMPLES + own[place, _SQUARES]) / (_PRIOR_SAMPLES + own[place, _SHARES]), 1.0)
            fast[0, i], fast[1, i] = (common + phase_m2) * factor, 1 / (1 / parked_s + now.speed_m_s / _FAST_DISTANCE_M)
            fast[2, i], fast[3, i] = common, factor
    return SignalVariances(white_m2, common_m2, reflected_m2, fast[0], fast[1], fast[2], fast[3])


@kernel
def _learn(own: Floats, places: Ints, variances: SignalVariances, residuals: _Residuals, elapsed_s: float) -> Floats:
    """Noise of variance q that is new in an epoch has the estimate q u and the redundancy q W, with W = (S⁻¹)ᵢᵢ.

    The evidence is Σ (q u)² / q and Σ q W, with each signal weighted by the share of its variance that all have.
    """
    n, evidence = len(places), np.zeros((2, _COMPONENTS))
    for i, place in enumerate(places):
        own[place, _CODE_M2] = max(own[place, _CODE_M2], min(residuals.added_m2[i], _MAX_OWN_CODE_M2))
    for k, row in enumerate(residuals.rows):
        weighted, weight, added_m2 = residuals.weighted[k], residuals.weights[k], residuals.added_m2[row]
        component = VarianceComponent.CODE_NOISE.value if row < n else VarianceComponent.PHASE_NOISE.value
        share, white_m2 = variances.common_m2[row] / variances.white_m2[row], variances.white_m2[row]
        inflated = row < n and added_m2 > 0
        evidence[0, component] += share * (_INFLATED_CODE_SQUARE if inflated else white_m2 * weighted**2)
        evidence[1, component] += share * (1.0 if inflated else white_m2 * weight)
        i = row - n
        if i < 0 or not len(variances.fast_m2) or residuals.fresh[i]:
            continue
        new_m2 = variances.fast_m2[i] * (1 - math.exp(-2 * elapsed_s / variances.fast_s[i]))
        square = ((new_m2 + added_m2) * weighted) ** 2 / new_m2 * variances.own_factor[i]
        redundancy = (new_m2 + added_m2) * weight
        own[places[i], _SQUARES] += min(elapsed_s, 1.0) * square
        own[places[i], _SHARES] += min(elapsed_s, 1.0) * redundancy
        share = variances.common_fast_m2[i] * variances.own_factor[i] / variances.fast_m2[i]
        evidence[0, VarianceComponent.FAST_MULTIPATH.value] += share * min(square, _CLIP * redundancy)
        evidence[1, VarianceComponent.FAST_MULTIPATH.value] += share * redundancy
    return evidence
