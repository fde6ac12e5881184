"""The states of the signals' slow errors, and the ambiguities. Every process is written in seconds.

Each σ is one receiver's at the zenith, and grows with 1 / sin(elevation).
"""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats
from ppprtk.compiled import kernel
from ppprtk.corrections.source import AtmosphereSigmas, StaleSigmas
from ppprtk.estimation.linear import filled
from ppprtk.estimation.state import TAU, VARIANCE, WALK, Kind
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.satellites import System, system_index
from ppprtk.gnss.signals import CARRIER_LIMIT, frequency_hz
from ppprtk.models.atmosphere_priors import TURBULENCE_S
from ppprtk.positioning.model.design import (
    Effect,
    ObservationModel,
    VarianceComponent,
    add_own_partials,
    add_partials,
    add_states,
    assign_component,
)
from ppprtk.positioning.model.observations import CorrectedObservations, SatelliteGeometry

_CODE_MULTIPATH_M, _CODE_MULTIPATH_S = 0.15, 300.0
_PHASE_MULTIPATH_M, _PHASE_MULTIPATH_S = 0.0012, 200.0
_AMBIGUITY_CYCLES = 500.0
# Each receiver distorts each satellite's code in its own way, which published biases cannot know. By system:
_CODE_OFFSET_M, _CODE_OFFSET_S = np.array([0.12, 0.05, 0.35, 0.2, 2.0]), 7200.0
_IFB_CYCLES = 0.1  # receivers of different makes differ by up to 0.15 cycle for each GLONASS channel
_CHANNELS_A_CARRIER = 2848.0  # a GLONASS carrier's frequency, over the spacing of its channels
_STALE_S = 0.05
_CLOCK_WALK_M = np.array([0.003, 0.0012, 0.0015, 0.0015, 0.005])  # in the first second, by system
_IONOSPHERE_DRIFT_M_S, _IONOSPHERE_DRIFT_S = 0.0006, 600.0
_BY_AGE = StaleSigmas(np.empty(0), np.empty(0), 0.0)


class NoiseTerm(NamedTuple):
    """The sizes of one epoch's slow errors."""

    # For each satellite: what the troposphere's model, the orbits and the clocks miss, and the corrections' age.
    residual_m: Floats
    range_variance_m2: Floats
    residual_s: float
    age_s: Floats
    stale: StaleSigmas  # with no values if the age decides
    # For each signal. Fast multipath is empty where it is white noise from one epoch to the next.
    phase_m: Floats
    phase_walk_m2_s: Floats
    fast_multipath_m2: Floats
    fast_multipath_s: Floats
    share: float  # the variance of the corrections' multipath, over that of one receiver
    differential: bool


def noise_term(
    observations: CorrectedObservations,
    sigmas: AtmosphereSigmas | None,
    zwd_m: float,
    fast_multipath_m2: Floats,
    fast_multipath_s: Floats,
) -> NoiseTerm:
    """Gather the sizes from the corrections. Without `sigmas` the rover estimates the whole atmosphere."""
    corrections, walk_m2_s = observations.corrections, observations.corrections.phase_walk_m2_s
    residual_m, tau_s = (0.002 + 0.018 * zwd_m, 900.0) if sigmas is None else (sigmas.residual_m, TURBULENCE_S)
    stale, viewed = corrections.stale, observations.viewed
    return NoiseTerm(
        observations.of_satellites(residual_m),
        observations.of_satellites(corrections.range_variance_m2),
        tau_s,
        observations.of_satellites(observations.age_s if corrections.age_s is None else corrections.age_s),
        _BY_AGE if stale is None else StaleSigmas(stale.range_m[viewed], stale.ionosphere_m[viewed], stale.tau_s),
        observations.phase_m,
        walk_m2_s if isinstance(walk_m2_s, np.ndarray) else filled(len(observations.index), float(walk_m2_s)),
        fast_multipath_m2,
        fast_multipath_s,
        float(corrections.noise_share),
        corrections.reference is not None,
    )


@kernel
def add_signal_terms(model: ObservationModel, geometry: SatelliteGeometry, term: NoiseTerm) -> None:
    """pseudorange += s · multipath + offset;  phase += s · (multipath + fast multipath) + λ N.

    Here s = √(1 + share) / sin(elevation), so that the states are one receiver's at the zenith.
    """
    ids, wavelength_m = geometry.satellite_carrier, geometry.wavelength_m
    scale = np.empty(len(ids))
    for i in range(len(ids)):
        scale[i] = math.sqrt(1 + term.share) * geometry.slant[geometry.satellite_index[i]]

    first = add_states(model, Kind.CODE_MULTIPATH, ids, _CODE_MULTIPATH_M**2, _CODE_MULTIPATH_S)
    add_own_partials(model, Effect.CODE, first, scale)
    assign_component(model.terms, Kind.CODE_MULTIPATH, VarianceComponent.CODE_MULTIPATH)

    count = len(ids)
    while count and math.isnan(term.phase_m[count - 1]):  # the last signals may have no phases, and need no states
        count -= 1
    ids, scale, wavelength_m = ids[:count], scale[:count], wavelength_m[:count]
    first = add_states(model, Kind.PHASE_MULTIPATH, ids, _PHASE_MULTIPATH_M**2, _PHASE_MULTIPATH_S)
    add_own_partials(model, Effect.PHASE, first, scale)
    assign_component(model.terms, Kind.PHASE_MULTIPATH, VarianceComponent.PHASE_MULTIPATH)

    first = add_states(model, Kind.AMBIGUITY, ids, _AMBIGUITY_CYCLES**2, math.inf)
    add_own_partials(model, Effect.PHASE, first, wavelength_m)
    for i in range(len(ids)):
        model.dynamics[WALK, first + i] = term.phase_walk_m2_s[i] / wavelength_m[i] ** 2

    if len(term.fast_multipath_m2):
        first = add_states(model, Kind.FAST_MULTIPATH, ids, 0.0, 0.0)
        add_own_partials(model, Effect.PHASE, first, scale)
        for i in range(len(ids)):
            model.dynamics[VARIANCE, first + i] = term.fast_multipath_m2[i] / scale[i] ** 2
            model.dynamics[TAU, first + i] = term.fast_multipath_s[i]
    _add_code_offsets(model, geometry, term.differential)
    if term.differential:
        _add_glonass_bias(model, geometry)


