"""A cold start beside the running filter, which finds out whether that has gone astray."""

import math

from ppprtk.events import Events
from ppprtk.gnss.correct_fix import is_correct_fix
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.filter.float_filter import FloatFilter, FloatSolution, Priors
from ppprtk.positioning.model.design import VarianceComponent
from ppprtk.positioning.resolution.fixing import resolve_ambiguities
from ppprtk.positioning.resolution.quantities import POSITION
from ppprtk.positioning.resolution.validation import FixValidator, Verdict
from ppprtk.settings import Settings
from ppprtk.solution import Reason

_EVERY_S, _EVERY_EPOCHS = 10.0, 10
_SURE_HPL_M = 0.3
_KEPT_SHARE = 0.3  # of the noise that the last probe found in the pseudoranges: to find it anew takes several passes


class ColdStartProbe:
    """Solves one epoch from nothing now and then, while the filter is float or holds its integers.

    Such an epoch owes nothing to the past. If it is sure of a fix that the filter lacks, or shows a float filter to be
    off by more than its protection level, the filter is in a state that it might never leave. The probe then takes
    its place.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._since: GpsTime | None = None
        self._epochs = 0
        self._code_factor = 0.0

    def successor(
        self, kalman: FloatFilter, floating: FloatSolution, priors: Priors, verdict: Verdict
    ) -> tuple[FloatFilter, FloatSolution, Verdict] | None:
        """Return a filter that has done better on this epoch, with its results, or None."""
        time, settings = floating.observations.time, self._settings
        # A fix that is withheld for fear of a front is no sign of going astray, and a probe would not see the front.
        is_withheld = verdict.reason is Reason.WEAK_GEOMETRY and verdict.outcome.attempt.reason is None
        is_sound = (verdict.reason is None or is_withheld) and not kalman.arcs.obstructed
        if is_sound or floating.sigmas is None or not settings.ambiguity.fix:
            self._since, self._epochs = None, 0
            return None
        self._since, self._epochs = self._since or time, self._epochs + 1
        if time - self._since < _EVERY_S or self._epochs < _EVERY_EPOCHS:
            return None
        self._since, self._epochs = time, 0

        probe = kalman.cold_copy(_KEPT_SHARE * self._code_factor)
        cold = probe.update(floating.observations, priors, Events())
        self._code_factor = probe.variances.factors.item(VarianceComponent.CODE_NOISE)
        outcome = resolve_ambiguities(cold, settings)
        site, ours_m, theirs_m = (
            cold.observations.site,
            outcome.attempt.mean[POSITION],
            verdict.outcome.attempt.mean[POSITION],
        )
        east_m, north_m, up_m = apart_m = site.axes @ (ours_m - theirs_m)
        if verdict.reason is None:
            if outcome.attempt.reason is not None or is_correct_fix(apart_m):
                return None
            is_astray = False
        else:  # the single point, at which both are linearised, is the referee
            is_beyond = math.hypot(east_m, north_m) > verdict.hpl_m or abs(up_m) > verdict.vpl_m
            is_astray = is_beyond and 2 * math.dist(ours_m, site.position_m) < math.dist(theirs_m, site.position_m)
        judged = FixValidator(settings).judge(cold, outcome, probe.variances, kalman.arcs.obstructed)
        is_sure = judged.reason is None and judged.hpl_m < _SURE_HPL_M
        return (probe, cold, judged) if is_sure or is_astray else None
