"""CPU time and memory to simulate and to read RINEX observations, and CPU time to read any files that are named.

python -m benchmarks.reading [FILE...]
"""

import os
import resource
import sys
import tempfile
import time
from pathlib import Path

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.formats.rinex.observation import read_observations
from ppprtk_adapters.simulation.files import write_scenario


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def read(path: Path) -> None:
    satellites = len(set(next(read_observations(path)).satellite))  # this also loads the kernels
    began_s = sum(os.times()[:4])  # with the process that expands Hatanaka
    epochs = sum(1 for _ in read_observations(path))
    each_ms = 1000 * (sum(os.times()[:4]) - began_s) / epochs
    print(f"read {path.name}: {epochs} epochs, {satellites} satellites, {each_ms:.3f} ms each, peak {peak_mb():.0f} MB")


def main(paths: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_scenario(Scenario(duration_s=1), Path(folder))
        for days in 0.7, 7:
            scenario = Scenario(duration_s=days * 86_400, interval_s=30, stations=0)
            began_s = time.process_time()
            files = write_scenario(scenario, Path(folder))
            each_ms = 1000 * (time.process_time() - began_s) / (days * 2880)
            print(f"simulate {days} days: {each_ms:.2f} ms an epoch, peak {peak_mb():.0f} MB")
            read(files.rover)
    for path in paths:
        read(Path(path))


if __name__ == "__main__":
    main(sys.argv[1:])
