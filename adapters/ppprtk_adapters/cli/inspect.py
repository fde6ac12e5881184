"""`ppprtk inspect`: what a file or a stream holds."""

from typing import Annotated

import typer

from ppprtk.errors import InputError

One = str | None
Many = list[str] | None


def inspect(
    sources: Annotated[Many, typer.Argument(metavar="[SOURCE]...", help="Files of any format, or URLs.")] = None,
    rover: Annotated[One, typer.Option(metavar="SOURCE", help="A rover; a pattern of files is one station.")] = None,
    base: Annotated[One, typer.Option(metavar="SOURCE", help="A base to compare the rover with.")] = None,
    nav: Annotated[Many, typer.Option(metavar="SOURCE", help="Ephemerides for the pair; may be repeated.")] = None,
    antex: Annotated[Many, typer.Option(metavar="FILE", help="Antenna models for the pair; may be repeated.")] = None,
    base_position: Annotated[One, typer.Option(metavar="X,Y,Z", help="The base's marker, or LAT,LON,HEIGHT.")] = None,
    date: Annotated[One, typer.Option(metavar="YYYY-MM-DD", help="About when recorded RTCM begins.")] = None,
    seconds: Annotated[float, typer.Option(metavar="S", help="How long to listen to streams.")] = 15.0,
) -> None:
    """Say what each source holds. Given --rover and --base, say what they share and what would stop a fix."""
    if not (sources or rover or base):
        raise InputError("name a file or a stream, or give --rover and --base")
    if (nav or antex or base_position) and not (rover and base):
        raise InputError("--nav, --antex and --base-position are for a pair: give --rover and --base too")
    from ppprtk_adapters.inspection.command import Inspection

    inspection = Inspection(date, seconds)
    if rover and base:
        inspection.compare(rover, base, nav or (), antex or (), base_position)
    elif source := rover or base:
        inspection.describe_station("rover" if rover else "base", source)
    inspection.describe(sources or ())  # last, so that a service's area can be compared with the rover's place
