"""Fixes the network's ambiguities, one station at a time. A fix is held, so its tests are stricter than a rover's."""

from typing import NamedTuple

import numpy as np

from ppprtk.ambiguity.acceptance import Attempt, Problem, attempt
from ppprtk.arrays import Floats, Ints
from ppprtk.gnss.satellites import positions_in, systems_of
from ppprtk.network.filter import NetworkFilter
from ppprtk.network.links import Arc
from ppprtk.network.model import POSITION_VARIANCE_M2, Model, Part, condition
from ppprtk.settings import Settings

# Tests of a position are χ² with three degrees of freedom. Between these two, a station's trial goes on.
PLAUSIBLE, WRONG_POSITION = 16.0, 36.0
_SUCCESS_RATE, _DIFFERENCE = 0.999, 18.0
_WRONG_INTEGER = 25.0  # χ² with one degree of freedom
_LEAST_SATELLITES = 5  # to vouch for a position
_MISFIT_WAIT_S = 600.0
_POSITION, _ZWD, _DELAYS = slice(0, 3), 3, slice(4, None)


class Offset(NamedTuple):
    """Where a station is, less where it is said to be: east, north and up."""

    mean_m: Floats
    covariance_m2: Floats

    @property
    def test(self) -> float:
        """χ² with three degrees of freedom, if the coordinates are good."""
        return float(self.mean_m @ np.linalg.solve(self.covariance_m2 + np.diag(POSITION_VARIANCE_M2), self.mean_m))

    @staticmethod
    def least_tests(offsets_m: Floats) -> Floats:
        """Of estimates that the given coordinates have pulled towards zero, so that the true tests are larger."""
        tests: Floats = np.square(offsets_m) @ (1 / POSITION_VARIANCE_M2)
        return tests


