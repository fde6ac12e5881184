"""The corrections of PPP-RTK: a network's message, interpolated to the rover."""

import threading
from bisect import bisect_right

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.corrections.base import SAME_EPOCH_S
from ppprtk.corrections.network_weights import Interpolation
from ppprtk.corrections.pairing import pair_signals
from ppprtk.corrections.source import Corrections, Reference
from ppprtk.events import Events
from ppprtk.gnss.satellites import positions_in
from ppprtk.gnss.signals import CARRIER_LIMIT
from ppprtk.models.mapping import mapping_at
from ppprtk.models.sun_moon import sun_and_moon_m
from ppprtk.models.tides import solid_tide_m
from ppprtk.models.view import FLIGHT_S, Site, View, lines_of_sight
from ppprtk.models.zenith import ZenithSources
from ppprtk.network import fields
from ppprtk.network.message import MAPPING, NetworkMessage
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.positioning.solution import Mode, Reason
from ppprtk.settings import Settings, TroposphereSettings

_KEPT_MESSAGES = 600
_RANGE_KM = 2e4
_DATUMS = 256


class U:
    iono = 1.0
    trop = 1.0
    grad = 1.0
    share = 0.5


class NetworkCorrections:
    """Keeps the network's recent messages. A rover gets the newest that is not later than its own epoch."""

    mode = Mode.PPP_RTK

    def __init__(self, settings: Settings, broadcast: Ephemerides) -> None:
        self.orbits = broadcast
        self._settings = settings
        self._climate = ZenithSources(TroposphereSettings())
        self._messages: list[NetworkMessage] = []
        self._lock = threading.Lock()

    def add(self, message: NetworkMessage) -> None:
        """A repeated or late message is ignored."""
        with self._lock:
            if not self._messages or message.time > self._messages[-1].time:
                self._messages.append(message)
                del self._messages[:-_KEPT_MESSAGES]

    def correct(self, view: View, memory: dict[int, float], events: Events) -> Corrections | Reason:
        time, site = view.epoch.time, view.site
        with self._lock:
            place = bisect_right(self._messages, (time + SAME_EPOCH_S).ns, key=lambda each: each.time.ns)
            message = self._messages[place - 1] if place else None
        if message is None:
            return Reason.NO_CORRECTIONS
        age_s = time - message.time
        if age_s > self._settings.filter.max_correction_age_s + SAME_EPOCH_S:
            return Reason.CORRECTIONS_TOO_OLD

        rows = pair_signals(view, view)[0]
        wanted = view.epoch.satellite[rows] * CARRIER_LIMIT + view.carrier[rows]
        offered = message.satellite[message.index] * CARRIER_LIMIT + message.carrier
        signal = np.minimum(offered.searchsorted(wanted), len(offered) - 1)
        range_m = self._ranges_m(message, view)
        found = (offered[signal] == wanted) & np.isfinite(range_m[view.index[rows]])
        rows, signal = rows[found], signal[found]
        if not len(rows):
            return Reason.TOO_FEW_CORRECTED
        index, sent = view.index[rows], positions_in(message.satellite, view.states.satellite)

        at = Interpolation(message, site.position_m)
        sites_m = np.vstack((message.station_m, site.position_m))
        rays = fields.trace(message.position_m[sent], sites_m, fields.horizontal_axes(message.station_m[0]))
        w = at.ionosphere
        vertical_m = message.ionosphere_m[sent] / rays.shell[:, :-1] @ w
        lever_km = rays.pierce_km[:, -1] - w @ rays.pierce_km[:, :-1]
        vertical_m += U.grad * (message.gradient_m_km[sent] * lever_km).sum(axis=1)
        ionosphere_m = rays.shell[:, -1] * vertical_m + age_s * message.ionosphere_rate_m_s[sent]
        range_m += (message.residual_m[sent] * rays.sine[:, :-1]) @ at.residual / rays.sine[:, -1]
        range_m -= view.direction @ solid_tide_m(time, site.position_m, sun_and_moon_m(time))
        zhd_m, zwd_m = self._zenith_m(message, site, at.zwd, events)
        if self._settings.troposphere.mapping != MAPPING:
            for name, sign in ((MAPPING, 1), (self._settings.troposphere.mapping, -1)):
                mapping = mapping_at(name, site.lat_rad, site.lon_rad, site.height_m, time)
                hydrostatic, wet = mapping.factors(view.elevation_rad)
                range_m += sign * (zhd_m * hydrostatic + zwd_m * wet)

        delay_m = view.dispersion[rows] * ionosphere_m[index]
        reference = Reference(
            ionosphere_km=at.ionosphere_km * U.iono,
            troposphere_km=at.troposphere_km * U.trop,
            height_difference_m=0.0,
            shell_difference=0.2 * (rays.shell[:, -1] - rays.shell[:, :-1] @ w),
            zhd_m=zhd_m,
            zwd_m=zwd_m,
        )
        self.debug = message, sent, at, rays
        return Corrections(
            time=message.time,
            rows=rows,
            code_m=range_m[index] + delay_m + message.code_bias_m[signal],
            phase_m=range_m[index] - delay_m + message.phase_bias_m[signal],
            group=view.epoch.signal[rows] * _DATUMS + message.datum[signal],
            integer=np.full(len(rows), message.confirmed),
            unbroken_since_s=message.unbroken_since_ms[signal] / 1000,
            datum=message.session,
            noise_share=U.share,
            range_variance_m2=(message.orbit_sigma_m[sent] * at.lever_km / _RANGE_KM) ** 2,
            reference=reference,
        )

    def _ranges_m(self, message: NetworkMessage, view: View) -> Floats:
        """For each satellite of the view, the network's range less clock over that of the rover's own ephemeris.

        It is taken at the message's time, so the two need not have the same ephemeris. NaN where there is none.
        """
        satellites, site_m = view.states.satellite, view.site.position_m
        own = self.orbits.states(satellites, message.time + -FLIGHT_S, issues=view.states.issue)
        sent = positions_in(message.satellite, own.satellite)
        ours_m, theirs_m = (
            lines_of_sight(site_m, FLIGHT_S, position_m, own.velocity_m_s, clock_m, own.clock_rate_m_s)[0]
            for position_m, clock_m in (
                (own.position_m, own.clock_m),
                (message.position_m[sent], message.clock_m[sent]),
            )
        )
        range_m = np.full(len(satellites), np.nan)
        range_m[positions_in(satellites, own.satellite)] = np.where(sent >= 0, theirs_m - ours_m, np.nan)
        return range_m

    def _zenith_m(self, message: NetworkMessage, site: Site, weights: Floats, events: Events) -> tuple[float, float]:
        """The stations' delays are carried to the rover's height as shares of the climate's."""
        priors = [
            self._climate.prior(message.time, each.lat_rad, each.lon_rad, each.height_m, events)
            for each in (*map(Site.at, message.station_m), site)
        ]
        zhd_m, zwd_m = np.array([(prior.zhd_m, prior.zwd_m) for prior in priors]).T
        return zhd_m[-1] * (message.zhd_m / zhd_m[:-1] @ weights), zwd_m[-1] * (message.zwd_m / zwd_m[:-1] @ weights)
