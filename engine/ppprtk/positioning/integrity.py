"""How wrong a position can be: whether it may be called fixed, and its protection levels at a stated risk."""

import math
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.correct_fix import FIXED_HORIZONTAL_M, FIXED_VERTICAL_M
from ppprtk.gnss.frames import in_axes
from ppprtk.observations.phase_changes import PhaseStep
from ppprtk.settings import IntegritySettings

_TIGHT = 0.4  # the greatest σ of a fix, as a share of what it promises
DIRECTIONS = 8
FAULTS = 2 * DIRECTIONS  # for each direction an unmodelled delay, and then for each a reflection
INTEGER_SHARE = (
    0.8  # of the risk goes to wrong integers, which cost a level most, and the rest to the two levels' noise
)
_REFLECTION_S, _MAX_REFLECTION_M, _REFLECTION_SHARE = 10.0, 100.0, 0.5


class Mixture(NamedTuple):
    """The estimate given each of k integer candidates, likeliest first. Each vector begins with a position."""

    means: Floats  # k × p, with no bound applied
    weights: Floats  # k: their shares of the likelihood
    covariance: Floats  # p × p, given any one of them


class ReflectionLevel:
    """How late the pseudoranges that passed the tests may be, judged by those that did not.

    Where some signals are reflected, others are too, by less or in ways that the geometry hides.
    """

    def __init__(self) -> None:
        self._level_m = 0.0

    def update(self, faults_m2: Floats, elapsed_s: float) -> float:
        """Return the level in metres. `faults_m2` has the square of each pseudorange's fault, found or expected."""
        self._level_m = max(self._level_m * math.exp(-elapsed_s / _REFLECTION_S), _reflection_m(faults_m2))
        return self._level_m


@kernel
def _reflection_m(faults_m2: Floats) -> float:
    """A share of the mean fault, but for the greatest: one alone is no sign of reflections all round."""
    total_m = greatest_m = 0.0
    for fault_m2 in faults_m2:
        fault_m = min(math.sqrt(fault_m2), _MAX_REFLECTION_M)
        total_m, greatest_m = total_m + fault_m, max(greatest_m, fault_m)
    return _REFLECTION_SHARE * (total_m - greatest_m) / len(faults_m2)


@kernel
def fault_patterns_m(index: Ints, azimuth_rad: Floats, slant: Floats, rows: Ints, reflection_m: float) -> Floats:
    """Return what each fault adds to these rows of the model (rows × `FAULTS`). `index` is of each signal's satellite.

    A metre of unmodelled zenith delay adds 1 / sin(elevation) to pseudorange and phase. A reflection adds
    `reflection_m` to the pseudorange alone. Both are linear in azimuth between their directions.
    """
    patterns_m, count = np.zeros((len(rows), FAULTS)), len(index)
    for k, row in enumerate(rows):
        satellite = index[row % count]
        place = azimuth_rad[satellite] / (2 * math.pi) * DIRECTIONS
        for direction, share in (int(place), int(place) + 1 - place), (int(place) + 1, place - int(place)):
            patterns_m[k, direction % DIRECTIONS] = share * slant[satellite]
            patterns_m[k, DIRECTIONS + direction % DIRECTIONS] = share * reflection_m * (row < count)
    return patterns_m


@kernel
def validate_fix(
    published: Floats, spread: Floats, mixture: Mixture, costs: Floats, axes: Floats, chance: float, ratio: float
) -> bool:
    """Tell whether a position may be called fixed.

    Its `spread` over all candidates must be tight: an unlikely one that lies far off shows there. It must be wrong
    with at most this `chance`. A candidate that would make it wrong must cost `ratio` times the least.
    """
    major_m, minor_m, vertical_m = _sigmas_m(spread, axes)
    if not (math.hypot(major_m, minor_m) < _TIGHT * FIXED_HORIZONTAL_M and vertical_m < _TIGHT * FIXED_VERTICAL_M):
        return False
    total = 0.0
    for k, wrong in enumerate(wrong_fix_chances(published, mixture, axes)):
        if wrong > 0.5 and costs[k] < ratio * costs[0]:
            return False
        total += mixture.weights[k] * wrong
    return total <= chance


