"""Faults of signals, put into a real 12 km baseline from its 20th epoch on."""

from dataclasses import replace

import numpy as np
import pytest

from ppprtk.estimation.state import Kind
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.epoch import HALF_CYCLE, LOSS_OF_LOCK
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import carriers_of, frequencies_hz, signal_id
from ppprtk_adapters.formats.rinex.navigation import read_navigation
from tests.engine.orbits.samples import store
from tests.engine.positioning.rig import by_height, case_of, lengthened, recorded, rows_of, simulated, slipped

AT = 20


@pytest.fixture(scope="module")
def clean():
    run = recorded().run()
    assert run.holds_fix()
    assert not run.rejections["cycle_slip"] + run.rejections["code_outlier"]
    return run


@pytest.fixture(scope="module")
def satellites(clean):
    return by_height(clean.solutions[AT])


@pytest.mark.parametrize("which", ["rover", "base"])
@pytest.mark.parametrize("rank", [0, 3], ids=["pivot", "other"])
@pytest.mark.parametrize("cycles", [(1, 0), (0, 1), (1, 1), (9, 7), (77, 60), (-3e6, 0)])
def test_an_unflagged_slip_restarts_that_ambiguity_alone(clean, satellites, which, rank, cycles):
    run = recorded().altered(which, slipped(satellites[rank], *cycles), AT).run()
    assert run.holds_fix()
    assert run.rejections["cycle_slip"] == np.count_nonzero(cycles)
    assert np.abs(run.error_m - clean.error_m).max() < 0.01


def test_slips_on_half_the_satellites_at_once_give_no_wrong_fix(satellites):
    pair = recorded()
    for number, satellite in enumerate(satellites[::2]):
        pair = pair.altered("rover", slipped(satellite, 1 + number, 1), AT)
    assert pair.run().holds_fix()


def test_a_flag_in_a_base_epoch_that_the_rover_skips_still_restarts(satellites):
    def flagged(epoch):
        return replace(epoch, flags=epoch.flags | LOSS_OF_LOCK * rows_of(epoch, satellites[2]))

    pair = recorded().altered("base", slipped(satellites[2], 5, 3), AT + 1).altered("base", flagged, AT + 1, AT + 2)
    run = replace(pair, rover=pair.rover[::2]).run()
    assert run.holds_fix()
    assert not run.rejections["cycle_slip"]


@pytest.mark.parametrize("which", ["rover", "base"])
@pytest.mark.parametrize("in_phase", [False, True])
@pytest.mark.parametrize("resampled", [False, True], ids=["codes alone", "instant too"])
def test_a_clock_jump_of_a_millisecond_costs_nothing(clean, which, in_phase, resampled):
    def jumped(epoch):
        jump_m = SPEED_OF_LIGHT_M_S * 1e-3
        earlier_m = resampled * 1e-3 * epoch.doppler_hz * SPEED_OF_LIGHT_M_S / frequencies_hz(carriers_of(epoch.signal))
        return lengthened(epoch, jump_m + earlier_m, in_phase * jump_m + earlier_m)

    run = recorded().altered(which, jumped, AT).run()
    assert run.holds_fix()
    assert run.rejections == clean.rejections
    assert np.abs(run.error_m - clean.error_m).max() < 0.002


@pytest.mark.parametrize("which", ["rover", "base"])
def test_a_half_cycle_is_not_fixed_while_flagged(clean, satellites, which):
    def halved(epoch):
        rows = rows_of(epoch, satellites[1], 1)
        return replace(epoch, phase_cycles=epoch.phase_cycles + 0.5 * rows, flags=epoch.flags | HALF_CYCLE * rows)

    run = recorded().altered(which, halved, AT, AT + 5).run()
    fewer = [a.ambiguities.total - b.ambiguities.total for a, b in zip(clean.solutions, run.solutions, strict=True)]
    assert run.holds_fix()
    assert np.flatnonzero(fewer).tolist() == list(range(AT, AT + 5))
    assert not run.rejections["cycle_slip"]


@pytest.mark.parametrize("offset", [0.0, 0.25, -0.25])
@pytest.mark.parametrize("count", [1, 4])
def test_satellites_that_change_tracking_mode_stay_in_the_fix(clean, satellites, offset, count):
    def changed(epoch):
        rows = sum(rows_of(epoch, satellite, 2) for satellite in satellites[:count]) > 0
        signal = np.where(rows, signal_id(System.GPS, "2L"), epoch.signal)
        return replace(epoch, signal=signal, phase_cycles=epoch.phase_cycles + (17 + offset) * rows)

    run = recorded().altered("rover", changed, AT).run()
    assert run.holds_fix()
    assert run.solutions[-1].ambiguities.fixed == clean.solutions[-1].ambiguities.fixed
    assert not run.rejections["cycle_slip"]


@pytest.mark.parametrize("which", ["rover", "base"])
def test_receivers_that_track_different_codes_of_a_band_are_paired(clean, which):
    def civil(epoch):
        rows = carriers_of(epoch.signal) % 10 == 2
        signal = np.where(rows, signal_id(System.GPS, "2L"), epoch.signal)
        return replace(epoch, signal=signal, phase_cycles=epoch.phase_cycles + 0.25 * rows)

    run = recorded().altered(which, civil).run()
    assert run.holds_fix()
    assert [each.ambiguities.fixed for each in run.solutions] == [each.ambiguities.fixed for each in clean.solutions]


@pytest.mark.parametrize("which", ["rover", "base"])
def test_one_satellite_rises_as_another_sets(clean, satellites, which):
    pair = recorded().altered(which, lambda epoch: epoch.take(epoch.satellite != satellites[4]), 0, AT)
    run = pair.altered(which, lambda epoch: epoch.take(epoch.satellite != satellites[5]), AT).run()
    assert run.holds_fix()
    assert run.solutions[-1].ambiguities.fixed == clean.solutions[-1].ambiguities.fixed - 2


