import io
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.integrity import margins
from benchmarks.recordings import shares, solutions, tabulate
from ppprtk.gnss.signals import carriers_of
from ppprtk.models.antenna import AntennaCatalog
from ppprtk.observations.prefit import Site
from ppprtk.positioning.rover import Rover
from ppprtk.settings import Settings
from ppprtk_adapters import solve
from ppprtk_adapters.formats.common.compression import read_unpacked
from ppprtk_adapters.formats.common.problems import Problems
from tests.engine.positioning.rig import Run, by_height, case_of, lengthened, recorded, rows_of, simulated
from tests.support import program, shared


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("wettzell", 99),
        ("paris-pana-ignf", 98),
        ("paris-sirt-mlvl", 81),
        ("paris-meln-ignf", 86),
        ("biscay", 98),
        ("ppp-geonet", 91),
        ("paris-sirt-ignf", 95),
        ("hard-aurora", 90),
        ("hard-baker-lake", 84),
        ("hard-hawaii", 63.5),
    ],
)
def test_real_recordings_are_fixed_and_stay_within_their_protection_levels(name, least):
    case = case_of(name)
    table = tabulate(case, solutions(case))
    right, wrong = shares(table)
    assert right >= least
    assert wrong <= 0.1
    assert max(margins(table)) < 1
    assert np.median(table["hpl_m"][table["fixed"]]) < 0.25


@pytest.mark.parametrize(
    ("theirs", "ionosphere", "least_common", "greatest_m"),
    [("-m 15", "auto", 40, 0.045), ("-m 20 -h", "auto", 340, 0.05), ("-m 20 -h", "fixed", 340, 0.025)],
    ids=["defaults", "fix and hold", "both without ionosphere"],
)
def test_a_moving_rover_agrees_with_rtklib(tmp_path, theirs, ionosphere, least_common, greatest_m):
    """RTKLIB leaves the ionosphere of these 5 km in its positions, which puts them 2 cm west of ours and lower."""
    base_m, files = [-3959400.631, 3385704.533, 3667523.111], []
    for name in "SEPT265G.21O", "3034265G.21O", "SEPT2650.21P":
        files.append(tmp_path / name)
        files[-1].write_bytes(b"".join(read_unpacked(shared(f"data/fujisawa/{name}.gz"), Problems(name, print))))
    options = ["-p", "2", "-f", "2", "-sys", "G,E,J", *theirs.split(), "-e", "-r", *map(str, base_m)]
    output = subprocess.run(
        [program("rnx2rtkp"), *options, *files], capture_output=True, text=True, check=True, timeout=120
    )
    peer_m = {row[1]: row[2:5] for row in np.loadtxt(io.StringIO(output.stdout), comments="%") if row[5] == 1}

    keys = {"base": files[1], "nav": files[2], "base_position": [base_m], "ionosphere": {"model": ionosphere}}
    ours = [report.solution for report in solve(files[0], **keys, warn=print)]

    fixed = [each for each in ours if each.status == "fixed"]
    apart_m = [
        np.linalg.norm(each.position_m - peer_m[tow_s]) for each in fixed if (tow_s := each.time.tow_s) in peer_m
    ]
    assert len(fixed) >= 0.9 * len(ours)
    assert len(apart_m) >= least_common
    assert np.sqrt(np.mean(np.square(apart_m))) < (0.035 if ionosphere == "auto" else 0.015)
    assert np.quantile(apart_m, 0.99) < greatest_m
    assert max(apart_m) < 0.06


def test_single_points_exclude_a_bad_code():
    pair = recorded()
    bad = by_height(pair.run().solutions[0])[2]
    rover = Rover(Settings(), pair.broadcast, AntennaCatalog())
    solved = [rover.step(lengthened(epoch, 50.0 * rows_of(epoch, bad), 0.0)) for epoch in pair.rover[:5]]
    assert {(each.status, each.reason, each.hpl_m) for each in solved} == {("single", "single_point_mode", None)}
    assert Run(solved, None, pair.truth_m).error_m.max() < 6
    assert rover.events.rejections["code_outlier"] == 5
    assert bad not in solved[0].sky.satellite


def test_a_reset_forgets_everything():
    pair = recorded()
    engine = pair.engine()
    replace(pair, rover=pair.rover[:20]).run(engine=engine)
    engine[0].reset()
    later = replace(pair, rover=pair.rover[20:])
    assert np.array_equal(later.run(engine=engine).error_m, later.run().error_m)


def test_a_static_rover_is_steadier_than_a_kinematic_one():
    moving, still = (recorded().run(filter={"motion": motion}) for motion in ("kinematic", "static"))
    steps_m = [np.diff([each.position_m for each in run.solutions[10:]], axis=0).std() for run in (moving, still)]
    assert still.holds_fix(10, limit_m=0.04)
    assert steps_m[1] < steps_m[0] / 3


