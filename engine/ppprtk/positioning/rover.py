"""One receiver's positions, epoch by epoch."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppprtk.arrays import Floats
from ppprtk.corrections.source import Corrections, CorrectionSource
from ppprtk.estimation.state import Kind
from ppprtk.events import Events, Rejection
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.locks import LockTracker
from ppprtk.gnss.satellites import SYSTEM_LETTERS, of_systems, system_index
from ppprtk.gnss.time import GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.zenith import ZenithSources
from ppprtk.observations.doppler import Velocity, doppler_velocity
from ppprtk.observations.prefit import FLIGHT_S, PrefitResiduals, Site, prefit_residuals
from ppprtk.observations.signal_strength import StrengthMonitor, cn0_dbhz
from ppprtk.observations.single_track import SingleTrack
from ppprtk.observations.spp import TYPICAL_IONOSPHERE_M, SinglePoint, solve_spp
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.positioning import report, signal_use
from ppprtk.positioning.atmosphere_monitor import AtmosphereMonitor
from ppprtk.positioning.carrying import PositionCarrier
from ppprtk.positioning.cold_probe import ColdStartProbe
from ppprtk.positioning.filter.float_filter import FilterInput, FloatFilter, FloatSolution, Priors
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.model.vertical_delay import VerticalDelay, fit_vertical_delay
from ppprtk.positioning.resolution.fixing import feed_back_bounds, resolve_ambiguities
from ppprtk.positioning.resolution.hold import IntegerFeedback, tighten
from ppprtk.positioning.resolution.known_distance import dispute
from ppprtk.positioning.resolution.problem import FloatProblem, float_problem
from ppprtk.positioning.resolution.quantities import VELOCITY
from ppprtk.positioning.resolution.validation import FixValidator
from ppprtk.positioning.snapshot import Snapshot, filter_arrays, restore_filter
from ppprtk.settings import Settings
from ppprtk.solution import Mode, Reason, Solution, Status

_VERTICAL_EVERY_S = 300.0
_LINEAR_TEST = 30.0  # pseudoranges that disagree by more leave the position too far off to linearise at
_BROKEN_SATELLITE_M = 500.0  # a residual this large may be the orbit's, which would harm the phases too
_CONTRADICTED_SIGMAS, _CONTRADICTED_S = 5.0, 5.0


class Rover:
    """One receiver's positioning, as a synchronous state machine: the same epochs give the same solutions."""

    def __init__(
        self,
        settings: Settings,
        broadcast: Ephemerides,
        antennas: AntennaCatalog,
        source: CorrectionSource | None = None,
        *,
        zenith: ZenithSources | None = None,
        antenna: str | None = None,
        keeps_problem: bool = False,
    ) -> None:
        """With no source the positions are single. `antenna` replaces the name that the epochs carry."""
        self.events = Events()
        self.mode = Mode.SPP if source is None else source.mode
        self._settings, self._broadcast, self._antennas, self._source = settings, broadcast, antennas, source
        self._zenith = zenith or ZenithSources(settings.troposphere)
        self._antenna, self._keeps_problem = antenna, keeps_problem
        self._carries = not (keeps_problem or settings.filter.every_epoch)
        self._floating: FloatSolution | None = None
        self._mask_rad = math.radians(settings.filter.elevation_mask_deg)
        self._systems = np.array([letter in settings.filter.systems for letter in SYSTEM_LETTERS])
        self._excluded = settings.filter.excluded
        self._masks = signal_use.Masks.of(settings.filter, self._systems)
        self._time: GpsTime | None = None
        self._input: FilterInput | None = None
        self._chosen: signal_use.Chosen | None = None
        self.reset()

    def reset(self) -> None:
        """Start cold: forget all that was estimated or learned."""
        self._locks, self._strength, self._single = LockTracker(), StrengthMonitor(), SingleTrack()
        self._guess: Site | None = None
        self._datum: int | None = None
        self._restart_filter()

    def _restart_filter(self) -> None:
        self._filter, self._monitor = FloatFilter(self._settings), AtmosphereMonitor()
        self._validator, self._feedback = FixValidator(self._settings), IntegerFeedback(self._settings.integrity)
        self._probe, self._carrier = ColdStartProbe(self._settings), PositionCarrier(self._settings)
        self._memory: dict[int, float] = {}
        self._vertical: tuple[GpsTime, VerticalDelay] | None = None
        self._contradicted_since: GpsTime | None = None
        self._virtual = False

    def snapshot(self) -> Snapshot:
        """Return what `restore` needs, as numeric arrays."""
        memory = {"memory_keys": np.array([*self._memory], np.int64), "memory": np.array([*self._memory.values()])}
        return filter_arrays(self._filter) | memory | {"datum": np.array([] if self._datum is None else [self._datum])}

    def restore(self, snapshot: Mapping[str, NDArray[Any]]) -> None:
        """Go on from a snapshot. An ambiguity is kept only if the next lock times reach back to it.

        Raises ValueError or KeyError for a damaged one, and then nothing has changed.
        """
        kalman = FloatFilter(self._settings)
        restore_filter(kalman, snapshot)
        memory = dict(zip(snapshot["memory_keys"].tolist(), snapshot["memory"].tolist(), strict=True))
        datum = next(map(int, snapshot["datum"]), None)
        self.reset()
        self._filter, self._memory, self._datum = kalman, memory, datum

    def step(self, epoch: Epoch) -> Solution:
        """Solve one epoch. Give the source its corrections for that time first."""
        if self._time is not None and epoch.time <= self._time:
            self.events.reject(Rejection.EPOCH_OUT_OF_ORDER)
            return Solution(epoch.time, self.mode, Status.NONE, Reason.EPOCH_OUT_OF_ORDER)
        if self._filter.time is not None and epoch.time <= self._filter.time:  # restored from a later time
            self.reset()
        self._time, self._floating, self._input = epoch.time, None, None
        solution = self._solve(epoch)
        alerts = self.events.take_alerts()
        return replace(solution, alerts=alerts) if alerts else solution

    def float_problem(self) -> FloatProblem | None:
        """Return the last epoch's float solution as plain arrays, if it had one. It needs `keeps_problem`."""
        return None if self._floating is None else float_problem(self._floating, self._settings)

    def filter_input(self) -> FilterInput | None:
        """Return what the filter was given of the last epoch, if anything, less the clock steps that it has found."""
        return None if self._input is None else self._input.retimed(self._filter.mistimed_s)

    def steer(self, antenna_m: Floats, sigma_m: float) -> None:
        """Tell a filter that is among obstacles where the antenna was at the last epoch. Elsewhere nothing changes."""
        if self._filter.arcs.obstructed:
            state, axes = self._filter.state, Kind.POSITION.keys(np.arange(0, 6, 2))
            tighten(state, slice(None), (axes[:, None] == state.keys).astype(float), antenna_m, sigma_m)

    def _solve(self, tracked: Epoch) -> Solution:
        epoch, unbroken_since_s = self._masked(tracked)
        satellites, others = of_systems(epoch.satellite, self._systems)
        self.events.reject(Rejection.SYSTEM_NOT_USED, others)
        source, sent = self._source, epoch.time + -FLIGHT_S
        orbits = self._broadcast if source is None else source.orbits
        states = orbits.states(satellites, sent, events=self.events)
        point = solve_spp(epoch, states, self._broadcast, self._mask_rad, self._guess)
        if isinstance(point, Reason) and orbits is not self._broadcast:
            source, states = None, self._broadcast.states(satellites, sent)
            point = solve_spp(epoch, states, self._broadcast, self._mask_rad, self._guess)
        if isinstance(point, Reason):
            starved = len(satellites) >= 4 and not len(states.satellite)
            reason = Reason.NO_EPHEMERIDES if starved else point
            return Solution(epoch.time, self.mode, Status.NONE, reason, signals=signal_use.unsolved(tracked))
        self._guess, velocity = point.site, doppler_velocity(epoch, states, point)
        self.events.reject(Rejection.BELOW_MASK, sum([each < self._mask_rad for each in point.elevation_rad.tolist()]))

        result: Solution | Reason = Reason.SINGLE_POINT_MODE if self._source is None else Reason.NO_CORRECTIONS
        left_out = point.excluded
        if source is not None and point.worst_test < _LINEAR_TEST:
            antenna = self._antennas.receiver(self._antenna or epoch.station.antenna, epoch.time, self.events)
            sound = states.take(np.abs(point.fault_m) <= _BROKEN_SATELLITE_M) if point.excluded else states
            prefit = prefit_residuals(
                epoch, unbroken_since_s, sound, point.site, point.clock_m, antenna, self._mask_rad
            )
            result = self._precise(prefit, source, point, velocity)
            if not isinstance(result, Reason):  # the filter has counted the others
                left_out = len(states.satellite) - len(sound.satellite)
        self.events.reject(Rejection.CODE_OUTLIER, left_out)
        if isinstance(result, Reason):
            smoothed = self._single.smooth(epoch.time, point, velocity)
            result = report.single_solution(epoch, self.mode, result, states, smoothed, velocity)
            self._chosen = signal_use.in_single_point(epoch, point)
        assert self._chosen is not None
        result.signals = signal_use.signals_of(
            tracked, self._masks, states.satellite, point.elevation_rad, self._chosen
        )
        result.time = report.instant_of(epoch.time, point.clock_m - SPEED_OF_LIGHT_M_S * self._filter.mistimed_s)
        return result

    def _masked(self, epoch: Epoch) -> tuple[Epoch, Floats]:
        """The epoch less what the settings leave out, and since when each of its phases is unbroken."""
        unbroken_since_s, mask_dbhz = self._locks.unbroken_since_s(epoch), self._settings.filter.cn0_mask_dbhz
        if not (mask_dbhz or self._excluded):
            return epoch, unbroken_since_s
        excluded = np.isin(epoch.satellite, self._excluded)
        weak = (cn0_dbhz(epoch.strength_dbhz) < mask_dbhz) & ~excluded
        self.events.reject(Rejection.EXCLUDED, len(set(epoch.satellite[excluded].tolist())))
        self.events.reject(Rejection.BELOW_CN0_MASK, weak.sum())
        return epoch.take(~(excluded | weak)), unbroken_since_s[~(excluded | weak)]

    def _precise(
        self, prefit: PrefitResiduals, source: CorrectionSource, point: SinglePoint, velocity: Velocity | None
    ) -> Solution | Reason:
        time, site, events = prefit.epoch.time, prefit.site, self.events
        strength, corrections = self._strength.update(prefit), source.correct(prefit, self._memory, events)
        if isinstance(corrections, Reason):
            return corrections
        self._follow_datum(corrections, time)
        observations = CorrectedObservations.of(prefit, corrections, strength)
        satellites = observations.satellite.tolist()
        events.reject(Rejection.NO_CORRECTION, len(prefit.elevation_rad) - len(satellites))
        events.reject(Rejection.HALF_CYCLE, observations.half_cycle.tolist().count(True))
        events.reject(Rejection.WEAK_SIGNAL, observations.quality.weak.tolist().count(True))
        if len(satellites) - len(set(map(system_index, satellites))) < 3:
            return Reason.TOO_FEW_CORRECTED

        zenith = self._zenith.prior(time, site.lat_rad, site.lon_rad, site.height_m, events)
        priors = Priors(zenith, self._vertical_at(prefit, observations), velocity)
        self._input = given = FilterInput(prefit.epoch, observations, priors, point)
        if (solution := self._carrier.carry(given.retimed(self._filter.mistimed_s))) is not None:
            return self._checked(solution, point)
        if (overdue := self._carrier.overdue) is not None:
            self.estimate(overdue.retimed(-self._filter.mistimed_s))
        return self.estimate(given)

    def estimate(self, given: FilterInput) -> Solution | Reason:
        """Run the filter and the integer search on one epoch. This half of `step` is all that a backward pass needs."""
        epoch, observations, priors, point = given
        time, events = observations.time, self.events
        self._follow_datum(observations.corrections, time)
        try:
            solution = self._estimate(epoch, observations, priors)
        except np.linalg.LinAlgError as error:
            events.alert("filter_restarted", time, f"the filter starts cold, as {error}")
            self._restart_filter()
            return Reason.INCONSISTENT_CODES
        return self._checked(solution, point)

    def _estimate(self, epoch: Epoch, observations: CorrectedObservations, priors: Priors) -> Solution:
        """The filter, the integer search and its validation, and what they teach the filter."""
        kalman, settings = self._filter, self._settings
        kalman.arcs.end(self._carrier.stop())
        floating = kalman.update(observations, priors, self.events)
        feed_back_bounds(floating, settings)
        outcome = resolve_ambiguities(floating, settings)
        if kalman.learn(floating, outcome.attempt.state_shifts()) and outcome.attempt.reason is None:
            outcome = resolve_ambiguities(floating, settings)  # a fix must also pass under what it has taught
        verdict = self._validator.judge(floating, outcome, kalman.variances, kalman.arcs.obstructed)
        if (successor := self._probe.successor(kalman, floating, priors, verdict)) is not None:
            kalman, floating, verdict = successor
            self._filter, outcome = kalman, verdict.outcome
        self._feedback.update(floating, verdict, kalman.arcs)

        if self._validator.wholeness.has_failed and not kalman.arcs.obstructed:
            message = (
                "the ambiguities are not whole, so positions stay float: do clocks, biases and ANTEX belong together?"
            )
            self.events.alert("products_mismatched", observations.time, message)

        delays = report.atmosphere(floating, outcome, priors.zenith, kalman.variances.factors)
        self._monitor.check(floating, outcome, delays, kalman.variances.measured, self.events)
        self._floating = floating if self._keeps_problem else None
        attempt, count = outcome.attempt, None if verdict.reason is None else 0
        self._chosen = signal_use.in_filter(epoch, floating, (attempt.signals[:count], attempt.pivots[:count]))
        if (known := observations.corrections.distance) and verdict.reason is Reason.WRONG_LENGTH:
            message = f"{dispute(known, attempt.unbounded_mean, attempt.covariance)}: check baseline_length"
            self.events.alert("baseline_length", observations.time, message)
        velocity_m_s = None if priors.velocity is None else priors.velocity.ecef_m_s
        if settings.filter.motion == "velocity":
            velocity_m_s = outcome.attempt.mean[VELOCITY]
        solution = report.precise_solution(epoch, self.mode, floating, verdict, delays, velocity_m_s)
        if self._carries:
            self._carrier.start(floating, outcome.attempt.mean, solution, kalman.arcs.obstructed)
        return solution

    def _follow_datum(self, corrections: Corrections, time: GpsTime) -> None:
        virtual = corrections.reference is not None and corrections.reference.virtual
        if self._datum not in (None, corrections.datum):
            if virtual and self._virtual:  # a VRS has been moved along with the rover: the sky is the same
                self._carrier.stop()
                self._filter.arcs.end_all()
            else:
                message = "the corrections now come from another base, position or network: starting cold"
                self.events.alert("base_changed", time, message, repeat_s=60)
                self._restart_filter()
        self._datum, self._virtual = corrections.datum, virtual

    def _checked(self, solution: Solution, point: SinglePoint) -> Solution | Reason:
        """The last check: the single point owes nothing to the filter, the base or its position."""
        assert solution.position_m is not None
        time, site = solution.time, point.site
        claimed = Site(solution.position_m, site.lat_rad, site.lon_rad, site.height_m, site.axes)
        if not (point.consistent and (error_m := point.disputes_m(claimed, _CONTRADICTED_SIGMAS))):
            self._contradicted_since = None
            return solution
        message = f"the filter's position is {error_m:.0f} m from where the rover's own pseudoranges put it"
        self.events.alert("position_contradicted", time, f"{message}: check the base's position and the corrections")
        self._contradicted_since, self._floating = self._contradicted_since or time, None
        self._filter.arcs.end(self._carrier.stop())
        if time - self._contradicted_since >= _CONTRADICTED_S:
            self._restart_filter()
        return Reason.INCONSISTENT_CODES

    def _vertical_at(self, prefit: PrefitResiduals, observations: CorrectedObservations) -> VerticalDelay:
        time, site, corrections, rows = (
            observations.time,
            prefit.site,
            observations.corrections,
            observations.corrections.rows,
        )
        if self._vertical is None or time - self._vertical[0] >= _VERTICAL_EVERY_S:
            model_m = TYPICAL_IONOSPHERE_M
            if corrections.ionosphere_m is not None:
                model_m = float(np.mean(corrections.ionosphere_m[observations.viewed] / observations.obliquity))
            elif self._broadcast.klobuchar is not None:
                model_m = self._broadcast.klobuchar.vertical_delay_m(time, site.lat_rad, site.lon_rad)
            vertical = VerticalDelay(model_m, model_m / 2)
            if corrections.reference is not None:  # otherwise the filter itself sees the whole delay
                vertical = fit_vertical_delay(prefit, rows, self._broadcast.group_delays_m(prefit.states), model_m)
            self._vertical = (time, vertical)
        return self._vertical[1]