class Fixer:
    """For one epoch. In the S-basis every float ambiguity is a double difference, and whole."""

    def __init__(self, network: NetworkFilter, model: Model, used: list[Arc], settings: Settings) -> None:
        self._network, self._model, self._settings = network, model, settings
        self._index = positions_in(model.states.satellite, np.arange(model.states.satellite.max() + 1))
        self._used: list[list[Arc]] = [[] for _ in model.layout.sites]
        for arc in used:
            self._used[arc.place].append(arc)
        own = settings.ambiguity
        self._tests = own.model_copy(
            update={
                "difference": max(own.difference, _DIFFERENCE),
                "success_rate": max(own.success_rate, _SUCCESS_RATE),
            }
        )

    def fix_trusted(self, place: int, now_s: float) -> None:
        """As many satellites together as pass, and then each of the others alone."""
        if not (arcs := self._floats(place)):
            return
        self._hold(arcs, self._best_subset(self._pose(place, arcs), 2))
        for satellite in dict.fromkeys(arc.satellite for arc in self._floats(place)):
            arcs = [arc for arc in self._floats(place) if arc.satellite == satellite]
            problem = self._pose(place, arcs)
            if (tried := self._try(problem, np.arange(len(arcs)))) is None:
                continue
            if _passes(tried):
                self._hold(arcs, tried)
            else:
                self._note_misfit(arcs, tried.fix.costs[0] > 2 * _fit_limit(tried), now_s)

    def try_station(self, place: int) -> Offset | None:
        """None if integers bear out the given position of a station on trial. Otherwise, where it seems to be."""
        state, arcs, columns = self._network.state, self._floats(place), self._model.position_of(place)
        offset = Offset(state.mean[columns].copy(), state.covariance[columns, columns].copy())
        tied = {arc.satellite for arc in self._used[place]} - {arc.satellite for arc in arcs}
        wanted = max(_LEAST_SATELLITES - len(tied), 0)
        free = self._pose(place, arcs)
        fixed = self._best_subset(_at_given_position(free), max(wanted, 1), offset.test)
        if offset.test < PLAUSIBLE and (fixed is not None or not wanted):
            condition(state, np.arange(columns.start, columns.stop), np.zeros(3), POSITION_VARIANCE_M2)
            self._hold(arcs, fixed)
            return None
        if (fixed := self._best_subset(free, wanted + 1)) is not None:
            return Offset(fixed.estimate.mean[_POSITION], fixed.estimate.covariance[_POSITION, _POSITION])
        return offset

    def release_wrong(self) -> int:
        """End tied arcs whose residual the neighbours cannot explain: a wrong integer shows as a satellite climbs."""
        model, network = self._model, self._network
        inverse = np.linalg.inv(model.layout.residual)
        pulls = network.state.mean[model.columns[Part.RESIDUAL]].reshape(-1, len(inverse)) @ inverse
        weight = inverse.T @ inverse
        free = weight.diagonal() - weight.sum(axis=0) ** 2 / weight.sum()  # the clock takes what all stations share
        tests = pulls**2 / (model.priors.scales.residual**2 * np.maximum(free, 1e-9))
        worst = np.maximum(0.9 * tests.max(axis=1, keepdims=True), _WRONG_INTEGER)
        ended = [
            arc
            for index, place in np.argwhere(tests > worst).tolist() * (len(inverse) > 1)
            for arc in self._used[place]
            if self._index[arc.satellite] == index and arc in network.links
        ]
        network.end(ended)
        return len(ended)

    def _floats(self, place: int) -> list[Arc]:
        return [arc for arc in self._used[place] if arc in self._network.floats]

    def _pose(self, place: int, arcs: list[Arc]) -> Problem:
        """The ambiguities and a last one of zero, which is their pivot; then the position, ZWD and ionosphere."""
        model, state, n = self._model, self._network.state, len(arcs) + 1
        owner = self._index[[arc.satellite for arc in arcs]]
        delays, bound_m = self._bounded_delays(place, owner)
        pick = np.zeros((n + _DELAYS.start + len(delays), model.width))
        pick[np.arange(n - 1), [self._network.floats[arc] for arc in arcs]] = 1.0
        terms = pick[n:]
        terms[_POSITION, model.position_of(place)] = np.eye(3)
        terms[_ZWD, model.columns[Part.ZWD]] = model.layout.zwd[place]
        terms[_DELAYS, : delays.shape[1]] = delays
        upper = np.full(len(terms), np.inf)
        upper[_DELAYS] = bound_m
        lower = -upper
        lower[_ZWD], upper[_ZWD] = (bounds[place] for bounds in zwd_bounds_m(model, self._settings))
        columns = pick.any(axis=0).nonzero()[0]
        pick = pick[:, columns]
        covariance = pick @ state.covariance[np.ix_(columns, columns)] @ pick.T
        return Problem(pick @ state.mean[columns], covariance, np.zeros(n, np.int64), owner, np.zeros(n), lower, upper)

    def _bounded_delays(self, place: int, owner: Ints) -> tuple[Floats, float]:
        """The double-differenced ionosphere against the nearest trusted station, and its bound (Mi et al., eq. 21)."""
        model, settings = self._model, self._settings.ionosphere
        others = [other for other, trusted in enumerate(model.priors.trusted) if trusted and other != place]
        if settings.model != "bounded" or not others:
            return np.empty((0, 0)), np.inf
        nearest = min(others, key=model.layout.distance_km[place].__getitem__)
        here, there = ({self._index[arc.satellite] for arc in self._used[each]} for each in (place, nearest))
        system, single = systems_of(model.states.satellite), model.delays[:, place] - model.delays[:, nearest]
        pivots = {system[index]: index for index in sorted(here & there, key=model.rays.sine[:, place].__getitem__)}
        members = sorted(set(owner.tolist()) & there - set(pivots.values()))
        bound_mm = settings.bound_mm_per_km * model.layout.distance_km[place, nearest] + settings.bound_offset_mm
        return single[members] - single[[pivots[system[index]] for index in members]], bound_mm / 1000

    def _try(self, problem: Problem, members: Ints) -> Attempt | None:
        try:
            return attempt(problem, members, np.full(len(members), len(problem.group) - 1), self._tests)
        except (np.linalg.LinAlgError, ValueError):
            return None

    def _best_subset(self, problem: Problem, least: int, spent: float = 0.0) -> Attempt | None:
        """Drops the least precise satellite until the rest pass. `spent` is misfit that the problem no longer shows."""
        owner = problem.owner
        spread = np.bincount(owner, problem.covariance.diagonal()[: len(owner)]) / np.maximum(np.bincount(owner), 1)
        order = sorted(set(owner.tolist()), key=spread.__getitem__)
        for count in range(len(order), least - 1, -1):
            tried = self._try(problem, np.isin(owner, order[:count]).nonzero()[0])
            if tried is not None and _passes(tried, spent):
                return tried
        return None

    def _hold(self, arcs: list[Arc], fixed: Attempt | None) -> None:
        if fixed is not None:
            network, chosen = self._network, [arcs[member] for member in fixed.members]
            condition(network.state, np.array([network.floats[arc] for arc in chosen]), fixed.fix.best.astype(float))
            for arc, cycles in zip(chosen, fixed.fix.best.tolist(), strict=True):
                network.tie(arc, cycles)

    def _note_misfit(self, arcs: list[Arc], misfits: bool, now_s: float) -> None:
        """An ambiguity that stays precise and not whole starts again. So does a lone datum: the fault may be there."""
        links = self._network.links
        since_s = (links[arcs[0]].misfit_since_s or now_s) if misfits else None
        links[arcs[0]].misfit_since_s = since_s
        if since_s is not None and now_s - since_s > _MISFIT_WAIT_S:
            tied = [arc for arc, link in links.items() if link.tied and arc.satellite == arcs[0].satellite]
            self._network.end(arcs + (tied if len({arc.place for arc in tied}) == 1 else []))


def zwd_bounds_m(model: Model, settings: Settings) -> tuple[Floats, Floats]:
    """On each station's ZWD less its prior. In `auto` they allow for the error of the hydrostatic delay."""
    priors, name = model.priors.zenith, settings.troposphere.model
    lower, upper = np.array([np.subtract(prior.zwd_bounds_m, prior.zwd_m) for prior in priors]).T
    margin_m = np.array([{"auto": 3 * prior.zhd_sigma_m, "bounded": 0.0}.get(name, np.inf) for prior in priors])
    return lower - margin_m, upper + margin_m


def _fit_limit(tried: Attempt) -> float:
    return 2 * len(tried.members) + 8


def _passes(tried: Attempt, spent: float = 0.0) -> bool:
    return tried.failure is None and tried.fix.costs[0] + spent < _fit_limit(tried)


def _at_given_position(problem: Problem) -> Problem:
    n = len(problem.group)
    cross = problem.covariance[n : n + 3]
    gain = np.linalg.solve(cross[:, n : n + 3] + np.diag(POSITION_VARIANCE_M2), cross)
    mean, covariance = problem.mean - problem.mean[n : n + 3] @ gain, problem.covariance - cross.T @ gain
    return Problem(mean, covariance, problem.group, problem.owner, problem.elevation_rad, problem.lower, problem.upper)
