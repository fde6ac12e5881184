"""The position message: one JSON object an epoch.

It is a typed dictionary, because building a validated model for each epoch would cost more than the rest of the output.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal, NotRequired

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter, with_config
from pydantic_core import to_json
from typing_extensions import TypedDict

from ppprtk.arrays import Ints
from ppprtk.gnss.epoch import Triple
from ppprtk.gnss.frames import to_geodetic
from ppprtk.gnss.leap_seconds import LeapSeconds, utc_text
from ppprtk.gnss.satellites import satellite_name
from ppprtk.gnss.signals import signal_code
from ppprtk.models.geoid import geoid_height_m
from ppprtk.solution import Baseline, Mode, Reason, Signals, SignalUse, Solution, Status

DETAIL_EVERY_S = 30.0
_DEGREES = math.degrees(1)
_USES = {use.value: use.name.lower() for use in SignalUse}
_DOCUMENTED = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)


@with_config(_DOCUMENTED)
class Ambiguities(TypedDict):
    """The outcome of ambiguity resolution."""

    fixed: int
    """How many are fixed to integers."""
    total: int
    """How many are estimated."""
    ratio: float | None
    """The cost of the second-best integers over that of the best."""
    success_rate: float | None
    """The formal chance that the integers are right."""


@with_config(_DOCUMENTED)
class Bounds(TypedDict):
    """What the bounds on the atmosphere did to the solution."""

    active: list[str]
    """The atmospheric terms that lie on a bound, such as `zwd` and `iono:G12`."""
    widened: list[str]
    """The terms whose bounds had to be widened."""
    dropped: bool
    """Whether the bounds were given up."""


@with_config(_DOCUMENTED)
class Base(TypedDict):
    """The base of RTK, as it is used."""

    name: str
    """The station's name or number in its input."""
    source: Literal["option", "input", "moving"]
    """Where its position comes from: `base_position`, its own header or stream, or its pseudoranges as it moves."""
    ecef_m: Triple
    """Its marker."""
    lat: float
    """Geodetic latitude in degrees."""
    lon: float
    """Longitude in degrees."""
    height_m: float
    """Height above the ellipsoid."""
    antenna: str
    """Its antenna's type and radome, or nothing."""
    antenna_height_m: float
    """Its antenna's reference point above the marker."""


@with_config(_DOCUMENTED)
class Projected(TypedDict):
    """The position on a map grid, in metres whatever the grid's own unit is."""

    crs: str
    """The grid, as `EPSG:N`."""
    easting_m: float
    """The easting."""
    northing_m: float
    """The northing."""


@with_config(_DOCUMENTED)
class Detail(TypedDict):
    """The satellites and the atmosphere, which only some messages carry."""

    zwd_bounds_m: tuple[float, float] | None
    """The least and the greatest zenith wet delay."""
    sky: dict[str, tuple[int, int, bool, float | None, float | None]]
    """By satellite: azimuth and elevation in degrees, whether it is fixed, and its ionospheric delay and bound."""
    signals: NotRequired[dict[str, dict[str, tuple[int | None, str]]]]
    """By satellite and RINEX code of the signal: its C/N0 in dB-Hz, and how it was used or why it was not."""
    frame: NotRequired[str]
    """The reference frame of the positions, or whose it is."""
    base: NotRequired[Base]
    """The base, in RTK."""


@with_config(_DOCUMENTED)
class Position(TypedDict):
    """One epoch of one rover. What is not known is null."""

    schema: Literal[1]
    """The version of this message. Keys may be added within a version."""
    rover: str
    """The rover's name."""
    time: str
    """UTC, ISO 8601. In a leap second the seconds read 60."""
    gps_week: int
    """The GPS week, counted from 1980."""
    gps_tow_s: float
    """GPS time of week."""
    mode: Mode
    """Where the corrections come from."""
    status: Status
    """`fixed` is a promise of centimetres."""
    reason: Reason | None
    """Why the solution is not fixed."""
    lat: Annotated[float, Field(ge=-90, le=90)] | None
    """Geodetic latitude in degrees, on the WGS 84 ellipsoid."""
    lon: Annotated[float, Field(ge=-180, le=180)] | None
    """Longitude in degrees."""
    height_m: float | None
    """Height above the ellipsoid, not above the sea."""
    ecef_m: Triple | None
    """The marker, in the frame of the base coordinates or of the orbits."""
    sigma_enu_m: Triple | None
    """Formal standard deviations: east, north and up."""
    hpl_m: float | None
    """Horizontal protection level."""
    vpl_m: float | None
    """Vertical protection level."""
    speed_m_s: float | None
    """Horizontal speed, where velocity is estimated."""
    course_deg: float | None
    """Direction of travel, clockwise from true north."""
    satellites: int
    """How many are in the solution."""
    pdop: float | None
    """Position dilution of precision."""
    correction_age_s: float | None
    """The epoch's time less that of its corrections."""
    ambiguities: Ambiguities
    """The carrier-phase ambiguities."""
    zwd_m: float | None
    """Zenith wet delay."""
    bounds: Bounds
    """What the atmosphere's bounds did."""
    msl_height_m: NotRequired[float | None]
    """Height above the geoid, or mean sea level."""
    projected: NotRequired[Projected | None]
    """The position on the map grid that `crs` names."""
    baseline_enu_m: NotRequired[Triple | None]
    """With a moving base: the vector from it to the rover. `status` then refers to this vector."""
    baseline_sigma_enu_m: NotRequired[Triple | None]
    """Its formal standard deviations."""
    heading_deg: NotRequired[float | None]
    """Its direction, clockwise from true north."""
    heading_sigma_deg: NotRequired[float | None]
    """The formal standard deviation of the heading."""
    pitch_deg: NotRequired[float | None]
    """Its angle above the horizontal."""
    pitch_sigma_deg: NotRequired[float | None]
    """The formal standard deviation of the pitch."""
    detail: NotRequired[Detail]
    """What changes slowly. Only the first solved epoch of each half minute has it."""


