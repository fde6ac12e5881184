"""Files that no reader should swallow, given to the commands in a process whose memory and CPU time are capped."""

import contextlib
import gzip
import io
import json
import resource
import subprocess
import sys
from pathlib import Path

import pytest

from ppprtk_adapters.cli.main import main
from tests.adapters.formats.model_files import ANTEX, BLQ, GPT3, IONEX, METEO, record
from tests.adapters.formats.rinex.observation_samples import header
from tests.adapters.formats.test_sinex_tro import TEXT as SINEX_TRO
from tests.support import ROOT

MORE_MEMORY_BYTES = 400 << 20
CPU_S = 120

END = record("", "END OF HEADER")
STARTS = {
    "observations": header(3.04),
    "navigation": record("     3.04           N: GNSS NAV DATA    M", "RINEX VERSION / TYPE") + END,
    "clocks": record("     3.00           CLOCK DATA          M", "RINEX VERSION / TYPE") + END,
    "orbits": "#dP2024  3  5  0  0  0.00000000 9999999 ORBIT WGS84 FIT  SIM\n",
    "biases": "%=BIA 1.00\n+BIAS/SOLUTION\n",
    "weather": METEO,
    "antennas": ANTEX,
    "ionosphere": IONEX,
    "loading": BLQ,
    "climate": GPT3,
    "delays": SINEX_TRO,
    "positions": '{"gps_tow_s": 0, "ecef_m": null}\n',
}


def before(text, mark):
    return text[: text.index(mark)]


# For each case: what makes the file, and the refusal.
CASES = {
    **{
        f"{kind}: endless line": (lambda start=start: start.encode() + b"9" * 200_000, "line is longer than 65536")
        for kind, start in STARTS.items()
    },
    **{
        f"{kind}: bomb": (
            lambda start=start: gzip.compress(start.encode()) + 1000 * gzip.compress((b" " * 9999 + b"\n") * 400),
            "more than 200 times its size",
        )
        for kind, start in STARTS.items()
    },
    "observations: types": (lambda: header(2.11).replace("     7", "999999"), "more than 250"),
    "weather: types": (lambda: METEO.replace("    10    TD", "999999    TD"), "more than 100 observation types"),
    "ionosphere: grid": (lambda: IONEX.replace(" 180.0  20.0", " 180.0 1e-99", 1), "makes no grid"),
    "delays: parameters": (
        lambda: before(SINEX_TRO, "-TROP/DESC") + " SOLUTION_FIELDS_2 TROTOT STDDEV\n" * 100_000,
        "more than 100 parameters",
    ),
    "delays: stations": (
        lambda: before(SINEX_TRO, "-TROP/SOL") + "".join(f" {name} 24:014:00000 1 1\n" for name in range(50_000)),
        "more than 50,000 stations",
    ),
    "delays: junk": (lambda: SINEX_TRO + "junk\n" * 2000, "1000 lines in a row"),
    "settings: size": (lambda: b"#" * (33 << 20), "up to 33,554,432 bytes"),
    "settings: bomb": (lambda: gzip.compress(bytes(1 << 20)), "packed file"),
    "settings: endless key": (lambda: "a." * 100_000 + "a = 1", "up to 32 parts"),
    "settings: endless table": (lambda: "[" + '"a" . ' * 100_000 + "a]", "up to 32 parts"),
    "settings: endless secret": (lambda: '[mqtt]\npassword = "${file:/dev/zero}"', "up to 65,536 bytes"),
}


def try_all(path):
    import ppprtk_adapters.inspection.command  # noqa: F401  (libraries reserve address space as they load)

    mapped_bytes = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped_bytes + MORE_MEMORY_BYTES,) * 2)
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_S,) * 2)
    for name, (make, _) in CASES.items():
        content = make()
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as log:
            status = main(["check" if name.startswith("settings") else "inspect", str(path)])
        print(json.dumps([name, status, log.getvalue()]), flush=True)


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    command = [sys.executable, "-m", "tests.adapters.formats.test_limits", tmp_path_factory.mktemp("limits") / "file"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600, check=False)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr
    return {name: outcome for name, *outcome in map(json.loads, done.stdout.splitlines())}


def test_each_is_refused_by_its_limit(outcomes):
    assert {name: outcomes[name] for name, (_, cause) in CASES.items() if cause not in outcomes[name][1]} == {}
    assert {status for status, _ in outcomes.values()} == {2}


if __name__ == "__main__":
    try_all(Path(sys.argv[1]))
