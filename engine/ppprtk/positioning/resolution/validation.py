"""The last tests of a fix: that it would stand under a rougher atmosphere, and that its protection level is small."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.estimation.priors import rescale_priors
from ppprtk.estimation.state import VARIANCE, Kind
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.positioning.filter.variance_components import VarianceEstimator, first_scaled
from ppprtk.positioning.model.design import VarianceComponent
from ppprtk.positioning.resolution.attempt import FixAttempt
from ppprtk.positioning.resolution.fixing import FixOutcome
from ppprtk.positioning.resolution.misfit import MisfitMemory, WholenessTest
from ppprtk.positioning.resolution.quantities import Quantities
from ppprtk.settings import Settings
from ppprtk.solution import Reason

MAX_FIXED_HPL_M = 1.0
_ROUGHER = 9.0  # on the variance
_USUAL, _MAX_EXCESS = 3.0, 4.0  # past this factor on the phases' slow errors, the position's variance is raised further
_OPEN_USUAL, _OPEN_MAX_EXCESS, _PER_SUSPECT = 6.0, 32.0, 8.0  # likewise under open sky, where misfits count too
_MAX_RISK = 0.1
_BIASED = 0.02  # the chance that one satellite has a bias that no model has
_LEAST_KEPT = 0.5  # of the last fix's ambiguities


class _RoughSky(NamedTuple):
    """A rival to the filter's atmosphere."""

    kinds: tuple[Kind, ...]  # the states that vary three times as much
    component: VarianceComponent
    odds: float  # before the data


_STORM = _RoughSky((Kind.IONOSPHERE, Kind.IONOSPHERE_SHARED), VarianceComponent.IONOSPHERE, 0.05)
_WEATHER = _RoughSky((Kind.RESIDUAL, Kind.ZWD, Kind.GRADIENT), VarianceComponent.RESIDUAL, 0.02)
_WEATHER_KM, _MAX_ODDS = 50.0, 0.5  # further apart, two stations are ever more often under different weather


class Verdict(NamedTuple):
    """What is published of an epoch's ambiguity resolution."""

    outcome: FixOutcome
    reason: Reason | None  # why it is not fixed
    hpl_m: float
    vpl_m: float