@dataclass(slots=True)
class Report:
    """An epoch's outcome: the message that is published, and the engine's whole solution."""

    message: Position
    solution: Solution
    frame: str | None = None  # the reference frame of the position, or whose it is
    base: Base | None = None  # in RTK, once its position is known
    projection: str | None = None  # how `projected` was made, for people


def position_message(rover: str, solution: Solution, leap_seconds: LeapSeconds | None = None) -> Position:
    """Make the published message of a rover's solution."""
    ambiguities, bounds = solution.ambiguities, solution.bounds
    message: Position = {
        "schema": 1,
        "rover": rover,
        "time": utc_text(solution.time, leap_seconds),
        "gps_week": solution.time.week,
        "gps_tow_s": solution.time.tow_s,
        "mode": solution.mode,
        "status": solution.status,
        "reason": solution.reason,
        "lat": None,
        "lon": None,
        "height_m": None,
        "ecef_m": None,
        "sigma_enu_m": None,
        "hpl_m": rounded(solution.hpl_m, 1e3),
        "vpl_m": rounded(solution.vpl_m, 1e3),
        "speed_m_s": None,
        "course_deg": None,
        "satellites": 0 if solution.sky is None else len(solution.sky.satellite),
        "pdop": rounded(solution.pdop, 1e2),
        "correction_age_s": rounded(solution.correction_age_s, 1e3),
        "ambiguities": {
            "fixed": int(ambiguities.fixed),
            "total": int(ambiguities.total),
            "ratio": rounded(ambiguities.ratio, 1e2),
            "success_rate": rounded(ambiguities.success_rate, 1e6),
        },
        "zwd_m": None if solution.atmosphere is None else rounded(solution.atmosphere.zwd_m),
        "bounds": {"active": list(bounds.active), "widened": list(bounds.widened), "dropped": bool(bounds.dropped)},
    }
    _add_place(message, solution)
    return message


def _add_place(message: Position, solution: Solution) -> None:
    if solution.position_m is None:
        return
    lat_rad, lon_rad, height_m = to_geodetic(solution.position_m)
    if not math.isfinite(height_m):
        raise ArithmeticError(f"the position at {solution.time} is not a number")
    x_m, y_m, z_m = solution.position_m.tolist()
    message["lat"], message["lon"] = rounded(math.degrees(lat_rad), 1e9), rounded(math.degrees(lon_rad), 1e9)
    message["height_m"] = rounded(height_m)
    message["ecef_m"] = round(x_m * 1e4) / 1e4, round(y_m * 1e4) / 1e4, round(z_m * 1e4) / 1e4
    if solution.covariance_enu_m2 is not None:
        variances_m2 = solution.covariance_enu_m2.diagonal().tolist()
        if math.isfinite(sum(variances_m2)):
            east_m, north_m, up_m = [round(abs(variance) ** 0.5 * 1e4) / 1e4 for variance in variances_m2]
            message["sigma_enu_m"] = east_m, north_m, up_m
    if solution.velocity_enu_m_s is not None:
        east, north, _ = solution.velocity_enu_m_s.tolist()
        message["speed_m_s"] = rounded(math.hypot(east, north), 1e3)
        message["course_deg"] = _bearing_deg(east, north, 100)


def _bearing_deg(east: float, north: float, steps_per_degree: int) -> float:
    """Rounded first, so that it never reads 360."""
    return round(math.degrees(math.atan2(east, north)) * steps_per_degree) % (360 * steps_per_degree) / steps_per_degree


