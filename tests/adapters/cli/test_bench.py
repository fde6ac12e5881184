import re

import pytest

from ppprtk_adapters.bench import trial
from ppprtk_adapters.bench.command import summary
from ppprtk_adapters.bench.trial import Stretch, Usage
from ppprtk_adapters.cli.main import main
from tests.support import program


@pytest.mark.parametrize("broker", ["mosquitto", "embedded"])
def test_every_position_is_counted_and_the_users_own_settings_are_not_used(broker, capsys, monkeypatch, tmp_path):
    monkeypatch.setenv("PPPRTK_SERVICE__STATE_DIR", str(tmp_path))
    monkeypatch.setattr(trial, "mosquitto", lambda: program("mosquitto") if broker == "mosquitto" else None)
    assert main(["bench", "--rovers=3", "--rovers-a-base=2", "--rate=10", "--seconds=1"]) == 0
    printed = capsys.readouterr().out
    assert "30 of 30 received, 30 fixed" in printed
    assert re.search(r"the main process is full at about \d+ such rovers", printed)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("cores", "workers", "limit"),
    [
        (2, 2, "cores are full at about 400"),
        (8, 2, "workers are full at about 500"),
        (64, 64, "process is full at about 1000"),
    ],
)
def test_the_estimate_is_the_first_limit_that_is_reached(cores, workers, limit):
    stretch = Stretch(100, 10, 990, [(0, 0.0, n / 1000) for n in range(1, 1001)])
    text = "\n".join(summary(stretch, Usage(1, 1, 0), Usage(1.5, 3, 500), 0.9, 2.0, cores, workers))
    assert "median 500.0 ms, 99% within 990.0 ms, worst 1000.0 ms" in text
    assert "2.50 ms an epoch, of which 0.50 in the main process" in text
    assert limit in text


@pytest.mark.parametrize("option", ["--systems=GPS", "--rovers=0", "--rate=50 --rovers=10000"])
def test_what_cannot_be_run_is_refused(option, capsys):
    assert main(["bench", *option.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