class FixValidator:
    """Doubts the scale of the atmosphere, which a filter that has just started can only guess.

    Integers that fit a calm sky by chance confirm that calm. So a new fix is solved again under each rougher sky, and
    the skies are weighted by their likelihoods. Once no rival matters, the fix is confirmed until it is lost.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._confirmed, self._misfits = False, MisfitMemory()
        self._ambiguities = 0  # of the last epoch's fix
        self.wholeness = WholenessTest()

    def judge(
        self, floating: FloatSolution, outcome: FixOutcome, variances: VarianceEstimator, obstructed: bool
    ) -> Verdict:
        """Return the status and the protection levels. A rival that proves the likelier is given to `variances`."""
        attempt, settings = outcome.attempt, self._settings
        reason, (hpl_m, vpl_m) = attempt.reason, attempt.protection_levels_m()
        fit = (floating.observations.time, attempt.resolution, reason is None)
        if floating.sigmas is None:
            factor = self.wholeness.variance_factor(*fit, attempt.chosen is not floating.observations.integer)
        else:
            factor = self._misfits.variance_factor(*fit)
        if reason is None and not factor:
            if self._may_hide_slip(floating, attempt):
                factor = 1.0
            elif floating.sigmas is not None and self._may_hide_front(attempt, variances.factors, obstructed):
                reason, factor = Reason.WEAK_GEOMETRY, 1.0
        self._ambiguities = len(attempt.signals) if attempt.reason is None else 0
        if factor:
            levels_m = attempt.float_levels_m(factor)
            reason, hpl_m, vpl_m = reason or Reason.AMBIGUOUS, max(hpl_m, levels_m[0]), max(vpl_m, levels_m[1])
        if reason is not None:
            self._confirmed = False
        elif not self._confirmed:
            rivals = [
                (sky, *each) for sky in self._rivals(floating) for each in self._solve_under(sky, floating, attempt)
            ]
            total = 1 + sum(odds for _, odds, _ in rivals)
            wrong = attempt.wrong_fix_chance(attempt.mean) / total
            for sky, odds, rival in rivals:
                wrong += odds / total * rival.wrong_fix_chance(attempt.mean)
                # A power of ten, so that the quantiles are worked out once.
                risk = 10.0 ** math.floor(math.log10(settings.integrity.risk * total / odds))
                if risk <= _MAX_RISK:
                    levels_m = rival.protection_levels_m(attempt.mean, risk)
                    hpl_m, vpl_m = max(hpl_m, levels_m[0]), max(vpl_m, levels_m[1])
                if odds > 1:
                    variances.adopt(sky.component, math.sqrt(_ROUGHER))
            self._confirmed = wrong < settings.integrity.risk
            if wrong > math.exp(-settings.ambiguity.difference / 2):
                reason = Reason.AMBIGUOUS
        if reason is None and hpl_m >= MAX_FIXED_HPL_M:
            reason = Reason.AMBIGUOUS
        return Verdict(outcome, reason, hpl_m, vpl_m)

    def _may_hide_slip(self, floating: FloatSolution, attempt: FixAttempt) -> bool:
        """Whether most phases were lost at once and another slipped unflagged: too few are left to tell which."""
        return floating.screened.slips > 0 and len(attempt.signals) < _LEAST_KEPT * self._ambiguities

    def _may_hide_front(self, attempt: FixAttempt, factors: Floats, obstructed: bool) -> bool:
        """Whether the fix fails once its variance is raised by more than its residuals show.

        A delay that leans to one side goes mostly into the position, and the residuals show only what is left. Among
        obstacles they show reflections instead, and under the papers' models the ionosphere.
        """
        slow = max(factors.item(VarianceComponent.RESIDUAL), factors.item(VarianceComponent.PHASE_MULTIPATH))
        excess = min(slow / _USUAL, _MAX_EXCESS)
        if not obstructed and self._settings.ionosphere.model == "auto" and (found := attempt.resolution) is not None:
            misfit = max(found.costs.item(0) / found.searched, 1.0)
            strain = max(max(slow, 1.0) * misfit**2 / _OPEN_USUAL, 1.0) ** 2 * _PER_SUSPECT**attempt.suspects
            excess = max(excess, min(strain, _OPEN_MAX_EXCESS))
        limit = math.exp(-self._settings.ambiguity.difference / 2)
        return excess > 1 and attempt.wrong_fix_chance(attempt.mean, excess) > limit

    def _rivals(self, floating: FloatSolution) -> list[_RoughSky]:
        """The papers' models are left as the papers have them, and PPP assumes little of the atmosphere."""
        if floating.sigmas is None:
            return []
        models = (self._settings.ionosphere.model, self._settings.troposphere.model)
        reference = floating.observations.corrections.reference
        apart = max((reference.troposphere_km if reference else 0.0) / _WEATHER_KM, 1.0)
        weather = _WEATHER._replace(odds=min(_WEATHER.odds * apart**3, _MAX_ODDS))
        return [sky for sky, model in zip((_STORM, weather), models, strict=True) if model == "auto"]

    def _solve_under(
        self, sky: _RoughSky, floating: FloatSolution, attempt: FixAttempt
    ) -> Iterator[tuple[float, FixAttempt]]:
        """The rival's odds given the data, p(y | rough) Σ_z N(z; â, Q) over the filter's, and its attempt.

        If satellites were left out as biased, it is also tried with them: a rough sky explains their misfit too.
        """
        state, spans = floating.state.copy(), {kind: floating.model.columns(kind) for kind in sky.kinds}
        columns = np.concatenate([np.arange(first_scaled(kind, span.start), span.stop) for kind, span in spans.items()])
        log_ratio = rescale_priors(state, columns, np.full(len(columns), _ROUGHER))
        state.dynamics[VARIANCE, columns] *= _ROUGHER
        rough = floating._replace(state=state)
        quantities, choices = Quantities(rough, self._settings), [(sky.odds, attempt.chosen)]
        if attempt.suspects:
            choices.append((sky.odds / _BIASED**attempt.suspects, floating.observations.integer))
        for odds, chosen in choices:
            rival = FixAttempt(rough, quantities, chosen, self._settings)
            log_odds = log_ratio + rival.log_evidence() - attempt.log_evidence()
            yield odds * math.exp(min(max(log_odds, -50.0), 50.0)), rival
