"""What is published, as linear functions of the state, with the bounds on each."""

import math

import numpy as np

from ppprtk.ambiguity.differences import differences
from ppprtk.arrays import Ints
from ppprtk.estimation.state import Kind
from ppprtk.gnss.satellites import satellite_name, systems_of
from ppprtk.positioning.float_filter import FloatSolution
from ppprtk.positioning.ionosphere import ionosphere_bounds_m
from ppprtk.settings import Settings

POSITION, VELOCITY, ZWD, GRADIENTS, IONOSPHERE = slice(0, 3), slice(3, 6), 6, slice(7, 9), slice(9, None)
_NAMES = ("x", "y", "z", "vx", "vy", "vz", "zwd", "gradient:north", "gradient:east")


class Quantities:
    """One that is not estimated is zero. The ZWD lacks its known offset, and slant delays are less their pivot's."""

    def __init__(self, floating: FloatSolution, settings: Settings) -> None:
        signals, model, state, air = floating.signals, floating.model, floating.state, floating.troposphere
        self._satellite, width = signals.satellite, model.design.shape[1]
        self.delayed, pivots = differences(systems_of(signals.satellite), signals.elevation_rad, signals.satellite >= 0)
        self.rows = rows = np.zeros((IONOSPHERE.start + len(pivots), width))
        self.upper = upper = np.full(len(rows), math.inf)
        step = 2 if settings.filter.motion == "velocity" else 1
        for axis in range(3):
            rows[POSITION.start + axis, step * axis] = 1.0
            rows[VELOCITY.start + axis, 2 * axis + 1] = step - 1
        rows[ZWD, model.columns[Kind.ZWD].start] = 1.0
        if Kind.GRADIENT in model.columns:
            rows[GRADIENTS, model.columns[Kind.GRADIENT]] = np.eye(2)
            upper[GRADIENTS] = settings.troposphere.gradient_bound_m or math.inf
        rows[IONOSPHERE] = delays = model.ionosphere[self.delayed] - model.ionosphere[pivots]
        prior = (state.prior_mean[:width], state.prior_variance[:width])
        upper[IONOSPHERE] = ionosphere_bounds_m(settings.ionosphere, signals.corrections.reference, delays, *prior)
        self.lower = -upper
        self.lower[ZWD], upper[ZWD] = air.zwd_bounds_m[0] - air.zwd_offset_m, air.zwd_bounds_m[1] - air.zwd_offset_m

    def widen(self, delays: Ints | slice, factor: float) -> None:
        self.upper[IONOSPHERE][delays] = np.maximum(self.upper[IONOSPHERE][delays], 1e-9) * factor
        self.lower[IONOSPHERE] = -self.upper[IONOSPHERE]

    def names(self, indices: Ints) -> tuple[str, ...]:
        delayed = self._satellite[self.delayed].tolist()
        return tuple(
            _NAMES[i] if i < IONOSPHERE.start else f"iono:{satellite_name(delayed[i - IONOSPHERE.start])}"
            for i in indices.tolist()
        )
