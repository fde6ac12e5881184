"""`ppprtk vrs`: a virtual reference station for post-processing."""

import sys
from typing import Annotated

import typer

from ppprtk.errors import InputError
from ppprtk_adapters.cli.options import Many, One, option


def vrs(
    at: Annotated[One, option("X,Y,Z", "Where the station is: ECEF, or LAT,LON,HEIGHT.", "--at")] = None,
    out: Annotated[Many, option("FILE", ".obs for RINEX or .rtcm3 for RTCM. It may be repeated.")] = None,
    base: Annotated[Many, option("FILE", "A reference station's observations, once for each station.")] = None,
    base_position: Annotated[Many, option("X,Y,Z", "Each base's marker, or LAT,LON,HEIGHT.")] = None,
    corrections: Annotated[One, option("FILE", "A network's recorded corrections, in place of the bases.")] = None,
    ssr: Annotated[Many, option("FILE", "QZSS L6 with CLAS, in place of the bases.")] = None,
    nav: Annotated[Many, option("FILE", "Broadcast ephemerides.")] = None,
    antex: Annotated[Many, option("FILE", "Antenna models, for the bases.")] = None,
    sp3: Annotated[Many, option("FILE", "Precise orbits, for the network.")] = None,
    blq: Annotated[Many, option("FILE", "Ocean loading coefficients, for CLAS.")] = None,
    date: Annotated[One, option("YYYY-MM-DD", "About when recorded RTCM or L6 begins.")] = None,
    start: Annotated[One, option("TIME", "The first epoch: ISO 8601, GPS time.")] = None,
    end: Annotated[One, option("TIME", "The end, which is excluded.")] = None,
    station_id: Annotated[int, typer.Option(min=0, max=4095, help="The station's id in RTCM.")] = 0,
    config: Annotated[One, option("FILE", "Settings, in TOML.")] = None,
    assignments: Annotated[Many, option("KEY=VALUE", "A setting, such as filter.systems=GE.", "--set")] = None,
) -> None:
    """Write the observations of a virtual reference station (VRS), which any RTK program can take as its base."""
    own = ("at", "out", "station_id", "config", "assignments")
    options = {key: value for key, value in locals().items() if key not in (*own, "own")}
    if not (at and out):
        raise InputError("give the station's position with --at=X,Y,Z, and the file to write with --out")
    if sum(map(bool, (base, corrections, ssr))) != 1:
        raise InputError("give one source of corrections: --base for each station, --corrections, or CLAS by --ssr")
    from ppprtk_adapters.config.load import load_rover

    position_m = _position_m(at)
    loaded = load_rover(options | {"name": "vrs", "rover": "<given> vrs", "mode": "ppp-rtk"}, config, assignments or ())
    from ppprtk_adapters.caster.files import write_station

    written = write_station(loaded, position_m, out, station_id, lambda text: print("warning:", text, file=sys.stderr))
    span = f"from {written.first.nearest_second()} to {written.last.nearest_second()}"
    print(f"{written.epochs} epochs {span}, with {written.satellites:.1f} satellites on average.", file=sys.stderr)
    print("The station is at {:.4f},{:.4f},{:.4f}, with a null antenna.".format(*position_m), file=sys.stderr)


def _position_m(text: str) -> tuple[float, float, float]:
    """Read a position as a base's is read, and round it as RINEX and RTCM will."""
    from pydantic import TypeAdapter

    from ppprtk_adapters.config.values import Positions

    try:
        ((x_m, y_m, z_m),) = TypeAdapter(Positions).validate_python(text)
    except ValueError:
        forms = "X,Y,Z in metres, or latitude,longitude,height in degrees and metres"
        raise InputError(f"--at={text:.80} is not a place on the Earth's surface: give {forms}") from None
    return round(x_m, 4), round(y_m, 4), round(z_m, 4)
