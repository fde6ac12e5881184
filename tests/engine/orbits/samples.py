"""Made-up ephemerides, and products sampled from them."""

import math
from dataclasses import replace

import numpy as np

from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.time import WEEK_S, GpsTime
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.orbits.ephemeris import GlonassEphemeris, KeplerEphemeris
from ppprtk.orbits.precise import OrbitProduct, Samples
from ppprtk.orbits.propagation import pack, propagate

START = GpsTime.from_calendar(2024, 3, 5)
HOUR_S = 3600
_AXIS = 5153.6


def kepler(satellite=5, hours=0.0, **changes):
    """Those of one satellite describe one orbit and clock, whatever their time."""
    seconds, time = hours * HOUR_S, START + hours * HOUR_S
    motion_rad_s = math.sqrt(3.986005e14 if satellite // 100 in (0, 3) else 3.986004418e14) / _AXIS**3
    weeks = time.week - START.week
    ephemeris = KeplerEphemeris(
        satellite=satellite,
        orbit_time=time,
        clock_time=time,
        clock_bias_s=1e-4 + 2e-12 * seconds,
        clock_drift_s_s=2e-12,
        clock_drift_rate_s_s2=0.0,
        sqrt_semi_major_axis=_AXIS,
        eccentricity=0.015,
        mean_anomaly_rad=math.remainder(satellite + motion_rad_s * seconds, math.tau),
        mean_motion_difference_rad_s=0.0,
        perigee_rad=0.7,
        inclination_rad=0.96,
        inclination_rate_rad_s=0.0,
        node_rad=math.remainder(2.0 - 7.2921151467e-5 * WEEK_S * weeks, math.tau),
        node_rate_rad_s=0.0,
        cuc_rad=1e-6,
        cus_rad=8e-6,
        crc_m=200.0,
        crs_m=-40.0,
        cic_rad=1e-7,
        cis_rad=-5e-8,
        iode=int(hours) % 256,
        group_delays_s=(5e-9, 6e-9 if satellite // 100 in (1, 2) else 0.0),
    )
    return replace(ephemeris, **changes)


def glonass(**changes):
    ephemeris = GlonassEphemeris(
        satellite=403,
        orbit_time=START + 918,
        clock_bias_s=2e-5,
        clock_drift_s_s=1e-12,
        position_m=(1.4e7, -2.05e7, 5.5e6),
        velocity_m_s=(-490.0, 600.0, 3460.0),
        acceleration_m_s2=(1e-6, -2e-6, 0.0),
        channel=-4,
    )
    return replace(ephemeris, **changes)


def store(items):
    ephemerides = Ephemerides()
    for item in items:
        ephemerides.add(item)
    return ephemerides


def ids(*satellites):
    return np.array(satellites, np.int64)


def product(ephemerides, seconds):
    rows = np.array([pack(ephemeris, relativity=False) for ephemeris in ephemerides])
    states = [propagate(rows, START + float(second)) for second in seconds]
    time_ns = np.repeat([(START + float(second)).ns for second in seconds], len(rows))
    satellite = np.tile(ids(*(ephemeris.satellite for ephemeris in ephemerides)), len(states))
    return OrbitProduct(
        Samples(time_ns, satellite, np.concatenate([state[0] for state in states])),
        Samples(time_ns, satellite, np.concatenate([state[2] for state in states]) / SPEED_OF_LIGHT_M_S),
    )


def keep(samples, rows):
    return Samples(samples.time_ns[rows], samples.satellite[rows], samples.value[rows])
