"""Corrections from one base station: its own observations, less what its known position explains."""

import math
import threading
import zlib
from bisect import bisect_right
from dataclasses import dataclass

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.corrections.pairing import pair_signals
from ppprtk.corrections.source import Corrections, Reference
from ppprtk.events import Events
from ppprtk.gnss.epoch import HALF_CYCLE, Epoch, Triple
from ppprtk.gnss.locks import Locks
from ppprtk.gnss.signals import SIGNAL_LIMIT
from ppprtk.gnss.time import GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.ionosphere import shell_factor
from ppprtk.models.mapping import mapping_at
from ppprtk.models.tides import solid_tide_m
from ppprtk.models.view import FLIGHT_S, Site, View, look
from ppprtk.models.zenith import ZenithSources
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.single import locate, receiver_clock_m
from ppprtk.positioning.solution import Mode, Reason
from ppprtk.settings import Settings

SAME_EPOCH_S = 0.02  # time tags this close belong together
_KEPT_EPOCHS = 600
_MASK_RAD = math.radians(3)
_POSITION_TOLERANCE_M = 40.0  # codes alone place a base this well, even under a strong ionosphere
_POSITION_WAIT_S = 60.0  # a stream repeats its position every few seconds
_TIDAL_BASELINE_M = 20e3  # on shorter ones the tides differ by under a millimetre
_CHECK_EVERY_S = 300.0
_MOVED_M = 0.002
_ORBIT_LEVER_M = 1e7  # a baseline this long would see the whole of an orbit's range error


@dataclass(frozen=True, slots=True)
class _Seen:
    """A base epoch under one choice of ephemerides."""

    issues: bytes
    datum: int
    view: View
    troposphere_m: Floats  # for each row


@dataclass(slots=True)
class _Record:
    epoch: Epoch
    unbroken_since_s: Floats
    seen: _Seen | None = None


