"""A receiver's displacement from time-differenced carrier phases (TDCP), in which the ambiguities cancel."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.linear import cholesky_in_place, inverse_factored

_W_LIMIT = 4.0
_MISSED_SIGMAS = 7.0  # a fault of this size passes that test once in a thousand times
_MAX_FAULTS = 2


class PhaseChanges(NamedTuple):
    """How far n phases have changed, less all that is known of it."""

    change_m: Floats
    weight: Floats  # 1 / variance; zero for a phase that is left out
    group: Ints  # the phases of one share a clock. They are numbered from zero
    satellite_index: Ints
    partials: Floats  # satellites × 3: of the range by the position


class PhaseStep(NamedTuple):
    """A displacement. With too few phases, or too many faults among them, `phases` is zero."""

    ecef_m: Floats
    covariance_m2: Floats
    unseen_m: float  # how far a fault of one satellite could move it and yet pass the tests
    phases: int


@kernel
def fit_step(changes: PhaseChanges) -> PhaseStep:
    """Δφ = aᵀ d + the clock of its group, by least squares. A satellite that fails the tests gets no weight.

    With a and Δφ less their groups' weighted means, N = Σ w a aᵀ and d = N⁻¹ Σ w a Δφ. A fault in some phases has
    the test Σ w v / √q, where g = Σ w a and q = Σ w (1 − w / Σ_group w) − gᵀ N⁻¹ g. Each metre of it moves d by N⁻¹ g.
    """
    weight, owner, satellites = changes.weight, changes.satellite_index, len(changes.partials)
    step_m, normal = np.zeros(3), np.zeros((3, 3))
    for _ in range(_MAX_FAULTS + 1):
        rows, right, count = _centred(changes), np.zeros(3), 0
        normal.fill(0.0)
        for i in range(len(weight)):
            count += weight[i] > 0
            for j in range(3):
                right[j] += weight[i] * rows[i, j] * rows[i, 3]
                for k in range(3):
                    normal[j, k] += weight[i] * rows[i, j] * rows[i, k]
        if not cholesky_in_place(normal):
            break
        inverse = inverse_factored(normal)
        step_m[0], step_m[1], step_m[2] = _product(inverse, right[0], right[1], right[2])

        # One fault for each satellite, and then one for each phase: g, Σ w v and the first term of q.
        faults, squares, redundancy = np.zeros((satellites + len(weight), 5)), 0.0, -3.0
        for i in range(len(weight)):
            residual_m = rows[i, 3] - rows[i, 0] * step_m[0] - rows[i, 1] * step_m[1] - rows[i, 2] * step_m[2]
            squares, redundancy = squares + weight[i] * residual_m**2, redundancy + rows[i, 4]
            rows[i, 3] = residual_m
            for j in range(5):
                faults[owner[i], j] += weight[i] * rows[i, j]
                faults[satellites + i, j] = weight[i] * rows[i, j]
        suspect, worst, unseen_m = -1, _W_LIMIT, 0.0
        for k in range(len(faults)):
            x, y, z = _product(inverse, faults[k, 0], faults[k, 1], faults[k, 2])
            root = math.sqrt(max(faults[k, 4] - x * faults[k, 0] - y * faults[k, 1] - z * faults[k, 2], 1e-6))
            unseen_m = max(unseen_m, _MISSED_SIGMAS * math.sqrt(x * x + y * y + z * z) / root)
            if abs(faults[k, 3]) > worst * root:
                suspect, worst = k if k < satellites else owner[k - satellites], abs(faults[k, 3]) / root
        if suspect < 0:
            for j in range(9):
                inverse[j // 3, j % 3] *= max(squares / max(redundancy, 1.0), 1.0)
            return PhaseStep(step_m, inverse, unseen_m, count)
        for i in range(len(weight)):
            weight[i] *= owner[i] != suspect
    return PhaseStep(step_m, normal, math.inf, 0)


@kernel
def _centred(changes: PhaseChanges) -> Floats:
    """For each phase: its three partials and its change, less their group's weighted means; and 1 − w / Σ_group w."""
    change_m, weight, group, owner, partials = changes
    rows, sums = np.zeros((len(weight), 5)), np.zeros((len(weight), 5))
    for i in range(len(weight)):
        for j in range(5 if weight[i] else 0):
            rows[i, j] = partials[owner[i], j] if j < 3 else change_m[i] if j == 3 else 1.0
            sums[group[i], j] += weight[i] * rows[i, j]
    for i in range(len(weight)):
        for j in range(5 if weight[i] else 0):
            rows[i, j] -= (sums[group[i], j] if j < 4 else weight[i]) / sums[group[i], 4]
    return rows


@kernel
def _product(matrix: Floats, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )
