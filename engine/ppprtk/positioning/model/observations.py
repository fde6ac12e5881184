"""The corrected pseudoranges and carrier phases of one epoch: the filter's input."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.corrections.source import Corrections
from ppprtk.estimation.keys import satellite_carrier_ids
from ppprtk.estimation.linear import filled
from ppprtk.former_names import with_former_names
from ppprtk.gnss.epoch import HALF_CYCLE
from ppprtk.gnss.satellites import System, system_index
from ppprtk.gnss.time import GpsTime
from ppprtk.models.ionosphere import obliquity_factor
from ppprtk.observations.prefit import PrefitResiduals, Site
from ppprtk.observations.signal_strength import Strength

# Past these a phase may be a reflection's, or about to slip, and its ambiguity is not taken to be whole.
_WEAK_DB, _WEAK_CYCLES = 8.0, 0.032
_NONE = np.empty(0)


class SatelliteGeometry(NamedTuple):
    """The columns of `CorrectedObservations` that the terms of the model need, in a form that a kernel takes."""

    # One for each satellite.
    satellite: Ints
    azimuth_rad: Floats
    elevation_rad: Floats
    slant: Floats
    obliquity: Floats
    # One for each signal.
    satellite_index: Ints
    satellite_carrier: Ints
    wavelength_m: Floats
    dispersion: Floats


class SignalQuality(NamedTuple):
    """What the receivers say of each signal. A value that they do not give is zero."""

    attenuation_db: Floats  # of C/N0, at the rover or at the base, whichever is more
    fading_db: Floats
    code_sigma_m: Floats  # the rover's own estimates
    phase_sigma_cycles: Floats
    lock_s: Floats  # NaN if it is not given
    weak: Bools  # too weak for its ambiguity to be fixed


class _Rover(NamedTuple):
    """The rover's columns, with a value for each row of its prefit residuals. One that it lacks is empty."""

    satellite: Ints
    carrier: Ints
    code_m: Floats
    phase_m: Floats
    flags: Ints
    lock_s: Floats
    attenuation_db: Floats
    fading_db: Floats
    code_sigma_m: Floats
    phase_sigma_cycles: Floats


class _Source(NamedTuple):
    """The columns of `Corrections`."""

    rows: Ints
    code_m: Floats
    phase_m: Floats
    integer: Bools
    attenuation_db: Floats


@with_former_names
@dataclass(slots=True)
class CorrectedObservations:
    """An epoch's prefit residuals less their corrections, with one signal for each carrier of each satellite."""

    time: GpsTime
    age_s: float
    site: Site  # the point of linearisation
    corrections: Corrections
    # One for each satellite that has a corrected signal.
    viewed: Ints  # its index in the prefit residuals
    satellite: Ints
    direction: Floats
    velocity_m_s: Floats
    azimuth_rad: Floats
    elevation_rad: Floats
    slant: Floats  # 1 / sin(elevation)
    obliquity: Floats  # the ionosphere's slant delay over its vertical delay
    # One for each signal.
    index: Ints  # of its satellite
    satellite_carrier: Ints  # the id of its states
    code_m: Floats
    phase_m: Floats
    half_cycle: Bools
    integer: Bools  # its ambiguity may be fixed, as far as the receivers and the corrections say
    glonass: Bools  # it may be too, if the receivers' inter-frequency bias is linear in the channel
    quality: SignalQuality
    phase_group: Ints  # phases that share a clock
    wavelength_m: Floats
    dispersion: Floats
    unbroken_since_s: Floats

    @property
    def geometry(self) -> SatelliteGeometry:
        """The columns that the terms of the model need."""
        satellites = (self.satellite, self.azimuth_rad, self.elevation_rad, self.slant, self.obliquity)
        return SatelliteGeometry(*satellites, self.index, self.satellite_carrier, self.wavelength_m, self.dispersion)

    @property
    def has_lock_times(self) -> bool:
        """Whether the rover says for how long it has tracked its phases."""
        return not all(map(math.isnan, self.quality.lock_s.tolist()))

    @property
    def range_rate_m_s(self) -> Floats:
        """For each signal: how fast its satellite's own motion changes the range."""
        rate_m_s: Floats = (self.direction * self.velocity_m_s).sum(axis=1)
        return rate_m_s[self.index]

    def of_satellites(self, values: Floats | float) -> Floats:
        """Pick, from what a source gave for each satellite in view or for all, the values of those in use."""
        return values[self.viewed] if isinstance(values, np.ndarray) else filled(len(self.viewed), float(values))

    @classmethod
    def of(
        cls, view: PrefitResiduals, corrections: Corrections, strength: Strength | None = None
    ) -> "CorrectedObservations":
        """Subtract the corrections from the prefit residuals of the satellites in `view`."""
        rows, epoch = corrections.rows, view.epoch
        viewed, index, elevation_rad, slant, obliquity = _satellites(view.index[rows], view.elevation_rad)
        told = (*(strength or (None, None)), epoch.code_sigma_m, epoch.phase_sigma_cycles, corrections.attenuation_db)
        *own, base_db = [_NONE if each is None else each for each in told]
        rover = _Rover(epoch.satellite, view.carrier, view.code_m, view.phase_m, epoch.flags, epoch.lock_s, *own)
        return cls(
            epoch.time,
            max(epoch.time - corrections.time, 0.0),
            view.site,
            corrections,
            viewed,
            view.states.satellite[viewed],
            view.direction.take(viewed, 0),
            view.states.velocity_m_s.take(viewed, 0),
            view.azimuth_rad[viewed],
            elevation_rad,
            slant,
            obliquity,
            index,
            *_corrected(rover, _Source(rows, corrections.code_m, corrections.phase_m, corrections.integer, base_db)),
            view.carrier[rows] if corrections.quartered else corrections.group,
            view.wavelength_m[rows],
            view.dispersion[rows],
            view.unbroken_since_s[rows],
        )


