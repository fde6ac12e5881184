from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np
import pytest
from scipy.optimize import nnls

from benchmarks.adjustment import held
from ppprtk.analysis.adjustment import AdjustOptions, adjust, hold_non_negative, shortest_intervals
from ppprtk.analysis.phases import gather
from ppprtk.analysis.pressure import clean
from ppprtk.corrections.precise import PreciseCorrections
from ppprtk.errors import InputError
from ppprtk.gnss.time import DAY_S
from ppprtk.orbits.broadcast import Ephemerides
from ppprtk.settings import Settings
from ppprtk.simulation.products import antenna_catalog, precise_products
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from ppprtk.studies.nonnegative_zwd import simulated_day


@cache
def station(**keys):
    return simulated_day(**{"interval_s": 120, "duration_s": 6 * 3600, "slips_per_hour": 6} | keys)


def test_it_recovers_the_simulated_delay_and_position():
    phases, zhd_m, zwd_m, position_m = station()
    result = adjust(phases, zhd_m)
    seconds = [[time - phases.times[0] for time in times] for times in (result.times, phases.times)]
    assert np.abs(result.bounded.zwd_m - np.interp(*seconds, zwd_m)).max() < 0.015
    assert np.linalg.norm(result.bounded.position_m - position_m) < 0.02
    assert not result.active.any()
    assert np.ptp(result.zwd_interval_m, axis=1) == pytest.approx(2 * 1.96 * result.zwd_sigma_m, rel=0.1)


def test_the_intervals_hold_the_true_delays_about_as_often_as_they_say():
    days = [simulated_day(seed=seed, duration_s=12 * 3600) for seed in range(4)]
    for probability, least, most in (0.5, 0.35, 0.6), (0.95, 0.87, 0.99):
        options = AdjustOptions(interval_s=900, draws=1000, probability=probability)
        share = np.mean([held(day, options)[0] for day in days])
        assert least < share < most


def test_at_a_dry_site_too_high_a_pressure_goes_into_the_height_and_not_a_negative_delay():
    phases, zhd_m, *_ = station(height_m=3000, humidity=0.05, troposphere=0.05)
    result = adjust(phases, zhd_m + 0.015)
    assert result.free.zwd_m.max() < 0 == result.bounded.zwd_m.min() == result.zwd_interval_m.min()
    assert phases.site.axes[2] @ (result.bounded.position_m - result.free.position_m) < -0.01


def test_gradients_are_found_and_kept_out_of_the_position():
    phases, zhd_m, *_ = station()
    east, north, up = phases.direction.T
    azimuth_rad, elevation_rad = np.arctan2(east, north), np.arcsin(up)
    factor = 1 / (np.sin(elevation_rad) * np.tan(elevation_rad) + 0.0032)  # Chen and Herring (1997)
    tilt_m = factor * (0.002 * np.cos(azimuth_rad) - 0.001 * np.sin(azimuth_rad))
    tilted = replace(phases, phase_m=phases.phase_m + tilt_m)
    before, after = adjust(phases, zhd_m).free, adjust(tilted, zhd_m).free
    assert after.gradients_m - before.gradients_m == pytest.approx(np.tile([0.002, -0.001], (7, 1)), abs=1e-4)
    assert np.linalg.norm(after.position_m - before.position_m) < 0.001
    level = adjust(tilted, zhd_m, AdjustOptions(gradient_interval_s=None)).free
    assert np.linalg.norm(level.position_m - before.position_m) > 0.005


def test_unflagged_slips_and_a_wild_phase_do_no_harm():
    phases, zhd_m, *_ = station()
    longest = phases.satellite == np.bincount(phases.satellite).argmax()
    errors_m = 0.107 * (longest & (phases.epoch > np.median(phases.epoch[longest])))  # a cycle on both carriers
    errors_m[len(errors_m) // 3] += 5.0
    before, after = adjust(phases, zhd_m), adjust(replace(phases, phase_m=phases.phase_m + errors_m), zhd_m)
    assert after.fit.arcs > before.fit.arcs
    assert after.free.zwd_m == pytest.approx(before.free.zwd_m, abs=0.002)


def test_there_may_be_1000_nodes_at_most():
    phases, zhd_m, *_ = station()
    longer = replace(phases, times=[*phases.times[:-1], phases.times[0] + 1000 * 300])
    with pytest.raises(InputError, match="makes 1001 nodes, and the limit is 1000"):
        adjust(longer, zhd_m, AdjustOptions(interval_s=300))


@pytest.mark.parametrize(
    ("later_s", "station_keys", "cause"),
    [(8 * DAY_S + 600, {}, "up to 8 days"), (600, {"antenna_offset_enu_m": (0, 0, 0.1)}, "its height changes at")],
)
def test_one_adjustment_has_one_antenna_and_eight_days_at_most(later_s, station_keys, cause):
    first = Scenario(stations=0, speed_m_s=0, precise=True, duration_s=300, interval_s=60)
    parts = [Simulation(first), Simulation(first.model_copy(update={"start": first.start + later_s}))]
    broadcast, antennas = Ephemerides(), antenna_catalog(first)
    for item in chain.from_iterable(part.navigation() for part in parts):
        broadcast.add(item)
    orbits, clocks, _ = zip(*map(precise_products, parts), strict=True)
    epochs = [each.epoch for part in parts for (each,) in part]
    epochs[-1] = replace(epochs[-1], station=replace(epochs[-1].station, **station_keys))
    source = PreciseCorrections.from_files(orbits, clocks, [], broadcast, antennas)
    with pytest.raises(InputError, match=cause):
        gather(epochs, Settings(), broadcast, antennas, source)


def test_a_moving_receiver_is_refused():
    with pytest.raises(InputError, match="only a parked one"):
        station(speed_m_s=2, duration_s=1800)


def test_holding_terms_non_negative_agrees_with_scipy():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(8, 8))
    covariance, estimates = root @ root.T + 0.1 * np.eye(8), rng.normal(size=(20, 8))
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    expected = [nnls(whitener, whitener @ estimate)[0] for estimate in estimates]
    np.testing.assert_allclose(hold_non_negative(estimates, covariance, slice(None)), expected, atol=1e-8)


def test_the_shortest_interval_of_an_exponential_starts_at_zero():
    draws = np.random.default_rng(0).exponential(size=(50_000, 1))
    assert shortest_intervals(draws, 0.95)[0] == pytest.approx([0, -np.log(0.05)], abs=0.06)


def test_a_barometer_is_cleaned_of_spikes_and_gaps_and_levelled():
    time_s = np.arange(0, 86_400, 300.0)
    true_m = 2.3 + 0.005 * np.sin(2 * np.pi * time_s / 43_200)
    measured_m, kept = true_m + 0.02, (time_s < 30_000) | (time_s > 33_000)
    measured_m[[50, 200]] += 0.1
    cleaned = clean(time_s, time_s[kept], measured_m[kept], np.full(len(time_s), 2.3))
    assert np.sum(cleaned.outliers) == 2
    assert abs(cleaned.offset_m) == pytest.approx(0.02, abs=0.001)
    assert np.abs(cleaned.zhd_m - true_m).max() < 0.001
