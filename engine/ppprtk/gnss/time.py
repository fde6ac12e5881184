"""GPS time, exact to the nanosecond."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime, timedelta

DAY_S = 86_400
WEEK_S = 7 * DAY_S
SECOND_NS = 1_000_000_000
BEIDOU_LAG_S = 14
_ORIGIN = datetime(1980, 1, 6)
_ORIGIN_MJD = 44_244


@dataclass(frozen=True, slots=True, order=True)
class GpsTime:
    """An instant, as nanoseconds since 1980-01-06. `a - b` is in seconds, and `a + seconds` is an instant."""

    ns: int

    @classmethod
    def from_week(cls, week: int, tow_s: float) -> GpsTime:
        """Make an instant of a full GPS week and a time of week."""
        return cls(week * WEEK_S * SECOND_NS + round(tow_s * SECOND_NS))

    @classmethod
    def from_calendar(
        cls, year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: float = 0
    ) -> GpsTime:
        """Make an instant of a date and a time on the GPS scale. Raises ValueError for a date that does not exist."""
        since = datetime(year, month, day, hour, minute) - _ORIGIN
        return cls((since.days * DAY_S + since.seconds) * SECOND_NS + round(second * SECOND_NS))

    @classmethod
    def from_datetime(cls, moment: datetime) -> GpsTime:
        """Make an instant of a naive date and time on the GPS scale."""
        return cls((moment - _ORIGIN) // timedelta(microseconds=1) * 1000)

    def __add__(self, seconds: float) -> GpsTime:
        return GpsTime(self.ns + round(seconds * SECOND_NS))

    def __sub__(self, other: GpsTime) -> float:
        return (self.ns - other.ns) / SECOND_NS

    def __reduce__(self) -> tuple[type[GpsTime], tuple[int]]:  # a frozen dataclass's own is slow
        return GpsTime, (self.ns,)

    def __str__(self) -> str:
        return self.to_datetime().isoformat()

    def nearest_second(self) -> str:
        """Format the instant in ISO 8601, to the nearest second."""
        return str(self + 0.5)[:19]

    @property
    def week(self) -> int:
        """The full GPS week."""
        return self.ns // (WEEK_S * SECOND_NS)

    @property
    def tow_s(self) -> float:
        """The time of week."""
        return self.ns % (WEEK_S * SECOND_NS) / SECOND_NS

    @property
    def mjd(self) -> float:
        """The modified Julian date, on the GPS scale."""
        return _ORIGIN_MJD + self.ns / (DAY_S * SECOND_NS)

    @property
    def day_of_year(self) -> float:
        """The day of the year with its fraction: 1 January at 0 h is 1."""
        moment = self.to_datetime()
        return 1 + (moment - datetime(moment.year, 1, 1)) / timedelta(days=1)

    def to_datetime(self) -> datetime:
        """Return a naive date and time on the GPS scale, to the nearest microsecond."""
        return _ORIGIN + timedelta(0, 0, (self.ns + 500) // 1000)
