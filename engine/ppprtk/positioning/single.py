"""A position from codes alone, with faulty satellites excluded."""

import math
from dataclasses import dataclass

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, inverse_factored, solve_factored
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.satellites import System, positions_in
from ppprtk.gnss.signals import L1_HZ, carriers_of, frequencies_hz
from ppprtk.models.ionosphere import shell_factor
from ppprtk.models.view import Site, angles, lines_of_sight
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.solution import Reason

_UNKNOWNS = 4 + len(System)  # position, clock, and each system's offset from that clock
_SYSTEM_SIGMA_M = 100.0
_W_LIMIT = 4.0
TYPICAL_IONOSPHERE_M = 3.0  # at the zenith, where there is no broadcast model
_NEAR_M = 2000.0  # from a guess this close, the atmosphere need not be worked out again
_LOWEST_M, _HIGHEST_M = -2e3, 100e3


@dataclass(frozen=True, slots=True)
class SinglePoint:
    site: Site  # of the antenna
    clock_m: float
    covariance_m2: Floats
    worst_test: float  # the largest w-test of the satellites that were used
    # One for each satellite of the states.
    used: Bools
    fault_m: Floats  # the misfit of an excluded satellite; zero for the others
    direction: Floats
    azimuth_rad: Floats
    elevation_rad: Floats
    rows: Ints  # of the epoch; -1 with no code

    @property
    def consistent(self) -> bool:
        """False if a fault was seen that too few satellites were left to name."""
        return self.worst_test <= _W_LIMIT


def locate(
    epoch: Epoch, states: SatelliteStates, broadcast: Ephemerides, mask_rad: float, guess: Site | None
) -> SinglePoint | Reason:
    """Uses each satellite's highest carrier. The guess only saves time."""
    carriers, index = carriers_of(epoch.signal), positions_in(states.satellite, epoch.satellite)
    rows = _highest_codes(index, frequencies_hz(carriers), epoch.code_m, len(states.satellite))
    coded = rows >= 0
    if np.count_nonzero(coded) < 4:
        return Reason.TOO_FEW_SATELLITES
    carriers = carriers[rows]
    code_m = epoch.code_m[rows] - broadcast.group_delays_m(states, np.arange(len(rows)), carriers)
    dispersion = (L1_HZ / frequencies_hz(carriers)) ** 2
    offset_s = epoch.time - states.time
    motion = (states.position_m, states.velocity_m_s, states.clock_m, states.clock_rate_m_s)

    site = guess
    for _ in range(4):
        if site is None:  # from the Earth's centre, with no atmosphere and no mask
            start_m, usable, delay_m, variance_m2 = np.zeros(3), coded, np.zeros(len(rows)), np.full(len(rows), 1e3)
        else:
            start_m = site.position_m
            azimuth_rad, elevation_rad = angles(lines_of_sight(start_m, offset_s, *motion)[1], site.axes)
            usable = coded & (elevation_rad >= mask_rad)
            if broadcast.klobuchar is None:
                ionosphere_m = TYPICAL_IONOSPHERE_M * shell_factor(elevation_rad)
            else:
                ionosphere_m = broadcast.klobuchar.slant_delay_m(
                    epoch.time, site.lat_rad, site.lon_rad, azimuth_rad, elevation_rad
                )
            delay_m, variance_m2 = _atmosphere(elevation_rad, ionosphere_m * dispersion, site.height_m)
        x, covariance, used, fault_m, direction, worst = _solve_and_exclude(
            start_m, offset_s, *motion, states.satellite, code_m - delay_m, variance_m2 + states.variance_m2, usable
        )
        found = Site.at(x[:3]) if worst < math.inf else None
        if found is None or not _LOWEST_M < found.height_m < _HIGHEST_M:
            if site is None or site is not guess:
                return Reason.INCONSISTENT_CODES if np.count_nonzero(usable) >= 4 else Reason.TOO_FEW_SATELLITES
            found = None  # the guess may be on the far side of the Earth
        elif site is not None and math.dist(found.position_m.tolist(), start_m.tolist()) < _NEAR_M:
            return SinglePoint(
                found, x[3], covariance[:3, :3], worst, used, fault_m, direction, azimuth_rad, elevation_rad, rows
            )
        site = found
    return Reason.INCONSISTENT_CODES


