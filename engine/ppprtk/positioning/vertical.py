"""The vertical ionospheric delay above a receiver, from its own codes on two carriers."""

import math
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Bools, Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.gnss.satellites import System
from ppprtk.gnss.signals import SIGNAL_LIMIT
from ppprtk.models.ionosphere import SHELL_HEIGHT_M, shell_factor
from ppprtk.models.view import View

_PRIOR_SHARES = np.array(
    [1.0, 0.3, 0.3]
)  # σ of the delay and of its gradients for each 1000 km, over the model's delay
_LEAST_SEPARATION = 0.3  # of two carriers' dispersions


class Vertical(NamedTuple):
    delay_m: float  # on L1
    sigma_m: float


def fit_vertical(view: View, rows: Ints, group_delay_m: Floats, model_m: float) -> Vertical:
    """With one carrier it stays at the model's delay, with a σ of as much again.

    The receiver's bias is unknown for each pair of signals, so the delay shows only in how it grows towards the
    horizon. Gradients are fitted with it, because an uneven sky would mistake them for that growth.
    """
    code_m, index, dispersion = view.code_m[rows] - group_delay_m, view.index[rows], view.dispersion[rows]
    usable = np.isfinite(code_m) & (view.epoch.satellite[rows] < 100 * System.GLONASS)
    high, low = _widest_pairs(index, dispersion, usable)
    signal = view.epoch.signal[rows]
    group = signal[high] * SIGNAL_LIMIT + signal[low]

    azimuth_rad, elevation_rad = view.azimuth_rad[index[high]], view.elevation_rad[index[high]]
    shell = shell_factor(elevation_rad)
    reach = shell * np.cos(elevation_rad) * SHELL_HEIGHT_M / 1e6  # to the pierce point
    design = shell[:, None] * np.stack(
        (np.ones(len(high)), reach * np.cos(azimuth_rad), reach * np.sin(azimuth_rad)), 1
    )
    misfit_m = (code_m[low] - code_m[high]) / (dispersion[low] - dispersion[high]) - shell * model_m
    variance_m2 = 0.4**2 + (0.3 / np.sin(np.maximum(elevation_rad, 0.05))) ** 2
    prior_m2 = (_PRIOR_SHARES * (model_m + 1)) ** 2
    weight = np.linalg.inv(np.diag(variance_m2) + 1e4 * (group[:, None] == group) + design * prior_m2 @ design.T)
    pull = weight @ misfit_m
    tests = pull**2 / weight.diagonal()
    if len(tests) and tests.max() > 16:  # one bad code: do without its satellite
        kept = index != index[high[tests.argmax()]]
        return fit_vertical(view, rows[kept], group_delay_m[kept], model_m)
    cross = design[:, 0] * prior_m2[0]
    return Vertical(max(model_m + float(cross @ pull), 0.0), math.sqrt(prior_m2[0] - cross @ weight @ cross))


@kernel
def _widest_pairs(index: Ints, dispersion: Floats, usable: Bools) -> tuple[Ints, Ints]:
    """The rows of each satellite's highest and lowest carrier, where they are far enough apart."""
    highs, lows, count = np.empty(len(index), np.int64), np.empty(len(index), np.int64), 0
    for high in range(len(index)):
        low, highest = high, usable[high]
        for j in range(len(index)):
            if usable[j] and index[j] == index[high]:
                highest &= dispersion[j] >= dispersion[high]
                low = j if dispersion[j] > dispersion[low] else low
        if highest and dispersion[low] - dispersion[high] > _LEAST_SEPARATION:
            highs[count], lows[count] = high, low
            count += 1
    return highs[:count], lows[:count]
