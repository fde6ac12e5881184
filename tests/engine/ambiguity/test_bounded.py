import itertools
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from ppprtk.ambiguity import bounded_ils, ils, search
from ppprtk.ambiguity.decorrelation import decorrelate
from tests.support import shared


def cases(name):
    return json.loads(shared(f"models/lambda/{name}.json").read_text())


def random_covariance(rng, size, scale):
    root = rng.normal(size=(size, size)) * scale
    return root @ root.T + 0.05 * scale**2 * np.eye(size)


def joint_cost(z, estimate, covariance, lower, upper):
    """F(z) from its definition, by scipy's bounded least squares."""
    n = len(z)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    pinned = lower == upper
    target = whitener @ (estimate - np.concatenate([z, np.where(pinned, lower, 0)]))
    if pinned.all():
        return target @ target
    free = whitener[:, n:][:, ~pinned]
    return 2 * lsq_linear(free, target, (lower[~pinned], upper[~pinned]), method="bvls", tol=1e-13).cost


def test_published_lambda_cases():
    for case in cases("lambda_cases"):
        fix = ils(np.array(case["float"]), np.array(case["covariance"]))
        assert (fix.best.tolist(), fix.second.tolist()) == (case["best"], case["second"])
        assert fix.costs == pytest.approx(case["squared_norms"], abs=1e-4)
        assert bounded_ils(case["float"], case["covariance"], [], []).best.tolist() == case["best"]


def test_bounded_cases():
    for case in cases("bounded_cases"):
        fix = bounded_ils(case["estimate"], case["covariance"], case["lower"], case["upper"])
        assert (fix.best.tolist(), fix.second.tolist(), fix.exact) == (case["best"], case["second"], True)
        assert fix.costs == pytest.approx(case["costs"], rel=1e-6)
        assert fix.nodes < 4 * case["nodes"]


@given(st.integers(0, 2**32), st.integers(1, 3), st.lists(st.sampled_from("blupn"), min_size=1, max_size=3))
def test_equals_brute_force(seed, n, kinds):
    """Terms are bounded on both sides, below, above, pinned, or not at all."""
    rng = np.random.default_rng(seed)
    covariance = random_covariance(rng, n + len(kinds), 0.3)
    estimate = np.concatenate([rng.normal(size=n) * 1000, rng.normal(size=len(kinds)) * 0.5])
    half = rng.uniform(0.01, 0.5, len(kinds))
    lower = np.array([{"b": -h, "l": -h, "p": h}.get(kind, -np.inf) for kind, h in zip(kinds, half, strict=True)])
    upper = np.array([h if kind in "bup" else np.inf for kind, h in zip(kinds, half, strict=True)])

    fix = bounded_ils(estimate, covariance, lower, upper)

    # F is at least its first term, so nothing outside this ellipsoid can be among the best two.
    limit = max(joint_cost(z, estimate, covariance, lower, upper) for z in (fix.best, fix.second)) + 1e-6
    reach = np.sqrt(limit * np.diag(covariance)[:n])
    spans = [range(int(a - r) - 1, int(a + r) + 2) for a, r in zip(estimate, reach, strict=False)]
    grid = np.array(list(itertools.product(*spans)))
    offsets = grid - estimate[:n]
    near = grid[np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(covariance[:n, :n]), offsets) <= limit]
    ranked = sorted((joint_cost(z, estimate, covariance, lower, upper), z.tolist()) for z in near)
    assert [fix.best.tolist(), fix.second.tolist()] == [z for _, z in ranked[:2]]
    assert fix.costs == pytest.approx([cost for cost, _ in ranked[:2]], rel=1e-6, abs=1e-7)


@given(st.integers(0, 2**32), st.integers(1, 25))
def test_decorrelation_keeps_the_lattice_and_the_covariance(seed, n):
    rng = np.random.default_rng(seed)
    geometry = rng.normal(size=(n, 3)) * 5
    covariance = geometry @ geometry.T + random_covariance(rng, n, 0.01)
    basis = decorrelate(covariance)
    assert np.array_equal(basis.transform, np.rint(basis.transform))
    assert np.array_equal(basis.transform @ basis.inverse_t.T, np.eye(n))
    np.testing.assert_allclose(
        basis.transform @ covariance @ basis.transform.T, basis.factor * basis.variances @ basis.factor.T, atol=1e-6
    )
    assert np.all(basis.variances[1:] > 0.74 * basis.variances[:-1])


def test_a_search_cut_short_says_so():
    case = max(cases("bounded_cases"), key=lambda each: each["nodes"])
    fix = bounded_ils(case["estimate"], case["covariance"], case["lower"], case["upper"], node_budget=50)
    assert not fix.exact
    assert np.isfinite(fix.costs).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([0.1, 0.2], np.eye(3), [0], [1]), "shape"),
        (([0.1], np.eye(1), [0], [1]), "at least one ambiguity"),
        (([0.1, np.nan], np.eye(2), [0], [1]), "finite"),
        (([0.1, 0.2], np.eye(2), [1], [0]), "at most its upper"),
        (([0.1, 0.2], [[1, 2], [2, 1]], [0], [1]), "positive definite"),
    ],
)
def test_malformed_problems_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bounded_ils(*arguments)


def test_costly_projections_end_a_search_long_before_its_nodes_do(monkeypatch):
    """Terms that are absurdly far outside their box make every leaf a projection with all its bounds active."""
    leaves, cost, box = [], search._cost, np.ones(20)
    monkeypatch.setattr(search, "_cost", lambda *given: leaves.append(1) or cost(*given))
    objective = search.Objective(np.zeros(4), np.eye(4), 1e4 * box, np.zeros((4, 20)), np.eye(20), -box, box)
    _, costs, nodes = search.enumerate_integers.py_func(np.zeros(4), np.eye(4), np.ones(4), 0.0, objective, 2.5, 20_000)
    assert nodes > 20_000
    assert costs[0] == pytest.approx(20 * 9999**2)
    assert 2 <= len(leaves) < 100
