"""`ppprtk solve`: one rover, until its input ends."""

import signal
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ppprtk_adapters.cli.options import Many, One, option
from ppprtk_adapters.cli.start_up import defer_package
from ppprtk_adapters.garbage_collection import settle

if TYPE_CHECKING:
    from ppprtk_adapters.config.tables import Config
    from ppprtk_adapters.formats.solution.message import Report
    from ppprtk_adapters.pipeline.results.outcomes import Notice, Stats


_SOURCES = "A file, a pattern, files joined by commas, -, or a tcp://, ntrip://, ntrips://, serial:// or mqtt:// URL."
_OUTPUTS = (
    ".jsonl, .csv, .pos, .nmea, .geojson, .kml, .gpx; for NMEA also tcp://:PORT, udp://HOST:PORT, serial://DEVICE."
)


def solve(
    mode: Annotated[One, option("MODE", "spp, rtk, ppp or ppp-rtk. Default: what the inputs decide.", "--mode")] = None,
    rover: Annotated[Many, option("SOURCE", f"The rover's observations. {_SOURCES}")] = None,
    base: Annotated[Many, option("SOURCE", "A base: once for rtk, once for each station for ppp-rtk.")] = None,
    base_position: Annotated[Many, option("X,Y,Z", "Each base's marker, or LAT,LON,HEIGHT, also in D:M:S.")] = None,
    corrections: Annotated[One, option("SOURCE", "A network's corrections: mqtt://HOST/TOPIC or a file.")] = None,
    nav: Annotated[Many, option("SOURCE", "Broadcast ephemerides. This and the next ten may be repeated.")] = None,
    sp3: Annotated[Many, option("FILE", "Precise orbits: for PPP, or in place of --nav.")] = None,
    clk: Annotated[Many, option("FILE", "Precise clocks.")] = None,
    bias: Annotated[Many, option("FILE", "Code and phase biases.")] = None,
    ssr: Annotated[Many, option("SOURCE", "RTCM SSR, QZSS L6 or Galileo HAS corrections.")] = None,
    antex: Annotated[Many, option("FILE", "Antenna models.")] = None,
    met: Annotated[Many, option("SOURCE", "Weather: RINEX, or JSON on an mqtt:// topic.")] = None,
    gfs: Annotated[Many, option("PATH", "A GFS forecast, or a folder to watch.")] = None,
    ionex: Annotated[Many, option("FILE", "Ionosphere maps.")] = None,
    blq: Annotated[Many, option("FILE", "Ocean loading coefficients.")] = None,
    gpt3: Annotated[Many, option("FILE", "A GPT3 grid.")] = None,
    ssr_centre_of_mass: Annotated[
        bool, typer.Option("--ssr-centre-of-mass", help="The SSR orbits are not those of the phase centre.")
    ] = False,
    ssr_service: Annotated[One, option("NAME", "has or madoca, for PPP from a stream with both.")] = None,
    rover_antenna: Annotated[One, option("'TYPE RADOME'", "Default: the name in the input.")] = None,
    rover_height: Annotated[One, option("M", "The antenna above the marker. Default: as the input says.")] = None,
    base_antenna: Annotated[One, option("'TYPE RADOME'", "As --rover-antenna, for the base of rtk.")] = None,
    base_height: Annotated[One, option("M", "As --rover-height, for the base of rtk.")] = None,
    moving_base: Annotated[bool, typer.Option("--moving-base", help="The base moves too: add the heading.")] = False,
    baseline_length: Annotated[One, option("M", "With --moving-base: the distance between the antennas.")] = None,
    two_pass: Annotated[bool, typer.Option("--two-pass", help="Solve files forward and backward.")] = False,
    date: Annotated[One, option("YYYY-MM-DD", "About when recorded RTCM begins.")] = None,
    start: Annotated[One, option("TIME", "The first epoch: ISO 8601, GPS time.")] = None,
    end: Annotated[One, option("TIME", "The end, which is excluded.")] = None,
    reset_every: Annotated[One, option("SECONDS", "Start cold at each multiple, counted from --start.")] = None,
    speed: Annotated[One, option("FACTOR", "Replay files at this multiple of real time.")] = None,
    config: Annotated[One, option("FILE", "Settings, in TOML.")] = None,
    assignments: Annotated[Many, option("KEY=VALUE", "A setting, such as ionosphere.model=float.", "--set")] = None,
    out: Annotated[Many, option("FILE", _OUTPUTS)] = None,
    nmea: Annotated[Many, option("GGA,VTG", "The NMEA sentences to send. Default: RMC,GGA,GST,VTG,HDT.")] = None,
    nmea_short: Annotated[bool, typer.Option("--nmea-short", help="Keep GGA within 82 characters.")] = False,
    geoid: Annotated[One, option("FILE", "A national geoid grid, in place of EGM96.")] = None,
    crs: Annotated[One, option("EPSG:N", "Add coordinates on this map grid.", "--crs")] = None,
    frame: Annotated[One, option("NAME", "The frame of the base position or the orbits, such as ETRS89.")] = None,
    mqtt: Annotated[One, option("URL", "Publish too: mqtt://, mqtts:// or embedded://.")] = None,
    name: Annotated[One, option("NAME", "The rover's name in messages and topics.", "--name")] = None,
    record: Annotated[One, option("FOLDER", "Record each stream, for a replay.")] = None,
) -> None:
    """Position one rover, until its input ends. With no --out, positions go to standard output as JSON lines."""
    loaded = configuration(locals())
    chosen = loaded.rovers[0].model_copy(update={"out": loaded.rovers[0].out or ("-",)})
    follow(loaded.model_copy(update={"rovers": (chosen,)}))


