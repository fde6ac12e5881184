import re
import socket

import pytest

from ppprtk_adapters.cli.main import main


@pytest.mark.parametrize(("mode", "epochs"), [("rtk", 8), ("ppp", 40), ("ppp-rtk", 12)])
def test_the_demo_ends_fixed_at_centimetres_even_if_its_port_is_taken(mode, epochs, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert main(["demo", f"--mode={mode}", f"--epochs={epochs}", "--rate=100", f"--port={port}"]) == 0
    out = capsys.readouterr().out
    assert int(re.search(r"mosquitto_sub -h 127.0.0.1 -p (\d+) -t ppprtk/demo/position", out)[1]) != port
    rows = re.findall(r"(?m)^\d\d:\d\d:\d\d +(\w+) .* ([\d.]+) cm$", out)
    assert len(rows) == epochs
    assert rows[-1][0] == "fixed"
    assert float(rows[-1][1]) < 10
