"""Where one daemon saturates, how it sheds beyond that, and how it recovers.

python benchmarks/fleet.py [--usual 300] [--most ROVERS] [--seconds 30]      (2 minutes, on every core)
"""

import argparse
import asyncio
import time
from collections import Counter, defaultdict
from itertools import islice, pairwise

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.bench.field import moments
from ppprtk_adapters.bench.trial import Stretch, trial
from ppprtk_adapters.workers.placement import usable_cores

ONSET_S = 15  # until the lag has grown to where shedding holds it
OVERLOAD, NEARLY_FULL = 1.5, 0.85


def describe(label: str, stretch: Stretch) -> None:
    delays = f"median {stretch.delay_s(0.5):.2f} s, 99% within {stretch.delay_s(0.99):.2f} s"
    print(f"{label}: {stretch.rovers} rovers, {stretch.missing} of {stretch.rovers * stretch.epochs} epochs shed,")
    print(f"  {stretch.fixed} of {len(stretch.arrivals)} positions fixed; delay {delays}", flush=True)


def describe_shares(stretch: Stretch) -> None:
    sent_s = defaultdict(list)
    for rover, when_s, _ in stretch.arrivals:
        sent_s[rover].append(when_s)
    solved = Counter(len(sent_s[rover]) for rover in range(stretch.rovers))
    gap_s = max(later - earlier for times_s in sent_s.values() for earlier, later in pairwise(times_s))
    print(f"  of {stretch.epochs} epochs each rover kept {min(solved)} to {max(solved)}; longest gap {gap_s:.0f} s")


async def main(usual: int, most: int | None, seconds: int) -> None:
    scenario = Scenario(duration_s=ONSET_S + 3 * seconds + 30)
    epochs = iter(list(moments(scenario)))
    async with trial(scenario, usual) as running:
        await running.rush(islice(epochs, 4))
        before = running.usage()
        await running.rush(islice(epochs, 6))
        cost_s = (sum(running.usage()[:2]) - sum(before[:2])) / (6 * usual)
        await running.enlist(most or round(OVERLOAD * usable_cores() / cost_s))
        for moment in islice(epochs, 3):
            await running.rush([moment])

        onset = await running.play(islice(epochs, ONSET_S))
        began_s = time.monotonic()
        overload = await running.play(islice(epochs, seconds))
        ended_s = time.monotonic()
        recovery = await running.play(islice(epochs, 15), usual)
        await running.settle()
        heard_s = [sent_s + delay_s for _, sent_s, delay_s in onset.arrivals + overload.arrivals]
        rate_hz = sum(began_s <= each < ended_s for each in heard_s) / (ended_s - began_s)
        print(f"saturated at {rate_hz:.0f} positions a second")
        describe("overload", overload)
        describe_shares(overload)
        describe("back to the usual load", recovery)
        late_s = [sent_s + delay_s for _, sent_s, delay_s in recovery.arrivals if delay_s > 1]
        print(f"  no position was over 1 s late from {max(late_s, default=ended_s) - ended_s:.0f} s after the overload")

        full = await running.play(islice(epochs, seconds), round(NEARLY_FULL * rate_hz))
        await running.settle()
        describe(f"at {NEARLY_FULL:.0%} of saturation", full)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--usual", type=int, default=300)
    parser.add_argument("--most", type=int, help=f"Default: {OVERLOAD} times what the cores should carry.")
    parser.add_argument("--seconds", type=int, default=30)
    asyncio.run(main(**vars(parser.parse_args())))
