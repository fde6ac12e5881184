"""Where one daemon saturates, how it sheds beyond that, and how it recovers.

python -m benchmarks.fleet [--usual 300] [--step 150] [--seconds 15]      (3 minutes, on every core)
"""

import argparse
import asyncio
import time
from collections import Counter, defaultdict
from itertools import islice, pairwise

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.bench.receivers import moments
from ppprtk_adapters.bench.trial import WARM_UP_EPOCHS, Stretch, trial

ONSET_S = 15  # until the lag has grown to where shedding holds it
OVERLOAD, MOST_STEPS = 1.5, 50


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


async def grow(running, rovers, epochs) -> None:
    first = len(running.field.rovers)
    await running.enlist(rovers)
    await running.warm_up(epochs, first)


async def main(usual: int, step: int, seconds: int) -> None:
    scenario = Scenario(duration_s=ONSET_S + MOST_STEPS * (seconds + WARM_UP_EPOCHS) + seconds + 30)
    epochs, carried = moments(scenario), usual
    async with trial(scenario, usual) as running:
        await running.warm_up(epochs)
        for rovers in range(usual + step, usual + MOST_STEPS * step, step):
            await grow(running, rovers, epochs)
            steady = await running.play(list(islice(epochs, seconds)))
            await running.settle()
            describe("growing", steady)
            if steady.missing or steady.delay_s(0.99) > 1:
                break
            carried = rovers
        print(f"it carries {carried} rovers, with none shed and 99% within 1 s")

        await grow(running, round(OVERLOAD * carried), epochs)
        epochs = iter(list(islice(epochs, ONSET_S + seconds + 15)))
        onset = await running.play(islice(epochs, ONSET_S))
        began_s = time.monotonic()
        overload = await running.play(islice(epochs, seconds))
        ended_s = time.monotonic()
        recovery = await running.play(islice(epochs, 15), usual)
        await running.settle()
        heard_s = [sent_s + delay_s for _, sent_s, delay_s in onset.arrivals + overload.arrivals]
        rate_hz = sum(began_s <= each < ended_s for each in heard_s) / (ended_s - began_s)
        print(f"overloaded, it gives {rate_hz:.0f} positions a second")
        describe("overload", overload)
        describe_shares(overload)
        describe("back to the usual load", recovery)
        late_s = [sent_s + delay_s for _, sent_s, delay_s in recovery.arrivals if delay_s > 1]
        print(f"  no position was over 1 s late from {max(late_s, default=ended_s) - ended_s:.0f} s after the overload")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--usual", type=int, default=300)
    parser.add_argument("--step", type=int, default=150)
    parser.add_argument("--seconds", type=int, default=15)
    asyncio.run(main(**vars(parser.parse_args())))
