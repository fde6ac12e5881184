"""The Kalman filter of the rover: uncombined, on all bands, with real-valued ambiguities."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats
from ppprtk.estimation.scales import Scales, state_evidence
from ppprtk.estimation.state import Kind, Process, State
from ppprtk.events import Events
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.zenith import ZenithPrior
from ppprtk.positioning.ionosphere import ionosphere_terms
from ppprtk.positioning.noise import error_terms, white_variance_m2
from ppprtk.positioning.screening import screen
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.terms import Effect, Model, Term, assemble
from ppprtk.positioning.troposphere import Troposphere, troposphere
from ppprtk.positioning.tune import T
from ppprtk.settings import Settings

LEARNED = (Kind.IONOSPHERE, Kind.IONOSPHERE_FAST, Kind.RESIDUAL, Kind.CODE_BIAS, Kind.PHASE_BIAS)
_POSITION_KEYS = Kind.POSITION.keys(np.arange(3))
_POSITION_SIGMA_M = 100.0


class FloatSolution(NamedTuple):
    state: State
    model: Model
    signals: Signals
    troposphere: Troposphere
    fresh: Bools
    activity_mm_per_km: float


class FloatFilter:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.state = State()
        self.time: GpsTime | None = None
        self.arcs: dict[
            int, tuple[int, float, float]
        ] = {}  # group; when the rover's phase and its correction were used
        self.activity = T.iono
        self.scales = Scales(len(LEARNED) + 2)
        self.covered = np.ones(len(LEARNED))

    def update(self, signals: Signals, zenith: ZenithPrior, ionosphere_m: Floats, events: Events) -> FloatSolution:
        settings, site = self._settings, signals.site
        air = troposphere(settings.troposphere, signals, zenith)
        geometry = air.per_height[:, None] * site.axes[2] - signals.direction
        tau_s = np.inf if settings.filter.motion == "static" else 0.0
        terms = [
            Term(
                Kind.POSITION,
                Effect.RANGE,
                Process(_POSITION_KEYS, _POSITION_SIGMA_M**2, tau_s, site.position_m),
                geometry,
            ),
            *air.terms,
            *ionosphere_terms(settings.ionosphere, signals, ionosphere_m, self.activity),
            *error_terms(signals),
        ]
        model = assemble(terms, signals)
        origin = self.state.advance(
            0.0 if self.time is None else signals.time - self.time, [term.process for term in terms]
        )
        self.time = signals.time

        known_m = (air.known_m - geometry @ site.position_m)[signals.index]
        observed_m = np.concatenate((signals.code_m - known_m, signals.phase_m - known_m))
        fresh = self._broken(signals) | (origin[model.columns[Kind.AMBIGUITY]] < 0)
        variance_m2 = white_variance_m2(signals) * self.scales.factors[-2:].repeat(len(fresh))
        screened = screen(self.state, model, signals, observed_m, variance_m2, fresh, events)
        screened.innovations.apply()
        if T.learn:
            self._learn(model, screened, observed_m, variance_m2, elapsed_s, signals)
        self.last = screened
        return FloatSolution(self.state, model, signals, air, screened.fresh, self.activity)

    def _learn(self, model, screened, observed_m, variance_m2, elapsed_s, signals):
        state, evidence, count = self.state, np.zeros_like(self.scales.evidence), len(signals.index)
        for k, kind in enumerate(LEARNED):
            if (columns := model.columns.get(kind)) and (self._settings.ionosphere.model == "auto" or k > 1):
                evidence[:, k] = state_evidence(
                    state.mean,
                    state.covariance,
                    columns.start,
                    columns.stop,
                    state.prior_variance,
                    self.scales.factors[k],
                )
        inn, rows = screened.innovations, screened.rows
        cut = rows.searchsorted(count)
        r = variance_m2[rows]
        squares, shares = r * inn.weighted**2, r * inn.weights
        out = np.count_nonzero(np.isfinite(observed_m[:count])) - cut
        evidence[:, -2] = (squares[:cut].sum() + 9 * out) * self.scales.factors[-2], shares[:cut].sum() + out
        evidence[:, -1] = squares[cut:].sum() * self.scales.factors[-1], shares[cut:].sum()
        self.scales.learn(elapsed_s, evidence, np.minimum(elapsed_s / np.array(T.corr), 1.0), np.array(T.least))
        f = self.scales.factors
        f[0] = max(f[0], T.link * f[1])
        self.covered = np.maximum(1.0 * f[:-2], self.covered * math.exp(-elapsed_s / 1800)) if False else self.covered
        for k in (0, 1):
            if (
                T.loosen
                and f[k] > self.covered[k]
                and LEARNED[k] in model.columns
                and self._settings.ionosphere.model == "auto"
            ):
                columns = model.columns[LEARNED[k]]
                extra = state.prior_variance[columns] / self._used[k] * (f[k] - self.covered[k]) * T.loosen
                spread = np.zeros((len(state.mean), columns.stop - columns.start))
                spread[columns] = np.eye(spread.shape[1])
                spread[model.columns[Kind.AMBIGUITY]] = -model.design[count:, columns] / signals.wavelength_m[:, None]
                state.covariance += spread * extra @ spread.T
        self.covered = np.maximum(f[:-2], self.covered * math.exp(-min(elapsed_s, 60) / 1800))

    def _broken(self, signals: Signals) -> Bools:
        """Which ambiguities the receivers say have changed since they were last used."""
        corrections, broken = signals.corrections, []
        now_s, source_s = signals.time.ns / SECOND_NS, corrections.time.ns / SECOND_NS
        columns = (
            signals.member,
            corrections.group,
            signals.phase_m,
            signals.unbroken_since_s,
            corrections.unbroken_since_s,
        )
        for member, group, phase_m, since_s, source_since_s in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            arc = self.arcs.get(member)
            broken.append(arc is None or arc[0] != group or since_s > arc[1] or source_since_s > arc[2])
            if phase_m == phase_m:
                self.arcs[member] = (group, now_s, source_s)
        return np.array(broken)
