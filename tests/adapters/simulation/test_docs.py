"""The defaults on the page about the simulator."""

import re

from ppprtk.simulation.scenario import Scenario
from tests.support import ROOT

SIMULATOR = (ROOT / "docs/simulator.md").read_text()


def test_the_table_has_every_default():
    listed = dict(re.findall(r"^\| `--([\w-]+)` \| ?(\S*) \|", SIMULATOR, re.MULTILINE))
    for key, value in Scenario():
        if key != "precise":
            assert listed[key.replace("_", "-")] == str("" if value is None else value).removesuffix(".0")