def receiver_clock_m(epoch: Epoch, states: SatelliteStates, site: Site) -> float:
    """At a known site, to some tens of metres: the median of the codes' excess."""
    motion = (states.position_m, states.velocity_m_s, states.clock_m, states.clock_rate_m_s)
    range_m, index = (
        lines_of_sight(site.position_m, epoch.time - states.time, *motion)[0],
        positions_in(states.satellite, epoch.satellite),
    )
    usable = (index >= 0) & (epoch.code_m > 0)
    excess_m = epoch.code_m[usable] - range_m[index[usable]]
    excess_m.sort()
    return float(excess_m[len(excess_m) // 2]) if len(excess_m) else 0.0


@kernel
def _highest_codes(index: Ints, frequency_hz: Floats, code_m: Floats, count: int) -> Ints:
    rows = np.full(count, -1)
    for row, i in enumerate(index):
        if i >= 0 and code_m[row] > 0 and (rows[i] < 0 or frequency_hz[row] > frequency_hz[rows[i]]):
            rows[i] = row
    return rows


@kernel
def _atmosphere(elevation_rad: Floats, ionosphere_m: Floats, height_m: float) -> tuple[Floats, Floats]:
    """Each code's delay, and the variance of its error. A troposphere good to a decimetre is enough here."""
    delay_m, variance_m2 = np.empty(len(elevation_rad)), np.empty(len(elevation_rad))
    zenith_m = 2.4 * math.exp(-max(height_m, _LOWEST_M) / 7500)
    for i in range(len(elevation_rad)):
        slant = 1.001 / math.sqrt(0.002001 + math.sin(elevation_rad[i]) ** 2)  # Black and Eisner (1984)
        delay_m[i] = zenith_m * slant + ionosphere_m[i]
        variance_m2[i] = 1.0 + (0.4 * slant) ** 2 + (0.4 * ionosphere_m[i]) ** 2
    return delay_m, variance_m2


@kernel
def _design(direction: Floats, satellite: Ints) -> Floats:
    design = np.zeros((len(satellite), _UNKNOWNS))
    for i in range(len(satellite)):
        for k in range(3):
            design[i, k] = -direction[i, k]
        design[i, 3] = design[i, 4 + satellite[i] // 100] = 1.0
    return design


@kernel
def _gauss_newton(x: Floats, design: Floats, misfit_m: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """One step of weighted least squares: the change of x, NaN if there is none, and the normal matrix's factor."""
    normal, right = np.zeros((_UNKNOWNS, _UNKNOWNS)), np.zeros(_UNKNOWNS)
    for j in range(4, _UNKNOWNS):
        normal[j, j], right[j] = _SYSTEM_SIGMA_M**-2, -x[j] * _SYSTEM_SIGMA_M**-2
    for i in range(len(weight)):
        for j in range(_UNKNOWNS if weight[i] > 0 else 0):
            right[j] += weight[i] * design[i, j] * misfit_m[i]
            for k in range(j + 1):
                normal[j, k] += weight[i] * design[i, j] * design[i, k]
    if not cholesky_in_place(normal):
        right.fill(np.nan)
    return solve_factored(normal, right), normal


@kernel
def _worst_fit(design: Floats, factor: Floats, misfit_m: Floats, weight: Floats) -> tuple[int, float]:
    """The satellite with the largest w-test, and that test."""
    suspect, worst = -1, 0.0
    for i in range(len(weight)):
        if weight[i] > 0:
            redundancy, solved = 1.0, solve_factored(factor, design[i].copy())
            for j in range(_UNKNOWNS):
                redundancy -= weight[i] * design[i, j] * solved[j]
            test = abs(misfit_m[i]) * math.sqrt(weight[i] / max(redundancy, 1e-6))
            if test > worst:
                suspect, worst = i, test
    return suspect, worst


@kernel
def _solve_and_exclude(
    start_m: Floats,
    offset_s: float,
    position_m: Floats,
    velocity_m_s: Floats,
    clock_m: Floats,
    rate_m_s: Floats,
    satellite: Ints,
    code_m: Floats,
    variance_m2: Floats,
    usable: Bools,
) -> tuple[Floats, Floats, Bools, Floats, Floats, float]:
    """The unknowns, their covariance, who was used, the faults, the directions and the largest w-test.

    That test is infinite if there is no solution.
    """
    n, used = len(satellite), usable.copy()
    weight, misfit_m, fault_m = np.zeros(n), np.zeros(n), np.zeros(n)
    while True:
        x, count, change_m = np.zeros(_UNKNOWNS), 0, math.inf
        x[0], x[1], x[2] = start_m[0], start_m[1], start_m[2]
        for i in range(n):
            weight[i], count = (1 / variance_m2[i] if used[i] else 0.0), count + used[i]
        for _ in range(12):
            late_s = offset_s - x[3] / SPEED_OF_LIGHT_M_S
            range_m, direction = lines_of_sight(x[:3].copy(), late_s, position_m, velocity_m_s, clock_m, rate_m_s)
            design = _design(direction, satellite)
            for i in range(n):
                misfit_m[i] = code_m[i] - range_m[i] - x[3] - x[4 + satellite[i] // 100]
            if change_m < 30:  # what is left after such a step is under a millimetre
                break
            step, factor = _gauss_newton(x, design, misfit_m, weight)
            for j in range(_UNKNOWNS):
                x[j] += step[j]
            change_m = abs(step[0]) + abs(step[1]) + abs(step[2]) + 1e-3 * abs(step[3])
        if count < 4 or not change_m < 30:
            return x, factor, used, fault_m, direction, math.inf
        suspect, worst = _worst_fit(design, factor, misfit_m, weight)
        if worst <= _W_LIMIT or count <= 5:
            break
        used[suspect] = False
    for i in range(n):
        fault_m[i] = misfit_m[i] if usable[i] and not used[i] else 0.0
    return x, inverse_factored(factor), used, fault_m, direction, worst


@kernel
def dilution(azimuth_rad: Floats, elevation_rad: Floats) -> tuple[float, float]:
    """PDOP and HDOP with one clock; NaN if the geometry is degenerate."""
    normal, row = np.zeros((4, 4)), np.ones(4)
    for i in range(len(azimuth_rad)):
        level = math.cos(elevation_rad[i])
        row[0], row[1], row[2] = (
            level * math.sin(azimuth_rad[i]),
            level * math.cos(azimuth_rad[i]),
            math.sin(elevation_rad[i]),
        )
        for j in range(4):
            for k in range(j + 1):
                normal[j, k] += row[j] * row[k]
    if not cholesky_in_place(normal):
        return math.nan, math.nan
    spread = inverse_factored(normal)
    return math.sqrt(spread[0, 0] + spread[1, 1] + spread[2, 2]), math.sqrt(spread[0, 0] + spread[1, 1])
