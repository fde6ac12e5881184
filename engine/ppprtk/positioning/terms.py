"""The observation model as a list of terms: some states, how they move, and how the signals see them."""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from ppprtk.arrays import Floats, Ints
from ppprtk.compiled import kernel
from ppprtk.estimation.state import Kind, Process
from ppprtk.positioning.signals import Signals


class Effect(IntEnum):
    RANGE = auto()  # delays all of a satellite's signals alike
    IONOSPHERE = auto()  # delays its codes and advances its phases, by their dispersion
    CODE = auto()  # belongs to one signal
    PHASE = auto()


class Scale(IntEnum):
    """The variances that the rover learns. Checkpoints store them in this order."""

    IONOSPHERE = 0
    WAVES = 1
    RESIDUAL = 2
    CODE_MULTIPATH = 3
    PHASE_MULTIPATH = 4
    PHASE_FLUTTER = 5
    STALE_CLOCK = 6
    CODE_NOISE = 7
    PHASE_NOISE = 8


class Term(NamedTuple):
    kind: Kind
    effect: Effect
    process: Process
    # Satellites × states; or a vector, where each satellite or signal has a state of its own.
    coefficients: Floats
    scale: Scale | None = None  # the learned factor on its variance


class Model(NamedTuple):
    """Its columns are the first states of the filter, in order."""

    columns: dict[Kind, slice]
    design: Floats  # a row for each signal's code, then a row for each signal's phase
    ionosphere: Floats  # a row for each satellite: its slant delay on L1


def assemble(terms: Sequence[Term], signals: Signals) -> Model:
    width, count = sum(len(term.process.keys) for term in terms), len(signals.index)
    design, by_satellite = np.zeros((2 * count, width)), np.zeros((2, len(signals.satellite), width))
    blocks = {
        Effect.RANGE: by_satellite[0],
        Effect.IONOSPHERE: by_satellite[1],
        Effect.CODE: design[:count],
        Effect.PHASE: design[count:],
    }
    columns, start = {}, 0
    for term in terms:
        stop, block = start + len(term.process.keys), blocks[term.effect]
        if term.coefficients.ndim == 1:
            step = 2 if term.process.period_s else 1
            block.reshape(-1)[start :: width + step] = term.coefficients  # a diagonal, which passes over rates
        else:
            block[:, start:stop] = term.coefficients
        columns[term.kind], start = slice(start, stop), stop
    _add_satellite_terms(design, by_satellite, signals.index, signals.dispersion)
    return Model(columns, design, by_satellite[1])


@kernel
def _add_satellite_terms(design: Floats, by_satellite: Floats, index: Ints, dispersion: Floats) -> None:
    for row, satellite in enumerate(index):
        ranges, delays = by_satellite[0, satellite], by_satellite[1, satellite]
        code, phase, factor = design[row], design[len(index) + row], dispersion[row]
        for j in range(len(ranges)):
            code[j] += ranges[j] + factor * delays[j]
            phase[j] += ranges[j] - factor * delays[j]
