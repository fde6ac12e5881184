"""What can be said of the zenith delays from the site and the season alone."""

import math
from typing import NamedTuple

from ppprtk.models.troposphere import (
    Weather,
    hydrostatic_delay_m,
    lift,
    mean_temperature_k,
    saturation_hpa,
    unb3m,
    wet_delay_m,
)

_TROPICS = unb3m(0.0, 0.0, 1.0)
_HIGHEST_DEW_POINT_K = 308.15
_SATURATED_LAPSE_K_M = 0.0045


class ZenithPrior(NamedTuple):
    """The delays expected at the zenith.

    The ZWD's value, σ and bounds are those of the true wet delay. A filter that holds the hydrostatic delay at `zhd_m`
    estimates the true ZWD plus the error of `zhd_m`, whose σ is `zhd_sigma_m`.
    """

    zhd_m: float
    zwd_m: float
    zwd_sigma_m: float
    zwd_bounds_m: tuple[float, float]
    source: str  # of the ZWD: 'climate', 'sensor', 'forecast' or 'user'
    zhd_sigma_m: float


def climate_prior(lat_rad: float, height_m: float, day_of_year: float) -> ZenithPrior:
    weather = unb3m(lat_rad, height_m, day_of_year)
    zhd_m = hydrostatic_delay_m(weather.pressure_hpa, lat_rad, height_m)
    zwd_m = wet_delay_m(weather, lat_rad, height_m)
    greatest_m = saturated_delay_m(lat_rad, height_m, day_of_year)
    zhd_sigma_m = 0.012 + 0.03 * math.sin(lat_rad) ** 2
    return ZenithPrior(zhd_m, zwd_m, 0.01 + 0.35 * zwd_m, (0.0, greatest_m), "climate", zhd_sigma_m)


def saturated_delay_m(lat_rad: float, height_m: float, day_of_year: float) -> float:
    """The wet delay of saturated air at the highest temperature that such air is likely to have here."""
    usual = unb3m(lat_rad, 0.0, day_of_year)
    # The colder a climate, the farther its mildest days lie above its mean.
    at_sea_k = _HIGHEST_DEW_POINT_K - 0.6 * max(_TROPICS.temperature_k - usual.temperature_k, 0.0)
    air = lift(usual._replace(temperature_k=at_sea_k), min(max(height_m, -1000.0), 100e3), _SATURATED_LAPSE_K_M)
    saturated = Weather(
        air.pressure_hpa,
        air.temperature_k,
        saturation_hpa(air.temperature_k, air.pressure_hpa),
        mean_temperature_k(air.temperature_k),
        min(usual.vapour_decrease, _TROPICS.vapour_decrease),
    )
    return wet_delay_m(saturated, lat_rad, height_m)