class BaseStation:
    """Keeps the base's recent epochs. A rover gets the newest that is not later than its own."""

    mode = Mode.RTK

    def __init__(
        self, settings: Settings, broadcast: Ephemerides, antennas: AntennaCatalog, position_m: Triple | None = None
    ) -> None:
        """`position_m` is the marker's. Without it, the epochs' own station data are believed."""
        self.orbits = broadcast
        self._settings, self._antennas, self._position_m = settings, antennas, position_m
        self._zenith = ZenithSources(settings.troposphere)
        self._locks = Locks()
        self._records: list[_Record] = []
        self._first_time = GpsTime(0)
        self._checked: tuple[int, GpsTime] | None = None  # the datum that was found right, and when
        self._datum: tuple[str, Floats, int] | None = None
        self._lock = threading.Lock()

    def add(self, epoch: Epoch) -> None:
        """A repeated or late epoch is ignored."""
        with self._lock:
            if self._records and epoch.time <= self._records[-1].epoch.time:
                return
            if not self._records:
                self._first_time = epoch.time
            self._records.append(_Record(epoch, self._locks.unbroken_since_s(epoch)))
            if len(self._records) > _KEPT_EPOCHS:
                del self._records[0]
            if len(self._records) > 8:  # only the newest are asked for twice
                self._records[-9].seen = None

    def correct(self, view: View, memory: dict[int, float], events: Events) -> Corrections | Reason:
        time = view.epoch.time
        with self._lock:
            place = bisect_right(self._records, (time + SAME_EPOCH_S).ns, key=lambda each: each.epoch.time.ns)
            record = self._records[place - 1] if place else None
        if record is None:
            return Reason.NO_CORRECTIONS
        if time - record.epoch.time > self._settings.filter.max_correction_age_s + SAME_EPOCH_S:
            return Reason.CORRECTIONS_TOO_OLD
        seen = record.seen
        if seen is None or seen.issues != _issues(view):
            fresh = self._see(record, view, events)
            if isinstance(fresh, Reason):
                return fresh
            seen = record.seen = fresh

        base = seen.view
        rows, base_rows = pair_signals(view, base)
        known_m = seen.troposphere_m[base_rows]
        half_cycle = base.epoch.flags[base_rows] & HALF_CYCLE
        site, baseline_m = view.site, math.dist(view.site.position_m.tolist(), base.site.position_m.tolist())
        if baseline_m > _TIDAL_BASELINE_M:
            tide_m = solid_tide_m(time, site.position_m) - solid_tide_m(time, base.site.position_m)
            known_m += (view.direction @ tide_m)[view.index[rows]]
        zenith = self._zenith.prior(time, site.lat_rad, site.lon_rad, site.height_m, events)
        reference = Reference(
            ionosphere_km=baseline_m / 1000,
            troposphere_km=baseline_m / 1000,
            height_difference_m=site.height_m - base.site.height_m,
            shell_difference=_shell_difference(view, base.site),
            zhd_m=zenith.zhd_m,
            zwd_m=zenith.zwd_m,
        )
        return Corrections(
            time=base.epoch.time,
            rows=rows,
            code_m=base.code_m[base_rows] - known_m,
            phase_m=base.phase_m[base_rows] - known_m,
            group=view.epoch.signal[rows] * SIGNAL_LIMIT + base.epoch.signal[base_rows],
            integer=half_cycle == 0,
            unbroken_since_s=base.unbroken_since_s[base_rows],
            quartered=True,
            datum=seen.datum,
            noise_share=1.0,
            range_variance_m2=view.states.variance_m2 * (baseline_m / _ORBIT_LEVER_M) ** 2,
            reference=reference,
        )

    def _see(self, record: _Record, rover: View, events: Events) -> _Seen | Reason:
        epoch, station = record.epoch, record.epoch.station
        marker_m = self._position_m or station.position_m
        if marker_m is None or not any(marker_m):
            if marker_m is None and epoch.time - self._first_time < _POSITION_WAIT_S:
                return Reason.NO_CORRECTIONS
            events.alert("base_position", epoch.time, "the base position is not known: give it in the settings")
            return Reason.BAD_BASE_POSITION
        site = Site.at(np.array(marker_m, np.float64))
        if any(station.antenna_offset_enu_m):
            site = Site.at(site.position_m + station.antenna_offset_enu_m @ site.axes)
        states = rover.states
        if epoch.time != rover.epoch.time:
            states = self.orbits.states(states.satellite, epoch.time + -FLIGHT_S, issues=states.issue)
        datum = self._datum_of(station.name, site.position_m)
        checked = self._checked
        if checked is None or checked[0] != datum or abs(epoch.time - checked[1]) >= _CHECK_EVERY_S:
            if (failure := self._check_position(epoch, states, site, events)) is not None:
                return failure
            self._checked = (datum, epoch.time)

        antenna = self._antennas.receiver(station.antenna, epoch.time, events)
        view = look(
            epoch, record.unbroken_since_s, states, site, receiver_clock_m(epoch, states, site), antenna, _MASK_RAD
        )
        where = (site.lat_rad, site.lon_rad, site.height_m)
        zenith = self._zenith.prior(epoch.time, *where, events)
        hydrostatic, wet = mapping_at(self._settings.troposphere.mapping, *where, epoch.time).factors(
            view.elevation_rad
        )
        troposphere_m = zenith.zhd_m * hydrostatic + zenith.zwd_m * wet
        return _Seen(_issues(rover), datum, view, troposphere_m[view.index])

    def _check_position(self, epoch: Epoch, states: SatelliteStates, site: Site, events: Events) -> Reason | None:
        point = locate(epoch, states, self.orbits, _MASK_RAD, site)
        if isinstance(point, Reason) or not point.consistent:
            return None if self._checked is not None else Reason.TOO_FEW_CORRECTED
        error_m = math.dist(point.site.position_m, site.position_m)
        if error_m > _POSITION_TOLERANCE_M and error_m**2 > 9 * point.covariance_m2.trace():
            self._checked = None
            message = f"the base position is {error_m:.0f} m from where the base's own codes put it"
            events.alert("base_position", epoch.time, message)
            return Reason.BAD_BASE_POSITION
        return None

    def _datum_of(self, name: str, antenna_m: Floats) -> int:
        """It is the antenna that counts: a stream may say the same of it with and without a height above the marker."""
        if self._datum is None or self._datum[0] != name or math.dist(self._datum[1], antenna_m) > _MOVED_M:
            self._datum = (name, antenna_m, zlib.crc32(ascii((name, antenna_m.round(3).tolist())).encode()))
        return self._datum[2]


def _issues(view: View) -> bytes:
    return view.states.satellite.tobytes() + view.states.issue.tobytes()


def _shell_difference(rover: View, base: Site) -> Floats:
    """Each satellite's shell factor in the rover's horizon, less that in the base's at the same instant."""
    towards_m = rover.states.position_m
    ours = shell_factor(_elevations_rad(towards_m, rover.site.position_m, rover.site.axes[2]))
    return ours - shell_factor(_elevations_rad(towards_m, base.position_m, base.axes[2]))


@kernel
def _elevations_rad(satellite_m: Floats, receiver_m: Floats, up: Floats) -> Floats:
    elevation_rad = np.empty(len(satellite_m))
    for i in range(len(satellite_m)):
        x, y, z = (
            satellite_m[i, 0] - receiver_m[0],
            satellite_m[i, 1] - receiver_m[1],
            satellite_m[i, 2] - receiver_m[2],
        )
        elevation_rad[i] = math.asin(min((x * up[0] + y * up[1] + z * up[2]) / math.sqrt(x * x + y * y + z * z), 1.0))
    return elevation_rad