@pytest.mark.parametrize("motion", ["kinematic", "velocity"])
def test_the_velocity_follows_the_true_track(motion):
    pair = simulated(speed_m_s=15, interval_s=0.2, duration_s=20)
    run = pair.run(filter={"motion": motion})
    true_m_s = (pair.truth_m[2:] - pair.truth_m[:-2]) / 0.4 @ Site.at(pair.truth_m[0]).axes.T
    assert run.holds_fix(20)
    assert np.abs([each.velocity_enu_m_s for each in run.solutions[1:-1]] - true_m_s).max() < 0.3
    assert not run.rejections["cycle_slip"]


def test_real_doppler_shifts_say_that_a_station_stands_still():
    speeds_m_s = [np.linalg.norm(each.velocity_enu_m_s) for each in recorded("wettzell").run().solutions]
    assert max(speeds_m_s) < 0.1


def test_the_velocity_model_works_without_doppler_shifts():
    pair = simulated(speed_m_s=15, interval_s=0.2, duration_s=20)
    pair = pair.altered("rover", lambda epoch: replace(epoch, doppler_hz=epoch.doppler_hz * np.nan))
    assert pair.run().solutions[-1].velocity_enu_m_s is None
    speed_m_s = np.linalg.norm(pair.run(filter={"motion": "velocity"}).solutions[-1].velocity_enu_m_s)
    assert speed_m_s == pytest.approx(np.linalg.norm(pair.truth_m[-1] - pair.truth_m[-2]) / 0.2, abs=0.3)


def test_glonass_tightens_the_solution_with_float_ambiguities():
    without, both = (recorded("netherlands-zegv-delf").run(filter={"systems": systems}) for systems in ("G", "GR"))
    assert both.solutions[-1].ambiguities.total == without.solutions[-1].ambiguities.total
    assert both.solutions[-1].covariance_enu_m2.trace() < 0.9 * without.solutions[-1].covariance_enu_m2.trace()
    assert both.holds_fix(5)


def test_glonass_is_fixed_between_real_receivers_of_unlike_makes_where_one_band_of_gps_is_too_little():
    pair = recorded("wettzell").altered("rover", lambda epoch: epoch.take(carriers_of(epoch.signal) % 10 == 1))
    gps, both = (
        [replace(pair, rover=[epoch]).run(filter={"systems": systems}) for epoch in pair.rover]
        for systems in ("G", "GR")
    )
    assert sum(run.fixed[0] for run in both) > 25 + sum(run.fixed[0] for run in gps)
    assert not any(run.wrong[0] for run in both)


@pytest.mark.parametrize(("linear", "fixes"), [(True, True), (False, False)])
def test_glonass_is_fixed_only_if_its_bias_is_linear_in_the_channel(linear, fixes):
    pair = simulated(systems="R", spacing_km=0.1, duration_s=120)
    states = pair.broadcast.states(np.unique(pair.rover[0].satellite), pair.rover[0].time)

    def biased(epoch):
        channel = states.channel[states.satellite.searchsorted(epoch.satellite)]
        return replace(epoch, phase_cycles=epoch.phase_cycles + (0.14 * channel if linear else 0.37 * channel**2))

    run = pair.altered("rover", biased).run()
    assert run.fixed[-30:].tolist() == [fixes] * 30
    assert not run.wrong.any()


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"fix": False}, "fixing_off"),
        ({"ratio": 100}, "integers_ambiguous"),
        ({"success_rate": 0.999999, "partial": False}, "integers_ambiguous"),
    ],
)
def test_settings_that_forbid_a_fix_say_so(tables, reason):
    pair = recorded()
    first = replace(pair, rover=pair.rover[:1]).run(ambiguity=tables).solutions[0]
    assert first.status == "float"
    assert first.reason in (reason, "search_budget")


@pytest.mark.parametrize("lock_times", [True, False])
def test_a_restored_rover_keeps_only_ambiguities_that_lock_times_prove(lock_times):
    tables = {"ambiguity": {"fix": False}}
    pair = simulated(duration_s=1800, interval_s=30)
    if not lock_times:
        pair = pair.altered("rover", lambda epoch: replace(epoch, lock_s=epoch.lock_s * np.nan))
    before, after = (
        replace(pair, rover=pair.rover[part], base=pair.base[part], truth_m=0) for part in (slice(50), slice(53, None))
    )
    old, new = pair.engine(**tables), pair.engine(**tables)
    settled = before.run(engine=old).solutions[-1]
    new[0].restore(old[0].snapshot())
    growth = after.run(engine=new).solutions[0].covariance_enu_m2.trace() / settled.covariance_enu_m2.trace()
    assert growth < 2 if lock_times else growth > 10


@pytest.mark.parametrize(
    ("name", "value"), [("version", np.array(0)), ("mean", np.zeros(3)), ("clock", np.full(2, np.nan))]
)
def test_a_damaged_snapshot_is_refused(name, value):
    engine = recorded().engine()
    recorded().run(engine=engine)
    with pytest.raises(ValueError, match=name):
        recorded().engine()[0].restore(engine[0].snapshot() | {name: value})
