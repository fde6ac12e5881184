"""How soon the command answers, and what a file ten times as long costs. Kernels are cached by a first run.

python -m benchmarks.startup      (40 s)
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

COMMAND = str(Path(sys.executable).with_name("ppprtk"))
EPOCHS = 600


def run(*words: str) -> tuple[float, float, float]:
    """Seconds to the first line of output, CPU seconds, and peak memory in MB."""
    began_s = time.monotonic()
    with subprocess.Popen([COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        first_s = time.monotonic() - began_s
        while process.stdout.read(1 << 16):
            pass
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return first_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6


def median(count: int, *words: str) -> list[float]:
    return [statistics.median(column) for column in zip(*(run(*words) for _ in range(count)), strict=True)]


def simulated(folder: Path, epochs: int) -> list[str]:
    run("simulate", str(folder), f"--duration-s={epochs}")
    rover, base, nav = (folder / name for name in ("rover.obs", "base1.obs", "broadcast.nav"))
    return ["solve", f"--rover={rover}", f"--base={base}", f"--nav={nav}"]


def main() -> None:
    for words in (["--help"], ["solve", "--help"]):
        print(f"ppprtk {' '.join(words)}: {median(5, *words)[0]:.2f} s")
    with tempfile.TemporaryDirectory() as folder:
        one, short, long = (simulated(Path(folder, str(count)), count) for count in (1, EPOCHS, 10 * EPOCHS))
        run(*short)
        first_s, start_s, _ = median(5, *one)
        print(f"start to first position: {first_s:.2f} s; CPU time of a run of one epoch {start_s:.2f} s")
        (_, short_s, short_mb), (_, long_s, long_mb) = median(3, *short), run(*long)
    print(f"{EPOCHS} epochs: {short_s:.2f} s, {short_mb:.0f} MB; ten times as many: {long_s:.2f} s, {long_mb:.0f} MB")
    print(f"  {long_s / short_s:.1f} times the CPU time; {(long_s - start_s) / (short_s - start_s):.1f} less start-up")


if __name__ == "__main__":
    main()
