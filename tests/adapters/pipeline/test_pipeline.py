"""The pipeline on streams, with a clock that the test moves."""

import dataclasses
import random
from collections import deque
from itertools import pairwise

import pytest

from ppprtk.gnss.epoch import LOSS_OF_LOCK, Epoch
from ppprtk.positioning.rover import Rover
from ppprtk.solution import Mode, Solution, Status
from ppprtk_adapters.config.tables import RoverConfig, ServiceConfig
from ppprtk_adapters.formats.receiver.stream import StreamDecoder
from ppprtk_adapters.formats.solution.message import Report
from ppprtk_adapters.pipeline.checkpoints import CheckpointBuffer
from ppprtk_adapters.pipeline.inputs.inbox import FULL_ENTRIES
from ppprtk_adapters.pipeline.pipeline import Pipeline
from ppprtk_adapters.pipeline.results.outcomes import Notice
from tests.adapters.service.rig import DATE, SCENARIO, simulated


def url(name):
    return f"tcp://{name}:1"  # only a name: a pipeline opens nothing


class Bench:
    def __init__(self, names="a", given=None, options=None, state=None, **service):
        self.now_s, self.warnings, self.notices, self.reports = 1000.0, [], [], []
        self.checkpoints = CheckpointBuffer()
        self.checkpoints.given = state or {}
        self.pipeline = Pipeline(
            ServiceConfig(**service), self.warnings.append, supervised=True, checkpoints=self.checkpoints, given=given
        )
        common = {"base": url("base"), "date": DATE, **(options or {})}
        assert not self.pipeline.add(RoverConfig(name=name, rover=url(name), **common) for name in names)

    def send(self, name, *pieces):
        self.pipeline.receive(url(name), b"".join(pieces), self.now_s)

    def push(self, name, *items):
        for inbox in self.pipeline.feeds[url(name)].inboxes:
            for item in items:
                inbox.push(item, self.now_s)

    def step(self):
        for outcome in self.pipeline.step(self.now_s):
            if isinstance(outcome, Report):
                self.reports.append((self.now_s - 1000, outcome.message))
            elif isinstance(outcome, Notice):
                self.notices.append(outcome)

    def run_until(self, elapsed_s):
        self.step()
        while self.pipeline.wake_s <= 1000 + elapsed_s:
            self.now_s = max(self.now_s, self.pipeline.wake_s)
            self.step()
        self.now_s = 1000 + elapsed_s

    def play(self, events):
        """Each event is when, to whom, and what."""
        for elapsed_s, name, data in sorted(events, key=lambda event: event[0]):
            self.run_until(elapsed_s)
            self.send(name, data) if isinstance(data, bytes) else self.push(name, data)
        self.run_until(self.now_s - 990)
        return self

    def messages(self, name="a"):
        return [message for _, message in self.reports if message["rover"] == name]

    def delays_s(self):
        return [round(when_s - second(message), 3) for when_s, message in self.reports]

    def kinds(self, name="a"):
        return [notice.kind for notice in self.notices if notice.name == name]


def second(message):
    return round(message["gps_tow_s"] - SCENARIO.start.tow_s)


def stream(name, number, seconds, late_s=0.0):
    return [(each + late_s, name, simulated()[number][each]) for each in seconds]


def items(number, count):
    return StreamDecoder("", SCENARIO.start).feed(b"".join(simulated()[number][:count]))


def epochs(number, count):
    return [item for item in items(number, count) if isinstance(item, Epoch)]


def from_files(count):
    return Bench(given={url("a"): items(0, count), url("base"): items(1, count)}).play([]).messages()


@pytest.mark.parametrize(("rover_s", "base_s"), [(0.01, 0.05), (0.05, 0.01), (0.001, 0.1)])
def test_streams_faster_than_real_time_and_cut_anywhere_give_what_files_give(rover_s, base_s):
    generator, events = random.Random(1), []
    for name, number, step_s in (("a", 0, rover_s), ("base", 1, base_s)):
        data = b"".join(simulated()[number][:40])
        cuts = [0, *sorted(generator.sample(range(len(data)), 200)), len(data)]
        events += [(step_s * i / 5, name, data[a:b]) for i, (a, b) in enumerate(pairwise(cuts))]
    bench = Bench().play(events)
    assert bench.messages() == from_files(40)
    assert [message["status"] for message in bench.messages()[2:]] == ["fixed"] * 38


