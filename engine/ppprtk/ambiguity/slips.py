"""What a fault in one satellite's phases can be, given its size on each band and the weight matrix of those sizes."""

import numpy as np

from ppprtk.ambiguity.bounded import ils
from ppprtk.arrays import Floats
from ppprtk.estimation.linear import inverse

PER_DEGREE = 3.0  # what a test must gain for each further degree of freedom
RIVAL = 6.0  # an explanation that fits within this of the best may be the true one
MAX_MULTIPATH_CYCLES = 0.3
SLIP_FITS = 20.0


def slip_cost(size_m: Floats, weight: Floats, wavelength_m: Floats) -> float:
    """Return the χ² that is left by the cycle slip that explains it best: whole cycles, not all zero."""
    covariance = inverse(weight * wavelength_m * wavelength_m[:, None])
    nearest = ils(size_m / wavelength_m, covariance)
    return nearest.costs[0 if any(nearest.best.tolist()) else 1]


def may_be_slip(size_m: Floats, weight: Floats, wavelength_m: Floats) -> bool:
    """Tell whether a cycle slip would explain it."""
    return slip_cost(size_m, weight, wavelength_m) < SLIP_FITS


def fit_pattern(pattern: Floats, size_m: Floats, weight: Floats) -> tuple[float, float, float]:
    """Return how much of a pattern over the bands it is, the χ² that this leaves, and the χ² that it explains."""
    weighted = pattern.dot(weight)
    pull, norm = float(weighted.dot(size_m)), float(weighted.dot(pattern))
    return pull / norm, float(size_m.dot(weight).dot(size_m)) - pull**2 / norm, pull**2 / norm


def multiple_m(pattern: Floats, size_m: Floats, weight: Floats) -> float:
    """Return how much of a pattern over the bands it is, or infinity if that does not explain it."""
    fitted_m, left, _ = fit_pattern(pattern, size_m, weight)
    return fitted_m if left < RIVAL + len(size_m) else np.inf
