"""The compiled updates against the textbook equations in plain numpy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

from ppprtk.estimation.linear import add_scaled, cholesky_in_place, dot, filled, inverse_factored, solve_factored
from ppprtk.estimation.medians import group_medians, median
from ppprtk.estimation.state import CARRY_S, Process, State
from ppprtk.estimation.update import Innovations

seeds = st.integers(0, 2**32)


def random_state(rng, processes):
    state = State(faults=2)
    state.advance(0.0, processes)
    n = len(state.keys)
    root = rng.normal(size=(n, n))
    state.mean, state.covariance, state.bias = (
        rng.normal(size=n),
        (root @ root.T / n + np.eye(n)) / 100,
        rng.normal(size=(n, 2)),
    )
    return state


def discretised(drift, density, elapsed_s):
    """Van Loan's method."""
    n = len(drift)
    block = expm(np.block([[-drift, density], [np.zeros((n, n)), drift.T]]) * elapsed_s)
    return block[n:, n:].T, block[n:, n:].T @ block[:n, n:]


@given(seeds, st.floats(0.05, 300))
def test_the_time_update_solves_each_process_exactly(seed, elapsed_s):
    processes = [
        Process(np.array([1]), 4.0, 100.0),
        Process(np.array([2]), 9.0, walk_per_s=0.01),
        Process(np.array([4, 5]), 2.0, 400.0, period_s=1200.0),
        Process(np.array([6, 7]), 1.0, walk_per_s=0.5, period_s=np.inf),
    ]
    natural = np.hypot(2 * np.pi / 1200, 1 / 400)
    drift = block_diag(-1 / 100, 0, [[0, natural], [-natural, -2 / 400]], [[0, 1], [0, 0]])
    transition, noise = discretised(drift, np.diag([2 * 4 / 100, 0.01, 0, 4 * 2 / 400, 0, 0.5]), elapsed_s)
    state = random_state(np.random.default_rng(seed), processes)
    mean, covariance, bias = state.mean.copy(), state.covariance.copy(), state.bias.copy()

    state.advance(elapsed_s, processes)

    np.testing.assert_allclose(state.mean, transition @ mean, atol=1e-9)
    np.testing.assert_allclose(state.bias, transition @ bias, atol=1e-9)
    np.testing.assert_allclose(state.covariance, transition @ covariance @ transition.T + noise, rtol=1e-7, atol=1e-8)


def test_states_are_matched_by_key_carried_for_a_while_and_then_dropped():
    state = random_state(np.random.default_rng(0), [Process(np.array([1, 2, 3]), 1.0)])
    mean, covariance = state.mean, state.covariance
    origin = state.advance(1.0, [Process(np.array([3, 9, 1]), 5.0, mean=7.0)])
    assert (state.keys.tolist(), origin.tolist()) == ([3, 9, 1, 2], [2, -1, 0, 1])
    assert state.mean.tolist() == [mean[2], 7.0, mean[0], mean[1]]
    assert state.covariance[0].tolist() == [covariance[2, 2], 0.0, covariance[2, 0], covariance[2, 1]]
    assert state.covariance[1, 1] == 5.0
    state.advance(CARRY_S, [Process(np.array([1]), 5.0, tau_s=0.0, mean=-1.0)])
    assert (state.keys.tolist(), state.mean[0]) == ([1, 3, 9], -1.0)


def test_a_state_that_has_forgotten_its_past_is_dropped_sooner():
    state, named = State(), [Process(np.array([1]), 1.0)]
    state.advance(0.0, [*named, Process(np.array([2]), 1.0, tau_s=0.1), Process(np.array([3]), 1.0, tau_s=10.0)])
    state.advance(1.0, named)
    assert state.keys.tolist() == [1, 2, 3]
    state.advance(2.0, named)
    assert state.keys.tolist() == [1, 3]


