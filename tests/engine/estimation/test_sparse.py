"""Sparse products against dense ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ppprtk.estimation.sparse import add_row, compress, congruence, times_matrix, times_vector, zeros


@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(1, 20), st.floats(0, 1))
def test_products(seed, m, n, share):
    rng = np.random.default_rng(seed)
    dense, root = rng.normal(size=(m, n)) * (rng.random((m, n)) < share), rng.normal(size=(n, n))
    sparse, symmetric, rows = compress(dense), root @ root.T, rng.integers(0, m, 3)
    assert np.array_equal(sparse.dense(n), dense)
    assert np.array_equal(sparse.take(rows).dense(n), dense[rows])
    assert_allclose(times_vector(sparse, root[0]), dense @ root[0], atol=1e-12)
    assert_allclose(times_matrix(sparse, root), dense @ root, atol=1e-12)
    assert_allclose(congruence(sparse, dense @ symmetric), dense @ symmetric @ dense.T, atol=1e-10)


def test_added_rows_share_the_places_of_their_common_columns():
    dense, total = np.array([[1.0, 0.0, 2.0, 0.0], [0.0, 3.0, 5.0, 0.0]]), zeros(1, 3)
    add_row(total, 0, compress(dense), 0, 1.0)
    add_row(total, 0, compress(dense), 1, -2.0)
    assert (total.dense(4).tolist(), total.counts.tolist()) == ([[1, -6, -8, 0]], [3])