def configuration(options: Mapping[str, Any], *last: str) -> "Config":
    """Build the configuration that the options of `solve` ask for. `last` are assignments that win over all others."""
    from ppprtk_adapters.config.load import load_rover

    given = {key: value for key, value in options.items() if value is not False}  # a file may switch a flag on
    path, assignments, record = (given.pop(key) for key in ("config", "assignments", "record"))
    recording = [f"service.record_dir={record}"] if record else []
    loaded = load_rover(given, path, [*recording, *(assignments or ()), *last])
    defer_package("scipy.linalg")  # only its BLAS and LAPACK are needed, and the rest takes 0.2 s
    return loaded


def follow(config: "Config", listener: "Callable[[Report | Notice], None]" = lambda _: None) -> "Stats":
    """Run the rover, with its progress, alerts and summary on standard error, and return its statistics."""
    from ppprtk_adapters.cli.progress import Progress
    from ppprtk_adapters.formats.solution.provenance import provenance_lines
    from ppprtk_adapters.pipeline.results.outcomes import Notice
    from ppprtk_adapters.pipeline.results.summary import summary_lines
    from ppprtk_adapters.session import Session

    rover = config.rovers[0]
    progress = Progress(rover)
    session = Session(config, lambda text: progress.say(f"warning: {text}"), ahead=True)
    session.progress = progress.passing
    try:
        with _stopped_by_signals(session.stop) if session.live else nullcontext():
            for outcome in session:
                listener(outcome)
                if isinstance(outcome, Notice):
                    when = f" at {str(outcome.time)[:19]}" if outcome.time else ""
                    progress.say(f"alert: {outcome.kind}{when}: {outcome.message}")
                else:
                    settle()
                    progress.update(outcome)
    finally:
        progress.clear()
    warnings = [f"warning: {doubt}" for doubt in rover.doubts()]
    provenance = provenance_lines(session.stats.latest) if session.stats.latest else []
    for line in (*warnings, *provenance, *summary_lines(session.stats, rover)):
        progress.say(line)
    return session.stats


@contextmanager
def _stopped_by_signals(stop: Callable[[], None]) -> Iterator[None]:
    """A stream has no end of its own, so a signal is the usual one. The summary still follows."""
    before = {number: signal.signal(number, lambda *_: stop()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
