"""Epochs that are carried by the change of their phases, beside those of the whole filter."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.recordings import solutions
from ppprtk.gnss.time import SECOND_NS
from ppprtk.observations.phase_changes import PhaseChanges, fit_step
from tests.engine.positioning.rig import by_height, case_of, rows_of, simulated, slipped

FAST = {"interval_s": 0.1, "duration_s": 8, "speed_m_s": 10, "systems": "GEC"}
WHOLE = {"every_epoch": True}


def carried(run):
    return np.array([each.carried for each in run.solutions])


def apart_m(ours, theirs):
    pairs = [(a, b) for a, b in zip(ours, theirs, strict=True) if a.status == b.status == "fixed"]
    return np.array([np.linalg.norm(a.position_m - b.position_m) for a, b in pairs])


def slow_base(pair):
    return replace(pair, base=[each for each in pair.base if not each.time.ns % SECOND_NS])


def changes(satellites=9, seed=1):
    """Two phases of each satellite, in two groups, that have seen a step and their clocks."""
    rng = np.random.default_rng(seed)
    partials, owner = rng.normal(size=(satellites, 3)), np.repeat(np.arange(satellites), 2)
    group, weight = np.tile([0, 1], satellites), rng.uniform(1e5, 4e5, 2 * satellites)
    change_m = partials[owner] @ (3.0, -2.0, 0.5) + np.array([70.0, -8.0])[group] + rng.normal(0, 0.001, len(owner))
    return PhaseChanges(change_m, weight, group, owner, partials)


def least_squares(given):
    design = np.column_stack((given.partials[given.satellite_index], np.eye(2)[given.group]))
    covariance = np.linalg.inv(design.T * given.weight @ design)
    gain = covariance @ design.T * given.weight
    return design, covariance[:3, :3], gain


def test_a_step_is_that_of_least_squares_with_a_clock_for_each_group():
    given = changes()
    design, covariance_m2, gain = least_squares(given)
    faults = [*np.eye(len(design)), *np.eye(9)[given.satellite_index].T]
    tested = np.diag(given.weight) @ (np.eye(len(design)) - design @ gain)
    step = fit_step(given)
    assert step.phases == len(design)
    assert step.ecef_m == pytest.approx((gain @ given.change_m)[:3], abs=1e-9)
    assert step.covariance_m2 == pytest.approx(covariance_m2)
    assert step.unseen_m == pytest.approx(
        max(7 * np.linalg.norm(gain[:3] @ c) / (c @ tested @ c) ** 0.5 for c in faults)
    )


@pytest.mark.parametrize("fault_m", [(0.19, 0.0), (0.04, 0.04)])
def test_a_satellite_with_a_fault_is_left_out_of_a_step(fault_m):
    given = changes()
    given.change_m[4:6] += fault_m
    step = fit_step(given)
    assert (step.phases, given.weight[4:6].tolist()) == (16, [0, 0])
    assert step.ecef_m == pytest.approx((3.0, -2.0, 0.5), abs=0.002)


def test_a_step_that_nothing_could_contradict_says_so():
    assert fit_step(changes(satellites=4)).unseen_m > 1
    many_faults = changes()
    many_faults.change_m[::2] += 0.19 * np.arange(9)
    assert fit_step(many_faults).phases == 0


def test_at_10_hz_the_filter_takes_whole_seconds_and_the_rest_follow_it():
    pair = slow_base(simulated(**FAST | {"duration_s": 20}))
    ours, whole = pair.run(), pair.run(filter=WHOLE)
    assert not carried(whole).any()
    assert all(not each.time.ns % SECOND_NS for each in ours.solutions if not each.carried)
    assert ours.holds_fix()
    assert not ours.beyond_level().any()
    distances_m = apart_m(ours.solutions, whole.solutions)
    assert distances_m.max() < 0.02  # the whole filter learns the atmosphere a few seconds sooner
    assert np.sqrt(np.mean(distances_m[-50:] ** 2)) < 0.003
    anchor, later = ours.solutions[-10:-8]
    assert anchor.hpl_m < later.hpl_m < anchor.hpl_m + 0.05
    assert later.correction_age_s == pytest.approx(0.1)


@pytest.mark.parametrize("name", ["cheap-nagoya", "cheap-xiangtan", "cheap-shanghai"])
def test_real_low_cost_receivers_are_mostly_carried_at_1_hz_and_lose_nothing(name):
    case = case_of(name)
    end = f"{np.datetime64(case['start']) + np.timedelta64(170, 's')}"  # a hand covers Shanghai's antenna at 162 s
    ours, whole = (list(solutions(case, end=end, filter=table)) for table in (None, WHOLE))
    distances_m = apart_m(ours, whole)
    assert np.mean([each.carried for each in ours]) > 0.6
    assert [each.status for each in ours] == [each.status for each in whole]
    assert np.sqrt(np.mean(distances_m**2)) < 0.003
    assert distances_m.max() < 0.015


@pytest.mark.parametrize("rate_hz", [2, 20, 50])
def test_at_any_rate_the_filter_runs_once_a_second(rate_hz):
    """In its first seconds it expects more multipath than a step can bear, and runs more often."""
    pair = simulated(interval_s=1 / rate_hz, duration_s=4.5)
    assert np.sum(~carried(pair.run())[-2 * rate_hz :]) == 2


def test_a_float_position_is_carried_only_within_a_second():
    assert not carried(simulated().run(ambiguity={"fix": False})).any()
    fast = simulated(**FAST).run(ambiguity={"fix": False})
    assert carried(fast).mean() == 0.9
    assert {each.status for each in fast.solutions} == {"float"}


@pytest.mark.parametrize("cycles", [(1, 0), (1, 1), (9, 7)])
def test_a_slip_in_an_epoch_that_would_be_carried_goes_to_the_filter_at_once(cycles):
    pair = simulated()
    clean = pair.run()
    at = 30 + int(carried(clean)[30:].argmax())
    run = pair.altered("rover", slipped(by_height(clean.solutions[at])[1], *cycles), at).run()
    assert clean.solutions[at].carried
    assert not run.solutions[at].carried
    assert run.rejections["cycle_slip"]
    assert run.holds_fix(5)


def test_a_phase_that_only_a_carried_epoch_lacks_starts_again():
    """It may have slipped meanwhile, with no flag and no lock time to say so."""
    pair = simulated(**FAST).altered("rover", lambda epoch: replace(epoch, lock_s=epoch.lock_s * np.nan))
    hidden = by_height(pair.run().solutions[0])[1]
    pair = pair.altered("rover", lambda epoch: epoch.take(~rows_of(epoch, hidden)), 23, 25)
    run = pair.altered("rover", slipped(hidden, 5, 4), 25).run()
    during = run.solutions[24]
    assert carried(run)[21:30].all()
    assert hidden not in during.sky.satellite
    assert len(during.sky.satellite) == len(during.sky.fixed) == len(during.atmosphere.ionosphere_m)
    assert not run.rejections["cycle_slip"]
    assert run.holds_fix()


def test_a_static_rover_keeps_its_average_while_it_is_carried():
    run = simulated(speed_m_s=0).run(filter={"motion": "static"})
    moves_m = np.linalg.norm(np.diff([each.position_m for each in run.solutions], axis=0), axis=1)
    assert carried(run).mean() > 0.5
    assert moves_m[carried(run)[1:]].max() < 1e-6


def test_rovers_that_start_together_in_different_places_are_due_in_different_seconds():
    runs = [simulated(duration_s=40, lat_deg=48 + 0.01 * k).run() for k in range(4)]
    assert len({tuple(carried(run)[-5:]) for run in runs}) > 1
    assert all(carried(run)[-5:].sum() == 4 for run in runs)


def test_a_rover_goes_back_to_its_own_second_after_the_filter_has_had_to_run():
    pair = simulated()
    clean = pair.run()
    at = 30 + int(carried(clean)[30:].argmax())
    run = pair.altered("rover", slipped(by_height(clean.solutions[at])[-1], 1, 0), at).run()
    assert not run.solutions[at].carried
    assert carried(run)[-10:].tolist() == carried(clean)[-10:].tolist()
    assert carried(run)[-10:].sum() == 8
