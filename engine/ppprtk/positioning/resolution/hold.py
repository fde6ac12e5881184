"""What the integers change in the float filter: sure ones are held among obstacles, and none fitting restarts it."""

import numpy as np
from scipy.linalg import lapack

from ppprtk.ambiguity.acceptance import Resolution
from ppprtk.arrays import Floats
from ppprtk.estimation.state import Kind, State
from ppprtk.gnss.time import GpsTime
from ppprtk.positioning.filter.arcs import PhaseArcs
from ppprtk.positioning.filter.float_filter import FloatSolution
from ppprtk.positioning.integrity import INTEGER_SHARE
from ppprtk.positioning.resolution.attempt import LEAST_FIXED, FixAttempt
from ppprtk.positioning.resolution.validation import Verdict
from ppprtk.settings import IntegritySettings

_STEADY_S = 1.9  # a fix must have lasted this long to be held
_HELD_CYCLES = 0.03  # σ of a held integer. It is not zero, so that the data can still contradict it
_MISFIT_OBSTRUCTED_S, _MISFIT_OPEN_S, _MISFIT_EPOCHS = 1.9, 20.0, 10


class IntegerFeedback:
    """Fix-and-hold, only where it is needed.

    Under open sky each epoch's search finds the integers again, so a wrong fix leaves no trace. But when a phase is
    lost, so is the knowledge that its ambiguity was whole. Among obstacles that would soon be all of them.
    """

    def __init__(self, settings: IntegritySettings) -> None:
        self._risk = settings.risk * INTEGER_SHARE
        self._fixed_since: GpsTime | None = None
        self._misfit_since: GpsTime | None = None
        self._misfits = 0

    def update(self, floating: FloatSolution, verdict: Verdict, arcs: PhaseArcs) -> None:
        """Hold or restart the ambiguities after an epoch, if its verdict calls for either."""
        time, attempt = floating.observations.time, verdict.outcome.attempt
        self._fixed_since = (self._fixed_since or time) if verdict.reason is None else None
        if self._fixed_since and time - self._fixed_since >= _STEADY_S and arcs.obstructed:
            self._hold(floating, attempt)

        found = attempt.resolution
        if verdict.reason is None or found is None or found.fits:
            self._misfit_since, self._misfits = None, 0
            return
        # The filter has taken in a fault that it did not see. Without a reference a restart costs more than that.
        self._misfit_since, self._misfits = self._misfit_since or time, self._misfits + 1
        lasted_s = time - self._misfit_since
        in_the_open = floating.sigmas is not None and lasted_s >= _MISFIT_OPEN_S and self._misfits >= _MISFIT_EPOCHS
        if in_the_open or (arcs.obstructed and lasted_s >= _MISFIT_OBSTRUCTED_S):
            arcs.end_all()
            self._misfit_since, self._misfits = None, 0

    def _hold(self, floating: FloatSolution, attempt: FixAttempt) -> None:
        found = attempt.candidates_at(self._risk)
        if found is None or found.costs.item(0) > 1.5 * found.searched + 5:
            return
        undisputed = _undisputed(found, self._risk)
        if undisputed.shape[1] < LEAST_FIXED:
            return
        # Orthonormal combinations of the double differences, so that their σ is in cycles.
        chosen = found.combinations.dot(undisputed)
        to_unit = lapack.dtrtri(lapack.dpotrf(chosen.T.dot(chosen))[0])[0]
        basis = chosen.dot(to_unit)
        values = attempt.float_ambiguities.dot(basis) - found.residuals[0].dot(undisputed).dot(to_unit)
        columns, each = floating.model.columns(Kind.AMBIGUITY), np.arange(len(basis))
        differences = np.zeros((len(basis), columns.stop - columns.start))
        differences[each, attempt.signals], differences[each, attempt.pivots] = attempt.multiples, -attempt.multiples
        tighten(floating.state, columns, basis.T.dot(differences), values, _HELD_CYCLES)


def _undisputed(found: Resolution, risk: float) -> Floats:
    """A basis (searched × u) of the combinations on which all candidates that are likelier than the risk agree."""
    if not found.weights.item(1) > risk:
        return np.eye(found.searched)
    apart = found.residuals[found.weights > risk] - found.residuals[0]
    sizes, directions, _ = lapack.dsyevd(apart.T.dot(apart))
    return np.asarray(directions[:, sizes < 1e-6], np.float64)


def tighten(state: State, columns: slice, design: Floats, values: Floats, sigma: float) -> None:
    """Observe H x = values of some states, with just the noise that brings each direction's σ down to `sigma`."""
    variances, directions, _ = lapack.dsyevd(design.dot(state.covariance[columns, columns]).dot(design.T))
    first = variances.searchsorted(1.5 * sigma**2)  # they rise
    if len(loose := variances[first:]):
        whitener = (directions[:, first:] * (np.sqrt(loose - sigma**2) / loose)).T
        state.observe(columns, whitener.dot(design), whitener.dot(values - design.dot(state.mean[columns])))
