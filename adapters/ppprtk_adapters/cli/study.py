"""`ppprtk study`: one of five papers, reproduced with this engine."""

import importlib
from pathlib import Path
from typing import Annotated

import typer

from ppprtk.errors import InputError
from ppprtk_adapters.cli.options import Many, One, option

_EVERY = ("rover", "nav", "antex", "date", "start", "end")
_BASED = (*_EVERY, "base", "base_position", "truth")
STUDIES = {  # and the inputs that each can use
    "zwd-bounds": _BASED,
    "ionosphere-bounds": _BASED,
    "nonnegative-zwd": (*_EVERY, "sp3", "clk", "bias"),
    "asymmetric-troposphere": (*_BASED, "slant_errors"),
    "gfs-network": (*_BASED, "gfs"),
}


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of {', '.join(STUDIES)}.", show_default=False)],
    out: Annotated[Path, option("DIR", "Where to write results.json and the plots.")],
    quick: Annotated[bool, typer.Option("--quick", help="Fewer starts and samples, in under a minute.")] = False,
    seed: Annotated[int, typer.Option(min=0, max=10**6, help="The same seed gives the same results.")] = 0,
    rover: Annotated[Many, option("FILES", "A parked rover's recording, in place of the simulated one.")] = None,
    base: Annotated[Many, option("FILES", "Its base; once for each station of a network.")] = None,
    base_position: Annotated[Many, option("X,Y,Z", "Each base's marker, or LAT,LON,HEIGHT.")] = None,
    truth: Annotated[One, option("X,Y,Z", "The rover's marker. Default: the median of its fixes.")] = None,
    nav: Annotated[Many, option("FILE", "Broadcast ephemerides.")] = None,
    antex: Annotated[Many, option("FILE", "Antenna models.")] = None,
    sp3: Annotated[Many, option("FILE", "nonnegative-zwd: precise orbits,")] = None,
    clk: Annotated[Many, option("FILE", "clocks,")] = None,
    bias: Annotated[Many, option("FILE", "and biases.")] = None,
    gfs: Annotated[Many, option("PATH", "gfs-network: forecasts for the recording's time.")] = None,
    slant_errors: Annotated[
        One, option("FILE", "asymmetric-troposphere: a table of azimuth_deg, elevation_deg and error_m.")
    ] = None,
    date: Annotated[One, option("YYYY-MM-DD", "About when recorded RTCM begins.")] = None,
    start: Annotated[One, option("TIME", "The recording's first epoch: ISO 8601, GPS time.")] = None,
    end: Annotated[One, option("TIME", "Its end, which is excluded.")] = None,
) -> None:
    """Set a paper's figures beside this engine's. With no recording, all is simulated."""
    given = {key: value for key, value in locals().items() if value and key not in ("name", "out", "quick", "seed")}
    if name not in STUDIES:
        raise InputError(f"no study {name[:40]!r}: the studies are {', '.join(STUDIES)}")
    for key in given:
        if key not in STUDIES[name]:
            raise InputError(f"{name} does not use --{key.replace('_', '-')}")
    from ppprtk_adapters.analysis.inputs import warn
    from ppprtk_adapters.study.inputs import load_inputs
    from ppprtk_adapters.study.output import prepare, table_lines, write_report

    inputs = load_inputs(given, quick=quick, seed=seed, precise="sp3" in STUDIES[name], warn=warn)
    prepare(out, warn)
    report = importlib.import_module(f"ppprtk.studies.{name.replace('-', '_')}").run(inputs)
    write_report(report, out)
    print(*table_lines(report), sep="\n")
