"""`ppprtk calibrate`: bounds on the atmosphere, from a user's own reference stations."""

import math
from pathlib import Path
from typing import Annotated

import typer

from ppprtk.errors import InputError
from ppprtk_adapters.cli.options import Many, One, option


def calibrate(
    base: Annotated[
        Many, option("FILES", "Once for each station: a file, a pattern, or files joined by commas.")
    ] = None,
    base_position: Annotated[Many, option("X,Y,Z", "Each station's marker, or LAT,LON,HEIGHT.")] = None,
    nav: Annotated[Many, option("FILE", "Broadcast ephemerides. This and the next two may be repeated.")] = None,
    antex: Annotated[Many, option("FILE", "Antenna models.")] = None,
    tro: Annotated[Many, option("FILE", "A history of zenith delays in SINEX_TRO, for the ZWD's bounds.")] = None,
    date: Annotated[One, option("YYYY-MM-DD", "About when recorded RTCM begins.")] = None,
    start: Annotated[One, option("TIME", "The first epoch: ISO 8601, GPS time.")] = None,
    end: Annotated[One, option("TIME", "The end, which is excluded.")] = None,
    coverage: Annotated[float, typer.Option(min=0.5, max=1, help="The share of the delays inside a bound.")] = 1.0,
    max_km: Annotated[float | None, typer.Option(min=0.5, metavar="KM", help="Leave out longer baselines.")] = None,
    config: Annotated[One, option("FILE", "Settings, in TOML: the mask and the systems are used.")] = None,
    assignments: Annotated[Many, option("KEY=VALUE", "A setting, such as filter.systems=G.", "--set")] = None,
    out: Annotated[One, option("FILE", "The settings, in TOML. Default: standard output.")] = None,
    plot: Annotated[One, option("FILE", ".png, .svg or .pdf. Default: beside --out, if matplotlib is there.")] = None,
) -> None:
    """Measure the ionosphere's bound and σ between reference stations, and the ZWD's bounds from its history."""
    if not (base or tro):
        raise InputError("give two or more stations with --base, or a history of zenith delays with --tro")
    if math.isnan(coverage + (max_km or 0)):
        raise InputError("--coverage and --max-km take numbers")
    from ppprtk_adapters import plots
    from ppprtk_adapters.config.load import load_rover

    given = {"base": base, "base_position": base_position, "nav": nav, "antex": antex}
    given |= {"rover": base, "mode": "ppp-rtk", "date": date, "start": start, "end": end}  # type: ignore[dict-item]
    stations = load_rover(given, config, assignments or ()).rovers[0] if base else None
    from ppprtk_adapters.analysis import calibrate as work
    from ppprtk_adapters.analysis.inputs import check_outputs, say, warn

    out = None if out == "-" else out
    if plot is not None:
        plots.require_plots(plot)
    elif out and plots.can_plot():
        plot = f"{out.removesuffix('.toml')}.png"
    elif out:
        warn("there will be no plot, as it needs matplotlib: pip install 'ppprtk[plots]'")
    inputs = [each for listed in (base, nav, antex, tro, [config] if config else None) for each in listed or ()]
    check_outputs([path for path in (out, plot) if path], inputs)

    history = work.read_history(tro or (), warn)
    ionosphere = work.calibrate_stations(stations, coverage, max_km or math.inf, warn, say) if stations else None
    zwd = work.calibrate_zwd(history, ionosphere, warn) if history else None
    if out:
        Path(out).write_text(work.as_settings(ionosphere, zwd), encoding="utf-8")
    else:
        print(work.as_settings(ionosphere, zwd), end="")
    for line in work.summary(ionosphere, zwd):
        say(line)
    if plot:
        work.plot(ionosphere, zwd, Path(plot))
        say(f"plot: {plot}")
