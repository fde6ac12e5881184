"""The Kalman filter of the rover: uncombined, on all bands, with real-valued ambiguities."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.corrections.source import Spread
from ppprtk.estimation.state import Kind, State
from ppprtk.events import Events, Rejection
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.ledger import Ledger
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.zenith import ZenithPrior
from ppprtk.positioning.integrity import DIRECTIONS, unit_delays_m
from ppprtk.positioning.ionosphere import ionosphere_terms
from ppprtk.positioning.learning import Learner
from ppprtk.positioning.motion import Velocity, observe_velocity, position_term
from ppprtk.positioning.noise import satellite_terms, signal_terms, white_variance_m2
from ppprtk.positioning.screening import Screened, Screening
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.spread import expected_spread
from ppprtk.positioning.terms import Model, Scale, Term, assemble
from ppprtk.positioning.troposphere import Troposphere, troposphere
from ppprtk.positioning.vertical import Vertical
from ppprtk.settings import Settings

_NOISIER = 2.0  # than was assumed for the first epoch, which is then taken again
_MAX_FIRST_TRIES = 4


class Priors(NamedTuple):
    zenith: ZenithPrior
    vertical: Vertical
    velocity: Velocity | None


class FloatSolution(NamedTuple):
    state: State
    signals: Signals
    terms: list[Term]
    model: Model
    troposphere: Troposphere
    spread: Spread | None
    screened: Screened
    elapsed_s: float


class FloatFilter:
    """Its state stays Gaussian: neither integers nor bounds are fed back, except into the learned variances."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.state = State(DIRECTIONS)
        self.learner = Learner()
        self.time: GpsTime | None = None
        # For each ambiguity: its group, and when the rover's phase and its correction were last used.
        self.arcs = Ledger(3)
        self.clock_ms = 0.0  # of the corrected codes
        self.mistimed_s = 0.0  # how much of that clock never moved the instant of measurement

    def update(self, signals: Signals, priors: Priors, events: Events) -> FloatSolution:
        first = self.time is None
        floating = self._update(signals, priors)
        for _ in range(_MAX_FIRST_TRIES if first else 0):
            # The first codes weigh most. If they are far noisier than assumed, start again knowing that.
            trial = Learner()
            trial.factors, trial.lagged = self.learner.factors, self.learner.factors.copy()
            trial.learn(math.inf, floating.terms, floating.model, floating.screened, _posterior(self.state))
            if trial.factors[Scale.CODE_NOISE] < _NOISIER * self.learner.factors[Scale.CODE_NOISE]:
                break
            self.learner.factors[[Scale.CODE_NOISE, Scale.CODE_MULTIPATH]] = trial.factors[Scale.CODE_NOISE]
            self.learner.lagged = self.learner.factors.copy()
            self.state, self.time = State(DIRECTIONS), None
            floating = self._update(signals, priors)
        events.reject(Rejection.CODE_OUTLIER, floating.screened.outliers)
        events.reject(Rejection.CYCLE_SLIP, floating.screened.slips)
        return floating

    def learn(self, floating: FloatSolution, shifts: tuple[Floats, Floats] | None) -> bool:
        """Called after each update. Returns whether the state was widened, as it had been too sure of itself.

        Integers sharpen the evidence, by what they take from the states' means and variances.
        """
        posterior = _posterior(self.state)
        if shifts is not None:
            posterior[0] -= shifts[0]
            posterior[1] -= shifts[1]
        elapsed_s, terms, model = floating.elapsed_s, floating.terms, floating.model
        self.learner.learn(elapsed_s, terms, model, floating.screened, posterior)
        return self.learner.widen(elapsed_s, terms, model, self.state, floating.signals.wavelength_m)

    def _update(self, signals: Signals, priors: Priors) -> FloatSolution:
        settings, site, state, reference = self._settings, signals.site, self.state, signals.corrections.reference
        spread = None if reference is None else expected_spread(reference, priors.vertical.delay_m)
        air = troposphere(settings.troposphere, signals, priors.zenith, spread)
        geometry = air.per_height[:, None] * site.axes[2] - signals.direction
        elapsed_s = math.inf if self.time is None else signals.time - self.time
        terms = [
            position_term(settings.filter, site.position_m, geometry),
            *air.terms,
            *ionosphere_terms(settings.ionosphere, signals, priors.vertical, spread),
            *satellite_terms(signals, spread, priors.zenith.zwd_m),
            *signal_terms(signals, elapsed_s),
        ]
        model = assemble(terms, signals)
        origin = state.advance(elapsed_s, self.learner.processes(terms))
        if settings.filter.motion == "velocity" and priors.velocity is not None:
            observe_velocity(state, priors.velocity)

        fresh = self._broken(signals) | (origin[model.columns[Kind.AMBIGUITY]] < 0)
        screening = Screening(state, model, signals, white_variance_m2(signals, self.learner.factors), fresh, elapsed_s)
        known_m = (air.known_m - geometry @ site.position_m)[signals.index]
        observed_m = np.concatenate((signals.code_m - known_m, signals.phase_m - known_m))
        screened = screening.run(self._retimed_m(observed_m, signals, screening))
        screened.innovations.apply(unit_delays_m(signals, screened.rows))
        self.time = signals.time
        return FloatSolution(state, signals, terms, model, air, spread, screened, elapsed_s)

    def _retimed_m(self, observed_m: Floats, signals: Signals, screening: Screening) -> Floats:
        """Most receivers that step their codes by a millisecond step the instant of measurement too. Ask the data."""
        codes_m = sorted(code_m for code_m in signals.code_m.tolist() if code_m == code_m)
        clock_ms = 1000 * codes_m[len(codes_m) // 2] / SPEED_OF_LIGHT_M_S if codes_m else self.clock_ms
        jump_s, self.clock_ms = (0.0 if self.time is None else round(clock_ms - self.clock_ms) / 1000), clock_ms
        if not (jump_s or self.mistimed_s):
            return observed_m
        rate_m_s = np.tile((signals.direction * signals.velocity_m_s).sum(axis=1)[signals.index], 2)
        if jump_s:
            choices = (self.mistimed_s, self.mistimed_s + jump_s)
            self.mistimed_s = min(choices, key=lambda each: screening.statistic(observed_m - rate_m_s * each))
        return observed_m - rate_m_s * self.mistimed_s

    def _broken(self, signals: Signals) -> Bools:
        """Which ambiguities the receivers say have changed since they were last used."""
        corrections, places = signals.corrections, self.arcs.places(signals.member)
        times_s = (signals.time.ns / SECOND_NS, corrections.time.ns / SECOND_NS)
        since_s = (signals.unbroken_since_s, corrections.unbroken_since_s)
        return _renew_arcs(self.arcs.values, places, corrections.group, signals.phase_m, *times_s, *since_s)


@kernel
def _renew_arcs(
    arcs: Floats,
    places: Ints,
    group: Ints,
    phase_m: Floats,
    now_s: float,
    source_s: float,
    since_s: Floats,
    source_since_s: Floats,
) -> Bools:
    broken = np.empty(len(places), np.bool_)
    for i, place in enumerate(places):
        broken[i] = arcs[place, 0] != group[i] or since_s[i] > arcs[place, 1] or source_since_s[i] > arcs[place, 2]
        if not math.isnan(phase_m[i]):
            arcs[place, 0], arcs[place, 1], arcs[place, 2] = group[i], now_s, source_s
    return broken


def _posterior(state: State) -> Floats:
    return np.array((state.mean, state.covariance.diagonal(), state.prior_variance))
