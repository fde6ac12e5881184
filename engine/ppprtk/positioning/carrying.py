"""Carries the filter's position over the next epochs by the change of their phases, where the filter would add little.

Multipath and the atmosphere last far longer than a second. So the filter needs one epoch a second at most, and fewer
while a fix is steady under open sky.
"""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import dot
from ppprtk.gnss.epoch import SAME_EPOCH_S
from ppprtk.gnss.keyed_table import match
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.mapping import slant_delays
from ppprtk.observations.phase_changes import PhaseChanges, PhaseStep, fit_step
from ppprtk.positioning import report
from ppprtk.positioning.filter.float_filter import FilterInput, FloatSolution
from ppprtk.positioning.filter.signal_noise import SignalVariances
from ppprtk.positioning.integrity import step_levels_m
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.model.troposphere import SCALE_HEIGHT_M, TroposphereTerm
from ppprtk.positioning.resolution.validation import MAX_FIXED_HPL_M
from ppprtk.settings import Settings
from ppprtk.solution import Solution, Status

_LONGEST_S = 5.0
_EARNED, _SETTLING_S = 0.5, 4.0  # a fix may be carried for this share of the time that it has been steady, past that
_JITTER_S = 0.005
_STAGGER_M = 20.0  # rovers that start together this far apart run their filters a second apart
_SAME_NS = round(SAME_EPOCH_S * SECOND_NS)
_STEADY_HPL_M = 0.3
_FRESH_S = 2.5  # older corrections drift too fast
_LEAST_KEPT = 0.5  # of the phases, within a second of the anchor. Later, the filter must hear of any that is lost
_MAX_HORIZONTAL_M, _MAX_VERTICAL_M = 0.08, 0.16  # what a step may add to the protection levels
_DIMMED_DB = 3.0
# What changes between two epochs: the zenith's ionosphere with and without a reference, and a satellite's clock.
_DRIFT_M_S, _WHOLE_DRIFT_M_S, _WALK_M2_S = 0.0002, 0.002, 0.003**2
_NO_IDS = np.empty(0, np.int64)
_NO_STEP = PhaseStep(np.zeros(3), np.zeros((3, 3)), 0.0, 0)


class _Anchor(NamedTuple):
    """The filter's last epoch, without its large matrices."""

    observations: CorrectedObservations
    troposphere: TroposphereTerm
    noise: SignalVariances
    added_m2: Floats  # what screening gave each observation
    antenna_m: Floats
    solution: Solution
    interval_s: float  # after which the filter is due again


class _Rays(NamedTuple):
    """One epoch, as the kernel takes it."""

    site_m: Floats
    axes: Floats
    # One for each satellite.
    direction: Floats
    troposphere_m: Floats
    # One for each signal.
    satellite_index: Ints
    phase_m: Floats


class _Phases(NamedTuple):
    ids: Ints
    group: Ints
    reduced_m: Floats  # less the troposphere, and less the range from the anchor's position
    attenuation_db: Floats


class _Past(NamedTuple):
    """The anchor's phases, and what has become of them."""

    phases: _Phases
    variance_m2: Floats  # of a change; infinite for a phase that is weak
    unbroken: Bools
    time_s: float
    source_s: float  # the time of its corrections


class _Since(NamedTuple):
    """What lies between the anchor and a later epoch."""

    unbroken_since_s: Floats
    source_since_s: Floats
    obliquity: Floats
    drift_m: float
    walk_m2: float


