"""Ionospheric irregularities, as under the aurora: a ray whose delay has jumped will go on jumping for minutes."""

import math

from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind, State
from ppprtk.positioning.model.design import ObservationModel
from ppprtk.positioning.model.observations import CorrectedObservations

DIFFRACTED = 0.06  # σ of what scintillation adds to each phase, as a share of the jump
LEAST_JUMP_M = 0.04  # multipath or a steep TID can pass for a smaller one
_MEMORY_S = 300.0
_LEAST_M2_S = 1e-7
_SHARE = 0.3  # the jumps that the tests find are the larger ones


class Irregularities:
    """Gives each ray whose ionosphere has jumped a random walk of that size, much as the index ROTI measures it."""

    def __init__(self) -> None:
        self._walks_m2_s: dict[int, float] = {}

    def allow(
        self, state: State, model: ObservationModel, observations: CorrectedObservations, elapsed_s: float
    ) -> Floats | None:
        """Add the walks to a state after its time update. Returns the variance that each phase gains, if any does."""
        if not self._walks_m2_s:
            return None
        fade = math.exp(-elapsed_s / _MEMORY_S)
        self._walks_m2_s = {key: walk * fade for key, walk in self._walks_m2_s.items() if walk * fade > _LEAST_M2_S}
        if not (self._walks_m2_s and model.has(Kind.TID)):
            return None
        steps_m2 = observations.of_satellites(0.0)
        partials, first = model.ionosphere.dense(len(state.mean)), model.columns(Kind.TID).start
        for i, satellite in enumerate(observations.satellite.tolist()):
            if satellite in self._walks_m2_s:
                steps_m2[i] = self._walks_m2_s[satellite] * elapsed_s
                state.inflate(first + 2 * i, steps_m2.item(i) / partials.item(i, first + 2 * i) ** 2)
        return DIFFRACTED**2 * steps_m2[observations.index] * observations.dispersion**2

    def note(self, jumps_m: dict[int, float], elapsed_s: float) -> None:
        """Take in the jumps of an epoch's delays on L1, by satellite."""
        for satellite, jump_m in jumps_m.items():
            self._walks_m2_s[satellite] = self._walks_m2_s.get(satellite, 0.0) + _SHARE * jump_m**2 / elapsed_s
