"""Prefit residuals: observations less what the receiver's position and antenna and the satellites' states explain."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.constants import EARTH_ROTATION_RAD_S, SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch, Triple
from ppprtk.gnss.frames import place_of
from ppprtk.gnss.satellites import positions_in
from ppprtk.gnss.signals import L1_HZ, carrier_of, frequency_hz
from ppprtk.models.antenna import NO_RECEPTION, Antenna, Reception, received_m
from ppprtk.orbits.states import Motion, SatelliteStates

FLIGHT_S = 0.075  # states are taken this long before an epoch's time tag, and moved from there


@dataclass(slots=True)
class Site:
    """A point in ECEF and in geodetic coordinates, with its local axes."""

    position_m: Floats
    lat_rad: float
    lon_rad: float
    height_m: float
    axes: Floats  # rows east, north, up

    @classmethod
    def at(cls, position_m: Floats) -> "Site":
        """Return the site at this ECEF position."""
        return cls(position_m, *place_of(position_m))


@lru_cache(maxsize=1024)
def antenna_site(marker_m: tuple[float, ...], offset_enu_m: Triple) -> Site:
    """Return the site of an antenna's reference point, from its marker and its offset."""
    marker = Site.at(np.array(marker_m, np.float64))
    return Site.at(marker.position_m + offset_enu_m @ marker.axes)


@dataclass(slots=True)
class PrefitResiduals:
    """Observed minus computed, for the satellites in view above the mask and their rows of the epoch.

    `code_m` and `phase_m` are the residuals of pseudorange and carrier phase. They still hold the receiver's clock,
    the atmosphere, all biases and the ambiguities.
    """

    site: Site  # of the antenna's reference point
    # One for each satellite.
    states: SatelliteStates
    direction: Floats  # n × 3, unit vectors from the receiver, ECEF
    azimuth_rad: Floats
    elevation_rad: Floats
    # One for each row.
    epoch: Epoch
    index: Ints  # of the row's satellite in `states`
    carrier: Ints
    wavelength_m: Floats
    dispersion: Floats  # the ionosphere's delay on this carrier over that on L1
    code_m: Floats
    phase_m: Floats
    unbroken_since_s: Floats  # see `Locks`


def prefit_residuals(
    epoch: Epoch,
    unbroken_since_s: Floats,
    states: SatelliteStates,
    site: Site,
    clock_m: float,
    antenna: Antenna | None,
    mask_rad: float,
) -> PrefitResiduals:
    """Compute the prefit residuals of an epoch at a site.

    `clock_m` is the receiver's clock offset times c. It dates the epoch, and 100 m is close enough.
    """
    offset_s = epoch.time - states.time - clock_m / SPEED_OF_LIGHT_M_S
    receiver = _Receiver(site.position_m, site.axes, NO_RECEPTION if antenna is None else antenna.reception, mask_rad)
    sky = _Satellites(offset_s, states.motion, states.satellite, states.channel)
    observed = _Observed(epoch.satellite, epoch.signal, epoch.code_m, epoch.phase_cycles)
    high, rows, (direction, azimuth_rad, elevation_rad), by_row = _observed_minus_computed(receiver, sky, observed)
    states = states.take(high) if len(high) < len(states.satellite) else states
    if len(rows) < len(epoch.signal):
        epoch, unbroken_since_s = epoch.take(rows), unbroken_since_s[rows]
    return PrefitResiduals(site, states, direction, azimuth_rad, elevation_rad, epoch, *by_row, unbroken_since_s)


class _Receiver(NamedTuple):
    position_m: Floats
    axes: Floats
    antenna: Reception
    mask_rad: float


class _Satellites(NamedTuple):
    offset_s: float  # the instant of reception less the time of the states
    motion: Motion
    satellite: Ints
    channel: Ints


class _Observed(NamedTuple):
    satellite: Ints
    signal: Ints
    code_m: Floats
    phase_cycles: Floats