@given(seeds, st.integers(2, 20), st.integers(6, 14))
def test_the_measurement_update_is_that_of_differences_within_groups(seed, n, m):
    rng = np.random.default_rng(seed)
    state = random_state(rng, [Process(np.arange(n), 1.0)])
    mean, covariance, bias = state.mean.copy(), state.covariance.copy(), state.bias.copy()
    design = rng.normal(size=(m, n - 1)) * (rng.random((m, n - 1)) < 0.4)
    misfit, variance, group, faults = (
        rng.normal(size=m) / 10,
        rng.uniform(0.001, 0.01, m),
        np.arange(m) % 2,
        rng.normal(size=(m, 2)),
    )
    wide = np.pad(design, ((0, 0), (0, 1)))
    difference = np.eye(m)[2:] - np.eye(m)[group[2:]]
    weight = (
        difference.T
        @ np.linalg.inv(difference @ (wide @ covariance @ wide.T + np.diag(variance)) @ difference.T)
        @ difference
    )
    gain, pull, pair = covariance @ wide.T @ weight, weight @ misfit, np.array([2, 5])

    innovations = Innovations(state, design, misfit, variance, group)
    tests = innovations.joint_tests(np.isin(np.arange(m), pair) - 1, 1)
    assert innovations.w_squared() == pytest.approx(pull**2 / weight.diagonal(), abs=1e-3)
    assert tests[0][0] == pytest.approx(pull[pair] @ np.linalg.solve(weight[np.ix_(pair, pair)], pull[pair]), abs=1e-3)
    innovations.apply(faults)

    np.testing.assert_allclose(state.mean, mean + gain @ misfit, atol=1e-4)
    np.testing.assert_allclose(state.bias, bias + gain @ (faults - wide @ bias), atol=1e-3)
    np.testing.assert_allclose(state.covariance, covariance - gain @ wide @ covariance, atol=1e-6)
    assert np.array_equal(state.covariance, state.covariance.T)


def test_group_medians_pass_over_what_is_not_counted():
    values, group = np.array([5.0, 1.0, 9e9, 2.0, 7.0, 3.0]), np.array([0, 0, 0, 0, 1, -4])
    counted = np.array([True, True, False, True, True, False])
    assert group_medians(values, group, counted).tolist() == [2, 2, 2, 2, 7, 0]


@given(seeds, st.integers(1, 9))
def test_small_inverses(seed, n):
    matrix = random_state(np.random.default_rng(seed), [Process(np.arange(n), 1.0)]).covariance
    factor = matrix.copy()
    assert cholesky_in_place(factor)
    np.testing.assert_allclose(inverse_factored(factor) @ matrix, np.eye(n), atol=1e-10)
    np.testing.assert_allclose(np.tril(factor), np.linalg.cholesky(matrix), atol=1e-12)
    np.testing.assert_allclose(solve_factored(factor, matrix[0]), np.eye(n)[0], atol=1e-10)
    assert not cholesky_in_place(-matrix)


@given(seeds, st.integers(1, 40))
def test_operations_on_vectors(seed, n):
    a, b = np.random.default_rng(seed).normal(size=(2, n))
    total = a.copy()
    add_scaled(total, 0.3, b)
    assert total == pytest.approx(a + 0.3 * b)
    assert dot(a, b) == pytest.approx(a @ b)
    assert median(a.copy()) == np.sort(a)[n // 2]
    assert filled(n, 2.5).tolist() == [2.5] * n


def test_a_restarted_state_has_its_prior_and_the_others_are_untouched():
    state = random_state(np.random.default_rng(0), [Process(np.arange(3), 4.0, mean=7.0)])
    kept = np.diag([1.0, 0.0, 1.0])
    expected = kept @ state.mean + [0, 7, 0], kept @ state.covariance @ kept + np.diag([0, 4, 0]), kept @ state.bias
    state.restart(np.array([1]))
    assert all(map(np.array_equal, (state.mean, state.covariance, state.bias), expected))


@pytest.mark.parametrize("rows", [0, 1, 4, 7, 8, 9, 97, 159, 160])
def test_the_whitener_is_the_inverse_of_choleskys_factor_at_any_size(rows):
    rng, state = np.random.default_rng(rows), State()
    state.advance(0.0, [Process(np.arange(5), 2.0)])
    design, variance, group = rng.normal(size=(rows, 5)), rng.uniform(0.1, 1, rows), np.arange(rows) % 3
    covariance = 2 * design @ design.T + np.diag(variance) + 1e4 * (group == group[:, None])
    whitener = Innovations(state, design, np.ones(rows), variance, group).whitener
    np.testing.assert_allclose(whitener, np.linalg.inv(np.linalg.cholesky(covariance)), atol=1e-8)
    if rows:
        variance[-1] = -1e5
        with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
            Innovations(state, design, np.ones(rows), variance, group)
