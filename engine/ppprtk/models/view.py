"""A receiver's observations, less what its position, its antenna and the satellites' states explain."""

import math
from dataclasses import dataclass

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.constants import EARTH_ROTATION_RAD_S, SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import Epoch
from ppprtk.gnss.frames import enu_axes, to_geodetic
from ppprtk.gnss.satellites import positions_in
from ppprtk.gnss.signals import L1_HZ, carriers_of, frequencies_hz
from ppprtk.models.antenna import Antenna
from ppprtk.orbits.states import SatelliteStates

FLIGHT_S = 0.075  # states are taken this long before an epoch's time tag, and moved from there


@dataclass(frozen=True, slots=True)
class Site:
    position_m: Floats
    lat_rad: float
    lon_rad: float
    height_m: float
    axes: Floats  # rows east, north, up

    @classmethod
    def at(cls, position_m: Floats) -> "Site":
        lat_rad, lon_rad, height_m = to_geodetic(position_m)
        return cls(position_m, lat_rad, lon_rad, height_m, enu_axes(lat_rad, lon_rad))


@dataclass(frozen=True, slots=True)
class View:
    """The satellites above the mask, and their rows of the epoch.

    `code_m` and `phase_m` are observed less computed. They still hold the receiver's clock, the atmosphere,
    all biases and the ambiguities.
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


def look(
    epoch: Epoch,
    unbroken_since_s: Floats,
    states: SatelliteStates,
    site: Site,
    clock_m: float,
    antenna: Antenna | None,
    mask_rad: float,
) -> View:
    """`clock_m` is the receiver's clock offset times c. It dates the epoch, and 100 m is close enough."""
    offset_s = epoch.time - states.time - clock_m / SPEED_OF_LIGHT_M_S
    range_m, direction = lines_of_sight(
        site.position_m, offset_s, states.position_m, states.velocity_m_s, states.clock_m, states.clock_rate_m_s
    )
    azimuth_rad, elevation_rad = angles(direction, site.axes)
    high: Bools = elevation_rad >= mask_rad
    if not high.all():
        states, range_m, direction = states.take(high), range_m[high], direction[high]
        azimuth_rad, elevation_rad = azimuth_rad[high], elevation_rad[high]
    index = positions_in(states.satellite, epoch.satellite)
    rows = (index >= 0).nonzero()[0]
    epoch, index = epoch.take(rows), index[rows]
    carrier = carriers_of(epoch.signal)
    frequency_hz = frequencies_hz(carrier, states.channel[index])
    wavelength_m = SPEED_OF_LIGHT_M_S / frequency_hz
    computed_m = range_m[index]
    if antenna is not None:
        computed_m += antenna.range_correction_m(carrier, azimuth_rad[index], elevation_rad[index])
    return View(
        site,
        states,
        direction,
        azimuth_rad,
        elevation_rad,
        epoch,
        index,
        carrier,
        wavelength_m,
        (L1_HZ / frequency_hz) ** 2,
        epoch.code_m - computed_m,
        epoch.phase_cycles * wavelength_m - computed_m,
        unbroken_since_s[rows],
    )


@kernel
def lines_of_sight(
    receiver_m: Floats, offset_s: float, position_m: Floats, velocity_m_s: Floats, clock_m: Floats, rate_m_s: Floats
) -> tuple[Floats, Floats]:
    """Ranges less the satellites' clocks, and unit vectors, for signals received `offset_s` after the states."""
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
    """Azimuth from north through east, 0 to 2π, and elevation."""
    azimuth_rad, elevation_rad, local = np.empty(len(direction)), np.empty(len(direction)), np.empty(3)
    for i in range(len(direction)):
        for k in range(3):
            local[k] = axes[k, 0] * direction[i, 0] + axes[k, 1] * direction[i, 1] + axes[k, 2] * direction[i, 2]
        azimuth_rad[i] = math.atan2(local[0], local[1]) % (2 * math.pi)
        elevation_rad[i] = math.atan2(local[2], math.hypot(local[0], local[1]))
    return azimuth_rad, elevation_rad