def add_baseline(message: Position, baseline: Baseline | None) -> None:
    """Add the vector from a moving base, with its heading and pitch. Without one they are null."""
    message["baseline_enu_m"] = message["baseline_sigma_enu_m"] = None
    message["heading_deg"] = message["heading_sigma_deg"] = message["pitch_deg"] = message["pitch_sigma_deg"] = None
    if baseline is None:
        return
    (east_m, north_m, up_m), covariance_m2 = baseline.enu_m.tolist(), baseline.covariance_enu_m2
    sigma_east_m, sigma_north_m, sigma_up_m = (round(abs(each) ** 0.5, 4) for each in covariance_m2.diagonal().tolist())
    message["baseline_enu_m"] = round(east_m, 4), round(north_m, 4), round(up_m, 4)
    message["baseline_sigma_enu_m"] = sigma_east_m, sigma_north_m, sigma_up_m
    if not (level_m := math.hypot(east_m, north_m)):
        return
    turn = np.array([north_m, -east_m, 0.0]) / level_m**2  # the angles' derivatives by the vector
    tilt = np.array([-east_m * up_m, -north_m * up_m, level_m**2]) / (level_m * (level_m**2 + up_m**2))
    message["heading_deg"] = _bearing_deg(east_m, north_m, 1000)
    message["pitch_deg"] = rounded(math.degrees(math.atan2(up_m, level_m)), 1e3)
    message["heading_sigma_deg"], message["pitch_sigma_deg"] = (
        rounded(min(math.degrees(abs(row @ covariance_m2 @ row) ** 0.5), 180.0), 1e3) for row in (turn, tilt)
    )


def detail_of(solution: Solution) -> Detail:
    """Make the `detail` of a solution's message."""
    sky, air = solution.sky, solution.atmosphere
    detail: Detail = {"zwd_bounds_m": None, "sky": {}}
    if air is not None and air.zwd_bounds_m is not None:
        least_m, greatest_m = air.zwd_bounds_m
        detail["zwd_bounds_m"] = round(float(least_m), 4), round(float(greatest_m), 4)
    if sky is not None:
        azimuths_deg = [round(each * _DEGREES) % 360 for each in sky.azimuth_rad.tolist()]
        elevations_deg = [round(each * _DEGREES) for each in sky.elevation_rad.tolist()]
        slants_m = (
            [[None] * len(sky.satellite)] * 2
            if air is None
            else [
                [round(each * 1e3) / 1e3 if -1e15 < each < 1e15 else None for each in column.tolist()]
                for column in (air.ionosphere_m, air.ionosphere_bound_m)
            ]
        )
        rows = zip(azimuths_deg, elevations_deg, sky.fixed.tolist(), *slants_m, strict=True)
        detail["sky"] = dict(zip(map(satellite_name, sky.satellite.tolist()), rows, strict=True))
    if solution.signals is not None:
        detail["signals"] = _by_satellite(solution.signals)
    return detail


def _by_satellite(signals: Signals) -> dict[str, dict[str, tuple[int | None, str]]]:
    order, satellites = _arrangement(np.array((signals.satellite, signals.signal), np.int64).tobytes())
    strengths_dbhz = [round(each) if each > 0 else None for each in signals.cn0_dbhz[order].tolist()]
    rows = zip(strengths_dbhz, map(_USES.__getitem__, signals.use[order].tolist()), strict=True)
    return {name: dict(zip(codes, rows, strict=False)) for name, codes in satellites.items()}  # each takes its own


@lru_cache(maxsize=64)
def _arrangement(labels: bytes) -> tuple[Ints, dict[str, list[str]]]:
    """The rows in order of satellite and signal, and each satellite's codes. They seldom change."""
    satellites, signals = np.frombuffer(labels, np.int64).reshape(2, -1)
    order = np.lexsort((signals, satellites))
    codes: dict[str, list[str]] = {}
    for each, own in zip(satellites[order].tolist(), signals[order].tolist(), strict=True):
        codes.setdefault(satellite_name(each), []).append(signal_code(own))
    return order, codes


def separation_m(message: Position) -> float:
    """Return the geoid's height above the ellipsoid at a solved position: that of its message, or else EGM96's."""
    lat_deg, lon_deg, height_m, msl_m = message["lat"], message["lon"], message["height_m"], message.get("msl_height_m")
    if lat_deg is None or lon_deg is None or height_m is None:
        raise ValueError("the epoch has no position")
    return geoid_height_m(math.radians(lat_deg), math.radians(lon_deg)) if msl_m is None else height_m - msl_m


def rounded(value: float | None, steps_per_unit: float = 1e4) -> float | None:
    """Round a number for a message, or return None for one that JSON cannot hold.

    This is several times as fast as `round` to a number of digits.
    """
    if value is None or not -1e15 < value < 1e15:
        return None
    return round(float(value) * steps_per_unit) / steps_per_unit


def as_json(message: object) -> bytes:
    """Encode a message as JSON, with null for NaN and infinity."""
    return to_json(message, inf_nan_mode="null")


def position_json(message: Position) -> bytes:
    """Encode a position message as JSON.

    Enumerations are made plain text first, as they would take as long as all the rest.
    """
    return as_json({**message, "mode": str(message["mode"]), "status": str(message["status"])})


def position_schema() -> dict[str, Any]:
    """Return the JSON Schema of the position message."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **TypeAdapter(Position).json_schema()}
