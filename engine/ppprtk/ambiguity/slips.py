"""What a fault in one satellite's phases can be, given its size on each band and the weight matrix of those sizes."""

import numpy as np

from ppprtk.ambiguity.bounded import ils
from ppprtk.arrays import Floats

PER_DEGREE = 3.0  # what a test must gain for each further degree of freedom
RIVAL = 6.0  # an explanation that fits within this of the best may be the true one
MAX_MULTIPATH_CYCLES = 0.3
_SLIP_FITS = 20.0


def may_be_slip(size_m: Floats, weight: Floats, wavelength_m: Floats) -> bool:
    """Whether whole cycles, not all zero, would explain it."""
    covariance = np.asarray(np.linalg.inv(weight * np.outer(wavelength_m, wavelength_m)), np.float64)
    nearest = ils(size_m / wavelength_m, covariance)
    return nearest.costs[0 if nearest.best.any() else 1] < _SLIP_FITS


def multiple_m(pattern: Floats, size_m: Floats, weight: Floats) -> float:
    """How much of a pattern over the bands it is; infinity if that does not explain it."""
    fitted_m = float(pattern @ weight @ size_m / (pattern @ weight @ pattern))
    left_m = size_m - fitted_m * pattern
    return fitted_m if left_m @ weight @ left_m < RIVAL + len(size_m) else np.inf
