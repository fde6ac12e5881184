"""The prior and the bounds of the zenith delays, from the best source at hand."""

from functools import lru_cache

from ppprtk.events import Events
from ppprtk.gnss.time import SECOND_NS, GpsTime
from ppprtk.models.climate import ZenithPrior, climate_prior
from ppprtk.settings import TroposphereSettings

__all__ = ["ZenithPrior", "ZenithSources"]

_HOUR_NS = 3600 * SECOND_NS


class ZenithSources:
    def __init__(self, settings: TroposphereSettings) -> None:
        self._settings = settings

    def prior(self, time: GpsTime, lat_rad: float, lon_rad: float, height_m: float, events: Events) -> ZenithPrior:
        prior = _climate(time.ns // _HOUR_NS, round(lat_rad * 1e4), round(height_m * 4))
        return _with_user_values(prior, self._settings)


@lru_cache(maxsize=4096)
def _climate(hour: int, lat: int, height: int) -> ZenithPrior:
    return climate_prior(lat / 1e4, height / 4, GpsTime(hour * _HOUR_NS).day_of_year)


def _with_user_values(prior: ZenithPrior, user: TroposphereSettings) -> ZenithPrior:
    """Each number that the user gave replaces ours, and the rest give way so that the ZWD lies within its bounds."""
    if user.zwd_m is None and user.zwd_sigma_m is None and user.zwd_bounds_m is None:
        return prior
    zwd_m = prior.zwd_m if user.zwd_m is None else user.zwd_m
    sigma_m = user.zwd_sigma_m or prior.zwd_sigma_m
    least_m, greatest_m = prior.zwd_bounds_m
    if user.zwd_bounds_m is not None:
        least_m, greatest_m = user.zwd_bounds_m
    elif user.zwd_m is not None:
        least_m, greatest_m = min(least_m, max(zwd_m - 3 * sigma_m, 0.0)), max(greatest_m, zwd_m + 3 * sigma_m)
    zwd_m = min(max(zwd_m, least_m), greatest_m)
    return ZenithPrior(prior.zhd_m, zwd_m, sigma_m, (least_m, greatest_m), "user", prior.zhd_sigma_m)
