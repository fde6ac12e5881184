"""All that is done to a rover's epoch before the filter: masks, orbits, the single point and the corrections."""

from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.corrections.source import CorrectionSource
from ppprtk.events import Events, Rejection
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.locks import LockTracker
from ppprtk.gnss.satellites import of_systems, system_index
from ppprtk.gnss.time import GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.zenith import ZenithSources
from ppprtk.observations.doppler import Velocity, doppler_velocity
from ppprtk.observations.prefit import FLIGHT_S, PrefitResiduals, Site, prefit_residuals
from ppprtk.observations.signal_strength import StrengthMonitor, cn0_dbhz
from ppprtk.observations.spp import TYPICAL_IONOSPHERE_M, SinglePoint, solve_spp
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.filter.float_filter import FilterInput, Priors
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.model.vertical_delay import VerticalDelay, fit_vertical_delay
from ppprtk.positioning.signal_use import Masks
from ppprtk.settings import Settings
from ppprtk.solution import Reason

_VERTICAL_EVERY_S = 300.0
_LINEAR_TEST = 30.0  # pseudoranges that disagree by more leave the position too far off to linearise at
_BROKEN_SATELLITE_M = 500.0  # a residual this large may be the orbit's, which would harm the phases too


class Located(NamedTuple):
    """An epoch that has a single point."""

    epoch: Epoch  # less what the settings leave out
    states: SatelliteStates
    point: SinglePoint
    velocity: Velocity | None
    given: FilterInput | Reason  # what the filter can take of it, or why there is nothing
    broken: int  # satellites that are kept from the filter, for pseudoranges that are far off


class FrontEnd:
    """Makes the filter's input of each epoch. It learns nothing from the filter, so it may run ahead of that."""

    def __init__(
        self,
        settings: Settings,
        broadcast: Ephemerides,
        antennas: AntennaCatalog,
        source: CorrectionSource | None,
        zenith: ZenithSources,
        antenna: str | None,
    ) -> None:
        self._broadcast, self._antennas, self._source = broadcast, antennas, source
        self._zenith, self._antenna = zenith, antenna
        self.masks = Masks.of(settings.filter)
        self.reset()

    def reset(self) -> None:
        """Forget all earlier epochs."""
        self.memory: dict[int, float] = {}  # the source's, of this rover
        self._locks, self._strength = LockTracker(), StrengthMonitor()
        self._guess: Site | None = None
        self._datum: int | None = None
        self._vertical: tuple[GpsTime, VerticalDelay] | None = None

    def locate(self, tracked: Epoch, events: Events) -> Located | Reason:
        """Return an epoch's single point and corrected observations, or why it has no position."""
        (epoch, unbroken_since_s), mask_rad = self._masked(tracked, events), self.masks.elevation_rad
        satellites, others = of_systems(epoch.satellite, self.masks.systems)
        events.reject(Rejection.SYSTEM_NOT_USED, others)
        source, sent = self._source, epoch.time + -FLIGHT_S
        orbits = self._broadcast if source is None else source.orbits
        states = orbits.states(satellites, sent, events=events)
        point = solve_spp(epoch, states, self._broadcast, mask_rad, self._guess)
        if isinstance(point, Reason) and orbits is not self._broadcast:
            source, states = None, self._broadcast.states(satellites, sent)
            point = solve_spp(epoch, states, self._broadcast, mask_rad, self._guess)
        if isinstance(point, Reason):
            return Reason.NO_EPHEMERIDES if len(satellites) >= 4 and not len(states.satellite) else point
        self._guess, velocity = point.site, doppler_velocity(epoch, states, point)
        events.reject(Rejection.BELOW_MASK, sum([each < mask_rad for each in point.elevation_rad.tolist()]))
        if source is None or not point.worst_test < _LINEAR_TEST:
            reason = Reason.SINGLE_POINT_MODE if self._source is None else Reason.NO_CORRECTIONS
            return Located(epoch, states, point, velocity, reason, 0)

        antenna = self._antennas.receiver(self._antenna or epoch.station.antenna, epoch.time, events)
        sound = states.take(np.abs(point.fault_m) <= _BROKEN_SATELLITE_M) if point.excluded else states
        prefit = prefit_residuals(epoch, unbroken_since_s, sound, point.site, point.clock_m, antenna, mask_rad)
        given = self._corrected(prefit, source, point, velocity, events)
        return Located(epoch, states, point, velocity, given, len(states.satellite) - len(sound.satellite))

    def _masked(self, epoch: Epoch, events: Events) -> tuple[Epoch, Floats]:
        """The epoch less what the settings leave out, and since when each of its phases is unbroken."""
        unbroken_since_s, masks = self._locks.unbroken_since_s(epoch), self.masks
        if not (masks.cn0_dbhz or len(masks.excluded)):
            return epoch, unbroken_since_s
        excluded = np.isin(epoch.satellite, masks.excluded)
        weak = (cn0_dbhz(epoch.strength_dbhz) < masks.cn0_dbhz) & ~excluded
        events.reject(Rejection.EXCLUDED, len(set(epoch.satellite[excluded].tolist())))
        events.reject(Rejection.BELOW_CN0_MASK, weak.sum())
        return epoch.take(~(excluded | weak)), unbroken_since_s[~(excluded | weak)]

    def _corrected(
        self,
        prefit: PrefitResiduals,
        source: CorrectionSource,
        point: SinglePoint,
        velocity: Velocity | None,
        events: Events,
    ) -> FilterInput | Reason:
        time, site = prefit.epoch.time, prefit.site
        strength, corrections = self._strength.update(prefit), source.correct(prefit, self.memory, events)
        if isinstance(corrections, Reason):
            return corrections
        if self._datum not in (None, corrections.datum):
            self.memory, self._vertical = {}, None
        self._datum, observations = corrections.datum, CorrectedObservations.of(prefit, corrections, strength)
        satellites = observations.satellite.tolist()
        events.reject(Rejection.NO_CORRECTION, len(prefit.elevation_rad) - len(satellites))
        events.reject(Rejection.HALF_CYCLE, observations.half_cycle.tolist().count(True))
        events.reject(Rejection.WEAK_SIGNAL, observations.quality.weak.tolist().count(True))
        if len(satellites) - len(set(map(system_index, satellites))) < 3:
            return Reason.TOO_FEW_CORRECTED
        zenith = self._zenith.prior(time, site.lat_rad, site.lon_rad, site.height_m, events)
        priors = Priors(zenith, self._vertical_at(prefit, observations), velocity)
        return FilterInput(prefit.epoch, observations, priors, point)

    def _vertical_at(self, prefit: PrefitResiduals, observations: CorrectedObservations) -> VerticalDelay:
        time, site, corrections = observations.time, prefit.site, observations.corrections
        if self._vertical is None or time - self._vertical[0] >= _VERTICAL_EVERY_S:
            model_m = TYPICAL_IONOSPHERE_M
            if corrections.ionosphere_m is not None:
                model_m = float(np.mean(corrections.ionosphere_m[observations.viewed] / observations.obliquity))
            elif self._broadcast.klobuchar is not None:
                model_m = self._broadcast.klobuchar.vertical_delay_m(time, site.lat_rad, site.lon_rad)
            vertical = VerticalDelay(model_m, model_m / 2)
            if corrections.reference is not None:  # otherwise the filter itself sees the whole delay
                group_delays_m = self._broadcast.group_delays_m(prefit.states)
                vertical = fit_vertical_delay(prefit, corrections.rows, group_delays_m, model_m)
            self._vertical = (time, vertical)
        return self._vertical[1]
