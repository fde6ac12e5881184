"""The rover's velocity from Doppler shifts, and how its position moves from epoch to epoch."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, inverse_factored, solve_factored
from ppprtk.estimation.state import Kind, Process, State, pairs
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.signals import carriers_of, frequencies_hz
from ppprtk.orbits.states import SatelliteStates
from ppprtk.positioning.single import SinglePoint
from ppprtk.positioning.terms import Effect, Term
from ppprtk.settings import FilterSettings

_AXES = np.arange(3)
_POSITION_KEYS, _MOVING_KEYS = Kind.POSITION.keys(2 * _AXES), Kind.POSITION.keys(pairs(_AXES))
_FREE_M = 100.0
_DOPPLER_M_S = 0.03  # at the zenith
_W_LIMIT = 5.0
_MANOEUVRE = 25.0  # χ² of three degrees of freedom


class Velocity(NamedTuple):
    ecef_m_s: Floats
    covariance_m2_s2: Floats


def position_term(settings: FilterSettings, position_m: Floats, geometry: Floats) -> Term:
    """With a velocity, each axis is followed by its rate."""
    if settings.motion != "velocity":
        tau_s = math.inf if settings.motion == "static" else 0.0
        return Term(Kind.POSITION, Effect.RANGE, Process(_POSITION_KEYS, _FREE_M**2, tau_s, position_m), geometry)
    mean, pattern = np.zeros(6), np.zeros((len(geometry), 6))
    mean[::2], pattern[:, ::2] = position_m, geometry
    process = Process(_MOVING_KEYS, _FREE_M**2, math.inf, mean, settings.acceleration_m_s2**2, math.inf)
    return Term(Kind.POSITION, Effect.RANGE, process, pattern)


def observe_velocity(state: State, velocity: Velocity) -> None:
    """Update a state that begins with the position term of the `velocity` model."""
    rates = slice(1, 6, 2)
    misfit = velocity.ecef_m_s - state.mean[rates]
    if misfit @ np.linalg.solve(state.covariance[rates, rates] + velocity.covariance_m2_s2, misfit) > _MANOEUVRE:
        state.restart(np.arange(6))  # a jolt: the prediction would only make good phases look slipped
        misfit = velocity.ecef_m_s
    whitener = np.linalg.inv(np.linalg.cholesky(state.covariance[rates, rates] + velocity.covariance_m2_s2))
    root = whitener @ state.covariance[rates]
    state.mean += whitener @ misfit @ root
    state.bias -= root.T @ (whitener @ state.bias[rates])
    state.covariance -= root.T @ root


def doppler_velocity(epoch: Epoch, states: SatelliteStates, point: SinglePoint) -> Velocity | None:
    """None without Doppler shifts that agree with each other."""
    doppler_hz = epoch.doppler_hz[point.rows]
    if np.isnan(doppler_hz).all():
        return None
    frequency_hz = frequencies_hz(carriers_of(epoch.signal[point.rows]), states.channel)
    rate_m_s = states.clock_rate_m_s - doppler_hz * SPEED_OF_LIGHT_M_S / frequency_hz
    usable = (point.used & (doppler_hz != 0) & np.isfinite(rate_m_s)).nonzero()[0]
    x, covariance = _fit(usable, rate_m_s, point.direction, states.velocity_m_s, point.elevation_rad)
    return Velocity(x[:3], covariance[:3, :3]) if len(x) else None


@kernel
def _fit(
    usable: Ints, rate_m_s: Floats, direction: Floats, satellite_m_s: Floats, elevation_rad: Floats
) -> tuple[Floats, Floats]:
    """Velocity and clock drift, with their covariance. The worst rate is left out until the others fit."""
    design, observed = np.empty((len(usable), 4)), np.empty(len(usable))
    for k, i in enumerate(usable):
        weight, observed[k] = math.sin(max(elevation_rad[i], 0.05)) / _DOPPLER_M_S, rate_m_s[i]
        for j in range(3):
            design[k, j] = -direction[i, j] * weight
            observed[k] -= direction[i, j] * satellite_m_s[i, j]
        design[k, 3], observed[k] = weight, observed[k] * weight
    for count in range(len(usable), max(4, len(usable) // 2), -1):
        normal, right = np.zeros((4, 4)), np.zeros(4)
        for k in range(len(usable)):
            for i in range(4):
                right[i] += design[k, i] * observed[k]
                for j in range(i + 1):
                    normal[i, j] += design[k, i] * design[k, j]
        if not cholesky_in_place(normal):
            break
        x, suspect, worst, squares = solve_factored(normal, right), 0, 0.0, 0.0
        for k in range(len(usable)):
            misfit = observed[k]
            for j in range(4):
                misfit -= design[k, j] * x[j]
            squares += misfit * misfit
            if abs(misfit) > worst:
                suspect, worst = k, abs(misfit)
        if worst < _W_LIMIT:
            return x, inverse_factored(normal) * max(1.0, squares / (count - 4))
        observed[suspect] = 0.0
        design[suspect].fill(0.0)
    return np.empty(0), np.empty((0, 0))
