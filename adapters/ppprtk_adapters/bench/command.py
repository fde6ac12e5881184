"""What a rover costs on this machine, and so how many it would carry."""

import asyncio
import signal
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ppprtk.simulation.scenario import Scenario
from ppprtk_adapters.bench.receivers import Moment, moments
from ppprtk_adapters.bench.trial import WARM_UP_EPOCHS, Stretch, Usage, mosquitto, trial
from ppprtk_adapters.workers.placement import usable_cores, workers_for

_FIRST_EPOCHS = 4
_MEMORY_ROVERS = 20  # with fewer added, the allocator's steps hide a rover's share


class Replayed(NamedTuple):
    """Streams to send in place of the scenario's, from its start and at its interval."""

    moments: Iterator[Moment]
    network: bool = False  # each moment's `base` is a network's message


async def measure(
    scenario: Scenario,
    rovers: int,
    rovers_a_base: int,
    seconds: float,
    workers: int | None,
    replayed: Replayed | None = None,
) -> None:
    """Run a fleet of rovers through a daemon in real time, and print what each costs. By default they are simulated."""
    task = asyncio.current_task()
    assert task is not None
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)  # so that the children are ended
    if workers is None:
        workers = needed if (needed := workers_for(rovers, usable_cores())) > 1 else 0
    workers, rate_hz = min(workers, rovers), 1 / scenario.interval_s
    mode = "PPP-RTK" if replayed and replayed.network else "RTK"
    print(f"Rovers: {rovers} at {rate_hz:g} Hz, up to {rovers_a_base} to a base.", end=" ")
    print(f"Systems: {scenario.systems}. Bands: {scenario.bands}. {mode} for {seconds:g} s.")
    broker = "Mosquitto" if mosquitto() else "the embedded one, which takes a share of the cores"
    print(f"Cores: {usable_cores()}. Worker processes: {workers}. Broker: {broker}.\n", flush=True)
    sent, network = replayed or Replayed(moments(scenario))
    epochs = iter(list(islice(sent, _FIRST_EPOCHS + WARM_UP_EPOCHS + max(1, round(seconds * rate_hz)))))
    first = max(workers, 1)
    async with trial(scenario, first, [f"service.workers={workers}"], rovers_a_base, network) as running:
        await running.rush(islice(epochs, _FIRST_EPOCHS))
        empty = running.usage()
        await running.enlist(rovers)
        await running.warm_up(epochs, first)
        before = running.usage()
        stretch = await running.play(epochs)
        await running.settle()
        after = running.usage()
    added_mb = (after.memory_mb - empty.memory_mb) / (rovers - first) if rovers - first >= _MEMORY_ROVERS else None
    print(*summary(stretch, before, after, added_mb, rate_hz, usable_cores(), workers), sep="\n")


def summary(
    stretch: Stretch, before: Usage, after: Usage, added_mb: float | None, rate_hz: float, cores: int, workers: int
) -> list[str]:
    """Build the lines of the result, from the daemon's usage before and after the stretch that was measured."""
    count = len(stretch.arrivals)
    lines = [f"positions  {count} of {count + stretch.missing} received, {stretch.fixed} fixed"]
    daemon_s, workers_s = after.daemon_cpu_s - before.daemon_cpu_s, after.workers_cpu_s - before.workers_cpu_s
    if not (count and daemon_s):
        return [*lines, "That is too few to measure: give more --seconds."]
    median_ms, most_ms, worst_ms = (1e3 * stretch.delay_s(share) for share in (0.5, 0.99, 1.0))
    daemon_ms, total_ms = 1e3 * daemon_s / count, 1e3 * (daemon_s + workers_s) / count
    lines += [
        f"delay      median {median_ms:.1f} ms, 99% within {most_ms:.1f} ms, worst {worst_ms:.1f} ms",
        f"CPU time   {total_ms:.2f} ms an epoch" + f", of which {daemon_ms:.2f} in the main process" * bool(workers),
        f"memory     {after.memory_mb:.0f} MB" + (f", {added_mb:.2f} MB for each added rover" if added_mb else ""),
    ]
    limits = {"the main process is": 1 / daemon_ms}
    if workers:
        limits |= {"the cores are": cores / total_ms, "the workers are": workers / max(total_ms - daemon_ms, 1e-9)}
    what = min(limits, key=limits.__getitem__)
    lines.append(f"\nAt that cost {what} full at about {1e3 * limits[what] / rate_hz:.0f} such rovers.")
    if stretch.missing:
        lines.append("This fleet was too large for the CPU time that it got, and epochs were shed.")
    return lines
