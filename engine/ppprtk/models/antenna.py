"""Phase centres of receiver and satellite antennas, by the conventions of ANTEX 1.4."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.errors import InputError
from ppprtk.events import Events
from ppprtk.gnss.signals import CARRIER_LIMIT, frequencies_hz
from ppprtk.gnss.time import GpsTime


@dataclass(frozen=True, slots=True)
class Calibration:
    """One row a calibrated carrier. Angles count from a receiver's zenith or a satellite's nadir."""

    carriers: Ints
    offset_m: Floats  # a receiver's north, east and up, or a satellite's x, y and z
    variation_m: Floats  # carrier × azimuth × angle. Azimuths run evenly from 0° to 360°; one alone stands for all
    first_angle_rad: float
    angle_step_rad: float


@dataclass(frozen=True, eq=False)
class Antenna:
    """A carrier that was not calibrated takes the values of the nearest frequency that was."""

    name: str  # a receiver antenna's type and radome, or a satellite's block, such as 'BLOCK IIF'
    load: Callable[[], Calibration]  # called at first use, as few of a catalogue's antennas are ever needed
    satellite: int | None = None
    serial: str = ""  # of an individually calibrated receiver antenna, or a satellite's vehicle code, such as 'G063'
    valid_from: GpsTime | None = None
    valid_until: GpsTime | None = None

    @cached_property
    def calibration(self) -> Calibration:
        return self.load()

    def range_correction_m(self, carriers: Ints, azimuth_rad: Floats, elevation_rad: Floats) -> Floats:
        """For each signal at a receiver: what to add to the range from the antenna's reference point."""
        table = self.calibration
        rows = self._row_of_carrier[carriers]
        variation_m = _variation_m(
            table.variation_m,
            rows,
            azimuth_rad,
            elevation_rad,
            math.pi / 2 - table.first_angle_rad,
            -table.angle_step_rad,
        )
        return _less_offset_m(variation_m, table.offset_m, rows, azimuth_rad, elevation_rad)

    def offsets_m(self, carriers: Ints) -> Floats:
        """For each carrier of a satellite: from the centre of mass to the phase centre, along the body's x, y and z."""
        return self.calibration.offset_m[self._row_of_carrier[carriers]]

    def nadir_variation_m(self, carriers: Ints, nadir_rad: Floats) -> Floats:
        """For each signal of a satellite: what to add to the range from the phase centre."""
        table = self.calibration
        rows = self._row_of_carrier[carriers]
        return _variation_m(
            table.variation_m, rows, np.zeros(len(rows)), nadir_rad, table.first_angle_rad, table.angle_step_rad
        )

    def is_valid(self, time: GpsTime) -> bool:
        return (self.valid_from is None or self.valid_from.ns <= time.ns) and (
            self.valid_until is None or time.ns <= self.valid_until.ns
        )

    @cached_property
    def _row_of_carrier(self) -> Ints:
        wanted, have = np.arange(CARRIER_LIMIT), self.calibration.carriers
        distance_hz = np.nan_to_num(np.abs(frequencies_hz(wanted)[:, None] - frequencies_hz(have)))
        rows: Ints = np.argmin(distance_hz + (wanted[:, None] != have), axis=1)  # a tie goes to the carrier itself
        return rows


