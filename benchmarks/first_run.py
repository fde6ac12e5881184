"""Times the first run of each mode and `ppprtk compile`, each from an empty cache of kernels. It wants idle cores."""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.machine import usable_cores
from ppprtk_adapters.simulation.files import write_scenario

PPPRTK = Path(sys.executable).with_name("ppprtk")


def cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(words, cache):
    """Seconds on the clock from the start of the process to its first line of output and to its end, and of CPU."""
    began_s, began_cpu_s = time.monotonic(), cpu_s()
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    command = ["timeout", "1800", PPPRTK, *words]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        process.stdout.readline()
        first_s = time.monotonic() - began_s
        process.stdout.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return first_s, time.monotonic() - began_s, cpu_s() - began_cpu_s


def commands(folder):
    files = write_scenario(Scenario(duration_s=60, systems="GEC"), folder, products=True)
    spp = ["solve", "--rover", files.rover, "--nav", files.navigation, "--antex", files.antex]
    return {
        "spp": spp,
        "rtk": [*spp, "--base", files.bases[0]],
        "ppp": [*spp, "--sp3", files.sp3, "--clk", files.clock, "--bias", files.bias],
        "compile": ["compile"],
    }


def main(names):
    print(f"{usable_cores()} cores{'output, s':>12}{'end, s':>12}{'CPU, s':>12}{'again, s':>12}")
    with tempfile.TemporaryDirectory() as folder:
        for name, words in commands(Path(folder)).items():
            if name in names or not names:
                with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
                    first, second = timed(words, cache), timed(words, cache)
                print(f"{name:7}{first[0]:12.1f}{first[1]:12.1f}{first[2]:12.1f}{second[1]:12.1f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
