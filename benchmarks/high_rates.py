"""A rover at 10 and 20 Hz with all systems on three bands, and a base at 1 Hz: its CPU time, and what carrying costs.

    python -m benchmarks.high_rates      (2 minutes)

Both are simulated, and read from RTCM. The time is of decoding, solving and writing, from the second second on. The
positions are compared with those of the whole filter at every epoch, where both are fixed. Of two figures in a cell,
the second is the whole filter's.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

from ppprtk.gnss.time import SECOND_NS
from ppprtk.simulation.scenario import Scenario
from ppprtk.simulation.simulation import Simulation
from ppprtk_adapters import solve
from ppprtk_adapters.simulation.broadcasts import RtcmStream

SECONDS = 60
PLACES = {"open sky": {}, "trees": {"tree_height_m": 8.0}}


def write(scenario, folder):
    """Returns the true positions."""
    simulation, truths_m = Simulation(scenario), []
    rover, base = RtcmStream(simulation, 0), RtcmStream(simulation, 1)
    with (folder / "rover.rtcm3").open("wb") as fast, (folder / "base.rtcm3").open("wb") as slow:
        for moving, fixed in simulation:
            fast.write(rover.encode(moving.epoch))
            slow.write(b"" if fixed.epoch.time.ns % SECOND_NS else base.encode(fixed.epoch))
            truths_m.append(moving.truth.position_m)
    return np.array(truths_m)


def run(scenario, folder, every_epoch):
    """The positions, which of them are fixed, and the share of a core that they took."""
    options = {"base": folder / "base.rtcm3", "date": str(scenario.start)[:10], "out": folder / "out.jsonl"}
    positions_m, fixed, began_s = [], [], 0.0
    for report in solve(folder / "rover.rtcm3", **options, filter={"every_epoch": every_epoch}, warn=lambda _: None):
        if report.solution.time - scenario.start <= 1:
            began_s = time.process_time()
        positions_m.append(report.solution.position_m)
        fixed.append(report.solution.status == "fixed")
    return np.array(positions_m), np.array(fixed), (time.process_time() - began_s) / (SECONDS - 1)


def rms_mm(vectors_m):
    return 1000 * np.sqrt(np.mean(np.sum(vectors_m**2, axis=1)))


def main():
    print("| rate | place | of a core for each 10 Hz, % | fixed, % | error, mm RMS | apart, mm RMS |")
    for rate_hz, place in (10, "open sky"), (20, "open sky"), (10, "trees"):
        scenario = Scenario(duration_s=SECONDS, interval_s=1 / rate_hz, systems="GECJR", bands=3, **PLACES[place])
        with tempfile.TemporaryDirectory() as name:
            truths_m = write(scenario, Path(name))
            runs = [run(scenario, Path(name), every_epoch) for every_epoch in (False, True)]
        both = runs[0][1] & runs[1][1]
        cells = [
            " / ".join(f"{1000 * share / rate_hz:.1f}" for _, _, share in runs),
            " / ".join(f"{100 * fixed.mean():.1f}" for _, fixed, _ in runs),
            " / ".join(f"{rms_mm((positions_m - truths_m)[both]):.1f}" for positions_m, _, _ in runs),
            f"{rms_mm((runs[0][0] - runs[1][0])[both]):.1f}",
        ]
        print(f"| {rate_hz} Hz | {place} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
