"""`ppprtk demo`: the whole path, from receivers' files to a subscriber, with nothing to set up."""

from enum import StrEnum
from typing import Annotated

import typer


class DemoMode(StrEnum):
    """The modes that the demo can show."""

    RTK = "rtk"
    PPP = "ppp"
    PPP_RTK = "ppp-rtk"


def demo(
    mode: Annotated[DemoMode, typer.Option(help="Where the corrections come from.")] = DemoMode.RTK,
    epochs: Annotated[int, typer.Option(min=1, max=3600, help="How many positions.")] = 40,
    rate: Annotated[float, typer.Option(min=0.01, help="Positions printed each second.")] = 4.0,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The broker's port. If it is taken, a free one.")] = 1883,
) -> None:
    """Simulate receivers, solve their files in the daemon, and print what a subscriber to its broker receives."""
    from ppprtk_adapters import first_run
    from ppprtk_adapters.service.demonstration import demonstrate

    first_run.expect(mode.value)
    demonstrate(mode.value, epochs, rate, port)
