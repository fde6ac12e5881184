"""How rough the atmosphere is, as the stations show it."""

import math

import numpy as np

from ppprtk.estimation.state import State
from ppprtk.network.model import Model, Part


class A:
    memory = 900.0
    nu = 3.0
    least = (0.05, 0.3)
    corr = (300.0, 200.0)


class Activity:
    """Variance factors of the local ionosphere and of the residual."""

    def __init__(self) -> None:
        self.factors = np.ones(2)
        self._sums = np.zeros((2, 2))

    def learn(self, state: State, model: Model, elapsed_s: float) -> None:
        self._sums *= math.exp(-elapsed_s / A.memory)
        for k, part in enumerate((Part.LOCAL, Part.RESIDUAL)):
            if part is Part.LOCAL and Part.REGION not in model.columns:
                continue
            columns = model.columns[part]
            determined = np.maximum(1 - state.covariance.diagonal()[columns] / self.factors[k], 0.0).sum()
            self._sums[k] += min(elapsed_s / A.corr[k], 1.0) * np.array(
                (np.square(state.mean[columns]).sum(), determined)
            )
        self.factors = np.clip((A.nu + self._sums[:, 0]) / (A.nu + self._sums[:, 1]), A.least, 400.0)
