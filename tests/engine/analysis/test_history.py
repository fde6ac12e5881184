import numpy as np
import pytest

from ppprtk.analysis.history import ZenithSeries, zwd_bounds
from ppprtk.errors import InputError
from ppprtk.gnss.time import DAY_S, GpsTime


def hourly(days):
    """Wet delays that swing between 10 and 20 cm each day."""
    time_s = GpsTime.from_calendar(2023, 1, 1) - GpsTime(0) + np.arange(0, days * DAY_S, 3600.0)
    wet_m = 0.15 + 0.05 * np.cos(2 * np.pi * time_s / DAY_S)
    return ZenithSeries("SITE", None, time_s, 2.3 + wet_m, wet_m, np.full(len(time_s), 0.002))


def test_a_year_gives_its_range_and_2_cm_without_its_blunders():
    series = hourly(365)
    series.wet_m[[10, 20]] = 0.5, 3.0
    series.wet_m[100:200], series.sigma_m[100:200] = 0.4, 0.05
    found = zwd_bounds([series])
    assert found.bounds_m == pytest.approx((0.08, 0.22))
    assert found.days > 360


def test_a_shorter_history_is_widened_but_not_below_zero():
    (least_m, greatest_m), day_m = zwd_bounds([hourly(165)]).bounds_m, zwd_bounds([hourly(1)]).bounds_m
    assert 0 == day_m[0] < least_m < 0.08 < 0.22 < greatest_m < day_m[1]


def test_totals_with_no_coordinates_are_refused():
    series = hourly(1)
    with pytest.raises(InputError, match="no credible wet delay"):
        zwd_bounds([series._replace(wet_m=np.nan * series.wet_m)])
