"""Variance factors, learned as the filter runs."""

import math

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.positioning.tune import T


class Scales:
    """Each factor is the mean square of what was estimated over the share that the data determined.

    That is the fixed point of the marginal likelihood (MacKay 1992, Neural Comput. 4, 415). Evidence fades with time,
    and with none the factor is 1.
    """

    def __init__(self, count: int) -> None:
        self.evidence: Floats = np.zeros((2, count))  # the two sums
        self.factors: Floats = np.ones(count)

    def learn(self, elapsed_s: float, evidence: Floats, weight: Floats, least: Floats) -> None:
        self.evidence *= math.exp(-elapsed_s / T.memory)
        self.evidence += evidence * weight
        self.factors = np.minimum(np.maximum((T.nu + self.evidence[0]) / (T.nu + self.evidence[1]), least), 400.0)


@kernel
def state_evidence(
    mean: Floats, covariance: Floats, start: int, stop: int, variance: Floats, factor: float
) -> tuple[float, float]:
    """From zero-mean states whose prior variance is `variance`, with the factor in it."""
    squares = determined = 0.0
    for i in range(start, stop):
        squares += factor * mean[i] ** 2 / variance[i]
        determined += max(1 - covariance[i, i] / variance[i], 0.0)
    return squares, determined