@kernel
def _satellites(viewed_index: Ints, viewed_rad: Floats) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Those that have a signal, each signal's index among them, and their elevations, slants and obliquities."""
    place, viewed, n = np.full(len(viewed_rad), -1), np.empty(len(viewed_rad), np.int64), 0
    elevation_rad, slant, index = np.empty(len(place)), np.empty(len(place)), np.empty_like(viewed_index)
    for i in viewed_index:
        place[i] = 0
    for i in range(len(place)):
        if place[i] == 0:
            place[i], viewed[n], elevation_rad[n] = n, i, viewed_rad[i]
            slant[n] = 1 / math.sin(max(viewed_rad[i], 0.05))
            n += 1
    for row, i in enumerate(viewed_index):
        index[row] = place[i]
    return viewed[:n], index, elevation_rad[:n], slant[:n], obliquity_factor(elevation_rad[:n])


@kernel
def _corrected(rover: _Rover, source: _Source) -> tuple[Ints, Floats, Floats, Bools, Bools, Bools, SignalQuality]:
    """The columns of `CorrectedObservations` from `satellite_carrier` to `quality`."""
    rows, n = source.rows, len(source.rows)
    ids, code_m, phase_m, lock_s = np.empty_like(rows), np.empty(n), np.empty(n), np.empty(n)
    half_cycle, integer, glonass, weak = np.empty((4, n), np.bool_)
    attenuation_db, sigma_cycles = _picked(rover.attenuation_db, rows), _picked(rover.phase_sigma_cycles, rows)
    for i, row in enumerate(rows):
        ids[i], lock_s[i] = satellite_carrier_ids(rover.satellite[row], rover.carrier[row]), rover.lock_s[row]
        code_m[i], phase_m[i] = rover.code_m[row] - source.code_m[i], rover.phase_m[row] - source.phase_m[i]
        if len(source.attenuation_db):
            attenuation_db[i] = max(attenuation_db[i], source.attenuation_db[i])
        half_cycle[i] = rover.flags[row] & HALF_CYCLE != 0
        weak[i] = attenuation_db[i] > _WEAK_DB or sigma_cycles[i] > _WEAK_CYCLES
        integer[i] = source.integer[i] and not (half_cycle[i] or weak[i] or math.isnan(phase_m[i]))
        glonass[i] = integer[i] and system_index(rover.satellite[row]) == System.GLONASS.value
        integer[i] &= not glonass[i]
    fading_db, sigma_m = _picked(rover.fading_db, rows), _picked(rover.code_sigma_m, rows)
    quality = SignalQuality(attenuation_db, fading_db, sigma_m, sigma_cycles, lock_s, weak)
    return ids, code_m, phase_m, half_cycle, integer, glonass, quality


@kernel
def _picked(values: Floats, rows: Ints) -> Floats:
    """These rows, with zero for NaN, and all zeros if there are no values."""
    picked = np.zeros(len(rows))
    for i in range(len(rows) if len(values) else 0):
        picked[i] = values[rows[i]] if values[rows[i]] > 0 else 0.0
    return picked
