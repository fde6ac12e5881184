"""A filter as plain numeric arrays, for a warm restart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from ppprtk.arrays import Floats
from ppprtk.estimation.state import PRIOR, VARIANCE
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.filter.float_filter import FloatFilter

VERSION = 2  # raise it, and migrate the one before, when a state's key, unit or meaning changes
Snapshot = dict[str, NDArray[Any]]


def filter_arrays(kalman: FloatFilter) -> Snapshot:
    """Return a filter's state, variance factors and arcs. What it learns within seconds is left out."""
    state, variances = kalman.state, kalman.variances
    return {
        "version": np.array(VERSION),
        "time_ns": np.array(-1 if kalman.time is None else kalman.time.ns),
        "keys": state.keys.copy(),
        "mean": state.mean.copy(),
        "covariance": _lower_triangle(state.covariance),
        "bias": state.bias.copy(),
        "dynamics": state.dynamics.copy(),
        "learned": np.array((*variances.evidence, variances.factors, variances.applied)),
        "arc_keys": kalman.arcs.table.keys.copy(),
        "arcs": kalman.arcs.table.values.copy(),
        "clock": np.array((kalman.clock_ms, kalman.mistimed_s)),
    }


def _lower_triangle(matrix: Floats) -> Floats:
    """Pack the lower triangle by rows, which to LAPACK is the upper one by columns."""
    return np.asarray(lapack.dtrttp(matrix.T)[0]) if len(matrix) else np.empty(0)


def restore_filter(kalman: FloatFilter, arrays: Mapping[str, NDArray[Any]]) -> None:
    """Fill a new filter. Raises ValueError or KeyError if the arrays are not those of a filter."""
    if arrays["version"] == 1:
        arrays = _from_version_1(arrays)
    if arrays["version"] != VERSION:
        raise ValueError(f"the filter's version is {arrays['version']}, not {VERSION}")
    state, variances, n = kalman.state, kalman.variances, len(arrays["keys"])

    def checked(name: str, *shape: int) -> NDArray[np.float64]:
        array = np.array(arrays[name], np.float64, order="C")
        if array.shape != shape or np.isnan(array).any():
            raise ValueError(f"the filter's '{name}' is damaged")
        return array

    triangle, lower = checked("covariance", n * (n + 1) // 2), np.tri(n, dtype=bool)
    state.keys, state.mean, state.covariance = np.array(arrays["keys"], np.int64), checked("mean", n), np.empty((n, n))
    state.covariance[lower] = state.covariance.T[lower] = triangle
    state.bias, state.dynamics = checked("bias", n, state.bias.shape[1]), checked("dynamics", len(state.dynamics), n)
    learned = checked("learned", 4, len(variances.factors))
    variances.evidence, variances.factors, variances.applied = learned[:2], *learned[2:]
    kalman.arcs.table.keys = np.array(arrays["arc_keys"], np.int64)
    kalman.arcs.table.values = checked("arcs", len(kalman.arcs.table.keys), 3)
    kalman.clock_ms, kalman.mistimed_s = checked("clock", 2).tolist()
    kalman.time = None if arrays["time_ns"] < 0 else GpsTime(int(arrays["time_ns"]))


def _from_version_1(arrays: Mapping[str, NDArray[Any]]) -> Snapshot:
    """Its states mean the same. It had no priors, own factors or reflections, and applied every factor at once."""
    dynamics, bias, learned = (np.atleast_2d(arrays[name]) for name in ("dynamics", "bias", "learned"))
    if len(dynamics) != PRIOR or len(learned) != 5:
        raise ValueError("the filter's 'dynamics' or 'learned' is damaged")
    return dict(arrays) | {
        "version": np.array(2),
        "dynamics": np.vstack((dynamics, dynamics[VARIANCE], np.ones(dynamics.shape[1]))),
        "bias": np.hstack((bias, np.zeros_like(bias))),
        "learned": learned[[0, 1, 2, 2]],
    }