@kernel
def _observed_minus_computed(
    receiver: _Receiver, sky: _Satellites, observed: _Observed
) -> tuple[Ints, Ints, tuple[Floats, Floats, Floats], tuple[Ints, Ints, Floats, Floats, Floats, Floats]]:
    """P − (ρ − c δtˢ + antenna) and λ Φ − the same.

    Returns the satellites above the mask and their rows, and for each of the two the columns of `PrefitResiduals`.
    """
    site_m, axes, antenna, mask_rad = receiver
    offset_s, motion, known, channel = sky
    satellite, signal, code_m, phase_cycles = observed
    range_m, direction = lines_of_sight(site_m, offset_s, *motion)
    azimuth_rad, elevation_rad = angles(direction, axes)
    high, viewed, count = np.empty_like(known), np.empty_like(known), 0
    for i in range(len(known)):
        if elevation_rad[i] >= mask_rad:
            high[count], viewed[count] = i, known[i]
            azimuth_rad[count], elevation_rad[count] = azimuth_rad[i], elevation_rad[i]
            for k in range(3):
                direction[count, k] = direction[i, k]
            count += 1

    rows, index, carrier, n = np.empty_like(signal), np.empty_like(signal), np.empty_like(signal), 0
    for row, i in enumerate(positions_in(viewed[:count], satellite)):
        if i >= 0:
            rows[n], index[n], carrier[n] = row, i, carrier_of(signal[row])
            n += 1
    wavelength_m, dispersion, codes_m, phases_m = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for k, antenna_m in enumerate(received_m(antenna, carrier, index[:n], azimuth_rad, elevation_rad)):
        hertz, computed_m = frequency_hz(carrier[k], channel[high[index[k]]]), range_m[high[index[k]]] + antenna_m
        wavelength_m[k], dispersion[k] = SPEED_OF_LIGHT_M_S / hertz, (L1_HZ / hertz) ** 2
        codes_m[k], phases_m[k] = code_m[rows[k]] - computed_m, phase_cycles[rows[k]] * wavelength_m[k] - computed_m
    by_satellite = (direction[:count], azimuth_rad[:count], elevation_rad[:count])
    return high[:count], rows[:n], by_satellite, (index[:n], carrier[:n], wavelength_m, dispersion, codes_m, phases_m)


@kernel
def lines_of_sight(
    receiver_m: Floats, offset_s: float, position_m: Floats, velocity_m_s: Floats, clock_m: Floats, rate_m_s: Floats
) -> tuple[Floats, Floats]:
    """Return ranges less the satellites' clocks, and unit vectors, for signals received `offset_s` after the states."""
    range_m, direction = np.empty(len(clock_m)), np.empty((len(clock_m), 3))
    for i in range(len(clock_m)):
        flight_s = FLIGHT_S
        for _ in range(3):
            sent_s, turn_rad = offset_s - flight_s, EARTH_ROTATION_RAD_S * flight_s
            x = position_m[i, 0] + velocity_m_s[i, 0] * sent_s
            y = position_m[i, 1] + velocity_m_s[i, 1] * sent_s
            cosine = 1 - turn_rad * turn_rad / 2
            dx, dy = x * cosine + y * turn_rad - receiver_m[0], y * cosine - x * turn_rad - receiver_m[1]
            dz = position_m[i, 2] + velocity_m_s[i, 2] * sent_s - receiver_m[2]
            distance_m = math.sqrt(dx * dx + dy * dy + dz * dz)
            flight_s = distance_m / SPEED_OF_LIGHT_M_S
        range_m[i] = distance_m - clock_m[i] - rate_m_s[i] * sent_s
        direction[i, 0], direction[i, 1], direction[i, 2] = dx / distance_m, dy / distance_m, dz / distance_m
    return range_m, direction


@kernel
def angles(direction: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """Return the azimuth from north through east, 0 to 2π, and elevation."""
    azimuth_rad, elevation_rad, local = np.empty(len(direction)), np.empty(len(direction)), np.empty(3)
    for i in range(len(direction)):
        for k in range(3):
            local[k] = axes[k, 0] * direction[i, 0] + axes[k, 1] * direction[i, 1] + axes[k, 2] * direction[i, 2]
        azimuth_rad[i] = math.atan2(local[0], local[1])
        azimuth_rad[i] += 2 * math.pi if azimuth_rad[i] < 0 else 0.0
        elevation_rad[i] = math.atan2(local[2], math.sqrt(local[0] ** 2 + local[1] ** 2))
    return azimuth_rad, elevation_rad
