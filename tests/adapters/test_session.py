"""The Python API, and `check`."""

import asyncio
import json
import re
import shutil
import subprocess
import threading
from pathlib import Path

import georinex
import pytest

from ppprtk.errors import InputError
from ppprtk_adapters import solve
from ppprtk_adapters.cli.main import main
from ppprtk_adapters.formats.rinex.observation import read_observations
from ppprtk_adapters.formats.solution.message import as_json
from tests.adapters.service.rig import COMMAND
from tests.support import ROOT, free_port


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated")
    assert main(["simulate", str(folder), "--duration-s", "10", "--products"]) == 0
    return folder


@pytest.fixture
def files(simulated, tmp_path, monkeypatch):
    shutil.copytree(simulated, tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return {"rover": "data/rover.obs", "base": "data/base1.obs", "nav": "data/broadcast.nav"}


def test_it_gives_what_the_command_gives_with_no_loop_and_no_thread(files, capsys, monkeypatch):
    assert main(["solve", *(f"--{key}={value}" for key, value in files.items())]) == 0
    monkeypatch.setattr(asyncio.events, "new_event_loop", pytest.fail)
    monkeypatch.setattr(threading.Thread, "start", pytest.fail)
    assert [as_json(report.message).decode() for report in solve(**files)] == capsys.readouterr().out.splitlines()[-10:]


def test_epochs_are_taken_only_as_they_are_needed(files):
    epochs, base = read_observations(files["rover"]), list(read_observations(files["base"]))
    assert next(solve(epochs, base=base, nav=files["nav"])).message == next(solve(**files)).message
    assert len(list(epochs)) == 9


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_dataset_from_georinex(files):
    dataset = georinex.load(files["rover"], useindicators=True)
    for ours, theirs in zip(solve(**files), solve(**files | {"rover": dataset}), strict=True):
        assert theirs.message["ecef_m"] == pytest.approx(ours.message["ecef_m"], abs=1e-3)


def test_what_is_neither_a_path_nor_epochs_is_named(files):
    with Path(files["rover"]).open() as file:
        for rover in (file, Path("data").glob("rover*"), 3):
            with pytest.raises(InputError, match=f"rover: give a path, .* not {type(rover).__name__}"):
                next(solve(**files | {"rover": rover}))
    assert next(solve(**files | {"nav": Path("data").glob("*.nav")})).message["status"] == "fixed"


def test_a_wrong_keyword_is_an_error_at_the_call(files):
    with pytest.raises(InputError, match="did you mean 'reset_every'"):
        solve(**files, reset_evry=5)


@pytest.mark.parametrize("name", ["rtk", "ppp", "network", "replay"])
def test_each_example_passes_check_which_connects_to_nothing(name, files, tmp_path, monkeypatch, capsys):
    shutil.copy(ROOT / f"config/{name}.toml", tmp_path)
    shutil.copy("data/antennas.atx", "igs20.atx")
    (tmp_path / "gfs").mkdir()
    monkeypatch.setenv("CASTER_PASSWORD", "hush")
    monkeypatch.setenv("HOME", str(tmp_path))
    for function in ("socket", "getaddrinfo"):
        monkeypatch.setattr(f"socket.{function}", pytest.fail)
    before = set(tmp_path.rglob("*"))
    assert main(["check", f"{name}.toml"]) == 0
    assert capsys.readouterr().out.endswith("is valid\n")
    assert set(tmp_path.rglob("*")) == before


def test_the_replay_example_runs(files, tmp_path):
    shutil.copy(ROOT / "config/replay.toml", tmp_path)
    changes = [f"mqtt.url=embedded://127.0.0.1:{free_port()}", "rovers.auto.speed=100", "rovers.bounded.speed=100"]
    subprocess.run([*COMMAND, "run", "replay.toml", *(f"--set={change}" for change in changes)], check=True)
    assert [(tmp_path / name).read_text().count("\n") for name in ("auto.csv", "bounded.csv")] == [11, 11]


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("antex", "absent.atx", "rover 'auto': .*absent.atx: cannot be read"),
        ("base", "data/broadcast.nav", "given as --base"),
        ("start", "2020-01-01\nend = 2020-01-02", "observed from 2025-06-02.*but the run is from 2020"),
        ("out", "absent/a.csv", "does not exist"),
        ("out", "data/rover.obs", "both an input and an output"),
        ("out", "mqtt://host.example/topic", "an output is a file"),
        ("rover", "ntrp://me:hush@caster.example/A", r"ntrp://me:\*\*\*@caster.example/A: a source is"),
        ("rover", "/dev/tty", "write serial:///dev/tty"),
    ],
)
def test_check_finds(files, tmp_path, capsys, key, value, cause):
    keys = {name: json.dumps(text) for name, text in (files | {"name": "auto", key: value}).items()}
    keys |= {key: value} if key == "start" else {}
    (tmp_path / "a.toml").write_text("[[rovers]]\n" + "".join(f"{name} = {text}\n" for name, text in keys.items()))
    assert main(["check", "a.toml"]) == 2
    assert re.search(cause, capsys.readouterr().err)
