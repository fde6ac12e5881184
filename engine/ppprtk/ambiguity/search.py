"""Enumeration of the integers in an ellipsoid, nearest first (de Jonge and Tiberius 1996; Schnorr and Euchner 1994)."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import add_scaled, dot
from ppprtk.estimation.projection import project

MAX_CANDIDATES = 600
_WORK_A_NODE = 20  # a projection with k bounds passed takes about k³ steps, of which the budget allows this many


class Objective(NamedTuple):
    """The cost of k integers z, with m bounded real terms (Brack and He 2025, eq. 6).

        F(z) = |u|² + min over t in the box of |terms − u coupling − t|²,   root u = estimate − z

    The second norm is in the metric of `covariance`.
    """

    estimate: Floats  # k
    root: Floats  # k × k: the Cholesky factor of the estimate's covariance, in the lower triangle
    terms: Floats  # m
    coupling: Floats  # k × m
    covariance: Floats  # m × m: of the terms, given z
    lower: Floats
    upper: Floats


@kernel
def _cost(z: Floats, objective: Objective, limit: float) -> tuple[float, int]:
    """F(z) (see `Objective`), or infinity as soon as it is known to reach `limit`. And the work of its projection."""
    cost, terms, u = 0.0, objective.terms.copy(), np.empty(len(z))
    for i in range(len(z)):
        u[i] = (objective.estimate[i] - z[i] - dot(u[:i], objective.root[i])) / objective.root[i, i]
        cost += u[i] * u[i]
        add_scaled(terms, -u[i], objective.coupling[i])
    least, passed = 0.0, 0  # the box is at least as far as its furthest face
    for j in range(len(terms)):
        excess = max(objective.lower[j] - terms[j], terms[j] - objective.upper[j])
        if excess > 0:
            least, passed = max(least, excess * excess / objective.covariance[j, j]), passed + 1
    if cost + least >= limit or not passed:
        return cost if cost + least < limit else math.inf, 0
    return cost + project(terms, objective.covariance, objective.lower, objective.upper)[0], passed * passed * passed


@kernel
def _insert(found: Floats, order: Ints, costs: Floats, count: int, z: Floats, cost: float, margin: float) -> int:
    """Add a candidate to the list, drop those after the second with F ≥ F_best + `margin`, and return the new count.

    `found` is capacity × k. `costs` stays sorted, and `order` says in which row of `found` each candidate is.
    """
    if math.isinf(cost):
        return count
    slot, place = order[count], count
    while place > 0 and costs[place - 1] > cost:
        costs[place], order[place] = costs[place - 1], order[place - 1]
        place -= 1
    costs[place], order[place] = cost, slot
    for j in range(len(z)):
        found[slot, j] = z[j]
    while count >= 2 and costs[count] >= costs[0] + margin:
        count -= 1
    return count + 1


@kernel
def enumerate_integers(
    centre: Floats, factor: Floats, variances: Floats, slack: float, objective: Objective, margin: float, budget: int
) -> tuple[Floats, Floats, int]:
    """Find the two integer vectors of least F, and all others within `margin` of the least.

    It walks the ellipsoid depth first. `centre` has k entries, and L (`factor`) and d (`variances`) at least k rows:

        m_i = centre_i − Σ_{j < i} L_ij (m_j − z_j),   Σ_i (m_i − z_i)² / d_i < limit + slack

    That sum, less `slack`, must nowhere exceed F. It returns the candidates in order (count × k), their costs, and the
    number of nodes visited. That is over `budget` if the budget, the candidates or the projections cut it short.
    """
    n, capacity = len(centre), MAX_CANDIDATES if margin > 0 else 3
    found, costs, order = np.empty((capacity, n)), np.full(capacity, math.inf), np.arange(capacity)
    z, step, mean, residual, above = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.zeros(n)
    level, nodes, count, limit, entering = 0, 0, len(costs[:0]), math.inf, True  # a literal count would compile twice
    work = 0
    while level >= 0:
        if entering:
            total = centre[level] - dot(residual[:level], factor[level])
            mean[level], z[level] = total, np.rint(total)
            step[level] = 1.0 if total >= z[level] else -1.0
        else:  # the next integer, on alternate sides of the mean
            z[level] += step[level]
            step[level] = -step[level] - math.copysign(1.0, step[level])
        nodes = (
            nodes + 1 if count < capacity and (count < 2 or work <= _WORK_A_NODE * budget) else max(budget, n + 1) + 1
        )
        if nodes > max(budget, n + 1):  # n + 1 nodes find two candidates
            break
        residual[level] = mean[level] - z[level]
        norm = above[level] + residual[level] ** 2 / variances[level]
        entering = False
        if not norm < limit + slack:
            level -= 1
        elif level < n - 1:
            level, entering = level + 1, True
            above[level] = norm
        else:
            cost, steps = _cost(z, objective, limit)
            count, work = _insert(found, order, costs, count, z, cost, margin), work + steps
            limit = max(costs[1], costs[0] + margin)
    ranked = np.empty((count, n))
    for k in range(count):
        for j in range(n):
            ranked[k, j] = found[order[k], j]
    return ranked, costs[:count], nodes