@kernel
def wrong_fix_chances(published: Floats, mixture: Mixture, axes: Floats) -> Floats:
    """Return P(|horizontal error| > 10 cm) + P(|vertical error| > 20 cm), at most 1, were each candidate true."""
    (major_m, _, vertical_m), chances = _sigmas_m(mixture.covariance, axes), np.empty(len(mixture.weights))
    for k, mean in enumerate(mixture.means):
        level_m, up_m = _local(axes, mean[0] - published[0], mean[1] - published[1], mean[2] - published[2])
        chances[k] = min(_beyond(FIXED_HORIZONTAL_M, level_m, major_m) + _beyond(FIXED_VERTICAL_M, up_m, vertical_m), 1)
    return chances


@kernel
def _beyond(limit: float, mean: float, sigma: float) -> float:
    return (math.erfc((limit - mean) / (math.sqrt(2) * sigma)) + math.erfc((limit + mean) / (math.sqrt(2) * sigma))) / 2


@kernel
def _sigmas_m(covariance: Floats, axes: Floats) -> tuple[float, float, float]:
    """Along the long and short axes of the error ellipse, and vertically."""
    local_m2 = in_axes(covariance, axes)
    middle_m2 = (local_m2[0, 0] + local_m2[1, 1]) / 2
    apart_m2 = math.hypot(local_m2[0, 0] - middle_m2, local_m2[0, 1])
    return math.sqrt(abs(middle_m2 + apart_m2)), math.sqrt(abs(middle_m2 - apart_m2)), math.sqrt(abs(local_m2[2, 2]))


def protection_levels_m(
    settings: IntegritySettings,
    published: Floats,
    means: Floats,
    weights: Floats,
    covariance: Floats,
    bias: Floats,
    axes: Floats,
) -> tuple[float, float]:
    """Return the horizontal and vertical protection levels (HPL, VPL) of a position, given a `Mixture`'s fields.

    They reach from the published position to the furthest candidate that is not negligible at this risk. They go on
    past it by its noise, and by the `bias` (3 × faults) that each unmodelled delay and reflection causes.
    """
    limits = _Limits(settings.risk * INTEGER_SHARE, settings.unmodelled_delay_m, *_multiples(settings.risk))
    return _levels_m(published, Mixture(means, weights, covariance), bias, axes, limits)


def step_levels_m(settings: IntegritySettings, step: PhaseStep, axes: Floats) -> tuple[float, float]:
    """Return what a step from the phases' changes adds to the HPL and the VPL: its noise, and one unseen fault."""
    (major_m, _, up_m), (horizontal, vertical) = _sigmas_m(step.covariance_m2, axes), _multiples(settings.risk)
    return step.unseen_m + horizontal * major_m, step.unseen_m + vertical * up_m


class _Limits(NamedTuple):
    integer_risk: float
    delay_m: float
    horizontal_sigmas: float
    vertical_sigmas: float


@cache
def _multiples(risk: float) -> tuple[float, float]:
    share = risk * (1 - INTEGER_SHARE) / 2
    return math.sqrt(-2 * math.log(share)), -NormalDist().inv_cdf(share / 2)


@kernel
def _local(axes: Floats, x: float, y: float, z: float) -> tuple[float, float]:
    """The horizontal and vertical length of a vector."""
    up = abs(axes[2, 0] * x + axes[2, 1] * y + axes[2, 2] * z)
    return math.sqrt(max(x * x + y * y + z * z - up * up, 0.0)), up


@kernel
def _levels_m(published: Floats, mixture: Mixture, bias: Floats, axes: Floats, limits: _Limits) -> tuple[float, float]:
    """level = max over the likely k of |x(z_k) − published| + K σ + Σ over the faults of |b|."""
    means, weights, horizontal_m, vertical_m, tail = mixture.means, mixture.weights, 0.0, 0.0, 0.0
    for k in range(len(weights) - 1, -1, -1):
        tail += weights[k]
        if tail > limits.integer_risk:
            mean = means[k]
            level_m, up_m = _local(axes, mean[0] - published[0], mean[1] - published[1], mean[2] - published[2])
            horizontal_m, vertical_m = max(horizontal_m, level_m), max(vertical_m, up_m)
    major_m, _, up_m = _sigmas_m(mixture.covariance, axes)
    horizontal_m += limits.horizontal_sigmas * major_m
    vertical_m += limits.vertical_sigmas * up_m
    for k in range(bias.shape[1]):  # each fault takes the sign that harms most
        (level, up), size = _local(axes, bias[0, k], bias[1, k], bias[2, k]), limits.delay_m if k < DIRECTIONS else 1.0
        horizontal_m, vertical_m = horizontal_m + size * level, vertical_m + size * up
    return horizontal_m, vertical_m
