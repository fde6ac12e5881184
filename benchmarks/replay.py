"""Whether recordings replay to the live positions when bases stall, at 1 Hz in real time with the default wait.

python -m benchmarks.replay      (from the checkout; 2 minutes)
"""

import json
import math
import random
import tempfile
import time
from pathlib import Path

from ppprtk_adapters import solve
from ppprtk_adapters.formats.solution.message import as_json
from tests.adapters.service.rig import DATE, STALL_EVERY, Rig, rows_of, stalling, until

PAIRS, EPOCHS = 20, 60


def main() -> None:
    generator = random.Random(1)
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder)) as rig:
        pairs = {f"r{number}": (rig.sender(), rig.sender()) for number in range(PAIRS)}
        rovers = [
            {"name": name, "rover": rover.url, "base": base.url, "date": DATE, "out": f"{name}.jsonl"}
            for name, (rover, base) in pairs.items()
        ]
        events = sorted(
            (each for pair in pairs.values() for each in stalling(generator, EPOCHS, *pair)), key=lambda e: e[0]
        )
        rig.configure(service={"record_dir": ".", "workers": 1}, rovers=rovers)
        daemon = rig.process()
        until(lambda: all(sender.connections for pair in pairs.values() for sender in pair))
        began_s = time.monotonic()
        for when_s, sender, data in events:
            time.sleep(max(began_s + when_s - time.monotonic(), 0))
            sender.send([data])
        until(lambda: all(len(rows_of(rig.folder / f"{name}.jsonl")) == EPOCHS for name in pairs))
        daemon.end()

        aged, differing, worst_m = 0, 0, 0.0
        for name in pairs:
            live = rows_of(rig.folder / f"{name}.jsonl")
            reports = solve(rig.folder / f"{name}-rover.rec", base=rig.folder / f"{name}-base.rec", name=name)
            replayed = [json.loads(as_json(report.message)) for report in reports]
            aged += sum(bool(row["correction_age_s"]) for row in live)
            differing += live != replayed
            worst_m = max(worst_m, *(math.dist(a["ecef_m"], b["ecef_m"]) for a, b in zip(live, replayed, strict=True)))
    print(f"{PAIRS * EPOCHS // STALL_EVERY} stalls left {aged} of {PAIRS * EPOCHS} epochs with old corrections")
    print(f"{differing} of {PAIRS} replays differ from their live run, by at most {1e3 * worst_m:.1f} mm")


if __name__ == "__main__":
    main()