def test_a_runner_still_solves_one_epoch_at_a_call():
    bench = Bench(given={url("a"): items(0, 2)}, options={"mode": "spp", "base": ()})
    (group,) = bench.pipeline._runners.values()
    runner, messages = group.runners["a"], []
    while runner.next_entry(0.0):
        messages.append(runner.solve(0.0).message)
    assert [(second(each), each["status"]) for each in messages] == [(0, "single"), (1, "single")]
    assert not any(isinstance(each, Report) for each in runner.reporter.take())


def test_an_epoch_leaves_as_soon_as_its_base_is_in():
    bench = Bench().play(stream("a", 0, range(10)) + stream("base", 1, range(10), late_s=0.3))
    assert bench.delays_s() == [0.3] * 10
    assert {message["correction_age_s"] for message in bench.messages()} == {0}


def test_a_silent_base_delays_one_epoch_and_is_waited_for_again_when_it_is_back():
    base = stream("base", 1, [*range(5), *range(12, 20)], late_s=0.2)
    bench = Bench(base_wait_s=0.5).play(stream("a", 0, range(20)) + base)
    assert bench.delays_s() == [0.2] * 5 + [0.5] + [0] * 7 + [0.2] * 7
    assert [message["correction_age_s"] for message in bench.messages()] == [0] * 5 + [*range(1, 9)] + [0] * 7


def test_a_base_that_never_comes_does_not_stall_the_rover():
    bench = Bench().play(stream("a", 0, range(10)))
    assert bench.delays_s() == [5, 4, 3, 2, 1, 0, 0, 0, 0, 0]
    assert {(message["status"], message["reason"]) for message in bench.messages()} == {("single", "no_corrections")}


def test_a_base_that_is_always_late_costs_age_and_not_delay():
    bench = Bench().play(stream("a", 0, range(30)) + stream("base", 1, range(30), late_s=4.5))
    assert bench.delays_s()[10:] == [0] * 20
    assert {(message["status"], message["correction_age_s"]) for message in bench.messages()[10:]} == {("fixed", 5)}


def test_a_slow_base_is_waited_for_only_when_it_is_due():
    bench = Bench().play(stream("a", 0, range(40)) + stream("base", 1, range(0, 40, 10), late_s=0.4))
    assert bench.delays_s()[20:] == ([0.4] + [0] * 9) * 2


@pytest.mark.parametrize("half", ["prepare", "finish"])
def test_rovers_share_one_base_and_one_that_crashes_is_alone_in_it(monkeypatch, half):
    usual = getattr(Rover, half)

    def fragile(rover, given):
        if getattr(given, "tracked", given).station.name == "poison":
            raise ZeroDivisionError("boom")
        return usual(rover, given)

    monkeypatch.setattr(Rover, half, fragile)
    poisoned = epochs(0, 20)
    for number in (7, 8):
        station = dataclasses.replace(poisoned[number].station, name="poison")
        poisoned[number] = dataclasses.replace(poisoned[number], station=station)
    junk = [(each, "c", random.Random(each).randbytes(10_000)) for each in range(20)]
    events = stream("base", 1, range(20)) + stream("a", 0, range(20)) + [(i, "b", e) for i, e in enumerate(poisoned)]
    bench = Bench("abc").play(events + junk)

    assert len(bench.pipeline.feeds[url("base")].inboxes) == 1
    assert bench.messages("a") == from_files(20)
    assert [message["reason"] for message in bench.messages("b")[7:9]] == ["internal_error"] * 2
    assert bench.messages("b")[-1]["status"] == "fixed"
    assert [bench.kinds(name) for name in "abc"] == [[], ["restarted"], ["input_unreadable"]]
    assert [stats.restarts for stats in bench.pipeline.stats()] == [0, 2, 0]


@pytest.mark.parametrize("ahead_s", [0, 3 * 86_400])
def test_a_rover_with_wrong_ephemerides_or_a_wrong_date_does_not_harm_its_neighbour(ahead_s):
    def spoiled(item):
        if isinstance(item, Epoch):
            return dataclasses.replace(item, time=item.time + ahead_s)
        times = {"orbit_time": item.orbit_time + ahead_s, "clock_time": item.clock_time + ahead_s}
        return dataclasses.replace(item, mean_anomaly_rad=item.mean_anomaly_rad + 0.01, **times)

    *ephemerides, epoch = map(spoiled, items(0, 1))
    poison = [
        (2.5, "b", epoch),
        *((5.5, "b", item) for item in (*ephemerides, dataclasses.replace(epoch, time=epoch.time + 1))),
    ]
    bench = Bench("ab", base_wait_s=0.1).play(stream("base", 1, range(12)) + stream("a", 0, range(12)) + poison)
    assert len(bench.messages("b")) == 2
    assert bench.messages("a") == from_files(12)


