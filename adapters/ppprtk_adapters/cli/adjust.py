"""`ppprtk adjust`: one parked receiver's zenith delays and position, from a whole recording."""

from pathlib import Path
from typing import Annotated

import typer

from ppprtk.errors import InputError
from ppprtk_adapters.cli.options import Many, One, option

_PRODUCTS = ("nav", "sp3", "clk", "bias", "antex", "met", "gfs", "blq", "gpt3")
_SUFFIXES = (".tro", ".zpd", ".csv", ".png", ".svg", ".pdf")


def adjust(
    rover: Annotated[Many, option("FILES", "The station's observations: a file, a pattern, or several.")] = None,
    sp3: Annotated[Many, option("FILE", "Precise orbits. This and the next eight may be repeated.")] = None,
    clk: Annotated[Many, option("FILE", "Precise clocks.")] = None,
    antex: Annotated[Many, option("FILE", "Antenna models.")] = None,
    bias: Annotated[Many, option("FILE", "Code and phase biases.")] = None,
    nav: Annotated[Many, option("FILE", "Broadcast ephemerides, for GLONASS's channels.")] = None,
    met: Annotated[Many, option("FILE", "A barometer's readings, in RINEX.")] = None,
    gfs: Annotated[Many, option("PATH", "GFS forecasts, which set the level of the pressure.")] = None,
    blq: Annotated[Many, option("FILE", "Ocean loading coefficients.")] = None,
    gpt3: Annotated[Many, option("FILE", "A GPT3 grid.")] = None,
    rover_antenna: Annotated[One, option("'TYPE RADOME'", "Where the input does not name it.")] = None,
    date: Annotated[One, option("YYYY-MM-DD", "About when recorded RTCM begins.")] = None,
    start: Annotated[One, option("TIME", "The first epoch: ISO 8601, GPS time.")] = None,
    end: Annotated[One, option("TIME", "The end, which is excluded.")] = None,
    interval_s: Annotated[int, typer.Option(min=300, max=86_400, help="Between the ZWD's nodes.")] = 3600,
    gradient_interval_s: Annotated[int, typer.Option(min=300, max=86_400, help="Likewise for gradients.")] = 21_600,
    probability: Annotated[float, typer.Option(min=0.5, max=0.999, help="That an interval holds.")] = 0.95,
    draws: Annotated[int, typer.Option(min=100, max=20_000, help="Of the Monte Carlo simulation.")] = 5000,
    unconstrained: Annotated[
        bool, typer.Option("--unconstrained", help="Put the ordinary least squares in the SINEX_TRO file.")
    ] = False,
    name: Annotated[One, option("NAME", "The station's code. Default: the marker's name.", "--name")] = None,
    agency: Annotated[str, typer.Option(metavar="ABC", help="Your three-letter code, for SINEX_TRO.")] = "XXX",
    config: Annotated[One, option("FILE", "Settings, in TOML.")] = None,
    assignments: Annotated[Many, option("KEY=VALUE", "A setting, such as troposphere.mapping=niell.", "--set")] = None,
    out: Annotated[Many, option("FILE", ".tro or .zpd for SINEX_TRO, .csv, or a plot: .png, .svg, .pdf.")] = None,
) -> None:
    """Adjust a parked receiver's non-negative wet delays. With no --out, SINEX_TRO goes to standard output."""
    keys = ("rover", *_PRODUCTS, "rover_antenna", "date", "start", "end", "name")
    given = {key: value for key, value in locals().items() if key in keys}
    from ppprtk_adapters.config.load import load_rover

    if probability != probability:
        raise InputError("--probability is not a number")
    if not (len(agency) == 3 and agency.isascii() and agency.isalnum()):
        raise InputError(f"--agency {agency[:20]!r} is not three letters or digits")
    station = load_rover(given | {"mode": "ppp"}, config, assignments or ()).rovers[0]
    from ppprtk.analysis.adjustment import AdjustOptions
    from ppprtk_adapters import plots
    from ppprtk_adapters.analysis import adjust as work
    from ppprtk_adapters.analysis.inputs import check_outputs, say, warn

    paths = [Path(each) for each in out or () if each != "-"]
    for path in paths:
        if path.suffix.lower() not in _SUFFIXES:
            raise InputError(f"{path}: the name of an output ends in {', '.join(_SUFFIXES)}")
        if path.suffix.lower() in plots.SUFFIXES:
            plots.require_plots(path)
    check_outputs([*map(str, paths)], [station.rover, *(each for key in _PRODUCTS for each in getattr(station, key))])
    tilts_s = None if station.troposphere.gradients is False else gradient_interval_s
    options = AdjustOptions(interval_s=interval_s, gradient_interval_s=tilts_s, draws=draws, probability=probability)
    adjusted = work.adjust_files(station, options, warn)
    sinex = work.as_sinex(adjusted, agency.upper(), free=unconstrained)
    if not out or "-" in out:
        print(sinex, end="")
    for path in paths:
        if path.suffix.lower() in plots.SUFFIXES:
            work.plot(adjusted, path)
        else:
            path.write_text(work.as_csv(adjusted.result) if path.suffix.lower() == ".csv" else sinex, encoding="ascii")
    for line in work.summary(adjusted):
        say(line)
