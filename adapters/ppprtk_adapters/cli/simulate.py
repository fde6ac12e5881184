"""`ppprtk simulate`: a moving rover and reference stations, as files or as live receivers."""

from pathlib import Path
from typing import Annotated

import typer

from ppprtk_adapters.cli.options import option

Number = float | None
Count = int | None
Text = str | None


def simulate(
    folder: Annotated[Path | None, typer.Argument(help="Where to write the files.", show_default=False)] = None,
    rtcm: Annotated[bool, typer.Option("--rtcm", help="Write observations as RTCM 3, not as RINEX.")] = False,
    products: Annotated[bool, typer.Option("--products", help="Write orbits, clocks and biases for PPP.")] = False,
    ssr: Annotated[bool, typer.Option("--ssr", help="Write or send RTCM SSR with phase biases, for PPP.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
    listen: Annotated[Text, option("[HOST:]PORT", "Send RTCM 3 live: the rover here, bases on the next ports.")] = None,
    speed: Annotated[Number, option("FACTOR", "With --listen: run at this multiple of real time.")] = None,
    nav: Annotated[list[Path] | None, option("FILE", "Take the satellites from navigation files.")] = None,
    start: Annotated[Text, option("TIME", "The first epoch: ISO 8601, GPS time.")] = None,
    duration_s: Annotated[Number, option("S", "The length. Default: ten minutes, or no end with --listen.")] = None,
    interval_s: Annotated[Number, option("S", "The time between epochs.")] = None,
    seed: Annotated[Count, option("N", "The same seed and options give the same files.")] = None,
    lat_deg: Annotated[Number, option("DEG", "The middle of the rover's track: latitude,")] = None,
    lon_deg: Annotated[Number, option("DEG", "longitude,")] = None,
    height_m: Annotated[Number, option("M", "and ellipsoidal height.")] = None,
    speed_m_s: Annotated[Number, option("M/S", "The rover's mean speed round a figure of eight; 0 parks it.")] = None,
    stations: Annotated[Count, option("N", "Reference stations round the rover.")] = None,
    spacing_km: Annotated[Number, option("KM", "Between stations, or from the rover to a single one.")] = None,
    systems: Annotated[Text, option("GECJR", "The systems, by their RINEX letters.")] = None,
    bands: Annotated[Count, option("N", "One, two or three bands.")] = None,
    noise: Annotated[Number, option("FACTOR", "Scales noise and multipath.")] = None,
    slips_per_hour: Annotated[Number, option("N", "At each receiver. Half of them are not flagged.")] = None,
    ionosphere_m: Annotated[Number, option("M", "The vertical delay on L1 in the afternoon.")] = None,
    ionosphere_mm_per_km: Annotated[Number, option("MM/KM", "The RMS gradient of travelling disturbances.")] = None,
    storm_after_s: Annotated[Number, option("S", "When an ionospheric storm begins.")] = None,
    storm_factor: Annotated[Number, option("FACTOR", "What the storm multiplies those disturbances by.")] = None,
    troposphere: Annotated[Number, option("FACTOR", "Scales the weather's departure from the climate.")] = None,
    humidity: Annotated[Number, option("FACTOR", "Scales the wet delay.")] = None,
    orbit_error_m: Annotated[Number, option("M", "The RMS error of broadcast orbits and clocks.")] = None,
    building_height_m: Annotated[Number, option("M", "Line the track with buildings of this mean height.")] = None,
    street_width_m: Annotated[Number, option("M", "The distance between the two rows of buildings.")] = None,
    tree_height_m: Annotated[Number, option("M", "Line the track's right with trees of this mean height.")] = None,
    tree_distance_m: Annotated[Number, option("M", "The distance from the track to the trees.")] = None,
    bridge_after_s: Annotated[Number, option("S", "When the rover drives under a bridge.")] = None,
    bridge_s: Annotated[Number, option("S", "For how long the bridge hides every satellite.")] = None,
    silent_gaps: Annotated[Number, option("SHARE", "The share of lost phases that return with no flag.")] = None,
) -> None:
    """Simulate a moving rover and reference stations, into a folder or live on TCP ports."""
    options = {key: value for key, value in locals().items() if value is not None}
    from ppprtk_adapters.simulation.command import run

    run(options)
