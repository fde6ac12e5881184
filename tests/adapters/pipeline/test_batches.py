"""Epochs that go through the stages together give what they give one at a time."""

import pytest

from ppprtk.errors import InputError
from ppprtk.positioning.rover import Rover
from ppprtk_adapters.config.load import load_rover
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.pipeline import pipeline
from ppprtk_adapters.rehearsal import simulated
from ppprtk_adapters.session import Session, solve

SCENARIO = {"duration_s": 80, "slips_per_hour": 600, "storm_after_s": 40, "precise": True, "systems": "GE"}


@pytest.fixture(scope="module")
def files():
    with simulated(SCENARIO) as written:
        yield written


@pytest.fixture
def halves(monkeypatch):
    """Notes each `prepare` as p, and each `finish` as f."""
    calls, prepare, finish = [], Rover.prepare, Rover.finish
    monkeypatch.setattr(Rover, "prepare", lambda *given: calls.append("p") or prepare(*given))
    monkeypatch.setattr(Rover, "finish", lambda *given: calls.append("f") or finish(*given))
    return calls


def options(files, mode="rtk", **more):
    products = {"sp3": files.sp3, "clk": files.clock, "bias": files.bias} if mode == "ppp" else {"base": files.bases}
    return {"rover": files.rover, "nav": files.navigation, "antex": files.antex} | products | more


def told(outcome):
    return outcome.message if isinstance(outcome, Report) else outcome


@pytest.mark.parametrize(
    "more",
    [{}, {"mode": "ppp"}, {"reset_every": 25}, {"moving_base": True}, {"two_pass": True, "reset_every": 50}],
    ids=str,
)
def test_reading_ahead_changes_no_report_alert_or_count(files, halves, more):
    runs = []
    for ahead in (False, True):
        halves.clear()
        session = Session(load_rover(options(files, **more)), lambda _: None, ahead=ahead)
        runs.append(([told(each) for each in session], session.stats.rejections, session.stats.first_fix))
        assert ("p" * 20 in "".join(halves)) == ahead
    assert len(runs[0][0]) >= 80
    assert runs[0] == runs[1]


def test_the_python_api_gives_each_report_before_it_reads_the_next_epoch(files, halves):
    given = options(files)
    assert [len(halves) for _ in solve(given.pop("rover"), **given)] == list(range(2, 162, 2))


def test_a_replay_at_a_set_speed_does_not_read_ahead(files, halves):
    assert len(list(Session(load_rover(options(files, speed=1000)), lambda _: None, ahead=True))) >= 80
    assert "pp" not in "".join(halves)


@pytest.mark.parametrize("role", ["rover", "base"])
def test_all_epochs_before_a_file_fails_are_reported(files, monkeypatch, role):
    read = pipeline.read_items

    def failing(its_role, *arguments, **keywords):
        for number, item in enumerate(read(its_role, *arguments, **keywords)):
            if its_role == role and number == 45:
                raise InputError("the disk has gone")
            yield item

    monkeypatch.setattr(pipeline, "read_items", failing)
    runs = [], []
    for outcomes, ahead in zip(runs, (False, True), strict=True):
        with pytest.raises(InputError, match="the disk has gone"):
            outcomes.extend(map(told, Session(load_rover(options(files)), lambda _: None, ahead=ahead)))
    assert len(runs[0]) >= 44
    assert runs[0] == runs[1]
