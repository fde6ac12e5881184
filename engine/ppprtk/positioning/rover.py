"""One receiver's positions, epoch by epoch."""

import math
from dataclasses import replace

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import CorrectionSource
from ppprtk.events import Events, Rejection
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.locks import Locks
from ppprtk.gnss.satellites import SYSTEM_LETTERS, systems_of
from ppprtk.gnss.time import GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.view import FLIGHT_S, Site, View, look
from ppprtk.models.zenith import ZenithSources
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning import report
from ppprtk.positioning.fixing import POSITION, conclude
from ppprtk.positioning.float_filter import FloatFilter
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.single import SinglePoint, dilution, locate
from ppprtk.positioning.solution import Mode, Reason, Sky, Solution, Status
from ppprtk.settings import Settings

_BROKEN_SATELLITE_M = 500.0  # a misfit this large may be the orbit's, which would harm the phases too


class Rover:
    """A synchronous state machine: the same epochs give the same solutions."""

    def __init__(
        self,
        settings: Settings,
        broadcast: Ephemerides,
        antennas: AntennaCatalog,
        source: CorrectionSource | None = None,
        *,
        zenith: ZenithSources | None = None,
        antenna: str | None = None,
    ) -> None:
        """With no source the positions are single. `antenna` replaces the name that the epochs carry."""
        self.events = Events()
        self.mode = Mode.SPP if source is None else source.mode
        self._settings, self._broadcast, self._antennas, self._source = settings, broadcast, antennas, source
        self._zenith = zenith or ZenithSources(settings.troposphere)
        self._antenna = antenna
        self._mask_rad = math.radians(settings.filter.elevation_mask_deg)
        self._systems = np.array([letter in settings.filter.systems for letter in SYSTEM_LETTERS])
        self._time: GpsTime | None = None
        self.reset()

    def reset(self) -> None:
        """A cold start: forget all that was estimated or learned."""
        self._locks = Locks()
        self._guess: Site | None = None
        self._datum: int | None = None
        self._restart_filter()

    def _restart_filter(self) -> None:
        self._filter = FloatFilter(self._settings)
        self._memory: dict[int, float] = {}

    def step(self, epoch: Epoch) -> Solution:
        if self._time is not None and epoch.time <= self._time:
            self.events.reject(Rejection.EPOCH_OUT_OF_ORDER)
            return Solution(epoch.time, self.mode, Status.NONE, Reason.EPOCH_OUT_OF_ORDER)
        self._time = epoch.time
        solution = self._solve(epoch)
        alerts = self.events.take_alerts()
        return replace(solution, alerts=alerts) if alerts else solution

    def _solve(self, epoch: Epoch) -> Solution:
        unbroken_since_s = self._locks.unbroken_since_s(epoch)
        tracked = np.bincount(epoch.satellite).nonzero()[0]
        satellites = tracked[self._systems[systems_of(tracked)]]
        self.events.reject(Rejection.SYSTEM_NOT_USED, len(tracked) - len(satellites))
        source, sent = self._source, epoch.time + -FLIGHT_S
        orbits = self._broadcast if source is None else source.orbits
        states = orbits.states(satellites, sent, events=self.events)
        point = locate(epoch, states, self._broadcast, self._mask_rad, self._guess)
        if isinstance(point, Reason) and orbits is not self._broadcast:
            source, states = None, self._broadcast.states(satellites, sent)
            point = locate(epoch, states, self._broadcast, self._mask_rad, self._guess)
        if isinstance(point, Reason):
            starved = len(satellites) >= 4 and not len(states.satellite)
            return Solution(epoch.time, self.mode, Status.NONE, Reason.NO_EPHEMERIDES if starved else point)
        self._guess = point.site
        self.events.reject(Rejection.BELOW_MASK, np.count_nonzero(point.elevation_rad < self._mask_rad))

        if source is None:
            reason = Reason.SINGLE_POINT_MODE if self._source is None else Reason.NO_CORRECTIONS
            return self._single(epoch, states, point, reason)
        sound = np.abs(point.fault_m) < _BROKEN_SATELLITE_M
        self.events.reject(Rejection.CODE_OUTLIER, len(sound) - np.count_nonzero(sound))
        antenna = self._antennas.receiver(self._antenna or epoch.station.antenna, epoch.time, self.events)
        view = look(
            epoch,
            unbroken_since_s,
            states if sound.all() else states.take(sound),
            point.site,
            point.clock_m,
            antenna,
            self._mask_rad,
        )
        precise = self._precise(view, source)
        return self._single(epoch, states, point, precise) if isinstance(precise, Reason) else precise

    def _precise(self, view: View, source: CorrectionSource) -> Solution | Reason:
        time, site = view.epoch.time, view.site
        corrections = source.correct(view, self._memory, self.events)
        if isinstance(corrections, Reason):
            return corrections
        if self._datum not in (None, corrections.datum):
            self.events.alert(
                "base_changed", time, "the base's name or position has changed: starting cold", repeat_s=60
            )
            self._restart_filter()
        self._datum = corrections.datum
        signals = Signals.of(view, corrections)
        self.events.reject(Rejection.NO_CORRECTION, len(view.elevation_rad) - len(signals.satellite))
        self.events.reject(Rejection.HALF_CYCLE, np.count_nonzero(signals.half_cycle))
        if len(signals.satellite) - len(set(systems_of(signals.satellite).tolist())) < 3:
            return Reason.TOO_FEW_CORRECTED

        zenith = self._zenith.prior(time, site.lat_rad, site.lon_rad, site.height_m, self.events)
        floating = self._filter.update(signals, zenith, self._model_ionosphere_m(signals), self.events)
        outcome = self.outcome = conclude(floating, self._settings)
        self.floating = floating
        atmosphere = report.atmosphere(floating, outcome, zenith)
        pdop, hdop = dilution(signals.azimuth_rad, signals.elevation_rad)
        return Solution(
            time,
            self.mode,
            Status.FIXED if outcome.reason is None else Status.FLOAT,
            outcome.reason,
            outcome.estimate.mean[POSITION] - view.epoch.station.antenna_offset_enu_m @ site.axes,
            site.axes @ outcome.estimate.covariance[POSITION, POSITION] @ site.axes.T,
            sky=report.sky(floating, outcome),
            pdop=pdop,
            hdop=hdop,
            correction_age_s=signals.age_s,
            ambiguities=report.ambiguities(outcome),
            bounds=report.bounds(floating, outcome),
            atmosphere=atmosphere,
        )

    def _model_ionosphere_m(self, signals: Signals) -> Floats:
        if signals.corrections.ionosphere_m is not None:
            return signals.corrections.ionosphere_m[signals.viewed]
        if self._broadcast.klobuchar is None:
            return 3.0 * signals.shell
        site = signals.site
        return self._broadcast.klobuchar.slant_delay_m(
            signals.time, site.lat_rad, site.lon_rad, signals.azimuth_rad, signals.elevation_rad
        )

    def _single(self, epoch: Epoch, states: SatelliteStates, point: SinglePoint, reason: Reason) -> Solution:
        self.events.reject(Rejection.CODE_OUTLIER, np.count_nonzero(point.fault_m))
        if not point.consistent:
            return Solution(epoch.time, self.mode, Status.NONE, Reason.INCONSISTENT_CODES)
        site, used = point.site, point.used
        sky = Sky(states.satellite[used], point.azimuth_rad[used], point.elevation_rad[used], ~used[used])
        pdop, hdop = dilution(sky.azimuth_rad, sky.elevation_rad)
        marker_m = site.position_m - epoch.station.antenna_offset_enu_m @ site.axes
        covariance_m2 = site.axes @ point.covariance_m2 @ site.axes.T
        return Solution(
            epoch.time, self.mode, Status.SINGLE, reason, marker_m, covariance_m2, sky=sky, pdop=pdop, hdop=hdop
        )
