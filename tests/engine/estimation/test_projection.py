import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from ppprtk.estimation.projection import project


@pytest.mark.parametrize(("zwd_m", "bound_m"), [(-0.8, 0.0), (0.2, 0.2), (1.5, 0.31)])
def test_one_term_is_the_closed_form_of_brack_and_he(zwd_m, bound_m):
    cost, point, pull = project(np.array([zwd_m]), np.array([[2.0]]), np.array([0.0]), np.array([0.31]))
    assert point[0] == bound_m
    assert pull[0] == pytest.approx((zwd_m - bound_m) / 2)  # eq. 10
    assert cost == pytest.approx((zwd_m - bound_m) ** 2 / 2)  # eq. 12


@given(st.integers(0, 2**32), st.integers(1, 20))
def test_agrees_with_scipy(seed, size):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size))
    covariance = root @ root.T + 0.01 * np.eye(size)
    estimate, upper = rng.normal(size=size) * 2, rng.uniform(0.01, 2, size)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    expected = lsq_linear(whitener, whitener @ estimate, (-upper, upper), method="bvls", tol=1e-13, max_iter=1000)

    cost, point, pull = project(estimate, covariance, -upper, upper)

    assert cost == pytest.approx(2 * expected.cost, rel=1e-7, abs=1e-9)
    np.testing.assert_allclose(point, expected.x, atol=1e-6)
    np.testing.assert_allclose(estimate - covariance @ pull, point, atol=1e-8)
