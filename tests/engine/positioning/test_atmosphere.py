"""The five models, and what happens when their bounds are wrong."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.front import front_shares
from benchmarks.recordings import shares, shifted, solutions, tabulate
from benchmarks.storm import stormy_epochs
from ppprtk.corrections.precise import PreciseCorrections
from ppprtk.models.zenith import ZenithSources
from ppprtk.positioning.filter.float_filter import FloatFilter
from ppprtk.positioning.resolution.quantities import IONOSPHERE
from ppprtk.positioning.rover import Rover
from ppprtk.settings import Settings
from ppprtk.simulation.products import antenna_catalog, precise_products
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from tests.engine.positioning.rig import Run, case_of, recorded, simulated


def delays_m(run):
    return np.concatenate([each.atmosphere.ionosphere_m for each in run.solutions])


def test_the_ionosphere_models_rank_as_their_priors_do_on_a_short_baseline():
    pair = replace(recorded("paris-pana-ignf"), rover=recorded("paris-pana-ignf").rover[:3])
    runs = {model: pair.run(ionosphere={"model": model}) for model in ("float", "fixed", "weighted", "auto")}
    assert not runs["float"].fixed.any()
    assert all(runs[model].holds_fix(limit_m=0.05) for model in ("fixed", "weighted", "auto"))
    assert np.abs(delays_m(runs["fixed"])).max() < 1e-6 < np.abs(delays_m(runs["weighted"])).max() < 0.02


def test_bounds_alone_fix_a_first_epoch_that_float_cannot():
    pair = simulated(duration_s=1, ionosphere_mm_per_km=0.2, ionosphere_m=1)
    assert not pair.run(ionosphere={"model": "float"}).fixed.any()
    bounded = pair.run(ionosphere={"model": "bounded"})
    assert bounded.holds_fix(limit_m=0.05)
    assert np.abs(delays_m(bounded)).max() <= 0.0019 * 10 * 1.3


def test_a_young_float_estimate_lies_on_its_bounds_without_an_alert():
    run = replace(recorded(), rover=recorded().rover[:1]).run(ionosphere={"model": "bounded"}, ambiguity={"fix": False})
    bounds = run.solutions[0].bounds
    assert any(name.startswith("iono:G") for name in bounds.active)
    assert (bounds.widened, bounds.dropped, run.alerts) == ((), False, [])
    assert np.abs(delays_m(run)).max() == pytest.approx(0.0019 * 11.98, rel=1e-3)


def test_a_storm_widens_the_bounds_then_drops_them_with_an_alert():
    pair = simulated(duration_s=2400, interval_s=30, ionosphere_mm_per_km=0.3, ionosphere_m=1, storm_after_s=900)
    run = pair.run(ionosphere={"model": "bounded"})
    reports = [each.bounds for each in run.solutions]
    widened, dropped = (
        next(i for i, each in enumerate(reports) if getattr(each, name)) for name in ("widened", "dropped")
    )
    assert widened <= dropped
    assert sum(each.dropped for each in reports[:30]) < 5 < 10 < sum(each.dropped for each in reports[30:])
    assert "ionosphere_bounds_dropped" in run.kinds
    assert run.fixed[-20:].all()
    assert not run.wrong.any()
    assert run.error_m[run.fixed].max() < 0.15
    for each in run.solutions:
        if each.bounds.widened and not each.bounds.dropped:
            bound_m = each.atmosphere.ionosphere_bound_m[np.isfinite(each.atmosphere.ionosphere_bound_m)]
            assert bound_m.max() == pytest.approx(1.3 * bound_m.min())


def test_the_learned_activity_and_bounds_follow_a_storm():
    run = simulated(duration_s=2400, interval_s=30, spacing_km=20, storm_after_s=900).run()
    calm, storm = run.solutions[29].atmosphere, run.solutions[-1].atmosphere
    assert storm.ionosphere_mm_per_km > 3 * calm.ionosphere_mm_per_km
    assert storm.ionosphere_bound_m.min() > 3 * calm.ionosphere_bound_m.min()
    assert "ionosphere_storm" in run.kinds
    assert run.fixed[:30].all()
    assert run.fixed[-5:].all()
    assert not run.wrong.any()
    assert run.error_m[run.fixed].max() < 0.15


def test_a_real_ionosphere_tripled_gives_an_alert_and_no_wrong_fix():
    case = case_of("paris-mlvl-ignf") | {"start": "2023-11-09T11:00:00", "end": "2023-11-09T12:30:00"}
    solved = list(solutions(case, rover=list(stormy_epochs(case)), reset_every=None))
    right, wrong = shares(tabulate(case, solved))
    assert right > 80
    assert wrong == 0
    assert "ionosphere_storm" in {alert.kind for each in solved for alert in each.alerts}


def ppp(zenith=ZenithSources, scenario=None, **tables):
    simulation = Simulation(
        Scenario(**{"duration_s": 3600, "interval_s": 30, "stations": 0, "precise": True} | (scenario or {}))
    )
    settings, broadcast, antennas = Settings(**tables), simulation.broadcast(), antenna_catalog(simulation.scenario)
    orbits, clocks, biases = precise_products(simulation)
    source = PreciseCorrections.from_files([orbits], [clocks], [biases], broadcast, antennas)
    rover = Rover(settings, broadcast, antennas, source, zenith=zenith(settings.troposphere))
    observed = [each for (each,) in simulation]
    run = Run(
        [rover.step(each.epoch) for each in observed],
        rover.events.rejections,
        [each.truth.position_m for each in observed],
    )
    return run, np.array([each.atmosphere.zwd_m for each in run.solutions])


@pytest.mark.parametrize("model", ["auto", "bounded"])
def test_on_a_dry_mountain_with_too_high_a_pressure_the_wet_delay_stays_at_zero_with_an_alert(model):
    class TooHeavy(ZenithSources):
        def prior(self, *where):
            prior = super().prior(*where)
            return prior._replace(zhd_m=prior.zhd_m + 0.05)

    run, zwd_m = ppp(TooHeavy, {"height_m": 4000, "humidity": 0.1, "troposphere": 0.1}, troposphere={"model": model})
    assert zwd_m.min() == zwd_m[-1] == 0
    assert "pressure is suspect" in next(alert.message for alert in run.alerts if alert.kind == "zwd_on_bound")
    assert model == "bounded" or run.fixed[-20:].all()


def test_the_users_bounds_hold_from_the_first_epoch():
    tables = {"troposphere": {"model": "bounded", "zwd_bounds_m": (0.05, 0.25), "gradient_bound_m": 1e-5}}
    run, zwd_m = ppp(scenario={"duration_s": 600}, **tables)
    assert zwd_m[0] in (pytest.approx(0.05), pytest.approx(0.25))
    assert "zwd" in run.solutions[0].bounds.active
    assert np.abs([each.atmosphere.gradients_m for each in run.solutions]).max() == pytest.approx(1e-5)
    assert not run.alerts


def test_feedback_moves_the_filters_own_state_onto_the_bounds(monkeypatch):
    monkeypatch.setattr(FloatFilter, "learn", lambda *_: False)  # which would move the state again

    def free_delays_m(feedback):
        pair = replace(recorded(), rover=recorded().rover[:1])
        settings = Settings(ionosphere={"model": "bounded", "feedback": feedback})
        rover = Rover(settings, pair.broadcast, pair.antennas, base := pair.engine()[1], keeps_problem=True)
        pair.run(engine=(rover, base))
        problem = rover.float_problem()
        return np.abs(problem.mean[problem.ambiguities :][IONOSPHERE]).max()

    assert free_delays_m(False) > 0.1
    assert free_delays_m(True) == pytest.approx(0.0019 * 11.98, rel=1e-3)


def test_a_front_of_a_metre_costs_fixes_and_not_their_truth():
    assert front_shares(1.0, "RTK")[1] <= 1
    fixed, wrong = front_shares(0.25, "RTK")[:2]
    assert (fixed > 80, wrong) == (True, 0)


def test_a_front_of_a_metre_that_a_network_does_not_see_gives_few_wrong_fixes():
    assert front_shares(1.0, "PPP-RTK")[1] <= 1


@pytest.mark.parametrize(("name", "grid"), [("paris-mlvl-ignf", 1 / 3), ("paris-sirt-ignf", 2 / 3)])
def test_a_storm_at_a_cold_start_is_not_taken_for_one_biased_satellite(name, grid):
    case = case_of(name)
    epochs, case = list(stormy_epochs(case)), shifted(case, grid)
    correct, wrong = shares(tabulate(case, solutions(case, rover=epochs)))
    assert (wrong, correct > 20) == (0, True)


def test_stations_far_apart_are_not_taken_to_share_their_weather():
    case = case_of("network-catalonia")
    far = next(at for at, path in enumerate(case["base"]) if "EBRE" in path.upper())
    case = shifted(
        case | {"mode": "rtk", "base": [case["base"][far]], "base_position_m": [case["base_position_m"][far]]}, 2 / 3
    )
    correct, wrong = shares(tabulate(case, solutions(case)))
    assert wrong < 0.4 < 10 < correct