def test_a_real_receiver_with_modes_a_quarter_cycle_apart_fixes_them_all():
    run = recorded("paris-pana-ignf").run()
    assert run.holds_fix(limit_m=0.05)
    assert np.mean([each.ambiguities.fixed == each.ambiguities.total for each in run.solutions]) > 0.9


@pytest.mark.parametrize("epochs", [1, 10])
def test_the_pivot_goes_and_comes_back(satellites, epochs):
    run = recorded().altered("rover", lambda epoch: epoch.take(epoch.satellite != satellites[0]), AT, AT + epochs).run()
    assert run.holds_fix()


@pytest.mark.parametrize("start", [0, AT])
@pytest.mark.parametrize("error_m", [50.0, 3e5])
def test_a_bad_code_is_excluded_and_counted(satellites, start, error_m):
    def bad(epoch):
        return lengthened(epoch, error_m * rows_of(epoch, satellites[1], 1), 0.0)

    run = recorded().altered("rover", bad, start, start + 3).run()
    assert run.holds_fix()
    assert run.rejections["code_outlier"] == 3


def test_an_unhealthy_satellite_is_left_out(satellites):
    items = read_navigation(case_of("paris-mlvl-ignf")["nav"][0])
    ill = store(
        replace(item, health=63) if getattr(item, "satellite", None) == satellites[0] else item for item in items
    )
    run = replace(recorded(), broadcast=ill).run()
    assert run.holds_fix()
    assert run.rejections["unhealthy"] == len(run.solutions)
    assert satellites[0] not in run.solutions[AT].sky.satellite


def test_ephemerides_change_between_a_late_base_and_the_rover():
    pair = recorded(epochs=150)
    issues = [pair.broadcast.states(np.array([4, 6, 9]), epoch.time).issue.tolist() for epoch in pair.rover]
    assert issues[100] != issues[-1]
    run = replace(pair, rover=pair.rover[100:], base=pair.base[100::2]).run()
    assert not run.rejections["cycle_slip"]
    assert run.fixed[::2].all()
    assert not run.wrong.any()
    assert run.error_m[run.fixed].max() < 0.15


@pytest.mark.parametrize(("lock_s", "gap"), [(5.0, 4), (np.nan, 10)])
def test_after_a_gap_without_a_long_lock_time_ambiguities_restart(satellites, lock_s, gap):
    pair = recorded().altered("rover", slipped(satellites[2], 1, 1), AT)
    pair = pair.altered("rover", lambda epoch: replace(epoch, lock_s=np.full(len(epoch.signal), lock_s)), AT, AT + 1)
    run = replace(pair, rover=pair.rover[: AT - gap] + pair.rover[AT:]).run()
    assert run.holds_fix()
    assert not run.rejections["cycle_slip"]  # no test had to find it


def test_one_band_is_solved_with_what_there_is():
    run = recorded("wettzell").altered("rover", lambda epoch: epoch.take(carriers_of(epoch.signal) % 10 == 1)).run()
    assert run.holds_fix(2, limit_m=0.04)


def test_three_satellites_give_no_position_and_say_why(satellites):
    run = recorded().altered("rover", lambda e: e.take(np.isin(e.satellite, satellites[:3])), AT, AT + 1).run()
    assert (run.solutions[AT].status, run.solutions[AT].reason) == ("none", "too_few_satellites")
    assert run.holds_fix(AT + 1)


def test_an_empty_epoch_or_one_without_phases_or_codes_does_no_harm():
    pair = recorded().altered("rover", lambda epoch: epoch.take(epoch.satellite < 0), 5, 6)
    pair = pair.altered("rover", lambda epoch: lengthened(epoch, 0.0, np.nan), 10, 11)
    pair = pair.altered("rover", lambda epoch: lengthened(epoch, np.nan, 0.0), 15, 16)
    run = pair.altered("base", lambda epoch: epoch.take(epoch.satellite < 0), AT, AT + 1).run()
    assert [run.solutions[at].status for at in (5, 10, 15, AT)] == ["none", "float", "none", "single"]
    assert np.count_nonzero(~run.fixed) == 4
    assert run.error_m[run.fixed].max() < 0.07


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noise", [3.0, 5.0])
def test_a_noisy_receiver_is_learned_and_never_fixed_wrongly(seed, noise):
    run = simulated(noise=noise, seed=seed, duration_s=120, spacing_km=5).run()
    assert run.fixed[60:].mean() >= 0.9 if noise == 3 else np.median(run.error_m[60:]) < 0.5
    assert not run.beyond_level().any()
    assert "integers_fit_poorly" not in {each.reason for each in run.solutions[60:]}
    assert not run.wrong.any()
    assert run.error_m[run.fixed].max(initial=0) < 0.15


def test_signals_with_no_phase_take_no_states_for_one():
    pair = simulated(duration_s=5).altered("rover", lambda epoch: replace(epoch, lock_s=epoch.lock_s * np.nan))
    bare = by_height(pair.run().solutions[-1])[2]

    def code_only(epoch):
        return replace(epoch, phase_cycles=np.where(rows_of(epoch, bare), np.nan, epoch.phase_cycles))

    counts = []
    for each in pair, pair.altered("rover", code_only, 2):
        engine = each.engine()
        assert each.run(engine=engine).holds_fix()
        counts.append(np.sum(engine[0].snapshot()["keys"] >> 32 == Kind.AMBIGUITY))
    assert counts[0] - counts[1] == 2
