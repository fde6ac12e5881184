"""Which integers to believe: the tests, and the search for a subset that passes them."""

from dataclasses import dataclass

import numpy as np

from ppprtk.ambiguity.bounded import IntegerFix, bounded_ils, ils
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.projection import project
from ppprtk.positioning.solution import Reason
from ppprtk.settings import AmbiguitySettings


@dataclass(frozen=True, slots=True)
class Problem:
    """A joint estimate: ambiguities in cycles, then real terms. Only differences within a group are whole."""

    mean: Floats
    covariance: Floats
    group: Ints  # one for each ambiguity
    owner: Ints  # its satellite
    elevation_rad: Floats
    lower: Floats  # one for each real term; infinite for most
    upper: Floats


@dataclass(frozen=True, slots=True)
class Estimate:
    """The real terms, given the integers if there are any, and moved into their bounds."""

    mean: Floats
    covariance: Floats  # before that move
    active: Bools  # which terms lie on a bound


@dataclass(frozen=True, slots=True)
class Attempt:
    members: Ints  # the ambiguities that were differenced
    pivots: Ints  # and from which
    fix: IntegerFix
    estimate: Estimate
    failure: Reason | None


def within_bounds(mean: Floats, covariance: Floats, lower: Floats, upper: Floats) -> Estimate:
    """Brack and He (2025), eq. 7: project the bounded terms, and condition the others on the result."""
    active = (mean < lower) | (mean > upper)
    if active.any():
        bounded = (np.isfinite(lower) | np.isfinite(upper)).nonzero()[0]
        cross = covariance[bounded]
        _, point, pull = project(mean[bounded], cross.take(bounded, axis=1), lower[bounded], upper[bounded])
        mean = mean - pull @ cross
        mean[bounded], active[bounded] = point, pull != 0
    return Estimate(mean, covariance, active)


@kernel
def differences(group: Ints, elevation_rad: Floats, chosen: Bools) -> tuple[Ints, Ints]:
    """Each chosen member but the highest of its group, and that pivot."""
    members, pivots, count = np.empty(len(group), np.int64), np.empty(len(group), np.int64), 0
    for i in range(len(group)):
        pivot = -1
        for j in range(len(group) if chosen[i] else 0):
            if chosen[j] and group[j] == group[i] and (pivot < 0 or elevation_rad[j] > elevation_rad[pivot]):
                pivot = j
        if pivot >= 0 and pivot != i:
            members[count], pivots[count] = i, pivot
            count += 1
    return members[:count], pivots[:count]


@kernel
def _difference(
    mean: Floats, covariance: Floats, members: Ints, pivots: Ints, first_term: int
) -> tuple[Floats, Floats]:
    """The joint estimate of the differences and all real terms."""
    n = len(members)
    size = n + len(mean) - first_term
    new_mean, half, new_covariance = np.empty(size), np.empty(len(mean)), np.empty((size, size))
    for i in range(size):
        row = members[i] if i < n else first_term + i - n
        new_mean[i] = mean[row] - mean[pivots[i]] if i < n else mean[row]
        for j in range(len(mean)):
            half[j] = covariance[row, j] - covariance[pivots[i], j] if i < n else covariance[row, j]
        for j in range(i + 1):
            value = half[members[j]] - half[pivots[j]] if j < n else half[first_term + j - n]
            new_covariance[i, j] = new_covariance[j, i] = value
    return new_mean, new_covariance


def attempt(problem: Problem, members: Ints, pivots: Ints, settings: AmbiguitySettings) -> Attempt:
    n = len(members)
    mean, covariance = _difference(problem.mean, problem.covariance, members, pivots, len(problem.group))
    solved = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
    conditional = covariance[n:, n:] - covariance[n:, :n] @ solved

    def given(integers: Ints) -> Estimate:
        return within_bounds(mean[n:] - (mean[:n] - integers) @ solved, conditional, problem.lower, problem.upper)

    fix = ils(mean[:n], covariance[:n, :n], node_budget=settings.node_budget)
    estimate, failure = given(fix.best), _judge(fix, settings)
    # Bounds only add to costs, so they can change the verdict only by moving the best or a rival that is too close.
    if estimate.active.any() or (failure is not None and given(fix.second).active.any()):
        bounded = (np.isfinite(problem.lower) | np.isfinite(problem.upper)).nonzero()[0]
        kept = np.concatenate((np.arange(n), n + bounded))
        fix = bounded_ils(
            mean[kept],
            covariance[kept][:, kept],
            problem.lower[bounded],
            problem.upper[bounded],
            node_budget=settings.node_budget,
        )
        estimate, failure = given(fix.best), _judge(fix, settings)
    return Attempt(members, pivots, fix, estimate, failure)


def _judge(fix: IntegerFix, settings: AmbiguitySettings) -> Reason | None:
    best, second = fix.costs
    if not fix.exact:
        return Reason.SEARCH_BUDGET
    if second - best < settings.difference or fix.success_rate < settings.success_rate:
        return Reason.AMBIGUOUS
    if second < settings.ratio * best or best > 3 * len(fix.best) + 15:
        return Reason.POOR_FIT
    return None
