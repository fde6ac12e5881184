import sys

import pytest

from ppprtk.errors import InputError
from ppprtk_adapters.config.load import load_config
from tests.adapters.service.ray_cluster import ADDRESS, ROVERS, isolated, run_isolated
from tests.adapters.service.rig import COMMAND


def test_the_rovers_of_a_dead_node_resume_on_the_other():
    report = run_isolated()
    assert (report["actors_before"], report["actors_on_the_head_after"]) == ([1, 1], 2)
    assert report["missing_before"] == report["missing_after"] == 0
    assert report["fixed_after"] == report["sent_after"]
    assert (report["exit_status"], report["checkpoints"]) == (0, ROVERS)


@pytest.mark.parametrize("installed", [True, False])
def test_a_head_that_is_not_there_or_a_missing_extra_is_one_line(rig, installed):
    rig.configure(cluster={"address": ADDRESS}, rovers=[{"rover": "tcp://:5015", "out": "-"}])
    without = "import sys; sys.modules['ray'] = None; from ppprtk_adapters.cli.main import main; sys.exit(main())"
    command = COMMAND if installed else [sys.executable, "-c", without]
    done = isolated(*command, "run", rig.config)
    assert done.returncode == 2
    assert done.stderr.splitlines()[-1].endswith("Connection refused" if installed else "'ppprtk[cluster]'")


@pytest.mark.parametrize("address", ["local", "auto", "6379", "ray://head:10001", "head:99999", ""])
def test_only_the_address_of_a_head_is_taken(rig, address):
    """Given anything else, Ray would start a cluster of its own or go looking for one."""
    rig.configure(cluster={"address": address}, rovers=[{"rover": "a.obs"}])
    with pytest.raises(InputError, match=r"cluster\.address: give the HOST:PORT"):
        load_config(rig.config)
