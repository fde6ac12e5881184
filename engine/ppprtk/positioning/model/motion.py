"""The position's states, and how they move from epoch to epoch."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.estimation.state import MEAN, PERIOD, WALK, Kind, State, pairs
from ppprtk.observations.doppler import Displacement, Velocity
from ppprtk.positioning.model.design import Effect, ObservationModel, add_shared_partials, add_states
from ppprtk.positioning.model.observations import CorrectedObservations
from ppprtk.positioning.model.troposphere import SCALE_HEIGHT_M
from ppprtk.settings import FilterSettings

FREE_POSITION_M = 100.0
_MANOEUVRE = 25.0  # χ² of three degrees of freedom


class PositionTerm(NamedTuple):
    """The geometry of one epoch, and the process of the position."""

    site_m: Floats
    axes: Floats
    direction: Floats
    tau_s: float  # zero if the position is free, and infinite if it is carried on
    walk: float  # of the rate that follows each axis; NaN for no rates


def position_term(settings: FilterSettings, observations: CorrectedObservations, carried: bool) -> PositionTerm:
    """Return the term. If the position is not `carried` on from the last epoch, it starts at the single point."""
    site, walk = observations.site, settings.acceleration_m_s2**2 if settings.motion == "velocity" else math.nan
    return PositionTerm(site.position_m, site.axes, observations.direction, math.inf if carried else 0.0, walk)


@kernel
def add_position(model: ObservationModel, term: PositionTerm, troposphere_m: Floats) -> Floats:
    """range += −(u + T / H · up)ᵀ (x − site), as the troposphere T thins with height.

    Returns what is known of each satellite's signals: the troposphere, less this term at the site's position.
    """
    site_m, axes, direction, tau_s, walk = term
    moving, known_m, partials = not math.isnan(walk), troposphere_m.copy(), np.empty(len(direction))
    ids = pairs(np.arange(3)) if moving else np.arange(0, 6, 2)
    first = add_states(model, Kind.POSITION, ids, FREE_POSITION_M**2, tau_s)
    for axis in range(3):
        for i in range(len(direction)):
            partials[i] = -direction[i, axis] - troposphere_m[i] / SCALE_HEIGHT_M * axes[2, axis]
            known_m[i] -= partials[i] * site_m[axis]
        state = first + (2 * axis if moving else axis)
        model.dynamics[MEAN, state] = site_m[axis]
        add_shared_partials(model, Effect.RANGE, state, partials)
    for state in range(first, first + 6 * moving):
        model.dynamics[WALK, state], model.dynamics[PERIOD, state] = walk, math.inf
    return known_m


def displace(state: State, columns: slice, step: Displacement) -> None:
    """Move the position by what the Doppler shifts say: x ← x + d and P ← P + Q_d."""
    state.mean[columns] += step.ecef_m
    state.covariance[columns, columns] += step.covariance_m2


def observe_velocity(state: State, columns: slice, velocity: Velocity) -> None:
    """Update the columns of the position term with a measured velocity, under the `velocity` model."""
    rates = slice(columns.start + 1, columns.stop, 2)
    innovation = velocity.ecef_m_s - state.mean[rates]
    if (
        innovation @ np.linalg.solve(state.covariance[rates, rates] + velocity.covariance_m2_s2, innovation)
        > _MANOEUVRE
    ):
        # A jolt: the prediction would only make good phases look slipped.
        state.restart(np.arange(columns.start, columns.stop))
        innovation = velocity.ecef_m_s - state.mean[rates]
    whitener = np.linalg.inv(np.linalg.cholesky(state.covariance[rates, rates] + velocity.covariance_m2_s2))
    state.observe(rates, whitener, whitener @ innovation)
