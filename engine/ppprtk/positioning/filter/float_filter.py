"""The Kalman filter of the rover: uncombined, on all bands, with real-valued ambiguities."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.corrections.source import AtmosphereSigmas
from ppprtk.estimation.medians import median
from ppprtk.estimation.state import Kind, State
from ppprtk.events import Events, Rejection
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.time import GpsTime
from ppprtk.models.zenith import ZenithPrior
from ppprtk.observations.doppler import Velocity, displacement
from ppprtk.observations.spp import SinglePoint
from ppprtk.positioning.filter.arcs import FAST_STEP_S, PhaseArcs
from ppprtk.positioning.filter.irregularities import Irregularities
from ppprtk.positioning.filter.screening import Prediction, Screened, Screening
from ppprtk.positioning.filter.signal_noise import SignalNoise, SignalVariances
from ppprtk.positioning.filter.variance_components import VarianceEstimator
from ppprtk.positioning.integrity import FAULTS, ReflectionLevel, fault_patterns_m
from ppprtk.positioning.model.atmosphere_sigmas import expected_factors, expected_sigmas
from ppprtk.positioning.model.design import ObservationModel, VarianceComponent, empty_model
from ppprtk.positioning.model.ionosphere import IonosphereTerm, add_ionosphere, ionosphere_term
from ppprtk.positioning.model.motion import PositionTerm, add_position, displace, observe_velocity, position_term
from ppprtk.positioning.model.noise import NoiseTerm, add_satellite_terms, add_signal_terms, noise_term
from ppprtk.positioning.model.observations import CorrectedObservations, SatelliteGeometry
from ppprtk.positioning.model.troposphere import TroposphereTerm, add_troposphere, troposphere_term
from ppprtk.positioning.model.vertical_delay import VerticalDelay
from ppprtk.settings import Settings

_NOISIER = 2.0  # than was assumed for the first epoch, which is then taken again
_MAX_FIRST_TRIES = 4
_MAX_INHERITED = 4.0
_WHITE = 6.0  # after so many correlation times, fast multipath is new noise and needs no states
_MOVING_FACTOR, _MOVING_M_S = 12.0, 1.0  # the fast multipath that is expected of an antenna this fast, or faster
_STATIC_MOVE_M = 0.1  # a false alarm costs a day's average, and poor satellite clocks can mimic a smaller move
_SETTLE_S = 60.0  # a static rover that has moved is taken to go on moving for this long


class Priors(NamedTuple):
    """What the filter is told beside an epoch's observations."""

    zenith: ZenithPrior
    vertical: VerticalDelay
    velocity: Velocity | None


class FilterInput(NamedTuple):
    """All that the filter is given of one epoch."""

    epoch: Epoch  # the rows of the prefit residuals
    observations: CorrectedObservations
    priors: Priors
    point: SinglePoint

    def retimed(self, mistimed_s: float) -> "FilterInput":
        """Return it less what steps of the clock have added that never moved the instant of measurement."""
        if not mistimed_s:
            return self
        seen = self.observations
        late_m = mistimed_s * seen.range_rate_m_s
        return self._replace(observations=replace(seen, code_m=seen.code_m - late_m, phase_m=seen.phase_m - late_m))


class FloatSolution(NamedTuple):
    """The filter's state after an epoch, with the model and the observations that led to it."""

    state: State
    observations: CorrectedObservations
    model: ObservationModel
    troposphere: TroposphereTerm
    sigmas: AtmosphereSigmas | None
    screened: Screened
    noise_evidence: Floats
    elapsed_s: float
    noise: SignalVariances