def run_slowly(bench, cost_s, count):
    """Epochs come each second, and solving each takes what `cost_s` says."""
    rover, base, sent = epochs(0, count), items(1, count), 0
    bench.push("base", *base)
    while sent < count or bench.pipeline.wake_s <= bench.now_s:
        solved, now_s = len(bench.reports), bench.now_s
        while sent < count and 1000 + sent <= now_s:
            bench.now_s = 1000.0 + sent
            bench.push("a", rover[sent])
            sent += 1
        bench.now_s = now_s
        bench.step()
        bench.now_s += cost_s(solved) if len(bench.reports) > solved else 0.25
    return rover


def test_a_rover_that_is_too_slow_sheds_old_epochs_and_says_so():
    bench = Bench(max_lag_s=3)
    run_slowly(bench, lambda _: 2.0, 60)
    (stats,) = bench.pipeline.stats()
    assert stats.shed + len(bench.reports) == 60
    assert 20 < stats.shed < 32
    assert max(bench.delays_s()[12:]) <= 3
    assert second(bench.messages()[-1]) == 59
    assert bench.kinds() == ["epochs_shed"]


def test_a_rover_that_sheds_spares_itself_checkpoints(monkeypatch):
    bench, saved_s = Bench(max_lag_s=3, checkpoint_every_s=0, checkpoint_max_age_s=86_400), []
    monkeypatch.setattr(bench.checkpoints, "write", lambda name, _: name == "a.rover" and saved_s.append(bench.now_s))
    run_slowly(bench, lambda _: 2.0, 60)
    assert len(saved_s) > 3
    assert max(saved_s) < 1020 < 1050 < bench.now_s


def test_a_loss_of_lock_in_a_shed_epoch_reaches_the_filter(monkeypatch):
    prepare, flagged = Rover.prepare, []
    monkeypatch.setattr(Rover, "prepare", lambda self, epoch: flagged.append(epoch.flags[0]) or prepare(self, epoch))
    bench = Bench(max_lag_s=3)
    run_slowly(bench, lambda _: 2.0, 30)
    skipped = max(set(range(30)) - set(map(second, bench.messages())))

    rover = epochs(0, 30)
    rover[skipped].flags[0] |= LOSS_OF_LOCK
    monkeypatch.setitem(globals(), "epochs", lambda *_: rover)
    flagged.clear()
    bench = Bench(max_lag_s=3)
    run_slowly(bench, lambda _: 2.0, 30)
    carried = [second(message) for message, flags in zip(bench.messages(), flagged, strict=True) if flags]
    assert carried[-1:] == [skipped + 1]


def test_after_a_stall_the_rover_catches_up_and_sheds_nothing():
    bench = Bench(max_lag_s=3)
    run_slowly(bench, lambda solved: {0: 20.0, 2: 8.0}.get(solved, 0.002), 60)
    assert len(bench.reports) == 60


@pytest.mark.parametrize("shared", [True, False])
def test_overload_is_shed_evenly_whatever_the_links_and_ends_with_its_cause(monkeypatch, shared):
    """Twelve rovers at 1 Hz, half of them behind links that take 3 s, on a core that solves 6 a second for a minute."""
    monkeypatch.setattr(Rover, "prepare", lambda _, epoch: epoch)
    monkeypatch.setattr(Rover, "finish", lambda _, epoch: Solution(epoch.time, Mode.RTK, Status.NONE))
    names, rover = "abcdefghijkl", epochs(0, 100)
    bench = Bench(names, options={"mode": "rtk" if shared else "spp"}, max_lag_s=4)
    if shared:
        bench.push("base", *items(1, 100))
    events = deque(sorted((i + n / 12 + 3 * (n % 2), name, i) for i in range(100) for n, name in enumerate(names)))
    arrivals_s = {(name, i): when_s for when_s, name, i in events}
    while events or bench.pipeline.wake_s <= bench.now_s:
        solved, now_s = len(bench.reports), bench.now_s
        while events and 1000 + events[0][0] <= now_s:
            when_s, name, i = events.popleft()
            bench.now_s = 1000 + when_s
            bench.push(name, rover[i])
        bench.now_s = now_s
        bench.step()
        bench.now_s += (len(bench.reports) - solved) * (1 / 6 if now_s < 1060 else 0.02) or 0.05

    shed = [stats.shed for stats in bench.pipeline.stats()]
    assert 20 < min(shed) <= max(shed) <= min(shed) + 5
    for name, count in zip(names, shed, strict=True):
        seconds = [second(message) for message in bench.messages(name)]
        assert len(seconds) + count == 100
        assert seconds[-35:] == list(range(65, 100))
        assert max(b - a for a, b in pairwise(seconds)) <= 10
    delays_s = [(when_s, when_s - arrivals_s[each["rover"], second(each)]) for when_s, each in bench.reports]
    assert max(delay_s for when_s, delay_s in delays_s if 30 < when_s < 60) < 3  # a second, and a round of two
    assert max(delay_s for when_s, delay_s in delays_s if when_s > 64) < 0.2


