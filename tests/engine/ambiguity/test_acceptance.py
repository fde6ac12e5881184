import itertools

import numpy as np
import pytest

from ppprtk.ambiguity.acceptance import Resolver
from ppprtk.ambiguity.bounded import IntegerProblem
from ppprtk.ambiguity.differences import stack, whole_differences
from ppprtk.estimation.sparse import compress
from ppprtk.settings import AmbiguitySettings

NONE = np.empty(0)


def resolve(mean, covariance, **keys):
    settings = AmbiguitySettings(**keys)
    return Resolver(IntegerProblem(np.array(mean), covariance, NONE, NONE), settings).resolve(settings.difference)


def test_the_list_holds_every_candidate_within_the_margin():
    mean, covariance = (
        np.array([0.3, -4.2, 7.4]),
        np.array([[0.09, 0.05, 0.01], [0.05, 0.08, 0.02], [0.01, 0.02, 0.05]]),
    )
    offsets = np.array(list(itertools.product(range(-9, 13), repeat=3))) - mean
    costs = np.sort(np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(covariance), offsets))
    found = IntegerProblem(mean, covariance, NONE, NONE).search(3, 25.0, 10_000)
    assert found.costs == pytest.approx(costs[costs < costs[0] + 25])


def test_a_doubtful_narrow_lane_leaves_the_wide_lane_fixed():
    covariance = 0.02**2 * np.eye(4)
    covariance[2:, 2:] += 0.3**2
    partial, whole = (resolve([0.01, -0.01, 0.46, 0.45], covariance, partial=partial) for partial in (True, False))
    assert (partial.fixed, whole.fixed) == (3, 0)
    assert whole.ratio == pytest.approx(whole.costs[1] / whole.costs[0])
    shifts = partial.misfits @ (covariance @ partial.combinations).T
    assert np.rint([0.01, -0.01, 0.46, 0.45] - shifts[:2]).tolist() == [[0, 0, 0, 0], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    ("keys", "fixed"), [({"difference": 9.9}, 1), ({"difference": 10.1}, 0), ({"difference": 1, "ratio": 11.1}, 0)]
)
def test_the_difference_and_ratio_tests_on_one_ambiguity(keys, fixed):
    fraction = 1 / (1 + 11**0.5)  # which makes the two costs 1 and 11
    assert resolve([fraction], np.array([[fraction**2]]), **keys).fixed == fixed


def test_a_required_success_rate_leaves_the_weaker_terms_out():
    found = resolve([0.0, 0.0, 0.0], np.diag([0.05, 0.1, 0.2]) ** 2, success_rate=0.999)
    assert (found.searched, found.fixed) == (2, 2)
    assert found.success_rate > 0.999


def test_of_whole_fixes_that_pass_hardly_any_is_wrong():
    rng = np.random.default_rng(1)
    root = rng.normal(size=(6, 6)) * 0.1 + 0.13 * np.eye(6)
    results = []
    for mean in rng.normal(size=(1500, 6)) @ root.T:
        found = resolve(mean, root @ root.T, partial=False)
        results.append((found.fixed, np.abs(mean - root @ root.T @ found.combinations @ found.misfits[0]).max() > 0.5))
    passed, wrong = np.array(results, bool).T
    assert wrong.mean() > 0.01
    assert passed.mean() > 0.3
    assert wrong[passed].mean() < np.exp(-5)


def test_modes_that_share_a_clock_are_linked_in_quarter_cycles():
    mode, clock = np.array([1, 1, 2, 2, 3, 3]), np.array([1, 1, 2, 2, 2, 2])
    whole = whole_differences(mode, clock, np.array([0.2, 0.9, 0.5, 0.4, 0.3, 0.7]), np.arange(6) != 3)
    cycles = np.array([99.0, 1.1, 5.1, 2.45, 9.0, 4.2, 7.2])
    assert [each.tolist() for each in whole] == [[0, 4, 2], [1, 5, 5], [1, 1, 4]]
    assert stack(1, *whole, compress(np.array([[0.0, 0.0, 2.0]]))).dense(7) @ cycles == pytest.approx(
        [-4, -3, -19, 10.2]
    )


def test_a_resolution_whitens_the_misfits_and_weighs_the_candidates_by_their_costs():
    rng = np.random.default_rng(2)
    root = rng.normal(size=(5, 5)) * 0.05 + 0.2 * np.eye(5)
    covariance, mean = root @ root.T, root @ rng.normal(size=5) / 2 + np.arange(5)
    found = resolve(mean, covariance)
    assert (found.searched, len(found.costs) > 2) == (5, True)
    np.testing.assert_allclose(found.combinations.T @ covariance @ found.combinations, np.eye(5), atol=1e-9)
    integers = mean - found.misfits @ (covariance @ found.combinations).T
    np.testing.assert_allclose(integers, np.rint(integers), atol=1e-9)
    assert found.costs == pytest.approx((found.misfits**2).sum(axis=1))
    assert found.weights == pytest.approx(np.exp(-found.costs / 2) / np.exp(-found.costs / 2).sum())
