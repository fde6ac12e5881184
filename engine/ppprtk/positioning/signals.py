"""The corrected signals of one epoch: the filter's input."""

from dataclasses import dataclass

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.corrections.source import Corrections
from ppprtk.gnss.epoch import HALF_CYCLE
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import CARRIER_LIMIT
from ppprtk.gnss.time import GpsTime
from ppprtk.models.ionosphere import shell_factor
from ppprtk.models.view import Site, View


@dataclass(frozen=True, slots=True)
class Signals:
    time: GpsTime
    age_s: float
    site: Site  # the point of linearisation
    corrections: Corrections
    # One for each satellite that has a corrected signal.
    viewed: Ints  # its index in the view
    satellite: Ints
    direction: Floats
    velocity_m_s: Floats
    azimuth_rad: Floats
    elevation_rad: Floats
    slant: Floats  # 1 / sin(elevation)
    shell: Floats
    # One for each signal.
    index: Ints  # of its satellite
    member: Ints  # names its satellite and carrier
    phase_group: Ints  # phases that share a clock
    wavelength_m: Floats
    dispersion: Floats
    code_m: Floats
    phase_m: Floats
    half_cycle: Bools
    integer: Bools
    unbroken_since_s: Floats

    def of_satellites(self, values: Floats | float) -> Floats | float:
        """Values that a source gave for each satellite of the view, for those that are in use."""
        return values[self.viewed] if isinstance(values, np.ndarray) else values

    @classmethod
    def of(cls, view: View, corrections: Corrections) -> "Signals":
        rows, time = corrections.rows, view.epoch.time
        index, satellite = view.index[rows], view.epoch.satellite[rows]
        present = np.zeros(len(view.elevation_rad), np.bool_)
        present[index] = True
        viewed = present.nonzero()[0]
        elevation_rad, phase_m = view.elevation_rad[viewed], view.phase_m[rows] - corrections.phase_m
        half_cycle = view.epoch.flags[rows] & HALF_CYCLE != 0
        # GLONASS's satellites each have their own wavelength, so their differences are not whole.
        integer = corrections.integer & ~half_cycle & (phase_m == phase_m) & (satellite < 100 * System.GLONASS)
        return cls(
            time,
            max(time - corrections.time, 0.0),
            view.site,
            corrections,
            viewed,
            view.states.satellite[viewed],
            view.direction[viewed],
            view.states.velocity_m_s[viewed],
            view.azimuth_rad[viewed],
            elevation_rad,
            1 / np.sin(np.maximum(elevation_rad, 0.05)),
            shell_factor(elevation_rad),
            viewed.searchsorted(index),
            satellite * CARRIER_LIMIT + view.carrier[rows],
            view.carrier[rows] if corrections.quartered else corrections.group,
            view.wavelength_m[rows],
            view.dispersion[rows],
            view.code_m[rows] - corrections.code_m,
            phase_m,
            half_cycle,
            integer,
            view.unbroken_since_s[rows],
        )
