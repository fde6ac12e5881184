"""A receiver's velocity from its Doppler shifts, and the distance that it covers between two epochs."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, dot, inverse_factored, solve_factored
from ppprtk.estimation.medians import median
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.signals import carrier_of, frequency_hz
from ppprtk.observations.signal_strength import cn0_dbhz
from ppprtk.observations.spp import SinglePoint
from ppprtk.orbits.states import SatelliteStates

_DOPPLER_M_S = 0.03  # σ of a strong signal at the zenith
_WIDTHS = (1000.0, 100.0, 30.0, 10.0, 4.0, 3.0, 3.0)  # in σ: a residual of this size halves the weight, in each pass
_LEAST_SATELLITES = 5
_MAX_SCATTER = 30.0  # in σ. Beyond it the shifts do not agree, as when a converter has changed their sign
_MAX_STEP_S = 3.0
_JERK_M = 0.3  # σ of what the mean of two velocities misses in one second, on foot or in a car


class Velocity(NamedTuple):
    """A velocity in ECEF, with its covariance."""

    ecef_m_s: Floats
    covariance_m2_s2: Floats


class Displacement(NamedTuple):
    """A change of position in ECEF, with its covariance."""

    ecef_m: Floats
    covariance_m2: Floats


class _Shifts(NamedTuple):
    # One for each row of the epoch.
    doppler_hz: Floats
    signal: Ints
    strength_dbhz: Floats
    # One for each satellite.
    rows: Ints
    used: Bools
    channel: Ints
    clock_rate_m_s: Floats
    velocity_m_s: Floats
    direction: Floats
    elevation_rad: Floats


def doppler_velocity(epoch: Epoch, states: SatelliteStates, point: SinglePoint) -> Velocity | None:
    """Return the velocity from one Doppler shift of each satellite, or None without five that agree."""
    tracked = (epoch.doppler_hz, epoch.signal, epoch.strength_dbhz, point.rows, point.used)
    sky = (states.channel, states.clock_rate_m_s, states.velocity_m_s, point.direction, point.elevation_rad)
    x, covariance = _fit(_Shifts(*tracked, *sky))
    return Velocity(x[:3], covariance[:3, :3]) if len(x) else None


def displacement(before: Velocity | None, now: Velocity | None, elapsed_s: float) -> Displacement | None:
    """Integrate two velocities by the trapezoid rule. None if one is missing, or they are too far apart in time."""
    if before is None or now is None or elapsed_s > _MAX_STEP_S:
        return None
    # Errors of Doppler shifts last for seconds, so those of short steps must not average out.
    covariance_m2 = (before.covariance_m2_s2 + now.covariance_m2_s2) * (elapsed_s * max(elapsed_s, 1.0))
    covariance_m2.flat[::4] += _JERK_M**2 * max(elapsed_s, elapsed_s**4)
    return Displacement((before.ecef_m_s + now.ecef_m_s) * (elapsed_s / 2), covariance_m2)


@kernel
def _fit(shifts: _Shifts) -> tuple[Floats, Floats]:
    """Velocity and clock drift (4), with their covariance, by least squares with Cauchy's weights."""
    design, observed = _equations(shifts)
    count, none = len(observed), (np.empty(0), np.empty((0, 0)))
    if count < _LEAST_SATELLITES:
        return none
    x, weight, sizes = np.zeros(4), np.ones(count), np.empty(count)
    for width in _WIDTHS:
        normal, right = np.zeros((4, 4)), np.zeros(4)
        for k in range(count):
            for i in range(4):
                right[i] += weight[k] * design[k, i] * observed[k]
                for j in range(i + 1):
                    normal[i, j] += weight[k] * design[k, i] * design[k, j]
        if not cholesky_in_place(normal):
            return none
        x = solve_factored(normal, right)
        for k in range(count):
            sizes[k] = abs(observed[k] - dot(design[k], x))
            weight[k] = 1 / (1 + (sizes[k] / width) ** 2)
    median(sizes)  # which sorts them. The four smallest say nothing: the unknowns can fit any four
    scatter = 1.5 * sizes[(count + 4) // 2]
    return (x, inverse_factored(normal) * max(1.0, scatter) ** 2) if scatter < _MAX_SCATTER else none


@kernel
def _equations(shifts: _Shifts) -> tuple[Floats, Floats]:
    """−λ D + the satellite's clock rate − uᵀ v_satellite = −uᵀ v + drift, with each row divided by its σ."""
    design, observed, count, strongest_dbhz = np.empty((len(shifts.rows), 4)), np.empty(len(shifts.rows)), 0, 0.0
    strength_dbhz = cn0_dbhz(shifts.strength_dbhz)
    for row in shifts.rows:
        if row >= 0 and strength_dbhz[row] > strongest_dbhz:
            strongest_dbhz = strength_dbhz[row]
    for i, row in enumerate(shifts.rows):
        if not (shifts.used[i] and abs(shifts.doppler_hz[row]) > 0):
            continue
        weight = math.sin(max(shifts.elevation_rad[i], 0.05)) / _DOPPLER_M_S
        if strength_dbhz[row] > 0:
            weight = min(weight, 10 ** ((strength_dbhz[row] + 5 - strongest_dbhz) / 20) / _DOPPLER_M_S)
        wavelength_m = SPEED_OF_LIGHT_M_S / frequency_hz(carrier_of(shifts.signal[row]), shifts.channel[i])
        rate_m_s = shifts.clock_rate_m_s[i] - shifts.doppler_hz[row] * wavelength_m
        observed[count] = weight * (rate_m_s - dot(shifts.direction[i], shifts.velocity_m_s[i]))
        for j in range(3):
            design[count, j] = -weight * shifts.direction[i, j]
        design[count, 3] = weight
        count += math.isfinite(observed[count])
    return design[:count], observed[:count]