class AntennaCatalog:
    """Finds antennas. Of two entries for the same antenna and time, the one given later is used."""

    def __init__(self, antennas: Iterable[Antenna] = ()) -> None:
        self._receivers: dict[tuple[str, str], list[Antenna]] = {}
        self._satellites: dict[int, list[Antenna]] = {}
        self._damaged: dict[Antenna, str] = {}
        for antenna in reversed(list(antennas)):
            if antenna.satellite is None:
                self._receivers.setdefault(split_name(antenna.name), []).append(antenna)
            else:
                self._satellites.setdefault(antenna.satellite, []).append(antenna)
        for entries in self._receivers.values():
            entries.sort(key=lambda antenna: bool(antenna.serial))  # a type's mean before any one unit

    def receiver(self, name: str, time: GpsTime, events: Events) -> Antenna | None:
        """The model of `name`, else that of its type with no radome, else None. Either fall-back raises one alert."""
        if not (self._receivers or self._satellites):
            return None
        kind, radome = split_name(name)
        if antenna := self._first_usable(self._receivers.get((kind, radome), ()), time, events):
            return antenna
        antenna = self._first_usable(self._receivers.get((kind, "NONE"), ()), time, events)
        problem = f"the ANTEX files have no antenna '{kind} {radome}'" if kind else "the input names no antenna"
        outcome = f"'{kind} NONE' is used instead" if antenna else "with no model the height may be off by 10 cm"
        events.alert("antenna_unknown", time, f"{problem}: {outcome}", subject=f"{kind} {radome}", repeat_s=math.inf)
        return antenna

    def satellite(self, satellite: int, time: GpsTime, events: Events | None = None) -> Antenna | None:
        return self._first_usable(self._satellites.get(satellite, ()), time, events)

    def _first_usable(self, entries: Sequence[Antenna], time: GpsTime, events: Events | None) -> Antenna | None:
        for antenna in entries:
            if not antenna.is_valid(time):
                continue
            if antenna not in self._damaged:
                try:
                    _ = antenna.calibration
                    return antenna
                except InputError as error:
                    self._damaged[antenna] = f"{error}; this entry for '{antenna.name}' is not used"
            if events is not None:
                message = self._damaged[antenna]
                events.alert("antenna_damaged", time, message, subject=message, repeat_s=math.inf)
        return None


def split_name(name: str) -> tuple[str, str]:
    """Type and radome, in capitals, however the name is padded."""
    words = name.upper().split()
    if len(words) == 1 and len(words[0]) == 20:  # a type that fills its 16 columns
        return words[0][:16], words[0][16:]
    if len(words) > 1 and len(words[-1]) == 4:
        return " ".join(words[:-1]), words[-1]
    return " ".join(words), "NONE"


@kernel
def _variation_m(
    grid_m: Floats, rows: Ints, azimuth_rad: Floats, angle_rad: Floats, first_rad: float, step_rad: float
) -> Floats:
    """Bilinear, and constant beyond the grid's first and last angles."""
    last_azimuth, last_angle = grid_m.shape[1] - 1, grid_m.shape[2] - 1
    variation_m = np.empty(len(rows))
    for i in range(len(rows)):
        x = azimuth_rad[i] / (2 * math.pi) % 1.0 * last_azimuth
        y = min(max((angle_rad[i] - first_rad) / step_rad, 0.0), last_angle)
        x0, y0 = min(max(int(x), 0), last_azimuth), min(max(int(y), 0), last_angle)  # in range even for a NaN
        x1, y1 = min(x0 + 1, last_azimuth), min(y0 + 1, last_angle)
        near_m = grid_m[rows[i], x0, y0] * (1 - y + y0) + grid_m[rows[i], x0, y1] * (y - y0)
        far_m = grid_m[rows[i], x1, y0] * (1 - y + y0) + grid_m[rows[i], x1, y1] * (y - y0)
        variation_m[i] = near_m + (far_m - near_m) * (x - x0)
    return variation_m


@kernel
def _less_offset_m(range_m: Floats, offset_m: Floats, rows: Ints, azimuth_rad: Floats, elevation_rad: Floats) -> Floats:
    """Shorten `range_m`, in place, by the offset's part along the line of sight."""
    for i in range(len(rows)):
        level_m = offset_m[rows[i], 0] * math.cos(azimuth_rad[i]) + offset_m[rows[i], 1] * math.sin(azimuth_rad[i])
        range_m[i] -= level_m * math.cos(elevation_rad[i]) + offset_m[rows[i], 2] * math.sin(elevation_rad[i])
    return range_m
