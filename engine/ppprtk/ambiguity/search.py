"""Enumeration of the integers in an ellipsoid, nearest first (de Jonge and Tiberius 1996; Schnorr and Euchner 1994)."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.estimation.projection import project


class Objective(NamedTuple):
    """F(z) = |u|² + the distance of (terms − coupling u) from the box, with u = offset − whitener z.

    F is nowhere less than the ellipsoid's norm less `slack`. With no terms, F is that norm.
    """

    offset: Floats
    whitener: Floats
    terms: Floats
    coupling: Floats
    covariance: Floats
    lower: Floats
    upper: Floats
    slack: float


_VECTOR, _MATRIX = np.empty(0), np.empty((0, 0))
UNBOUNDED = Objective(_VECTOR, _MATRIX, _VECTOR, _MATRIX, _MATRIX, _VECTOR, _VECTOR, 0.0)


@kernel
def _bounded_cost(z: Floats, objective: Objective, limit: float) -> float:
    """F(z) (Brack and He 2025, eq. 6), or infinity as soon as it is known to reach `limit`."""
    cost, terms = 0.0, objective.terms.copy()
    for i in range(len(z)):
        u = objective.offset[i]
        for j in range(len(z)):
            u -= objective.whitener[i, j] * z[j]
        cost += u * u
        if cost >= limit:
            return math.inf
        for j in range(len(terms)):
            terms[j] -= objective.coupling[i, j] * u
    least = 0.0  # the box is at least as far as its furthest face
    for j in range(len(terms)):
        excess = max(objective.lower[j] - terms[j], terms[j] - objective.upper[j], 0.0)
        least = max(least, excess * excess / objective.covariance[j, j])
    if least == 0:
        return cost
    if cost + least >= limit:
        return math.inf
    return cost + project(terms, objective.covariance, objective.lower, objective.upper)[0]


@kernel
def two_best(
    centre: Floats, factor: Floats, variances: Floats, objective: Objective, budget: int
) -> tuple[Floats, Floats, int]:
    """The two integer vectors of least cost, their costs, and the nodes visited: more than `budget` if cut short."""
    n = len(centre)
    found, costs = np.zeros((2, n)), np.full(2, math.inf)
    z, step, mean, residual, above = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.zeros(n)
    level, nodes, entering = 0, 0, True
    while level >= 0:
        if entering:
            total = centre[level]
            for j in range(level):
                total -= factor[level, j] * residual[j]
            mean[level], z[level] = total, np.rint(total)
            step[level] = 1.0 if total >= z[level] else -1.0
        else:  # the next integer, on alternate sides of the mean
            z[level] += step[level]
            step[level] = -step[level] - math.copysign(1.0, step[level])
        nodes += 1
        if nodes > max(budget, n + 1):  # n + 1 nodes find two candidates
            break
        residual[level] = mean[level] - z[level]
        norm = above[level] + residual[level] ** 2 / variances[level]
        entering = False
        if not norm < costs[1] + objective.slack:
            level -= 1
        elif level < n - 1:
            level, entering = level + 1, True
            above[level] = norm
        else:
            cost = _bounded_cost(z, objective, costs[1]) if len(objective.terms) else norm
            if cost < costs[1]:
                rank = 0 if cost < costs[0] else 1
                costs[1], costs[rank] = costs[0], cost
                for j in range(n):
                    found[1, j], found[rank, j] = found[0, j], z[j]
    return found, costs, nodes
