"""Protection levels: how wrong a position can be, at a stated risk."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.positioning.signals import Signals
from ppprtk.settings import IntegritySettings

DIRECTIONS = 8
INTEGER_SHARE = 1 / 3  # of the risk goes to wrong integers, and as much to each of the two levels


def unit_delays_m(signals: Signals, rows: Ints) -> Floats:
    """What a metre of unmodelled zenith delay, in each of the directions, adds to these codes and phases."""
    return _unit_delays_m(signals.azimuth_rad, signals.slant, signals.index, rows)


@kernel
def _unit_delays_m(azimuth_rad: Floats, slant: Floats, index: Ints, rows: Ints) -> Floats:
    delays_m = np.zeros((len(rows), DIRECTIONS))
    for k, row in enumerate(rows):
        satellite = index[row % len(index)]
        place = azimuth_rad[satellite] / (2 * math.pi) * DIRECTIONS
        before = int(place)
        delays_m[k, before % DIRECTIONS] = (before + 1 - place) * slant[satellite]
        delays_m[k, (before + 1) % DIRECTIONS] = (place - before) * slant[satellite]
    return delays_m


def protection_levels_m(
    settings: IntegritySettings, separation_m: Floats, covariance_m2: Floats, bias: Floats, axes: Floats
) -> tuple[float, float]:
    """Horizontal and vertical, by solution separation.

    The covariance and the bias of each unit delay are those of a safe solution: one with no bound applied, and only
    those integers fixed that are sure at this risk. `separation_m` leads from it to the published position.
    """
    return _levels_m(
        axes @ separation_m,
        axes @ covariance_m2 @ axes.T,
        axes @ bias,
        settings.unmodelled_delay_m,
        *_multiples(settings.risk),
    )


@cache
def _multiples(risk: float) -> tuple[float, float]:
    share = risk * (1 - INTEGER_SHARE) / 2
    return math.sqrt(-2 * math.log(share)), -NormalDist().inv_cdf(share / 2)


@kernel
def _levels_m(
    separation_m: Floats, covariance_m2: Floats, bias: Floats, delay_m: float, horizontal: float, vertical: float
) -> tuple[float, float]:
    east_m2, north_m2 = covariance_m2[0, 0], covariance_m2[1, 1]
    major_m2 = (east_m2 + north_m2) / 2 + math.hypot((east_m2 - north_m2) / 2, covariance_m2[0, 1])
    hpl_m = math.hypot(separation_m[0], separation_m[1]) + horizontal * math.sqrt(max(major_m2, 0.0))
    vpl_m = abs(separation_m[2]) + vertical * math.sqrt(max(covariance_m2[2, 2], 0.0))
    for k in range(bias.shape[1]):  # each direction's delay takes the sign that harms most
        hpl_m += delay_m * math.hypot(bias[0, k], bias[1, k])
        vpl_m += delay_m * abs(bias[2, k])
    return hpl_m, vpl_m
