import csv
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ppprtk.gnss.time import GpsTime
from ppprtk.models.mapping import gradient_factor, mapping_at, with_ifadis
from ppprtk.models.troposphere import Weather, column_wet_delay_m, hydrostatic_delay_m, unb3m, wet_delay_m
from tests.support import shared

TIME = GpsTime.from_calendar(2020, 6, 25)


def reference(name):
    return json.loads(shared(f"models/{name}").read_text())


def test_unb3m_with_niell_agrees_with_its_authors():
    rows = list(csv.reader(shared("models/troposphere/unb3m_tests.csv").read_text().splitlines()))[1:]
    assert len(rows) == 144
    for lat_deg, height, day, elevation_deg, *expected, _ in np.array(rows, float):
        lat = math.radians(lat_deg)
        air = unb3m(lat, height, day)
        mapping = mapping_at("niell", lat, 0.0, height, GpsTime.from_calendar(2020, 1, 1) + (day - 1) * 86400)
        (dry,), (wet,) = mapping.factors(np.radians([elevation_deg]))
        slant = dry * hydrostatic_delay_m(air.pressure_hpa, lat, height) + wet * wet_delay_m(air, lat, height)
        ours = [air.temperature_k, air.pressure_hpa, air.vapour_hpa, air.mean_temperature_k, slant]
        assert ours == pytest.approx(expected, abs=6e-4)


def test_the_south_is_half_a_year_behind_the_north():
    assert unb3m(-0.8, 300.0, 28 + 182.625) == pytest.approx(unb3m(0.8, 300.0, 28))


def test_gmf_agrees_with_the_iers_routine():
    for case in [*reference("troposphere/gmf_test.json"), reference("derived_checks.json")["gmf_south"]]:
        time = GpsTime(0) + (case["mjd"] - 44244) * 86400
        mapping = mapping_at("gmf", case["lat_rad"], case["lon_rad"], case["height_m"], time)
        factors = mapping.factors(np.array([math.pi / 2 - case["zenith_distance_rad"]]))
        assert np.ravel(factors) == pytest.approx([case["mh"], case["mw"]], abs=1e-11)


@pytest.mark.parametrize("name", ["niell", "ifadis"])
@pytest.mark.parametrize("lat", [-0.9, 0.1, 0.85])
def test_the_mapping_functions_agree_at_five_degrees(name, lat):
    elevation = np.radians([5.0])
    gmf, other = (np.ravel(mapping_at(n, lat, 0.2, 400.0, TIME).factors(elevation)) for n in ("gmf", name))
    assert other == pytest.approx(gmf, rel=0.01)
    assert other[1] != gmf[1]


def test_ifadis():
    case = reference("derived_checks.json")["ifadis_wet"]
    air = Weather(case["p_hPa"], case["t_degC"] + 273.15, case["e_hPa"], 0.0, 0.0)
    _, wet = with_ifadis(mapping_at("gmf", 0.0, 0.0, 0.0, TIME), air).factors(np.radians(case["elev_deg"]))
    assert wet == pytest.approx(case["mw"], abs=1e-7)


def test_the_gradient_factor_agrees_with_the_iers_case():
    case = reference("troposphere/constants.json")["chen_herring"]["test"]
    tilt_m = (case["Gn_mm"] * math.cos(case["az_rad"]) + case["Ge_mm"] * math.sin(case["az_rad"])) / 1000
    (factor,) = gradient_factor(np.array([case["el_rad"]]))
    assert tilt_m / (1 / factor - 0.0032 + case["C"]) == pytest.approx(case["delay_m"], abs=1e-13)


def test_wet_delays_of_surface_air_and_of_a_column():
    checks = reference("derived_checks.json")
    air, column = checks["askne_nordius"], checks["bevis"]
    weather = Weather(1000.0, 290.0, air["e_hPa"], air["Tm_K"], air["lambda"])
    # That case takes standard gravity, and we take gravity at the column's centre, as UNB3m does.
    assert wet_delay_m(weather, math.pi / 4, 0.0) * 9.784 / 9.80665 == pytest.approx(air["zwd_m"], abs=2e-5)
    assert column_wet_delay_m(column["pwat_kg_per_m2"], column["Ts_K"]) == pytest.approx(column["zwd_m"], abs=1e-6)


@pytest.mark.parametrize(("height", "standard_hpa"), [(11e3, 226.3), (20e3, 54.7), (32e3, 8.7)])
def test_pressure_aloft_is_near_the_standard_atmosphere(height, standard_hpa):
    assert unb3m(math.radians(40), height, 120).pressure_hpa == pytest.approx(standard_hpa, rel=0.1)


@given(
    st.sampled_from(["gmf", "niell", "ifadis"]),
    st.floats(-math.pi / 2, math.pi / 2),
    st.one_of(st.floats(-500, 50e3), st.floats(-7e6, 3e7)),
)
def test_factors_are_positive_and_fall_towards_the_zenith(name, lat, height):
    elevation = np.radians([-90, -1, 0, 0.5, 3, 10, 45, 90])
    for factors in (*mapping_at(name, lat, 1.0, height, TIME).factors(elevation), gradient_factor(elevation)):
        assert np.isfinite(factors).all()
        assert (factors >= 0).all()
        assert (np.diff(factors) <= 0).all()