class FloatFilter:
    """The time update and the screened measurement update. The clocks are left free, as in double differences."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.clock_ms = 0.0  # of the corrected pseudoranges
        self.mistimed_s = 0.0  # how much of that clock never moved the instant of measurement
        self._velocity: Velocity | None = None
        self._moved: GpsTime | None = None  # when a static rover last did
        self._inherited: dict[VarianceComponent, float] = {}
        self._start()

    def _start(self) -> None:
        self.state, self.variances, self.arcs = State(FAULTS), VarianceEstimator(), PhaseArcs()
        self.time: GpsTime | None = None
        self._noise, self._reflections, self._irregularities = SignalNoise(), ReflectionLevel(), Irregularities()

    def cold_copy(self, code_factor: float = 0.0) -> "FloatFilter":
        """Return a new filter that starts with this one's variance factors, but for what its faults may have raised.

        Those of the pseudoranges are at least `code_factor`.
        """
        other = FloatFilter(self._settings)
        other._inherited = dict(zip(VarianceComponent, self.variances.factors.tolist(), strict=True))
        for component in (
            VarianceComponent.CODE_MULTIPATH,
            VarianceComponent.CODE_NOISE,
            VarianceComponent.PHASE_MULTIPATH,
        ):
            other._inherited[component] = min(other._inherited[component], _MAX_INHERITED)
        for component in VarianceComponent.CODE_MULTIPATH, VarianceComponent.CODE_NOISE:
            other._inherited[component] = max(other._inherited[component], code_factor)
        other.mistimed_s = self.mistimed_s
        return other

    def update(self, observations: CorrectedObservations, priors: Priors, events: Events) -> FloatSolution:
        """Take in one epoch. Raises LinAlgError if its model is degenerate."""
        first = self.time is None
        floating = self._update(observations, priors)
        for _ in range(_MAX_FIRST_TRIES if first else 0):
            # The first pseudoranges weigh most. If they are far noisier than assumed, start again knowing that.
            squares, shares = floating.noise_evidence[:, VarianceComponent.CODE_NOISE].tolist()
            if (ratio := (2.5 + squares) / (2.5 + shares)) < _NOISIER:
                break
            factor = ratio * self.variances.factors.item(VarianceComponent.CODE_NOISE)
            self._start()
            self._inherited |= dict.fromkeys((VarianceComponent.CODE_NOISE, VarianceComponent.CODE_MULTIPATH), factor)
            floating = self._update(observations, priors)
        events.reject(Rejection.CODE_OUTLIER, floating.screened.outliers)
        events.reject(Rejection.CYCLE_SLIP, floating.screened.slips)
        if floating.screened.moved and self._settings.filter.motion == "static":
            self._moved = observations.time
            message = "the rover has moved, though filter.motion is static: it is followed until it stands still"
            events.alert("rover_moved", observations.time, message)
        return floating

    def learn(self, floating: FloatSolution, shifts: Floats | None) -> bool:
        """Update the variance factors after an epoch, as `VarianceEstimator.learn` does."""
        return self.variances.learn(floating.elapsed_s, floating.model, self.state, floating.noise_evidence, shifts)

    def _update(self, observations: CorrectedObservations, priors: Priors) -> FloatSolution:
        settings, state, reference = self._settings, self.state, observations.corrections.reference
        elapsed_s = math.inf if self.time is None else observations.time - self.time
        sigmas = None if reference is None else expected_sigmas(reference, priors.vertical.delay_m)
        speed_m_s = 0.0 if priors.velocity is None else math.hypot(*priors.velocity.ecef_m_s.tolist())
        self._expect(observations, priors.vertical, speed_m_s)
        noise = self._noise.predict(observations, elapsed_s, speed_m_s, self.variances.factors)

        # The time update.
        free = settings.filter.motion == "kinematic" or self._goes_on_moving(observations.time, speed_m_s)
        step = displacement(self._velocity, priors.velocity, elapsed_s) if free else None
        carried = not free or step is not None
        lasting = len(noise.fast_s) if len(noise.fast_s) and elapsed_s < _WHITE * noise.fast_s.max() else 0
        troposphere = troposphere_term(settings.troposphere, observations, priors.zenith, sigmas)
        model, known_m = _model(
            observations.geometry,
            troposphere,
            position_term(settings.filter, observations, carried),
            ionosphere_term(settings.ionosphere, observations, priors.vertical, sigmas),
            noise_term(observations, sigmas, priors.zenith.zwd_m, noise.fast_m2[:lasting], noise.fast_s),
        )
        origin = state.move(elapsed_s, *self.variances.scaled(model))
        if step is not None:
            displace(state, model.columns(Kind.POSITION), step)
        elif settings.filter.motion == "velocity" and priors.velocity is not None:
            observe_velocity(state, model.columns(Kind.POSITION), priors.velocity)
        variance_m2, count = noise.white_m2, len(observations.index)
        if (irregular_m2 := self._irregularities.allow(state, model, observations, elapsed_s)) is not None:
            variance_m2[count:] += irregular_m2
        if len(noise.fast_m2) > lasting:
            variance_m2 = np.concatenate((variance_m2[:count], variance_m2[count:] + noise.fast_m2))

        # The measurement update.
        fresh = self.arcs.broken(observations, origin[model.columns(Kind.AMBIGUITY)], elapsed_s)
        motion = (carried and elapsed_s < math.inf, _STATIC_MOVE_M if settings.filter.motion == "static" else 0.0)
        prediction = Prediction(variance_m2, fresh, elapsed_s, self.arcs.slip_chance, *motion)
        screening = Screening(state, model, observations, prediction)
        observed_m, clock_m = _observed_m(observations.code_m, observations.phase_m, known_m, observations.index)
        screened = screening.run(self._retimed_m(observed_m, clock_m, observations, screening))
        reflection_m = self._reflections.update(screened.added_m2[: len(fresh)] + noise.reflected_m2, elapsed_s)
        rays = (observations.index, observations.azimuth_rad, observations.slant)
        screened.innovations.apply(fault_patterns_m(*rays, screened.rows, reflection_m))

        if elapsed_s < FAST_STEP_S and not observations.has_lock_times:  # nothing could vouch for a phase that returns
            state.expire(model.columns(Kind.AMBIGUITY))
            state.expire(model.columns(Kind.PHASE_MULTIPATH))
        self.time, self._velocity = observations.time, priors.velocity
        self.arcs.note(observations, screened.fresh, screened.slips, elapsed_s)
        self._irregularities.note(screened.jumps_m, elapsed_s)
        evidence = self._noise.learn(observations, noise, screened, elapsed_s)
        return FloatSolution(state, observations, model, troposphere, sigmas, screened, evidence, elapsed_s, noise)

    def _expect(self, observations: CorrectedObservations, vertical: VerticalDelay, speed_m_s: float) -> None:
        """Say what the variance factors should be with no evidence. A new filter starts there, or where it was told."""
        reference, expected = observations.corrections.reference, self.variances.expected
        slow, tid = expected_factors(reference, vertical.delay_m, observations.site, observations.time)
        expected[VarianceComponent.IONOSPHERE], expected[VarianceComponent.TID] = slow, tid
        expected[VarianceComponent.FAST_MULTIPATH] = 1 + (_MOVING_FACTOR - 1) * min(speed_m_s / _MOVING_M_S, 1.0) ** 2
        for component in VarianceComponent if self.time is None else ():
            self.variances.start_at(component, self._inherited.get(component, expected.item(component)))

    def _goes_on_moving(self, time: GpsTime, speed_m_s: float) -> bool:
        if self._moved is not None and speed_m_s > 0.2 and time - self._moved < _SETTLE_S:
            self._moved = time
        return self._moved is not None and time - self._moved < _SETTLE_S

    def _retimed_m(
        self, observed_m: Floats, clock_m: float, observations: CorrectedObservations, screening: Screening
    ) -> Floats:
        """Most receivers that step their codes by a millisecond step the instant of measurement too. Ask the data."""
        clock_ms = self.clock_ms if math.isnan(clock_m) else 1000 * clock_m / SPEED_OF_LIGHT_M_S
        jump_s, self.clock_ms = (0.0 if self.time is None else round(clock_ms - self.clock_ms) / 1000), clock_ms
        if not (jump_s or self.mistimed_s):
            return observed_m
        rate_m_s: Floats = np.tile(observations.range_rate_m_s, 2)
        if jump_s:
            choices = (self.mistimed_s, self.mistimed_s + jump_s)
            self.mistimed_s = min(choices, key=lambda each: screening.statistic(observed_m - rate_m_s * each))
        return observed_m - rate_m_s * self.mistimed_s


@kernel
def _model(
    geometry: SatelliteGeometry,
    troposphere: TroposphereTerm,
    position: PositionTerm,
    ionosphere: IonosphereTerm,
    noise: NoiseTerm,
) -> tuple[ObservationModel, Floats]:
    """The model of all terms, and for each satellite the part of its signals that is known."""
    model = empty_model(len(geometry.satellite), geometry.satellite_index, geometry.dispersion)
    known_m = add_position(model, position, add_troposphere(model, geometry, troposphere))
    add_ionosphere(model, geometry, ionosphere)
    add_satellite_terms(model, geometry, noise)
    add_signal_terms(model, geometry, noise)
    return model, known_m


@kernel
def _observed_m(code_m: Floats, phase_m: Floats, known_m: Floats, index: Ints) -> tuple[Floats, float]:
    """y (2n): pseudoranges and then phases, less what is known of them. And the clock, NaN with no pseudorange."""
    observed_m, codes_m, count = np.empty(2 * len(index)), np.empty(len(index)), 0
    for i, satellite in enumerate(index):
        observed_m[i], observed_m[len(index) + i] = code_m[i] - known_m[satellite], phase_m[i] - known_m[satellite]
        if not math.isnan(code_m[i]):
            codes_m[count] = code_m[i]
            count += 1
    return observed_m, median(codes_m[:count]) if count else math.nan
