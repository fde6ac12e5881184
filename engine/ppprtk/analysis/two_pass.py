"""Solves a recording again from its end, and combines the two directions.

The backward pass replays what the forward filter was given. Orbits, corrections and models are so those of the true
time, and every source of corrections is served alike.
"""

import math
from dataclasses import replace

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.gnss.correct_fix import is_correct_fix
from ppprtk.gnss.frames import place_of
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.positioning.filter.float_filter import FilterInput
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.rover import Rover
from ppprtk.settings import Settings
from ppprtk.solution import Reason, Solution, Status

_SURE_HPL_M, _SURE_VPL_M = 0.3, 0.5  # wider levels mean that rival integers are still alive
_STEERED_M = 0.15  # nearly a wavelength, so that the integers are still the backward filter's own finding


class BackwardRover:
    """A cold filter that takes a forward rover's `filter_input`s, last first. Its time runs on from the turn."""

    def __init__(self, settings: Settings) -> None:
        self._rover = Rover(settings, Ephemerides(), AntennaCatalog())
        self.events = self._rover.events
        self._turn: GpsTime | None = None
        self._fixed_at: CorrectedObservations | None = None  # its last epoch, if that is fixed
        # By phase, from the later epoch that last had it: that time, its lock time, since when the phase and its
        # correction had been unbroken, and since when it has been so in reversed time.
        self._later: dict[int, tuple[float, float, float, float, float]] = {}

    def step(self, given: FilterInput) -> Solution | None:
        """Solve one epoch, or return None if the filter cannot. The solution's time and mode mean nothing."""
        self._turn = self._turn or given.observations.time
        time, velocity = GpsTime(2 * self._turn.ns - given.observations.time.ns), given.priors.velocity
        priors = given.priors._replace(velocity=velocity and velocity._replace(ecef_m_s=-velocity.ecef_m_s))
        observations = self._reversed(given.observations, time)
        solution = self._estimate(given._replace(observations=observations, priors=priors))
        self._fixed_at = given.observations if solution is not None and solution.status is Status.FIXED else None
        if solution is not None and solution.velocity_enu_m_s is not None:
            solution.velocity_enu_m_s = -solution.velocity_enu_m_s
        return solution

    def steer(self, given: FilterInput, fix: Solution) -> None:
        """Give a pass that has lost its fix among obstacles the rough position of the forward one, after an epoch.

        In a street, reflections draw a float solution metres away, and it then fixes there.
        """
        offset_m = given.epoch.station.antenna_offset_enu_m @ given.observations.site.axes
        self._rover.steer(_estimate(fix)[0] + offset_m, _STEERED_M)

    def carry(self, given: FilterInput) -> Solution | None:
        """Carry the fix with which the pass has ended forward again by one epoch. None where it is lost or in doubt.

        Two passes that are both slow leave a gap in the middle, though the phases, and so the integers, go on through
        it. The filter now sees its data a second time and is too sure of itself, so it may keep a fix but not find one.
        """
        first, observations, corrections = self._fixed_at, given.observations, given.observations.corrections
        if first is None or self._turn is None or observations.time <= first.time:
            return None
        later_ns = 2 * (self._turn.ns - first.time.ns)

        def moved_s(since_s: Floats, until: GpsTime) -> Floats:
            return np.where(since_s > until.ns / SECOND_NS, since_s + later_ns / SECOND_NS, -math.inf)

        corrections = replace(
            corrections,
            time=GpsTime(corrections.time.ns + later_ns),
            unbroken_since_s=moved_s(corrections.unbroken_since_s, first.corrections.time),
        )
        time, since_s = GpsTime(observations.time.ns + later_ns), moved_s(observations.unbroken_since_s, first.time)
        observations = replace(observations, time=time, corrections=corrections, unbroken_since_s=since_s)
        solution = self._estimate(given._replace(observations=observations))
        if solution is None or solution.status is not Status.FIXED:
            self._fixed_at = None
            return None
        return solution if (solution.hpl_m or 0.0) < _SURE_HPL_M and (solution.vpl_m or 0.0) < _SURE_VPL_M else None

    def _estimate(self, given: FilterInput) -> Solution | None:
        solution = self._rover.estimate(given._replace(epoch=replace(given.epoch, time=given.observations.time)))
        self.events.take_alerts()  # the forward pass has raised them
        return None if isinstance(solution, Reason) else solution

    def _reversed(self, observations: CorrectedObservations, time: GpsTime) -> CorrectedObservations:
        """A break in a phase is known at the epoch after it, and must now be told at the one before."""
        corrections, reversed_s = observations.corrections, time.ns / SECOND_NS
        now_s, source_s = observations.time.ns / SECOND_NS, corrections.time.ns / SECOND_NS
        since_s, lock_s = np.full(len(observations.index), reversed_s), observations.quality.lock_s.copy()
        forward = np.column_stack((lock_s, observations.unbroken_since_s, corrections.unbroken_since_s)).tolist()
        for row in np.isfinite(observations.phase_m).nonzero()[0].tolist():
            key, own_lock_s = observations.satellite_carrier.item(row), forward[row][0]
            if key in self._later:
                later_s, later_lock_s, rover_since_s, source_since_s, reversed_since_s = self._later[key]
                if rover_since_s <= now_s and source_since_s <= source_s:
                    since_s[row] = reversed_since_s
                if not later_lock_s >= later_s - now_s:  # only the later lock time can vouch for a gap
                    lock_s[row] = min(own_lock_s, 0.99 * (later_s - now_s))
            self._later[key] = (now_s, own_lock_s, forward[row][1], forward[row][2], since_s.item(row))
        return replace(
            observations,
            time=time,
            corrections=replace(corrections, time=time, unbroken_since_s=np.full(len(since_s), -math.inf)),
            quality=observations.quality._replace(lock_s=lock_s),
            unbroken_since_s=since_s,
        )


