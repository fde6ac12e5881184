"""Real recordings made worse in ways that they do not cover, with their cases' cold starts.

python -m benchmarks.hardships FOLDER/cases.json
"""

import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.integrity import margins
from benchmarks.recordings import load_cases, shares, solutions, tabulate
from ppprtk.gnss.satellites import SATELLITE_LIMIT, System
from ppprtk.gnss.signals import carriers_of, signal_id
from ppprtk_adapters.formats.rinex.observation import read_observations


def one_band(epochs, _):
    return (epoch.take(carriers_of(epoch.signal) % 10 == 1) for epoch in epochs)


def slipping(epochs, rng):
    cycles = defaultdict(int)
    for epoch in epochs:
        keys = list(zip(epoch.satellite.tolist(), epoch.signal.tolist(), strict=True))
        for key in keys:
            cycles[key] += rng.integers(-3, 4) * (rng.random() < 0.05)
        yield replace(epoch, phase_cycles=epoch.phase_cycles + [cycles[key] for key in keys])


def obstructed(epochs, rng):
    for epoch in epochs:
        detour_m = (rng.random(len(epoch.signal)) < 0.08) * rng.exponential(8, len(epoch.signal))
        yield replace(epoch, code_m=epoch.code_m + detour_m).take((rng.random(SATELLITE_LIMIT) > 0.2)[epoch.satellite])


def unmarked(epochs, _):
    civil, military = signal_id(System.GPS, "2X"), signal_id(System.GPS, "2W")
    return (replace(epoch, signal=np.where(epoch.signal == civil, military, epoch.signal)) for epoch in epochs)


TRIALS = [
    ("GPS L1 only", "paris-pana-ignf", one_band),
    ("GPS L1 only", "paris-mlvl-ignf", one_band),
    ("GPS L1 only", "paris-bret-ignf", one_band),
    ("4% of the phases slip at each epoch, with no flag", "paris-bret-ignf", slipping),
    ("20% of the satellites hidden, and 8% of the codes late by 8 m on average", "paris-mlvl-ignf", obstructed),
    ("L2 modes a quarter cycle apart, with their marks erased", "paris-pana-ignf", unmarked),
]


def main(path):
    print("| the rover has | km | correct % | wrong % | largest error over its protection level |")
    for label, name, change in TRIALS:
        (case,) = load_cases(path, name)
        table = tabulate(
            case, solutions(case, rover=change(read_observations(case["rover"]), np.random.default_rng(0)))
        )
        cells = "{:.0f} | {:.0f} | {:.2f} | {:.1f}".format(case["base_km"][0], *shares(table), max(margins(table)))
        print(f"| {label} | {cells} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
