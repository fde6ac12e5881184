"""The examples and the defaults on the pages about inputs and the simulator."""

import re
import shlex

import pytest

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.cli.main import main
from tests.support import ROOT

SIMULATOR = (ROOT / "docs/simulator.md").read_text()


@pytest.mark.parametrize("page", ["inputs.md", "simulator.md"])
def test_the_commands_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^ppprtk (.*)", (ROOT / "docs" / page).read_text(), re.MULTILINE)
    assert len(commands) >= 3
    for command in commands:
        assert main(shlex.split(command.replace("--listen 5015", "--listen 0 --duration-s 1"))) == 0


def test_the_python_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", SIMULATOR, re.DOTALL)[1])
    assert len(capsys.readouterr().out.splitlines()) == 10


def test_the_table_has_every_default():
    listed = dict(re.findall(r"^\| `--([\w-]+)` \| ?(\S*) \|", SIMULATOR, re.MULTILINE))
    for key, value in Scenario():
        if key != "precise":
            assert listed[key.replace("_", "-")] == str("" if value is None else value).removesuffix(".0")
