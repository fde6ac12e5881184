from functools import cache

import numpy as np
import pytest
from scipy.optimize import nnls

from ppprtk.analysis.adjustment import adjust, hold_non_negative, shortest_intervals
from ppprtk.analysis.phases import gather
from ppprtk.analysis.pressure import clean
from ppprtk.corrections.precise import PreciseCorrections
from ppprtk.settings import Settings
from ppprtk.simulation.products import antenna_catalog, precise_products
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation


@cache
def station(**keys):
    scenario = Scenario(speed_m_s=0, stations=0, precise=True, interval_s=120, duration_s=6 * 3600, **keys)
    simulation, antennas = Simulation(scenario), antenna_catalog(scenario)
    broadcast, observed = simulation.broadcast(), [each for (each,) in simulation]
    source = PreciseCorrections.from_files(*([each] for each in precise_products(simulation)), broadcast, antennas)
    phases = gather([each.epoch for each in observed], Settings(), broadcast, antennas, source)
    truths = {each.epoch.time: each.truth for each in observed}
    return phases, [truths[time] for time in phases.times]


def test_it_recovers_the_simulated_delay_and_position():
    phases, truths = station()
    result = adjust(phases, np.array([truth.zhd_m for truth in truths]))
    seconds = [[time - phases.times[0] for time in times] for times in (result.times, phases.times)]
    true_m = np.interp(*seconds, [truth.zwd_m for truth in truths])
    assert np.abs(result.bounded.zwd_m - true_m).max() < 0.015
    assert np.linalg.norm(result.bounded.position_m - truths[0].position_m) < 0.02
    assert not result.active.any()
    assert np.ptp(result.zwd_interval_m, axis=1) == pytest.approx(2 * 1.96 * result.zwd_sigma_m, rel=0.1)


def test_at_a_dry_site_too_high_a_pressure_goes_into_the_height_and_not_a_negative_delay():
    phases, truths = station(height_m=3000, humidity=0.05, troposphere=0.05)
    result = adjust(phases, np.array([truth.zhd_m for truth in truths]) + 0.015)
    assert result.free.zwd_m.max() < 0 == result.bounded.zwd_m.min() == result.zwd_interval_m.min()
    assert phases.site.axes[2] @ (result.bounded.position_m - result.free.position_m) < -0.01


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
