from datetime import datetime

import erfa
import pytest

from ppprtk.gnss.leap_seconds import TABLE_EXPIRES, LeapSeconds, from_utc, leap_seconds_at, table_expired, utc_text
from ppprtk.gnss.time import GpsTime

NEW_YEAR = GpsTime.from_calendar(2017, 1, 1)


def test_table_agrees_with_erfa():
    for year in range(1981, 2025):
        for month in (1, 6, 7, 12):
            assert leap_seconds_at(GpsTime.from_calendar(year, month, 15)) == erfa.dat(year, month, 15, 0) - 19


@pytest.mark.parametrize(
    ("seconds", "text"),
    [
        (16.5, "2016-12-31T23:59:59.500Z"),
        (16.9999999, "2016-12-31T23:59:60.000Z"),
        (17.5, "2016-12-31T23:59:60.500Z"),
        (17.9999999, "2017-01-01T00:00:00.000Z"),
        (18.5, "2017-01-01T00:00:00.500Z"),
    ],
)
def test_a_leap_second_is_the_sixtieth(seconds, text):
    assert utc_text(NEW_YEAR + seconds) == text


def test_from_utc_on_both_sides_of_a_leap():
    assert from_utc(datetime(2016, 12, 31, 23, 59, 59)) == NEW_YEAR + 16
    assert from_utc(datetime(2017, 1, 1)) == NEW_YEAR + 18


def test_the_broadcast_count_is_used_only_after_expiry_and_only_if_credible():
    assert not table_expired(TABLE_EXPIRES + -1)
    assert table_expired(TABLE_EXPIRES)
    assert leap_seconds_at(TABLE_EXPIRES + -1, LeapSeconds(19)) == 18
    assert leap_seconds_at(TABLE_EXPIRES, LeapSeconds(19)) == 19
    assert leap_seconds_at(TABLE_EXPIRES, LeapSeconds(4)) == 18


@pytest.mark.parametrize(
    ("future_s", "clock"), [(19, ["23:59:58", "23:59:59", "23:59:60", "00:00:00"]), (17, ["23:59:58", "00:00:00"])]
)
def test_an_announced_leap_after_expiry(future_s, clock):
    last_day = GpsTime.from_calendar(2033, 12, 31)
    broadcast = LeapSeconds.announced(18, future_s, last_day.week, int(last_day.tow_s // 86_400) + 1)
    assert [utc_text(last_day + (86_416 + k), broadcast)[11:19] for k in range(len(clock))] == clock
