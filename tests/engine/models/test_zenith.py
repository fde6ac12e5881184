import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppprtk.events import Events
from ppprtk.gnss.time import GpsTime
from ppprtk.models.forecast import Forecast, ForecastStep, SurfaceFields
from ppprtk.models.grid import Grid
from ppprtk.models.weather_sensor import MAX_LIVE_SAMPLES, WeatherSample, WeatherSensor
from ppprtk.models.zenith import ZenithSources
from ppprtk.settings import TroposphereSettings

START = GpsTime.from_calendar(2023, 9, 11)
LAT = math.radians(45)
HOUR = 3600
ZWD_OF_20_KG_M2 = 0.126335  # at 15 °C


class Site:
    def __init__(self, sensor=None, forecast=None, **settings):
        self.sources = ZenithSources(TroposphereSettings(**settings), sensor, forecast)
        self.events = Events()

    def at(self, seconds, height=0.0, lon=0.0):
        return self.sources.prior(START + seconds, LAT, lon, height, self.events)

    def alerts(self):
        return [alert.kind for alert in self.events.take_alerts()]


def sensor_of(*pressures, step_s=60, temperature=20.0, humidity=60.0, height=None):
    return WeatherSensor(
        WeatherSample(START + i * step_s, p, temperature, humidity, height) for i, p in enumerate(pressures)
    )


def step(hour, water=20.0, issued_hour=0, pressure=100_000.0):
    values = np.tile(np.float32([water, 0, 288.15, pressure]), (2, 2, 1))
    fields = SurfaceFields(Grid(40.0, 10.0, 2, 350.0, 20.0, 2), values)
    return ForecastStep(START + hour * HOUR, START + issued_hour * HOUR, lambda: fields)


def pressure_of(prior):
    return prior.zhd_m / 0.0022768


@given(
    st.floats(-math.pi / 2, math.pi / 2),
    st.one_of(st.floats(-500, 50e3), st.floats(-7e6, 3e7)),
    st.integers(0, 365),
    st.sampled_from(["climate", "sensor", "forecast"]),
)
def test_the_prior_lies_within_its_bounds_anywhere(lat, height, day, source):
    sensor = WeatherSensor([WeatherSample(START + day * 86400, 1000.0, 20.0, 60.0, 0.0)])
    given_source = {"sensor": {"sensor": sensor}, "forecast": {"forecast": Forecast([step(24 * day)])}}.get(source, {})
    sources = ZenithSources(TroposphereSettings(), **given_source)
    prior = sources.prior(START + day * 86400, lat, 0.0, height, Events())
    assert 0 <= prior.zwd_bounds_m[0] <= prior.zwd_m <= prior.zwd_bounds_m[1] < 1
    assert 0 <= prior.zhd_m < 2.7
    assert 0 < prior.zwd_sigma_m < 0.2
    assert 0 < prior.zhd_sigma_m < 1


def test_a_result_does_not_depend_on_earlier_calls():
    site = Site()
    for height in np.arange(0, 100, 0.37):
        site.at(0, height)
    assert site.at(60, 99.0) == Site().at(60, 99.0)


def test_a_sensor_gives_the_pressure_and_bounds_of_ten_centimetres():
    prior = Site(sensor_of(990.0)).at(0)
    assert (prior.source, prior.zhd_source) == ("sensor", "sensor")
    assert pressure_of(prior) == pytest.approx(990, abs=0.05)
    assert prior.zwd_m == pytest.approx(0.140, abs=0.005)  # 14 hPa of vapour, at about 1 cm each
    assert prior.zwd_bounds_m == pytest.approx((prior.zwd_m - 0.1, prior.zwd_m + 0.1))
    assert Site(sensor_of(990.0, temperature=-10.0)).at(0).zwd_bounds_m[0] == 0


def test_pressure_is_brought_from_the_barometer_to_the_antenna():
    assert pressure_of(Site(sensor_of(1000.0, height=10.0)).at(0, 110.0)) == pytest.approx(988.4, abs=0.1)


@pytest.mark.parametrize(
    ("pressures", "expected"),
    [
        ((1000, 1000.1, 1000.2, 1000.3), 1000.3),
        ((1000, 1000.1, 1000.2, 1020), 1000.2),
        ((1000, 1020), 1000),
        ((1020, 1000, 1000.1), 1000.1),
        ((1000, 1000, 1000, 980, 980), 1000),
        ((1000, 1000, 1000, 980, 980, 980), 980),
        ((1000, math.nan, 0, 100_000, math.inf), 1000),
    ],
)
def test_a_spike_is_passed_over_and_a_step_is_believed(pressures, expected):
    assert pressure_of(Site(sensor_of(*pressures)).at(60 * len(pressures))) == pytest.approx(expected, abs=0.04)


