"""The Paris baselines with their differential ionosphere tripled in the rover's observations.

python -m benchmarks.storm FOLDER/cases.json
"""

import sys
from dataclasses import replace

import numpy as np

from benchmarks.integrity import margins
from benchmarks.recordings import load_cases, shares, solutions, tabulate
from ppprtk.gnss.constants import SPEED_OF_LIGHT_M_S
from ppprtk.gnss.signals import L1_HZ, carriers_of, frequencies_hz
from ppprtk_adapters.formats.rinex.observation import read_observations

SLIP_M = 0.06  # a greater step of the geometry-free phase begins a new arc
SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9  # so that phase noise is not tripled too


def geometry_free_m(epoch):
    """Each GPS satellite's delay on L1, plus a constant for each arc."""
    carriers = carriers_of(epoch.signal)
    metres = epoch.phase_cycles * SPEED_OF_LIGHT_M_S / frequencies_hz(carriers)
    first, second = (
        dict(zip(epoch.satellite[carriers == band].tolist(), metres[carriers == band], strict=True)) for band in (1, 2)
    )
    return {
        satellite: (first[satellite] - second[satellite]) / ((77 / 60) ** 2 - 1)
        for satellite in first.keys() & second.keys()
    }


def differential_delays_m(case, **changes):
    """The rover's delay less the base's, by time and satellite: the phases' own, levelled to a fixed solution's."""
    rover, base = (
        {e.time: geometry_free_m(e) for e in read_observations(path)} for path in (case["rover"], case["base"][0])
    )
    rows, last = [], {}
    for number, solution in enumerate(solutions(case, reset_every=None, **changes)):
        if solution.atmosphere is None or solution.time not in base:
            continue
        for satellite, fixed_m in zip(solution.sky.satellite.tolist(), solution.atmosphere.ionosphere_m, strict=True):
            phase_m = rover[solution.time].get(satellite, np.nan) - base[solution.time].get(satellite, np.nan)
            if np.isfinite(phase_m):
                arc, before_m, seen = last.get(satellite, (0, np.inf, 0))
                arc = arc if abs(phase_m - before_m) < SLIP_M and number - seen <= 2 else len(rows)
                last[satellite] = (arc, phase_m, number)
                rows.append(((solution.time, satellite), number, arc, phase_m, phase_m - fixed_m))
    keys, *columns = zip(*rows, strict=True)
    epoch, arc, phase_m, excess_m = map(np.array, columns)
    level_m, common_m = np.zeros(len(rows)), np.zeros(len(rows))  # the fixed delays lack each epoch's pivot
    epochs, arcs = ([np.flatnonzero(label == each) for each in np.unique(label)] for label in (epoch, arc))
    for _ in range(30):
        for members in arcs:
            level_m[members] = np.median(excess_m[members] - common_m[members])
        for members in epochs:
            common_m[members] = np.median(excess_m[members] - level_m[members])
    delay_m = phase_m - level_m
    for members in arcs:
        delay_m[members] = np.convolve(np.pad(delay_m[members], 2, "edge"), SMOOTHING, "valid")
    return dict(zip(keys, delay_m, strict=True))


def stormy_epochs(case, factor=3, **changes):
    delays_m = differential_delays_m(case, **changes)
    for epoch in read_observations(case["rover"]):
        frequency_hz = frequencies_hz(carriers_of(epoch.signal))
        known_m = np.array([delays_m.get((epoch.time, satellite), np.nan) for satellite in epoch.satellite.tolist()])
        added_m = (factor - 1) * known_m * (L1_HZ / frequency_hz) ** 2
        phase_cycles = epoch.phase_cycles - added_m * frequency_hz / SPEED_OF_LIGHT_M_S
        yield replace(epoch, code_m=epoch.code_m + added_m, phase_cycles=phase_cycles).take(np.isfinite(added_m))


def main(path):
    print("| km | continuous: correct % | wrong % | error / level | cold starts: the same three | | | alerts |")
    cells, rows = "{:.0f} | {:.2f} | {:.1f} | {:.0f} | {:.2f} | {:.1f}", []
    for case in sorted(load_cases(path, "paris-*"), key=lambda case: case["base_km"]):
        epochs = list(stormy_epochs(case))
        running = list(solutions(case, rover=epochs, reset_every=None))
        tables = tabulate(case, running), tabulate(case, solutions(case, rover=epochs))
        rows.append([figure for table in tables for figure in (*shares(table), max(margins(table)))])
        alerts = sum(alert.kind.startswith("ionosphere") for solution in running for alert in solution.alerts)
        print(f"| {case['base_km'][0]:.0f} | {cells.format(*rows[-1])} | {alerts} |", flush=True)
    print(f"| mean | {cells.format(*np.mean(rows, axis=0))} | |")


if __name__ == "__main__":
    main(sys.argv[1])
