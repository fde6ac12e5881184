"""CPU time and memory of `ppprtk solve` beside RTKLIB's rnx2rtkp, on the same plain files, with no resets.

    python -m benchmarks.speed FOLDER/cases.json [REPEATS | slowest [PATTERN]]

RTKLIB estimates the ionosphere too. The time that an epoch adds is that of the whole run less that of its first
epoch alone. The programs take turns. Each figure is the median of its repeats.
"""

import compileall
import multiprocessing
import subprocess
import sys
import tempfile
import time
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from benchmarks.recordings import load_cases, solutions
from ppprtk_adapters.formats.common.text import open_text

RUNS = [  # case, systems, RTKLIB's number of bands
    ("paris-mlvl-ignf", "G", 2),
    ("netherlands-zegv-delf", "G", 2),
    ("netherlands-zegv-delf", "GR", 2),
    ("biscay", "GEC", 3),
    ("moving-cardedeu", "GRECJ", 3),
    ("cheap-nagoya", "GRECJ", 3),
    ("ppp-abmf", "GE", None),
]
# A child's peak memory starts at its parent's, so a small process in between does the measuring.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""
SECOND = timedelta(seconds=1)
RTKLIB_OPTIONS = "pos1-ionoopt=est-stec\npos1-tropopt=saas\npos1-elmask=10\npos2-gloarmode=off\n"


def plain(path, target):
    with open_text(path) as lines:
        target.write_text("".join(f"{line}\n" for line in lines), errors="replace")
    return str(target)


def measure(commands, repeats):
    """CPU seconds and peak megabytes of each."""
    runs = [subprocess.check_output([sys.executable, "-S", "-c", METER, *each]) for each in commands * repeats]
    figures = np.array([run.split() for run in runs], float)
    return [np.median(figures[at :: len(commands)], axis=0) for at in range(len(commands))]


def commands(case, systems, bands, folder):
    """Ours and RTKLIB's, each as a function of the end time."""
    keys = [key for key in ("rover", "base", "nav", "sp3", "clk", "bias") if key in case]
    files = {key: plain(case[key] if key == "rover" else case[key][0], folder / f"{key}.txt") for key in keys}
    ours = [
        sys.executable,
        "-m",
        "ppprtk_adapters",
        "solve",
        f"--set=filter.systems={systems}",
        *(f"--antex={path}" for path in case.get("antex", ())),
    ]
    ours += [*(f"--{key}={path}" for key, path in files.items()), f"--out={folder}/ours.jsonl"]
    if bands is None:
        return (lambda end: [*ours, f"--end={end.isoformat()}"],)
    position = [str(axis) for axis in case["base_position_m"][0]]
    (folder / "rtklib.conf").write_text(RTKLIB_OPTIONS)
    theirs = ["rnx2rtkp", "-k", f"{folder}/rtklib.conf", "-p", "2", "-f", str(bands), "-sys", ",".join(systems)]
    theirs += ["-r", *position, "-o", f"{folder}/theirs.pos", *files.values()]
    return (
        lambda end: [*ours, f"--base-position={','.join(position)}", f"--end={end.isoformat()}"],
        lambda end: [*theirs, "-te", f"{end:%Y/%m/%d}", f"{end:%H:%M:%S}"],
    )


def epoch_times_ms(case):
    """Through the Python API, reading included. The epochs up to the first float or fix load the kernels: not those."""
    stamps = [(time.process_time(), solution.hpl_m is not None) for solution in solutions(case)]
    first = next((at for at, (_, is_precise) in enumerate(stamps) if is_precise), 0)
    return 1000 * np.diff([stamp_s for stamp_s, _ in stamps[first:]])


def main(path, repeats="5"):
    for package in "engine", "adapters":  # as an installation does
        compileall.compile_dir(Path(__file__).parent.parent / package, quiet=1)
    print("| case | systems | ppprtk: process, s | an epoch, ms | MB | RTKLIB: process, s | an epoch, ms | MB |")
    for name, systems, bands in RUNS:
        (case,), cells = load_cases(path, name), []
        start, end = (datetime.fromisoformat(case[key]) for key in ("start", "end"))
        epochs = (end - start).total_seconds() / case["interval_s"]
        with tempfile.TemporaryDirectory() as folder:
            programs, ends = commands(case, systems, bands, Path(folder)), (start + SECOND, end - SECOND)
            results = measure([command(each) for command in programs for each in ends], int(repeats))
            for (first_s, _), (whole_s, peak_mb) in zip(results[::2], results[1::2], strict=True):
                cells.append(f"{whole_s:.2f} | {1000 * (whole_s - first_s) / (epochs - 1):.2f} | {peak_mb:.0f}")
        print(f"| {name} | {systems} | {' | '.join(cells)} |", flush=True)


def slowest(path, pattern="moving-*"):
    for case in load_cases(path, pattern):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
            median, most, worst = np.percentile(fresh.apply(epoch_times_ms, (case,)), (50, 99, 100))
        print(f"{case['name']}: median {median:.1f} ms, 99% within {most:.1f} ms, slowest {worst:.0f} ms", flush=True)


if __name__ == "__main__":
    slowest(sys.argv[1], *sys.argv[3:]) if sys.argv[2:3] == ["slowest"] else main(*sys.argv[1:])