def test_a_sensor_that_falls_silent_gives_way_and_comes_back():
    sensor = sensor_of(1000.0, 1000.0, 1000.0)
    site = Site(sensor)
    assert site.at(HOUR).zhd_sigma_m > site.at(120).zhd_sigma_m
    assert (site.at(HOUR).source, site.alerts()) == ("sensor", [])
    assert site.at(2 * HOUR) == site.at(2 * HOUR + 1) == Site().at(2 * HOUR)
    assert site.alerts() == ["weather_stale"]
    sensor.add(WeatherSample(START + 9 * HOUR, 970.0, 20.0, 60.0))
    assert pressure_of(site.at(9 * HOUR)) == pytest.approx(970, abs=0.05)


def test_a_barometer_serves_without_humidity():
    site = Site(sensor_of(1000.0, humidity=0.0))
    prior = site.at(0)
    assert (prior.source, prior.zhd_source) == ("climate", "sensor")
    assert "no credible humidity" in site.events.take_alerts()[0].message


def test_sea_level_pressure_on_a_mountain_is_refused():
    site = Site(sensor_of(1013.0))
    assert site.at(0, 2000.0).zhd_source == "climate"
    assert site.alerts() == ["pressure_suspect"]


def test_live_sources_have_ten_minutes_for_their_first_data():
    site = Site(WeatherSensor(), Forecast())
    assert (site.at(0).source, site.at(590).source, site.alerts()) == ("climate", "climate", [])
    site.at(600)
    assert site.alerts() == ["weather_stale", "forecast_stale"]


def test_old_live_samples_are_dropped_whatever_their_dates():
    sensor = sensor_of(990.0)
    sensor.add(WeatherSample(START + 1e9, 900.0))
    for second in range(MAX_LIVE_SAMPLES + 1):
        sensor.add(WeatherSample(START + 86400 + second, 1000.0))
    assert sensor.newest == START + 86400 + MAX_LIVE_SAMPLES
    assert sensor.latest(START + 86340)[0] is None
    assert sensor.latest(START)[0].pressure_hpa == 990


def test_a_forecast_is_linear_in_time_and_falls_off_with_height():
    site = Site(forecast=Forecast([step(3, 40.0), step(0, 20.0)]))
    prior = site.at(HOUR)
    assert (prior.source, prior.zhd_source, prior.zwd_sigma_m) == ("forecast", "forecast", 0.02)
    assert prior.zwd_m == pytest.approx(ZWD_OF_20_KG_M2 * 4 / 3, abs=1e-5)
    assert pressure_of(prior) == pytest.approx(1000, abs=0.05)
    assert site.at(0, 2000.0).zwd_m == pytest.approx(ZWD_OF_20_KG_M2 / math.e, abs=1e-5)


def test_the_latest_run_counts():
    forecast = Forecast([step(6, 20.0, issued_hour=6), step(6, 50.0, issued_hour=0)])
    assert Site(forecast=forecast).at(6 * HOUR).zwd_m == pytest.approx(ZWD_OF_20_KG_M2, abs=1e-5)


@pytest.mark.parametrize(("hour", "lon"), [(-4, 0.0), (12, 0.0), (28, 0.0), (0, 1.0)])
def test_a_forecast_is_not_stretched_in_time_or_space(hour, lon):
    site = Site(forecast=Forecast([step(0), step(24)]))
    assert (site.at(hour * HOUR, lon=lon).source, site.alerts()) == ("climate", ["forecast_stale"])


def test_a_forecast_without_pressure_leaves_that_to_the_climate():
    assert Site(forecast=Forecast([step(0, pressure=math.nan)])).at(0).zhd_m == Site().at(0).zhd_m


def test_each_source_falls_back_to_the_next():
    site = Site(sensor_of(*[990.0] * 11, step_s=1800), Forecast([step(0)]))
    priors = [site.at(hour * HOUR) for hour in (1, 4, 8)]
    assert [(p.source, p.zhd_source) for p in priors] == [("forecast", "sensor"), ("sensor",) * 2, ("climate",) * 2]


def test_the_users_numbers_win():
    prior = Site(sensor_of(990.0), Forecast([step(0)]), zwd_m=0.3, zwd_sigma_m=0.01, zwd_bounds_m=(0.25, 0.31)).at(0)
    assert prior[1:5] == (0.3, 0.01, (0.25, 0.31), "user")
    assert prior.zhd_source == "sensor"


def test_what_the_user_left_out_gives_way():
    assert Site(zwd_bounds_m=(0.0, 0.02)).at(0).zwd_m == 0.02
    assert Site(sensor_of(990.0), zwd_m=0.4, zwd_sigma_m=0.01).at(0).zwd_bounds_m[1] == pytest.approx(0.43)
