"""The ionosphere between two parked receivers, measured by phases whose integers were fixed forwards or backwards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.differences import differences
from ppprtk.analysis.mirror import Mirror
from ppprtk.analysis.tap import Tap, carrier_pairs
from ppprtk.arrays import Floats, Ints
from ppprtk.corrections.base import SAME_EPOCH_S, BaseStation
from ppprtk.gnss.epoch import Epoch, Triple
from ppprtk.gnss.satellites import SATELLITE_LIMIT, positions_in, systems_of
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.models.mapping import mapping_at
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.positioning.rover import Rover
from ppprtk.positioning.signals import Signals
from ppprtk.positioning.solution import Solution, Status
from ppprtk.settings import AmbiguitySettings, IonosphereSettings, Settings, TroposphereSettings

_WHOLE_CYCLES = 0.25  # a phase that the solution leaves farther from an integer was not fixed
_AGREE_M = 0.01  # a wrong cycle on both carriers changes the delay by 7 cm or more


class Delays(NamedTuple):
    """Differences between two receivers. Those of one epoch and system share an unknown constant."""

    key: Ints  # epoch × SATELLITE_LIMIT + satellite, ascending
    # Columns: the slant delay on L1, with its noise; and the phases' ionosphere-free residual, scaled so that its
    # covariance with that delay is the variance of the delay's noise.
    values_m: Floats
    elevation_rad: Floats

    def take(self, rows: Ints) -> "Delays":
        return Delays(*(column[rows] for column in self))  # type: ignore[arg-type]

    def plus(self, other: "Delays", sign: float) -> "Delays":
        """Of two baselines end to end, for the satellites that both have fixed."""
        key, ours, theirs = np.intersect1d(self.key, other.key, assume_unique=True, return_indices=True)
        return Delays(key, self.values_m[ours] + sign * other.values_m[theirs], self.elevation_rad[ours])


class Solved(NamedTuple):
    delays: Delays
    possible: int  # of the values, had every satellite with two carriers been fixed
    disputed: int  # left out, since the two directions fixed them differently
    alerts: tuple[str, ...]  # what was wrong with the stations


def solve_baseline(
    pairs: Sequence[tuple[int, Epoch, Epoch]],
    settings: Settings,
    broadcast: Ephemerides,
    antennas: AntennaCatalog,
    base_position_m: Triple,
) -> Solved:
    """Each pair is a number for its time, the base's epoch and the other receiver's. Delays are that less the base."""
    # Whatever is being calibrated must not shape the measurement.
    own = {"ionosphere": IonosphereSettings(), "troposphere": TroposphereSettings(), "ambiguity": AmbiguitySettings()}
    settings = settings.model_copy(update=own | {"filter": settings.filter.model_copy(update={"motion": "static"})})
    numbers, bases, rovers = (list(column) for column in zip(*pairs, strict=True))
    mirror = Mirror(broadcast, bases[len(bases) // 2].time)
    forward = _sweep(numbers, bases, rovers, settings, broadcast, antennas, base_position_m)
    reverse = (numbers[::-1], mirror.epochs(bases), mirror.epochs(rovers))
    backward = _sweep(*reverse, settings, mirror, antennas, base_position_m)
    delays, disputed = merge(forward.delays, backward.delays)
    return Solved(delays, max(forward.possible, backward.possible), disputed, forward.alerts)


def _sweep(
    numbers: list[int],
    bases: list[Epoch],
    rovers: list[Epoch],
    settings: Settings,
    broadcast: Ephemerides,
    antennas: AntennaCatalog,
    base_position_m: Triple,
) -> Solved:
    base = BaseStation(settings, broadcast, antennas, base_position_m)
    tap = Tap(base)
    rover = Rover(settings, broadcast, antennas, tap)
    found, possible, alerts = [Delays(np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0))], 0, dict[str, str]()
    for number, at_base, at_rover in zip(numbers, bases, rovers, strict=True):
        base.add(at_base)
        solution, signals = rover.step(at_rover), tap.take()
        alerts |= {alert.kind: alert.message for alert in solution.alerts if alert.kind.startswith(("base", "antenna"))}
        if signals is None or signals.age_s > SAME_EPOCH_S:
            continue
        one, two = carrier_pairs(signals, signals.integer)
        possible += len(one)
        if solution.status is Status.FIXED:
            delays = _measure(signals, solution, one, two, at_rover.station.antenna_offset_enu_m)
            found.append(delays._replace(key=number * SATELLITE_LIMIT + delays.key))
    return Solved(_joined(found), possible, 0, tuple(alerts.values()))


def _joined(parts: Sequence[Delays]) -> Delays:
    whole = Delays(*map(np.concatenate, zip(*parts, strict=True)))
    return whole.take(whole.key.argsort())


def _measure(signals: Signals, solution: Solution, one: Ints, two: Ints, offset_enu_m: Triple) -> Delays:
    """The solution serves only to find the integers. The delays are the phases' own, which no prior has shrunk."""
    air, sky, site, group = solution.atmosphere, solution.sky, signals.site, signals.corrections.group
    assert air is not None and sky is not None and solution.position_m is not None  # noqa: PT018
    mapping = mapping_at("gmf", site.lat_rad, site.lon_rad, site.height_m, signals.time)
    hydrostatic, wet = mapping.factors(signals.elevation_rad)
    shift_m = solution.position_m + offset_enu_m @ site.axes - site.position_m
    zhd_m = air.zhd_m * (1 - shift_m @ site.axes[2] / 8400)  # it is given at the height of linearisation
    range_m = zhd_m * hydrostatic + air.zwd_m * wet - signals.direction @ shift_m

    index = signals.index[one]
    in_sky = positions_in(sky.satellite, signals.satellite[index])
    kinds, system = group[one] << 32 | group[two], systems_of(signals.satellite[index])
    members, pivots = differences(system, signals.elevation_rad[index], sky.fixed[in_sky])
    rows = np.stack((one, two), axis=1)
    phase_m = signals.phase_m[rows] - range_m[index, None]
    phase_m, dispersion, wavelength_m = (
        phase_m[members] - phase_m[pivots],
        *(each[rows[members]] for each in (signals.dispersion, signals.wavelength_m)),
    )
    estimated_m = air.ionosphere_m[in_sky[members]] - air.ionosphere_m[in_sky[pivots]]
    cycles = (phase_m + dispersion * estimated_m[:, None]) / wavelength_m
    whole = (np.abs(cycles - cycles.round()) < _WHOLE_CYCLES).all(axis=1) & (kinds[members] == kinds[pivots])
    (first_m, second_m), (first, second) = (phase_m - wavelength_m * cycles.round()).T, dispersion.T
    delay_m = (first_m - second_m) / (second - first)
    values_m = np.stack((delay_m, (first_m + first * delay_m) * 2 / (first + second)), axis=1)[whole]
    pivots = np.unique(pivots[whole])
    kept = index[np.r_[members[whole], pivots]]
    return Delays(signals.satellite[kept], np.r_[values_m, np.zeros((len(pivots), 2))], signals.elevation_rad[kept])


def merge(forward: Delays, backward: Delays) -> tuple[Delays, int]:
    """What either has, but for the epochs of a system at which they disagree; and how many values that leaves out."""
    key, ours, theirs = np.intersect1d(forward.key, backward.key, assume_unique=True, return_indices=True)
    step_m = forward.values_m[ours] - backward.values_m[theirs]  # one constant for each system, where they agree
    joined, first, group = np.unique(key // 100, return_index=True, return_inverse=True)
    disputed = joined[group[np.abs(step_m[:, 0] - step_m[first[group], 0]) > _AGREE_M]]

    extra = backward.take((~np.isin(backward.key, key)).nonzero()[0])
    tied = np.isin(extra.key // 100, joined)
    extra.values_m[tied] += step_m[first[joined.searchsorted(extra.key[tied] // 100)]]
    extra = extra.take((tied | ~np.isin(extra.key // 100, forward.key // 100)).nonzero()[0])
    both = _joined([forward, extra])
    sound = ~np.isin(both.key // 100, disputed)
    return both.take(sound.nonzero()[0]), int((~sound).sum())
