"""The five ionosphere models on the Paris baselines, and the five troposphere models in PPP.

python -m benchmarks.models FOLDER/cases.json ionosphere|troposphere|static
"""

import sys

import numpy as np

from benchmarks.recordings import errors_m, is_near, load_cases, shares, solutions, start_of, tabulate
from ppprtk_adapters.formats.rinex.observation import read_observations

MODELS = ("float", "fixed", "weighted", "bounded", "auto")
WINDOW = 40  # epochs after each hourly start


def ionosphere(path):
    cases = sorted(load_cases(path, "paris-*"), key=lambda case: case["base_km"])
    print("| model |", " | ".join(f"{case['base_km'][0]:.0f} km" for case in cases), "| mean |")
    for settings in [*({"model": model} for model in MODELS), {"model": "bounded", "bound_mm_per_km": 6.0}]:
        scores = [shares(tabulate(case, solutions(case, ionosphere=settings))) for case in cases]
        cells = " | ".join(f"{right:.0f} ({wrong:.1f})" for right, wrong in [*scores, np.mean(scores, axis=0)])
        print("|", *settings.values(), "|", cells, "|", flush=True)


def troposphere(path):
    cases = load_cases(path, "ppp-abmf", "ppp-brst", "ppp-areg")
    young = [
        [e for e in read_observations(case["rover"]) if (e.time - start_of(case)) % 3600 < 30 * WINDOW]
        for case in cases
    ]
    print("| model | first-epoch up RMS | first fix, epochs | not fixed in the window | wrong % | least ZWD |")
    for model in MODELS:
        tables = [
            tabulate(case, solutions(case, rover=epochs, reset_every=3600, troposphere={"model": model}))
            for case, epochs in zip(cases, young, strict=True)
        ]
        windows = [table[table["epoch"] // 120 == hour] for table in tables for hour in range(24)]
        up_m = [window["enu_m"][0, 2] for window in windows]
        firsts = [next(iter(np.flatnonzero(window["fixed"] & is_near(window)) + 1), WINDOW + 1) for window in windows]
        whole = np.concatenate(tables)
        print(
            f"| {model} | {np.sqrt(np.mean(np.square(up_m))):.2f} m | {np.mean(firsts):.1f} |",
            f"{sum(first > WINDOW for first in firsts)} of {len(windows)} | {shares(whole)[1]:.2f} |",
            f"{np.nanmin(whole['zwd_m']):.3f} m |",
            flush=True,
        )


def static(path):
    for case in load_cases(path, "ppp-abmf", "ppp-brst", "ppp-areg"):
        horizontal_m, vertical_m = errors_m(
            tabulate(case, solutions(case, reset_every=None, filter={"motion": "static"}))
        )
        print(
            f"{case['name']}: {100 * horizontal_m[-1]:.1f} cm horizontally, {100 * vertical_m[-1]:.1f} cm vertically",
            flush=True,
        )


if __name__ == "__main__":
    {"ionosphere": ionosphere, "troposphere": troposphere, "static": static}[sys.argv[2]](sys.argv[1])
