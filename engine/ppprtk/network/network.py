"""A network of stations as one synchronous state machine: the same epochs give the same messages."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.errors import InputError
from ppprtk.estimation.state import CARRY_S
from ppprtk.events import Events, Rejection
from ppprtk.gnss.epoch import Epoch, Triple
from ppprtk.gnss.satellites import SYSTEM_LETTERS, positions_in, systems_of
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.sun_moon import sun_and_moon_m
from ppprtk.models.view import FLIGHT_S, Site
from ppprtk.models.zenith import ZenithSources
from ppprtk.network.activity import Activity
from ppprtk.network.filter import NetworkFilter
from ppprtk.network.fixing import Fixer, Offset
from ppprtk.network.message import MAX_STATIONS, NetworkMessage
from ppprtk.network.model import Layout, Model, Part, Priors
from ppprtk.network.product import Publisher
from ppprtk.network.screening import LOOSE_POSITION_M, loosen
from ppprtk.network.stations import Member, Observer, Rows, Standing
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import Orbits, SatelliteStates
from ppprtk.settings import Settings

_WRONG_POSITION = 36.0  # χ² with three degrees of freedom
_RETRY_S = 1800.0  # a station that was left out gets a new trial after this long
_CONFIRM_WAIT_S = 1800.0  # the first station is believed if no other has agreed or disagreed by then
_SAME_SITE_M = 0.001
_SAME_REGION_M = 1000.0
_PRECISE_VARIANCE_M2 = 0.3**2  # the centre of mass lies a metre or two from the antenna, though mostly along the ray


class Network:
    def __init__(
        self,
        settings: Settings,
        broadcast: Ephemerides,
        antennas: AntennaCatalog,
        positions_m: Sequence[Triple | None],
        *,
        zenith: ZenithSources | None = None,
        precise: Orbits | None = None,
    ) -> None:
        """`positions_m` has each station's marker, or None to believe its epochs. `precise` replaces the orbits."""
        if not 0 < len(positions_m) <= MAX_STATIONS:
            raise InputError(f"a network has 1 to {MAX_STATIONS} stations, not {len(positions_m)}")
        self.events = Events()
        self._settings, self._broadcast, self._antennas, self._precise = settings, broadcast, antennas, precise
        self._zenith = zenith or ZenithSources(settings.troposphere)
        self._members = [Member(number, position_m) for number, position_m in enumerate(positions_m)]
        # GLONASS's satellites each have their own wavelength, so their loops are not whole.
        self._systems = np.array([letter in settings.filter.systems and letter != "R" for letter in SYSTEM_LETTERS])
        self._time: GpsTime | None = None
        self._restart()

    def add(self, number: int, epoch: Epoch) -> None:
        """Every epoch of every station, so that no loss of lock is missed."""
        if not self._members[number].add(epoch):
            self.events.reject(Rejection.EPOCH_OUT_OF_ORDER)

    def step(self, time: GpsTime) -> NetworkMessage | None:
        """Uses the epochs that were added for this time. None if they give no corrections."""
        if self._time is not None and time <= self._time:
            return None
        self._time = time
        epochs = {member: taken for member in self._members if (taken := member.take(time))}
        if not epochs:
            return None
        states = self._states(time, [epoch for epoch, _ in epochs.values()])
        heard = self._hear(time, states, epochs)
        if not heard:
            return None
        try:
            return self._solve(time, states, heard)
        except np.linalg.LinAlgError:
            self.events.alert("network_restarted", time, "the network's filter became degenerate, and starts again")
            self._restart()
            return None

    def health(self) -> dict[str, object]:
        links, stations = self._filter.links, []
        for member in self._members:
            own = [link.tied for arc, link in links.items() if arc.place == member.place]
            stations.append({"name": member.label, "state": str(member.standing), "arcs": len(own), "tied": sum(own)})
        ionosphere, residual = np.sqrt(self._activity.factors).round(2).tolist()
        return {
            "confirmed": self._confirmed,
            "ionosphere_scale": ionosphere,
            "residual_scale": residual,
            "stations": stations,
        }

    def _restart(self) -> None:
        self._filter, self._activity = NetworkFilter(self._broadcast), Activity()
        self._placed: list[Member] = []
        self._layout: Layout | None = None
        self._publisher: Publisher | None = None
        self._issues: dict[int, int] = {}
        self._confirmed = False
        self._doubted_at: GpsTime | None = None
        for member in self._members:
            member.place = None
            if member.standing is not Standing.LEFT_OUT:
                member.standing = Standing.SILENT

    def _states(self, time: GpsTime, epochs: list[Epoch]) -> SatelliteStates:
        linked = np.array([arc.satellite for arc in self._filter.links], np.int64)
        tracked = np.unique(np.concatenate([linked, *(epoch.satellite for epoch in epochs)]))
        states = self._broadcast.states(
            tracked[self._systems[systems_of(tracked)]], time + -FLIGHT_S, events=self.events
        )
        if self._precise is None:
            return states
        precise = self._precise.states(states.satellite, states.time, events=self.events)
        rows = positions_in(states.satellite, precise.satellite)
        position_m, variance_m2 = states.position_m.copy(), states.variance_m2.copy()
        position_m[rows], variance_m2[rows] = precise.position_m, _PRECISE_VARIANCE_M2
        return replace(states, position_m=position_m, variance_m2=variance_m2)

    def _hear(
        self, time: GpsTime, states: SatelliteStates, epochs: dict[Member, tuple[Epoch, Floats]]
    ) -> dict[Member, Rows]:
        observer = Observer(states, self._broadcast, self._antennas, sun_and_moon_m(time), self.events)
        heard = {}
        for member, (epoch, unbroken_since_s) in epochs.items():
            if (site := member.claimed_site(epoch, self.events)) is None:
                continue
            if (
                member.site is None
                or member.antenna != epoch.station.antenna
                or _apart_m(site, member.site) > _SAME_SITE_M
            ):
                self._resite(member, site, epoch)
            if member.standing is Standing.LEFT_OUT and time - (member.left_out_at or time) < _RETRY_S:
                continue
            rows = observer.rows(member, site, epoch, unbroken_since_s)
            if rows is not None and len(rows.station):
                heard[member] = rows
        return heard

    def _resite(self, member: Member, site: Site, epoch: Epoch) -> None:
        """The station's own data give a new position or antenna."""
        if member.site is not None and member.place is not None and _apart_m(site, member.site) > _SAME_SITE_M:
            member.alert(
                self.events, epoch.time, f"reports a position {_apart_m(site, member.site):.3f} m from its last"
            )
            if _apart_m(site, member.site) > _SAME_REGION_M:
                self._restart()
        self._dismiss(member, Standing.SILENT)
        member.site, member.antenna, self._layout = site, epoch.station.antenna, None

    def _dismiss(self, member: Member, standing: Standing) -> None:
        self._filter.end(arc for arc in self._filter.links if arc.place == member.place)
        member.standing, member.left_out_at = standing, self._time

    def _admit(self, time: GpsTime, heard: dict[Member, Rows]) -> list[Member]:
        """Returns the stations whose trial begins. With no trusted station left, the network starts again."""
        links, now_s = self._filter.links, time.ns / SECOND_NS
        present = {arc.place for arc, link in links.items() if now_s - link.seen_s <= CARRY_S}
        holding = {arc.place for arc, link in links.items() if link.tied and arc.place in present}
        for member in self._placed:
            if member.standing is not Standing.LEFT_OUT and member.place not in present:
                member.standing = Standing.SILENT
        trusted = [member for member in self._placed if member.standing is Standing.TRUSTED]
        if not trusted:
            self._restart()
            first = min(heard, key=lambda member: (member.standing is Standing.LEFT_OUT, member.number))
            if first.standing is Standing.LEFT_OUT:  # with nothing to try it against, it stays out
                return []
            self._place(first)
            first.standing = Standing.TRUSTED
            self._publisher = Publisher(zlib.crc32(ascii((time.ns, first.number)).encode()), self._settings)
        elif any(member.place in holding for member in trusted):
            for member in trusted:
                if member.place not in holding:
                    member.standing = Standing.SILENT
        joining = [member for member in heard if member.standing in (Standing.SILENT, Standing.LEFT_OUT)]
        for member in joining:
            self._dismiss(member, Standing.ON_TRIAL)
            self._place(member)
        return joining

    def _place(self, member: Member) -> None:
        if member.place is None:
            member.place, self._layout = len(self._placed), None
            self._placed.append(member)

    def _solve(self, time: GpsTime, states: SatelliteStates, heard: dict[Member, Rows]) -> NetworkMessage | None:
        joining = self._admit(time, heard)
        if self._publisher is None:
            return None
        network = self._filter
        parts = [rows._replace(station=np.full(len(rows.station), member.place)) for member, rows in heard.items()]
        rows, idle_s = network.follow(
            time, Rows(*map(np.concatenate, zip(*parts, strict=True))), states.satellite, self._trusted()
        )
        if not network.links:
            return None
        model = self._model(time, states.take(np.isin(states.satellite, [arc.satellite for arc in network.links])))
        self._follow_orbits(model, network.predict(model))
        for place, member in enumerate(self._placed):
            if member in joining:
                columns = model.position_of(place)
                network.state.restart(np.arange(columns.start, columns.stop))
                loosen(network.state, columns, LOOSE_POSITION_M)
        if not len(idle_s):
            return None
        used, faults = network.update(model, rows, idle_s, self.events)
        for place in faults.moved:
            self._placed[place].standing = Standing.ON_TRIAL
        if faults.unsure:
            self._confirmed, self._doubted_at = False, time
        network.tie_basis(model, used)
        fixer = Fixer(network, model, used, self._settings)
        self._fix(time, fixer, {arc.place for arc in used})
        if network is not self._filter:
            return None
        self.events.reject(Rejection.CYCLE_SLIP, len(fixer.release_wrong()))
        self._activity.learn(network.state, model, network.elapsed_s)
        self.model = model
        return self._publisher.message(time, network, model, used, self._trusted(), self._may_fix(time))

    def _trusted(self) -> list[bool]:
        return [member.standing is Standing.TRUSTED for member in self._placed]

    def _model(self, time: GpsTime, states: SatelliteStates) -> Model:
        self._layout = self._layout or Layout([member.site for member in self._placed if member.site], self._settings)
        sites, klobuchar = self._layout.sites, self._broadcast.klobuchar
        zenith = [self._zenith.prior(time, site.lat_rad, site.lon_rad, site.height_m, self.events) for site in sites]
        vertical_m = 3.0 if klobuchar is None else klobuchar.vertical_delay_m(time, sites[0].lat_rad, sites[0].lon_rad)
        ionosphere, residual = self._activity.factors.tolist()
        priors = Priors(zenith, vertical_m, ionosphere, residual, self._trusted())
        return Model(time, self._layout, states, priors, self._settings)

    def _follow_orbits(self, model: Model, origin: Ints) -> None:
        """A new ephemeris moves a satellite, and so its orbit's error, by a known amount."""
        states, state = model.states, self._filter.state
        for index, (satellite, issue) in enumerate(zip(states.satellite.tolist(), states.issue.tolist(), strict=True)):
            columns, last = model.of_satellite(Part.ORBIT, index), self._issues.get(satellite, issue)
            self._issues[satellite] = issue
            if last != issue and origin[columns.start] >= 0 and states.variance_m2[index] != _PRECISE_VARIANCE_M2:
                old = self._broadcast.states(states.satellite[[index]], states.time, issues=np.array([last]))
                if len(old.satellite):
                    state.mean[columns] += old.position_m[0] - states.position_m[index]

    def _fix(self, time: GpsTime, fixer: Fixer, places: set[int]) -> None:
        if not self._settings.ambiguity.fix:
            return
        assert self._layout is not None
        disputed, reach_km = {}, self._layout.distance_km[self._trusted()].min(axis=0, initial=math.inf)
        for place in sorted(places, key=lambda place: (reach_km[place], place)):
            member = self._placed[place]
            if member.standing is Standing.ON_TRIAL:
                verdict = fixer.try_station(place)
                if not isinstance(verdict, Offset):
                    member.standing, self._confirmed = Standing.TRUSTED, True
                elif verdict.test > _WRONG_POSITION:
                    disputed[member] = verdict
            if member.standing is Standing.TRUSTED:
                fixer.fix_trusted(place, time.ns / SECOND_NS)
        if disputed:
            self._settle(time, disputed)

    def _settle(self, time: GpsTime, disputed: dict[Member, Offset]) -> None:
        """The stations that agree with each other are right. One against one, there is no telling."""
        if not self._confirmed:
            first = next(member for member in self._placed if member.standing is Standing.TRUSTED)
            (other, one), *rest = disputed.items()
            size_m = float(np.linalg.norm(one.mean_m))
            self._doubted_at = time
            if any(np.linalg.norm(one.mean_m - offset.mean_m) < size_m / 3 for _, offset in rest):
                self._leave_out(time, first, -one.mean_m)
                self._restart()
            elif sum(member.standing is Standing.ON_TRIAL for member in self._placed) == len(disputed):
                text = f"and {other.label} disagree by {size_m:.2f} m: one position is wrong, and rovers stay float"
                first.alert(self.events, time, text, "stations_disagree")
            return
        for member, offset in disputed.items():
            self._leave_out(time, member, offset.mean_m)

    def _leave_out(self, time: GpsTime, member: Member, offset_m: Floats) -> None:
        east, north, up = offset_m.tolist()
        where = f"{east:+.2f} m east, {north:+.2f} m north and {up:+.2f} m up"
        member.alert(self.events, time, f"is left out: its antenna is {where} of its given position")
        self._dismiss(member, Standing.LEFT_OUT)

    def _may_fix(self, time: GpsTime) -> bool:
        """A lone station is believed, as in RTK. With others on trial, one of them must bear it out first."""
        if self._confirmed:
            return True
        if self._doubted_at is None and any(member.standing is Standing.ON_TRIAL for member in self._placed):
            self._doubted_at = time
        return self._doubted_at is None or time - self._doubted_at > _CONFIRM_WAIT_S


def _apart_m(one: Site, other: Site) -> float:
    return math.dist(one.position_m, other.position_m)