@kernel
def _add_glonass_bias(model: ObservationModel, geometry: SatelliteGeometry) -> None:
    """phase += λ k β on channel k, with one β for each carrier (Wanninger 2012, J. Geod. 86, 139)."""
    ids, wavelength_m = geometry.satellite_carrier, geometry.wavelength_m
    carriers, place, partial_m, count = np.empty_like(ids), np.zeros_like(ids), np.zeros(len(ids)), 0
    for i in range(len(ids)):
        if system_index(geometry.satellite[geometry.satellite_index[i]]) == System.GLONASS.value:
            carrier = ids[i] % CARRIER_LIMIT
            while place[i] < count and carriers[place[i]] != carrier:
                place[i] += 1
            carriers[place[i]], count = carrier, max(count, place[i] + 1)
            centre_m = SPEED_OF_LIGHT_M_S / frequency_hz(carrier, np.int64(0))
            partial_m[i] = _CHANNELS_A_CARRIER * (centre_m - wavelength_m[i])
    if count:
        first = add_states(model, Kind.GLONASS_IFB, carriers[:count], _IFB_CYCLES**2, math.inf)
        add_partials(model, Effect.PHASE, place + first, partial_m)


@kernel
def _add_code_offsets(model: ObservationModel, geometry: SatelliteGeometry, differential: bool) -> None:
    """Between two receivers the offsets cancel well enough, but for those of GLONASS's channels."""
    ids = geometry.satellite_carrier
    own, place, size_m, count = np.empty_like(ids), np.zeros_like(ids), np.zeros(len(ids)), 0
    for i in range(len(ids)):
        system = system_index(geometry.satellite[geometry.satellite_index[i]])
        if system == System.GLONASS.value or not differential:
            own[count], place[i], size_m[i] = ids[i], count, _CODE_OFFSET_M[system]
            count += 1
    if count:
        first = add_states(model, Kind.CODE_OFFSET, own[:count], 1.0, _CODE_OFFSET_S)
        add_partials(model, Effect.CODE, place + first, size_m)


@kernel
def add_satellite_terms(model: ObservationModel, geometry: SatelliteGeometry, term: NoiseTerm) -> None:
    """range += r / sin(elevation) + walk · √age;  ionosphere += drift · age · obliquity²."""
    satellite, slant, oldest_s = geometry.satellite, geometry.slant, 0.0
    first = add_states(model, Kind.RESIDUAL, satellite, 0.0, term.residual_s)
    add_own_partials(model, Effect.RANGE, first, slant)
    assign_component(model.terms, Kind.RESIDUAL, VarianceComponent.RESIDUAL)
    for i in range(len(satellite)):
        model.dynamics[VARIANCE, first + i] = term.residual_m[i] ** 2 + term.range_variance_m2[i] / slant[i] ** 2
        oldest_s = max(oldest_s, term.age_s[i])
    if len(term.stale.range_m):
        first = add_states(model, Kind.STALE_RANGE, satellite, 1.0, term.stale.tau_s)
        add_own_partials(model, Effect.RANGE, first, term.stale.range_m)
        assign_component(model.terms, Kind.STALE_RANGE, VarianceComponent.STALE_CLOCK)
        first = add_states(model, Kind.STALE_IONOSPHERE, satellite, 1.0, term.stale.tau_s)
        add_own_partials(model, Effect.IONOSPHERE, first, term.stale.ionosphere_m)
        return
    if oldest_s <= _STALE_S:
        return

    # Old corrections miss what has happened since: each satellite's clock has walked, and its ionosphere drifted.
    walked_m, drift_s = np.empty(len(satellite)), np.empty(len(satellite))
    for i in range(len(satellite)):
        walked_m[i] = _CLOCK_WALK_M[system_index(satellite[i])] * math.sqrt(term.age_s[i])
        drift_s[i] = term.age_s[i] * geometry.obliquity[i] ** 2
    first = add_states(model, Kind.STALE_RANGE, satellite, 1.0, max(oldest_s, 1.0))
    add_own_partials(model, Effect.RANGE, first, walked_m)
    assign_component(model.terms, Kind.STALE_RANGE, VarianceComponent.STALE_CLOCK)
    first = add_states(model, Kind.STALE_IONOSPHERE, satellite, _IONOSPHERE_DRIFT_M_S**2, _IONOSPHERE_DRIFT_S)
    add_own_partials(model, Effect.IONOSPHERE, first, drift_s)
