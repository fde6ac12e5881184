"""What the rover and the network share: the keys of states, the variance factors and the rule for a correct fix."""

import numpy as np
import pytest

from ppprtk.compiled import kernel
from ppprtk.estimation.keys import component_ids, satellite_carrier_ids, state_keys
from ppprtk.estimation.variance_factors import FactorMemory, determined_share, update_factor
from ppprtk.gnss.correct_fix import is_correct_fix


@pytest.mark.parametrize("compiled", [lambda function: function, kernel], ids=["python", "kernel"])
def test_keys_are_those_that_checkpoints_hold(compiled):
    @compiled
    def keys(satellites):
        return state_keys(10, satellite_carrier_ids(107, 15)), state_keys(13, component_ids(satellites, 2, 2))

    ambiguity, pairs = keys(np.array([5, 107]))
    assert ambiguity == 42_949_678_325
    assert (pairs - 55_834_574_848).tolist() == [10, 11, 214, 215]


def test_a_growing_count_keeps_the_ids_in_use():
    assert set(component_ids(np.array([1, 2]), 3, 8)) < set(component_ids(np.array([1, 2]), 4, 8))


@pytest.mark.parametrize("compiled", [lambda function: function, kernel], ids=["python", "kernel"])
def test_the_factor_finds_the_variance_of_states_that_are_seen_through_noise(compiled):
    @compiled
    def estimate(observed):
        sums, factor = np.zeros(2), 1.0
        for row in observed:  # each state has a prior variance of `factor`, and is observed once with a variance of 4
            gain = factor / (factor + 4)
            shares = len(row) * determined_share(4 * gain, factor)
            factor = update_factor(sums, ((gain * row) ** 2).sum(), shares, 10.0, FactorMemory(10.0, 500.0, 2.0))
        return factor

    assert estimate(np.random.default_rng(0).normal(0, np.sqrt(9 + 4), (400, 50))) == pytest.approx(9, rel=0.05)
    assert estimate(np.empty((3, 0))) == 1


def test_a_correct_fix_is_within_10_cm_horizontally_and_20_cm_vertically():
    errors_m = np.array([(0.07, -0.07, -0.2), (0.08, 0.08, 0), (0, 0, -0.21), (np.nan, 0, 0)])
    assert is_correct_fix(errors_m).tolist() == [True, False, False, False]
    assert is_correct_fix(errors_m[0])
