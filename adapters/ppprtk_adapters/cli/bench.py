"""`ppprtk bench`: how many rovers this machine would carry."""

from typing import Annotated

import typer

from ppprtk.errors import InputError

_MAX_POSITIONS = 5_000_000


def bench(
    rovers: Annotated[int, typer.Option(min=1, max=10_000, help="How many rovers.")] = 100,
    rate: Annotated[int, typer.Option(min=1, max=50, help="Epochs a second from each.")] = 1,
    seconds: Annotated[int, typer.Option(min=1, max=3600, help="How long to measure.")] = 30,
    rovers_a_base: Annotated[int, typer.Option(min=1, help="How many rovers share a base.")] = 50,
    systems: Annotated[str, typer.Option(help="Letters of GECJR.")] = "GE",
    bands: Annotated[int, typer.Option(min=1, max=3, help="Frequencies of each system.")] = 2,
    workers: Annotated[int | None, typer.Option(min=0, max=4096, help="As service.workers.")] = None,
) -> None:
    """Run the daemon on simulated RTK rovers, with RTCM in and MQTT out on loopback, and say what each costs."""
    if not systems or set(systems) - set("GECJR"):
        raise InputError(f"--systems takes letters of GECJR, not {systems!r:.40}")
    if rovers * rate * seconds > _MAX_POSITIONS:
        raise InputError(f"that would be over {_MAX_POSITIONS:,} positions: give fewer --seconds")
    import asyncio

    from ppprtk.simulation.scenario import Scenario
    from ppprtk_adapters.bench.command import measure

    scenario = Scenario(duration_s=None, interval_s=round(1 / rate, 3), systems=systems, bands=bands)
    try:
        asyncio.run(measure(scenario, rovers, rovers_a_base, seconds, workers))
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
