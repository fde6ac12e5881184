"""Broadcast ephemerides as the satellites send them, in SI units and radians, with every instant in GPS time."""

from dataclasses import dataclass

from ppprtk.gnss.epoch import Triple
from ppprtk.gnss.time import GpsTime


@dataclass(frozen=True, slots=True, kw_only=True)
class KeplerEphemeris:
    """GPS or QZSS LNAV, Galileo I/NAV or F/NAV, or BeiDou D1 or D2. The comments give the ICDs' symbols."""

    satellite: int
    orbit_time: GpsTime  # t_oe; BeiDou's is the broadcast one plus 14 s
    clock_time: GpsTime  # t_oc; likewise
    clock_bias_s: float  # a_f0
    clock_drift_s_s: float  # a_f1
    clock_drift_rate_s_s2: float  # a_f2
    sqrt_semi_major_axis: float  # √A, in √m
    eccentricity: float
    mean_anomaly_rad: float  # M_0
    mean_motion_difference_rad_s: float  # Δn
    perigee_rad: float  # ω
    inclination_rad: float  # i_0
    inclination_rate_rad_s: float  # IDOT
    node_rad: float  # Ω_0
    node_rate_rad_s: float  # OMEGA DOT
    cuc_rad: float
    cus_rad: float
    crc_m: float
    crs_m: float
    cic_rad: float
    cis_rad: float
    iode: int  # IODE, IODnav or AODE
    iodc: int = 0  # IODC or AODC
    health: int = 0  # 0 is healthy. Galileo, as in RINEX: DVS (1 bit) and HS (2 bits) of E1-B, then E5a, then E5b
    accuracy_m: float = 2.0  # URA or SISA; negative where the satellite gives no prediction
    # GPS and QZSS: T_GD and 0. Galileo: BGD(E1, E5a) and BGD(E1, E5b). BeiDou: T_GD1 and T_GD2.
    group_delays_s: tuple[float, float] = (0.0, 0.0)
    fnav: bool = False  # Galileo's F/NAV, whose clock is that of E1 and E5a


@dataclass(frozen=True, slots=True, kw_only=True)
class GlonassEphemeris:
    """The state vector of GLONASS's FDMA message, in PZ-90."""

    satellite: int
    orbit_time: GpsTime  # t_b
    clock_bias_s: float  # −τ_n, with the sign of RINEX
    clock_drift_s_s: float  # γ_n
    position_m: Triple
    velocity_m_s: Triple
    acceleration_m_s2: Triple  # from the Sun and the Moon
    channel: int  # the frequency number, −7 to 13
    health: int = 0  # 0 is healthy: the top bit of B_n


Ephemeris = KeplerEphemeris | GlonassEphemeris