class PositionCarrier:
    """Solves the epochs that the filter can do without, from its last one: the anchor."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        models = (settings.ionosphere.model, settings.troposphere.model)
        self._may_be_steady = models == ("auto", "auto") and settings.filter.motion != "velocity"
        self._steady_since: GpsTime | None = None
        self._own_second: float | None = None  # by its place and its start
        self._anchor: _Anchor | None = None
        self._past: _Past | None = None
        self._usable = 0
        # The last carried epoch, if it is a second or more past the anchor and the next could not be carried.
        self.overdue: FilterInput | None = None

    def start(self, floating: FloatSolution, antenna_m: Floats, solution: Solution, obstructed: bool) -> None:
        """Make the filter's newest epoch the anchor."""
        observations, earned_s = floating.observations, 0.0
        is_sure = solution.status is Status.FIXED and (solution.hpl_m or 0.0) < _STEADY_HPL_M and not obstructed
        if is_sure and self._may_be_steady and floating.sigmas is not None and observations.age_s <= _FRESH_S:
            self._steady_since = self._steady_since or observations.time + _SETTLING_S
            earned_s = _EARNED * (observations.time - self._steady_since)
        else:
            self._steady_since = None
        # Each rover keeps to a second of its own, or a fleet would all be due together after any event that they share.
        second = (observations.time.ns + _SAME_NS) // SECOND_NS
        self._own_second = second + antenna_m.item(0) // _STAGGER_M if self._own_second is None else self._own_second
        until_own_s = _LONGEST_S - (second - self._own_second) % _LONGEST_S
        kept = (observations, floating.troposphere, floating.noise, floating.screened.added_m2)
        self._anchor = _Anchor(*kept, antenna_m, solution, min(max(earned_s // 1, 1.0), until_own_s))
        self._past, self.overdue = None, None

    def stop(self) -> Ints:
        """Give up the anchor. Returns the ids of its phases that a carried epoch has lacked, unseen by the filter."""
        past, self._anchor, self._past, self.overdue = self._past, None, None, None
        return _NO_IDS if past is None else past.phases.ids[~past.unbroken]

    def carry(self, given: FilterInput) -> Solution | None:
        """Return an epoch's solution, or None if the filter must take it.

        The filter must then take `overdue` first, so that it meets trouble as well prepared as if it saw every epoch.
        """
        if (anchor := self._anchor) is None:
            return None
        time_ns, anchor_ns = given.observations.time.ns, anchor.observations.time.ns
        elapsed_s = (time_ns - anchor_ns) / SECOND_NS
        # At high rates the filter is due on whole seconds, when a base measures too.
        seconds = (time_ns + _SAME_NS) // SECOND_NS - (anchor_ns + _SAME_NS) // SECOND_NS
        passed_s = max(seconds, elapsed_s + _JITTER_S)
        is_due, is_late = passed_s >= anchor.interval_s, passed_s >= 1
        if is_due and self.overdue is None:
            return None
        step, past = self._step(anchor, given.observations, elapsed_s)
        if step.phases < (1.0 if is_late else _LEAST_KEPT) * self._usable:
            return None
        if (solution := self._solution(anchor, given, step)) is None:
            return None
        self._past, self.overdue = past, given if is_late and not is_due else None
        return None if is_due else solution

    def _step(self, anchor: _Anchor, observations: CorrectedObservations, elapsed_s: float) -> tuple[PhaseStep, _Past]:
        before, corrections = anchor.observations, observations.corrections
        if self._past is None:
            usable = ~(before.quality.weak | np.isnan(before.phase_m))
            noise_m2 = (anchor.noise.white_m2 + anchor.added_m2)[len(usable) :]
            noise_m2 += anchor.noise.fast_m2 if len(anchor.noise.fast_m2) else 0.0
            variance_m2 = np.where(usable, 2 * noise_m2, np.inf)
            times_s = (before.time.ns / SECOND_NS, before.corrections.time.ns / SECOND_NS)
            self._past = _Past(_phases(anchor, before)[0], variance_m2, np.ones(len(usable), np.bool_), *times_s)
            self._usable = max(int(np.count_nonzero(usable)), 1)
        if corrections.reference is None:
            unmodelled = _WHOLE_DRIFT_M_S * elapsed_s, _WALK_M2_S * elapsed_s
        else:
            unmodelled = _DRIFT_M_S * elapsed_s, _WALK_M2_S * (observations.age_s + before.age_s)
        arcs = (observations.unbroken_since_s, corrections.unbroken_since_s)
        now, partials = _phases(anchor, observations)
        step, unbroken = _fit(
            self._past, now, observations.index, partials, _Since(*arcs, observations.obliquity, *unmodelled)
        )
        return step, _Past(self._past.phases, self._past.variance_m2, unbroken, *self._past[3:])

    def _solution(self, anchor: _Anchor, given: FilterInput, step: PhaseStep) -> Solution | None:
        """The anchor's solution, moved by the step. None if that is too doubtful, or a static rover has moved."""
        anchored, motion = anchor.solution, self._settings.filter.motion
        assert anchored.hpl_m is not None
        assert anchored.vpl_m is not None
        horizontal_m, vertical_m = step_levels_m(self._settings.integrity, step, given.observations.site.axes)
        if not (horizontal_m < _MAX_HORIZONTAL_M and vertical_m < _MAX_VERTICAL_M):
            return None
        levels_m = anchored.hpl_m + horizontal_m, anchored.vpl_m + vertical_m
        if anchored.status is Status.FIXED and levels_m[0] >= MAX_FIXED_HPL_M:
            return None
        if motion == "static":
            if math.hypot(*step.ecef_m.tolist()) > vertical_m:
                return None
            step, levels_m = _NO_STEP, (anchored.hpl_m, anchored.vpl_m)
        if motion == "velocity" and given.priors.velocity is None:  # only the filter can tell it
            return None
        return report.carried_solution(anchored, given, anchor.antenna_m, step, levels_m)


def _phases(anchor: _Anchor, observations: CorrectedObservations) -> tuple[_Phases, Floats]:
    term, site = anchor.troposphere, observations.site
    troposphere_m = slant_delays(term.mapping, term.zhd_m, term.zwd_offset_m, observations.elevation_rad)[0]
    rays = _Rays(
        site.position_m, site.axes, observations.direction, troposphere_m, observations.index, observations.phase_m
    )
    reduced_m, partials = _reduced(rays, anchor.antenna_m)
    ids, group = observations.satellite_carrier, observations.corrections.group
    return _Phases(ids, group, reduced_m, observations.quality.attenuation_db), partials


@kernel
def _reduced(rays: _Rays, antenna_m: Floats) -> tuple[Floats, Floats]:
    """φ − T + uᵀ (the anchor's antenna − the site) for each signal, and for each satellite −(u + T / H · up).

    Those are the partials of its range, as the troposphere T thins with height.
    """
    offset_m, partials, reduced_m = np.empty(3), np.empty((len(rays.direction), 3)), np.empty(len(rays.phase_m))
    for k in range(3):
        offset_m[k] = antenna_m[k] - rays.site_m[k]
        for i in range(len(partials)):
            partials[i, k] = -rays.direction[i, k] - rays.troposphere_m[i] / SCALE_HEIGHT_M * rays.axes[2, k]
    for row, i in enumerate(rays.satellite_index):
        reduced_m[row] = rays.phase_m[row] - rays.troposphere_m[i] + dot(offset_m, rays.direction[i])
    return reduced_m, partials


@kernel
def _fit(past: _Past, now: _Phases, index: Ints, partials: Floats, since: _Since) -> tuple[PhaseStep, Bools]:
    """The step from the phases that have gone on unbroken, and which of the anchor's have never been missing."""
    first, n = past.phases, len(now.ids)
    changes = PhaseChanges(np.zeros(n), np.zeros(n), np.zeros(n, np.int64), index, partials)
    unbroken = np.zeros(len(first.ids), np.bool_)
    for i, j in enumerate(match(first.ids, now.ids)):
        while now.group[changes.group[i]] != now.group[i]:
            changes.group[i] += 1
        if j < 0 or first.group[j] != now.group[i] or math.isnan(now.reduced_m[i]):
            continue
        unbroken[j] = past.unbroken[j]
        is_flagged = since.unbroken_since_s[i] > past.time_s or since.source_since_s[i] > past.source_s
        if unbroken[j] and not is_flagged and now.attenuation_db[i] < first.attenuation_db[j] + _DIMMED_DB:
            changes.change_m[i] = now.reduced_m[i] - first.reduced_m[j]
            changes.weight[i] = 1 / (
                past.variance_m2[j] + (since.drift_m * since.obliquity[index[i]]) ** 2 + since.walk_m2
            )
    return fit_step(changes), unbroken
