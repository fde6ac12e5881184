"""One receiver's positions, epoch by epoch."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppprtk.arrays import Floats
from ppprtk.corrections.source import Corrections, CorrectionSource
from ppprtk.estimation.state import Kind
from ppprtk.events import Alert, Events, Rejection
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.time import GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.zenith import ZenithSources
from ppprtk.observations.prefit import Site
from ppprtk.observations.single_track import SingleTrack
from ppprtk.observations.spp import SinglePoint
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.positioning import report, signal_use
from ppprtk.positioning.atmosphere_monitor import AtmosphereMonitor
from ppprtk.positioning.carrying import PositionCarrier
from ppprtk.positioning.cold_probe import ColdStartProbe
from ppprtk.positioning.filter.float_filter import FilterInput, FloatFilter, FloatSolution, Priors
from ppprtk.positioning.front_end import FrontEnd, Located
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.resolution.fixing import feed_back_bounds, resolve_ambiguities
from ppprtk.positioning.resolution.hold import IntegerFeedback, tighten
from ppprtk.positioning.resolution.known_distance import dispute
from ppprtk.positioning.resolution.problem import FloatProblem, float_problem
from ppprtk.positioning.resolution.quantities import VELOCITY
from ppprtk.positioning.resolution.validation import FixValidator
from ppprtk.positioning.snapshot import Snapshot, filter_arrays, restore_filter
from ppprtk.settings import Settings
from ppprtk.solution import Mode, Reason, Solution, Status

_CONTRADICTED_SIGMAS, _CONTRADICTED_S = 5.0, 5.0


class PreparedEpoch(NamedTuple):
    """An epoch between `Rover.prepare` and `Rover.finish`."""

    tracked: Epoch
    located: Located | Reason
    alerts: tuple[Alert, ...]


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
        zenith = zenith or ZenithSources(settings.troposphere)
        self._front_end = FrontEnd(settings, broadcast, antennas, source, zenith, antenna)
        self._settings, self._keeps_problem = settings, keeps_problem
        self._carries = not (keeps_problem or settings.filter.every_epoch)
        self._floating: FloatSolution | None = None
        self._time: GpsTime | None = None
        self._input: FilterInput | None = None
        self._chosen: signal_use.Chosen | None = None
        self.reset()

    def reset(self) -> None:
        """Start cold: forget all that was estimated or learned."""
        self._front_end.reset()
        self._single = SingleTrack()
        self._datum: int | None = None
        self._restart_filter()

    def _restart_filter(self) -> None:
        self._filter, self._monitor = FloatFilter(self._settings), AtmosphereMonitor()
        self._validator, self._feedback = FixValidator(self._settings), IntegerFeedback(self._settings.integrity)
        self._probe, self._carrier = ColdStartProbe(self._settings), PositionCarrier(self._settings)
        self._contradicted_since: GpsTime | None = None
        self._virtual = False

    def snapshot(self) -> Snapshot:
        """Return what `restore` needs, as numeric arrays."""
        kept = self._front_end.memory
        memory = {"memory_keys": np.array([*kept], np.int64), "memory": np.array([*kept.values()])}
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
        self._filter, self._front_end.memory, self._datum = kalman, memory, datum

    def step(self, epoch: Epoch) -> Solution:
        """Solve one epoch. Give the source its corrections for that time first."""
        return self.finish(self.prepare(epoch))

    def prepare(self, epoch: Epoch) -> PreparedEpoch:
        """Do the half of `step` that needs the corrections. It may run many epochs ahead of `finish`, which is faster.

        Finish them all before a `reset`, a `snapshot` or a `restore`.
        """
        if self._time is not None and epoch.time <= self._time:
            self.events.reject(Rejection.EPOCH_OUT_OF_ORDER)
            return PreparedEpoch(epoch, Reason.EPOCH_OUT_OF_ORDER, ())
        if self._filter.time is not None and epoch.time <= self._filter.time:  # restored from a later time
            self.reset()
        self._time = epoch.time
        return PreparedEpoch(epoch, self._front_end.locate(epoch, self.events), self.events.take_alerts())

    def finish(self, prepared: PreparedEpoch) -> Solution:
        """Do the other half of `step`, for each prepared epoch in its order."""
        tracked, located, alerts = prepared
        if located is Reason.EPOCH_OUT_OF_ORDER:
            return Solution(tracked.time, self.mode, Status.NONE, located)
        self._floating = self._input = None
        if isinstance(located, Reason):
            solution = Solution(tracked.time, self.mode, Status.NONE, located, signals=signal_use.unsolved(tracked))
        else:
            solution = self._solve(tracked, located)
        alerts += self.events.take_alerts()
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

    def _solve(self, tracked: Epoch, located: Located) -> Solution:
        epoch, states, point, velocity, given, broken = located
        result = given if isinstance(given, Reason) else self._precise(given)
        # Where the filter has run, it has counted the other outliers.
        self.events.reject(Rejection.CODE_OUTLIER, point.excluded if isinstance(result, Reason) else broken)
        if isinstance(result, Reason):
            smoothed = self._single.smooth(epoch.time, point, velocity)
            result = report.single_solution(epoch, self.mode, result, states, smoothed, velocity)
            self._chosen = signal_use.in_single_point(epoch, point)
        assert self._chosen is not None
        masks = self._front_end.masks
        result.signals = signal_use.signals_of(tracked, masks, states.satellite, point.elevation_rad, self._chosen)
        result.time = report.instant_of(epoch.time, point.clock_m - SPEED_OF_LIGHT_M_S * self._filter.mistimed_s)
        return result

    def _precise(self, given: FilterInput) -> Solution | Reason:
        self._follow_datum(given.observations.corrections, given.epoch.time)
        self._input = given
        if (solution := self._carrier.carry(given.retimed(self._filter.mistimed_s))) is not None:
            return self._checked(solution, given.point)
        if (overdue := self._carrier.overdue) is not None:
            self.estimate(overdue.retimed(-self._filter.mistimed_s))
        return self.estimate(given)

    def estimate(self, given: FilterInput) -> Solution | Reason:
        """Run the filter and the integer search on one epoch. This part of `step` is all that a backward pass needs."""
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
