"""What is published, as linear functions of the state, with the bounds on each."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.differences import differences
from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.sparse import Sparse, add_row, put, zeros
from ppprtk.estimation.state import MEAN, VARIANCE, Kind
from ppprtk.gnss.satellites import satellite_name, system_index
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.positioning.model.ionosphere import ionosphere_bound
from ppprtk.settings import Settings

_VELOCITY, ZWD, _GRADIENTS, _IONOSPHERE = 3, 6, 7, 9
POSITION, VELOCITY = slice(0, _VELOCITY), slice(_VELOCITY, ZWD)
GRADIENTS, IONOSPHERE = slice(_GRADIENTS, _IONOSPHERE), slice(_IONOSPHERE, None)
_NAMES = ("x", "y", "z", "vx", "vy", "vz", "zwd", "gradient:north", "gradient:east")


class Quantities:
    """The position, velocity, ZWD, gradients and slant ionosphere, as `rows` on the state, with their bounds.

    One that is not estimated is zero. The ZWD lacks its known offset, and slant delays are less their pivot's.
    """

    def __init__(self, floating: FloatSolution, settings: Settings) -> None:
        observations, model, troposphere = floating.observations, floating.model, floating.troposphere
        self._satellite = observations.satellite
        zwd_m = (
            troposphere.zwd_bounds_m[0] - troposphere.zwd_offset_m,
            troposphere.zwd_bounds_m[1] - troposphere.zwd_offset_m,
        )
        gradient_m = settings.troposphere.gradient_bound_m or math.inf
        limits = _Limits(*zwd_m, gradient_m, *ionosphere_bound(settings.ionosphere, observations.corrections.reference))
        self.delayed, self.rows, self.lower, self.upper = _quantities(
            model.terms,
            model.ionosphere,
            observations.satellite,
            observations.elevation_rad,
            floating.state.dynamics,
            limits,
        )

    def widen(self, delays: Ints | slice, factor: float) -> None:
        """Multiply the bounds on these slant delays by a factor."""
        self.upper[IONOSPHERE][delays] = np.maximum(self.upper[IONOSPHERE][delays], 1e-9) * factor
        self.lower[IONOSPHERE] = -self.upper[IONOSPHERE]

    def names(self, indices: Ints) -> tuple[str, ...]:
        """Return the names under which these quantities are published."""
        delayed = self._satellite[self.delayed].tolist()
        return tuple(
            _NAMES[i] if i < _IONOSPHERE else f"iono:{satellite_name(delayed[i - _IONOSPHERE])}"
            for i in indices.tolist()
        )


class _Limits(NamedTuple):
    least_zwd_m: float
    greatest_zwd_m: float
    gradient_m: float
    ionosphere_m: float
    ionosphere_sigmas: float


@kernel
def _quantities(
    terms: Ints, ionosphere: Sparse, satellite: Ints, elevation_rad: Floats, dynamics: Floats, limits: _Limits
) -> tuple[Ints, Sparse, Floats, Floats]:
    delayed, rows = _rows(terms, ionosphere, satellite, elevation_rad)
    lower, upper = _bounds(rows, dynamics, limits)
    return delayed, rows, lower, upper


@kernel
def _rows(terms: Ints, ionosphere: Sparse, satellite: Ints, elevation_rad: Floats) -> tuple[Ints, Sparse]:
    """The satellites that are not their system's pivot, and the quantities."""
    delayed, pivots = differences(system_index(satellite), elevation_rad, np.ones(len(satellite), np.bool_))
    rows = zeros(_IONOSPHERE + len(delayed), 2 * ionosphere.values.shape[1])
    first, stop = terms[Kind.POSITION.value, :2]
    step = (stop - first) // 3
    for axis in range(3):
        for rate in range(step):
            put(rows, _VELOCITY * rate + axis, first + step * axis + rate, 1.0)
    for row, kind in (ZWD, Kind.ZWD.value), (_GRADIENTS, Kind.GRADIENT.value):
        for k in range(terms[kind, 1] - terms[kind, 0]):
            put(rows, row + k, terms[kind, 0] + k, 1.0)
    for k in range(len(delayed)):
        add_row(rows, _IONOSPHERE + k, ionosphere, delayed[k], 1.0)
        add_row(rows, _IONOSPHERE + k, ionosphere, pivots[k], -1.0)
    return delayed, rows


@kernel
def _bounds(rows: Sparse, dynamics: Floats, limits: _Limits) -> tuple[Floats, Floats]:
    """A slant delay lies within the greater of so many metres, and its prior's |mean| + so many σ."""
    least_zwd_m, greatest_zwd_m, gradient_m, ionosphere_m, ionosphere_sigmas = limits
    lower, upper = np.empty(len(rows.counts)), np.full(len(rows.counts), math.inf)
    for i in range(_GRADIENTS, _IONOSPHERE):
        upper[i] = gradient_m if rows.counts[i] else math.inf
    for i in range(_IONOSPHERE, len(upper)):
        mean_m = variance_m2 = 0.0
        for k in range(rows.counts[i]):
            mean_m += rows.values[i, k] * dynamics[MEAN, rows.columns[i, k]]
            variance_m2 += rows.values[i, k] ** 2 * dynamics[VARIANCE, rows.columns[i, k]]
        upper[i] = max(
            ionosphere_m, abs(mean_m) + ionosphere_sigmas * math.sqrt(variance_m2) if ionosphere_sigmas else 0.0
        )
    for i in range(len(upper)):
        lower[i] = -upper[i]
    lower[ZWD], upper[ZWD] = least_zwd_m, greatest_zwd_m
    return lower, upper
