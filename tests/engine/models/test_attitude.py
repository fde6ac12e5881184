import math

import numpy as np
import pytest

from ppprtk.models.attitude import STEADY, TURNING, UNKNOWN, body_axes, yaw_law, yaw_rad
from ppprtk.models.relativity import shapiro_m
from ppprtk.models.windup import windup_cycles

GPS_M, GALILEO_M, GLONASS_M, BEIDOU_M, SYNCHRONOUS_M = 26_560e3, 29_600e3, 25_510e3, 27_906e3, 42_164e3


def track(block, radius_m, beta_deg):
    """A whole orbit from dawn, every 5 s: yaw and nominal yaw in degrees, knowledge, and the orbit angle."""
    rate, beta = math.sqrt(3.986e14 / radius_m**3), math.radians(beta_deg)
    angles = (np.arange(-math.pi / 2, 1.5 * math.pi, 5 * rate) + math.pi) % math.tau - math.pi
    yaw, knowledge = np.array([yaw_rad(yaw_law(block), beta, angle, rate, radius_m) for angle in angles]).T
    return np.degrees(yaw), np.degrees(np.arctan2(-math.tan(beta), np.sin(angles))), knowledge, np.degrees(angles)


@pytest.mark.parametrize("beta_deg", [-1.2, 1.2, 2.8])
@pytest.mark.parametrize(
    ("block", "radius_m", "top_deg_s"),
    [
        ("BLOCK IIR-M", GPS_M, 0.2),
        ("BLOCK IIF", GPS_M, 0.11),
        ("BLOCK IIIA", GPS_M, 0.11),
        ("GALILEO-1", GALILEO_M, 0.21),
        ("GALILEO-2", GALILEO_M, 0.1),
        ("GLONASS-M", GLONASS_M, 0.25),
        ("BEIDOU-3M-CAST", BEIDOU_M, 0.17),
        ("BEIDOU-3M-SECM", BEIDOU_M, 0.15),
        ("BEIDOU-3I", SYNCHRONOUS_M, 0.09),
        ("QZSS-2I", SYNCHRONOUS_M, 0.055),
    ],
)
def test_turns_are_smooth_within_the_top_rate_and_end_nominal(block, radius_m, top_deg_s, beta_deg):
    yaw, nominal, knowledge, angle = track(block, radius_m, beta_deg)
    assert np.abs(np.diff(yaw)).max() / 5 < top_deg_s * 1.01
    far = np.abs(np.sin(np.radians(angle))) > math.sin(math.radians(15))
    assert yaw[far] == pytest.approx(nominal[far], abs=7 if block == "BEIDOU-3M-SECM" else 0.3)
    assert (knowledge[np.abs(yaw - nominal) > 5.01] == TURNING).all()


def test_block_iif_crosses_the_shadow_at_one_rate_and_lags_at_noon():
    yaw, nominal, _, angle = track("BLOCK IIF", GPS_M, 2)
    rate = np.diff(yaw[np.abs(angle) < 13]) / 5
    assert rate == pytest.approx(0.05, abs=0.001)
    assert (yaw - nominal)[np.abs(angle) > 90].min() > -1e-9
    assert (yaw - nominal)[np.abs(angle) > 90].max() > 20


@pytest.mark.parametrize(
    ("block", "beta_deg", "expected"),
    [("BLOCK IIF", 20, STEADY), ("BLOCK IIF", 0.3, UNKNOWN), ("BLOCK IIA", 8, UNKNOWN), ("BEIDOU-2M", 3, UNKNOWN)],
)
def test_what_cannot_be_known_is_said(block, beta_deg, expected):
    assert track(block, GPS_M, beta_deg)[2].max() == expected


def test_nominal_axes_face_the_earth_and_the_sun():
    position_m, velocity_m_s, sun_m = (
        np.array([[2e7, 1e7, 1.4e7]]),
        np.array([[-1500.0, -500, 2500]]),
        np.array([0, 1.5e11, 0]),
    )
    x, y, knowledge = body_axes(np.array([yaw_law("BLOCK IIF")]), position_m, velocity_m_s, sun_m)
    z = -position_m[0] / np.linalg.norm(position_m)
    panel = np.cross(z, sun_m) / np.linalg.norm(np.cross(z, sun_m))
    assert knowledge[0] == STEADY
    assert y[0] == pytest.approx(panel)
    assert x[0] == pytest.approx(np.cross(panel, z))


def test_windup_is_the_angle_between_wu_s_effective_dipoles():
    random, axes = np.random.default_rng(0), np.eye(3)
    for _ in range(50):
        direction = random.normal(size=3) * (1, 1, 0) + (0, 0, 0.4)
        direction /= np.linalg.norm(direction)
        y = np.cross(-direction + random.normal(0, 0.1, 3), random.normal(size=3))
        y /= np.linalg.norm(y)
        x = np.cross(y, -direction + random.normal(0, 0.1, 3))
        x /= np.linalg.norm(x)
        k, north, west = -direction, axes[1], -axes[0]
        sent, received = x - k * (k @ x) - np.cross(k, y), north - k * (k @ north) + np.cross(k, west)
        expected = math.atan2(k @ np.cross(sent, received), sent @ received) / math.tau
        assert windup_cycles(direction[None], x[None], y[None], axes)[0] == pytest.approx(expected, abs=1e-9)


def test_shapiro_delay_overhead_and_at_the_horizon():
    satellites_m = np.array([[GPS_M, 0, 0], [6378e3, math.sqrt(GPS_M**2 - 6378e3**2), 0]])
    assert shapiro_m(satellites_m, np.array([6378e3, 0, 0])) == pytest.approx([0.0127, 0.0187], abs=1e-4)
