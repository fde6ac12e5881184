"""From the float solution to the one that is published: bounds, integers, and what to call the result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.acceptance import Attempt, Estimate, Problem, differences, resolve, within_bounds
from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.estimation.state import Kind
from ppprtk.gnss.satellites import systems_of
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.ionosphere import ionosphere_bounds_m
from ppprtk.positioning.solution import Reason
from ppprtk.positioning.tune import T
from ppprtk.settings import Settings

POSITION, ZWD, GRADIENTS, IONOSPHERE = slice(0, 3), 3, slice(4, 6), slice(6, None)
WIDENING = 1.3  # Mi et al. (2026)


class Outcome(NamedTuple):
    estimate: Estimate
    reason: Reason | None
    accepted: Attempt | None
    whole: Attempt | None
    candidates: Ints  # the signals whose ambiguities could be fixed
    delayed: Ints  # the satellites that have an ionosphere term
    problem: Problem
    widened: Bools
    dropped: bool


def conclude(floating: FloatSolution, settings: Settings) -> Outcome:
    signals = floating.signals
    candidates = signals.integer.nonzero()[0]
    delayed, pivots = differences(
        systems_of(signals.satellite), signals.elevation_rad, np.ones(len(signals.satellite), np.bool_)
    )
    problem = _pose(floating, candidates, delayed, pivots, settings)
    widened, dropped = np.zeros(len(delayed), np.bool_), False
    for last_chance in (False, True, None):
        estimate, reason, accepted, whole = _solve(problem, floating, settings)
        half_width_m = problem.upper[IONOSPHERE]
        # A young float estimate always lies on its bounds. Only a precise one that does is an anomaly.
        binding = estimate.active[IONOSPHERE] & (estimate.covariance.diagonal()[IONOSPHERE] < (half_width_m / 2) ** 2)
        if last_chance is None or not binding.any():
            break
        lower, upper = problem.lower.copy(), problem.upper.copy()
        if last_chance:
            upper[IONOSPHERE], dropped = np.inf, True
        else:
            upper[IONOSPHERE][binding] *= WIDENING
            widened = binding
        lower[IONOSPHERE] = -upper[IONOSPHERE]
        problem = replace(problem, lower=lower, upper=upper)
    return Outcome(estimate, reason, accepted, whole, candidates, delayed, problem, widened, dropped)


def _pose(floating: FloatSolution, candidates: Ints, delayed: Ints, pivots: Ints, settings: Settings) -> Problem:
    state, model, signals, n = floating.state, floating.model, floating.signals, len(candidates)
    width, columns = model.design.shape[1], model.columns
    pick = np.zeros((n + IONOSPHERE.start + len(delayed), width))
    pick[np.arange(n), columns[Kind.AMBIGUITY].start + candidates] = 1.0
    terms = pick[n:]
    terms[POSITION, columns[Kind.POSITION]] = _EYE
    terms[ZWD, columns[Kind.ZWD]] = 1.0
    terms[IONOSPHERE] = model.ionosphere[delayed] - model.ionosphere[pivots]
    upper = np.full(len(terms), np.inf)
    if Kind.GRADIENT in columns:
        terms[GRADIENTS, columns[Kind.GRADIENT]] = _EYE[:2, :2]
        upper[GRADIENTS] = settings.troposphere.gradient_bound_m or np.inf
    upper[IONOSPHERE] = ionosphere_bounds_m(settings.ionosphere, signals, floating.activity_mm_per_km)[delayed]
    lower = -upper
    lower[ZWD], upper[ZWD] = floating.troposphere.zwd_bounds_m
    mean = pick @ state.mean[:width]
    mean[n + ZWD] += floating.troposphere.zwd_offset_m
    owner = signals.index[candidates]
    covariance = pick @ state.covariance[:width, :width] @ pick.T
    return Problem(
        mean, covariance, signals.corrections.group[candidates], owner, signals.elevation_rad[owner], lower, upper
    )


_EYE = np.eye(3)


def _solve(
    problem: Problem, floating: FloatSolution, settings: Settings
) -> tuple[Estimate, Reason | None, Attempt | None, Attempt | None]:
    n, whole = len(problem.group), None
    if not settings.ambiguity.fix:
        reason = Reason.FIXING_OFF
    elif not floating.signals.corrections.integer.any() and floating.signals.corrections.reference is None:
        reason = Reason.NO_PHASE_BIASES
    elif (attempts := resolve(problem, settings.ambiguity)) is None:
        reason = Reason.TOO_FEW_AMBIGUITIES
    else:
        whole, last = attempts
        if last.failure is None:
            return last.estimate, None if _is_tight(last.estimate, floating) else Reason.WEAK_GEOMETRY, last, whole
        reason = whole.failure
    return (
        within_bounds(problem.mean[n:], problem.covariance[n:, n:], problem.lower, problem.upper),
        reason,
        None,
        whole,
    )


def _is_tight(estimate: Estimate, floating: FloatSolution) -> bool:
    up, covariance_m2 = floating.signals.site.axes[2], estimate.covariance[POSITION, POSITION]
    vertical_m2 = up @ covariance_m2 @ up
    return bool(vertical_m2 <= T.sv**2 and covariance_m2.trace() - vertical_m2 <= T.sh**2)