def test_queues_are_bounded_by_holding_back_the_sender():
    bench, (epoch,) = Bench(), epochs(1, 1)
    bench.push("base", *(dataclasses.replace(epoch, time=epoch.time + each) for each in range(FULL_ENTRIES)))
    bench.run_until(20)
    assert bench.pipeline.full_sources() == {url("base")}  # its rover may be about to connect
    bench.now_s += 20
    bench.step()
    assert not bench.pipeline.full_sources()


@pytest.mark.parametrize("name", ["a", "base"])
def test_one_wild_time_tag_does_not_stop_the_rover_for_good(name):
    wild = dataclasses.replace(epochs(0 if name == "a" else 1, 1)[0], time=SCENARIO.start + 86_400)
    bench = Bench().play([*stream("base", 1, range(30)), *stream("a", 0, range(30), 0.1), (10.5, name, wild)])
    last = bench.messages()[-1]
    assert (second(last), last["status"], last["correction_age_s"]) == (29, "fixed", 0)
    assert "time_jumped" in bench.kinds()


def test_repeated_epochs_are_dropped_and_counted():
    again = [(5.5, "a", epoch) for epoch in epochs(0, 4)]
    bench = Bench().play(stream("base", 1, range(10)) + stream("a", 0, range(10)) + again)
    assert bench.messages() == from_files(10)
    assert bench.pipeline.stats()[0].rejections["epoch_out_of_order"] == 4


class TestRestart:
    @pytest.fixture
    def state(self):
        bench = Bench().play(stream("base", 1, range(10)) + stream("a", 0, range(10)))
        bench.pipeline.close()
        return bench.checkpoints.take_written()

    def resumed(self, state, first=12, **options):
        seconds = range(first, first + 3)
        return Bench(state=state, **options).play(stream("base", 1, seconds) + stream("a", 0, seconds))

    def test_the_filter_the_ephemerides_and_the_base_position_are_kept(self, state):
        warm = self.resumed(state)
        assert [message["status"] for message in warm.messages()] == ["fixed"] * 3
        assert not warm.notices
        assert {message["status"] for message in self.resumed({}).messages()} == {"none"}

    def test_the_filter_is_what_it_was(self, state, monkeypatch):
        restored, restore = [], Rover.restore
        monkeypatch.setattr(Rover, "restore", lambda self, arrays: restored.append(arrays) or restore(self, arrays))
        warm = self.resumed(state, first=10).messages()[0]
        del state["a.rover"]
        cold = self.resumed(state, first=10).messages()[0]
        assert len(restored) == 1
        assert warm["sigma_enu_m"] != cold["sigma_enu_m"]

    @pytest.mark.parametrize(
        ("damage", "options", "cause"),
        [
            (lambda data: data[: len(data) // 2], {}, "damaged"),
            (lambda data: data[:-99] + b"x" + data[-98:], {}, "damaged"),
            (lambda data: data.replace(b"checkpoint 1", b"checkpoint 2"), {}, "unknown format"),
            (lambda data: b"", {}, "unknown format"),
            (bytes, {"checkpoint_max_age_s": 2.5}, "3 s old"),
            (bytes, {"first": 5}, "not older"),
            (bytes, {"options": {"filter": {"elevation_mask_deg": 15}}}, "configuration has changed"),
        ],
    )
    def test_a_checkpoint_that_does_not_fit_means_a_cold_start_and_a_warning(self, state, damage, options, cause):
        state["a.rover"] = damage(state["a.rover"])
        bench = self.resumed(state, **options)
        assert bench.kinds()[0] == "cold_start"
        assert cause in bench.notices[0].message
        assert bench.messages()[-1]["status"] != "none"

    def test_a_damaged_memory_of_a_stream_is_named(self, state):
        state |= {name: content[:-5] for name, content in state.items() if name.endswith(".stream")}
        bench = self.resumed(state, first=29)
        assert sum("is not used (it is damaged)" in warning for warning in bench.warnings) == 2
        assert [message["status"] for message in bench.messages()] == ["none", "fixed", "fixed"]