def combine(forward: Solution, backward: Solution | None) -> Solution:
    """Return one solution of an epoch from those of the two passes. It is not fixed if they contradict each other."""
    if backward is None:
        return forward
    backward = replace(backward, time=forward.time, mode=forward.mode, alerts=forward.alerts, signals=forward.signals)
    if forward.status not in (Status.FLOAT, Status.FIXED):
        return backward
    best, other = sorted((forward, backward), key=_rank)
    (best_m, best_m2), (other_m, other_m2) = _estimate(best), _estimate(other)
    axes = place_of(best_m)[3]
    apart_m = axes @ (other_m - best_m)
    gaps_m, levels_m = _sizes(apart_m), np.array([(each.hpl_m, each.vpl_m) for each in (best, other)])
    disagree = (gaps_m > levels_m.sum(axis=0)).any() or (other.status is Status.FIXED and not is_correct_fix(apart_m))
    if best.status is not other.status and not disagree:
        return best

    # The two share this epoch's errors, so their mean is not taken to be more precise than they are.
    shares = _variances(best_m2) / _variances(best_m2 + other_m2)  # of the other: horizontally and vertically
    weights = shares[[0, 0, 1]]
    covariance_m2 = (
        np.sqrt(np.outer(1 - weights, 1 - weights)) * best_m2 + np.sqrt(np.outer(weights, weights)) * other_m2
    )
    reaches_m = levels_m + np.array([shares, 1 - shares]) * gaps_m  # from the mean, if that pass is right
    if disagree:
        hpl_m, vpl_m = reaches_m.max(axis=0).tolist()
        covariance_m2 = covariance_m2 + np.diag(apart_m**2 / 4)
        best = replace(best, status=Status.FLOAT, reason=Reason.PASSES_DISAGREE)
    else:
        hpl_m, vpl_m = np.minimum(reaches_m.min(axis=0), (1 - shares) * levels_m[0] + shares * levels_m[1]).tolist()
    position_m = best_m + (weights * apart_m) @ axes
    return replace(best, position_m=position_m, covariance_enu_m2=covariance_m2, hpl_m=hpl_m, vpl_m=vpl_m)


def _rank(solution: Solution) -> tuple[bool, float]:
    return solution.status is not Status.FIXED, _estimate(solution)[1].trace()


def _estimate(solution: Solution) -> tuple[Floats, Floats]:
    assert solution.position_m is not None
    assert solution.covariance_enu_m2 is not None
    return solution.position_m, solution.covariance_enu_m2


def _variances(covariance_enu_m2: Floats) -> Floats:
    """The horizontal and the vertical one."""
    east_m2, north_m2, up_m2 = covariance_enu_m2.diagonal().tolist()
    return np.array([east_m2 + north_m2, up_m2])


def _sizes(enu_m: Floats) -> Floats:
    return np.array([math.hypot(enu_m[0], enu_m[1]), abs(enu_m[2])])
