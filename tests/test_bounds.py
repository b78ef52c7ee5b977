"""The paper's accuracy theorems, tested under their premise: the conjugate changed by under c."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import INF, blobs, divergence

import graphfuse as gf

PAIR = gf.Graph([[0, 1]])


def clustering_sides(A, delta, graph, alpha, beta, s):
    """Return the left-hand side, and the paper's metric."""
    old, new = (gf.solve(gf.SquaredLoss(a), graph, alpha, beta=beta, s=s) for a in (A, A + delta))
    return np.sum(A * (new.x - old.x)), abs(np.sum(delta * divergence(graph, alpha, old.dual)))


@given(st.integers(0, 1000), st.sampled_from([1, 2]), st.floats(0.01, 2), st.floats(0.01, 3))
def test_clustering_bound_holds_on_random_changes(seed, s, beta, size):
    A = blobs(20, 2, seed)
    delta = size * np.random.default_rng(seed).normal(size=A.shape)
    left, metric = clustering_sides(A, delta, gf.knn_graph(A, 3), 0.3, beta, s)
    assert left <= gf.bounds.clustering_bound(A, delta, beta, c=metric)


def test_clustering_bound_fails_for_the_max_norm():
    A = np.outer([1, -1], np.ones(1000))
    delta = A * np.tile([2, -2], 500)
    left, metric = clustering_sides(A, delta, PAIR, alpha=1, beta=1000, s=INF)
    assert metric < 1e-3
    assert left == pytest.approx(1000, rel=1e-3)
    assert gf.bounds.clustering_bound(A, delta, 1000) == pytest.approx(5 + 10 * np.sqrt(2000))


def test_ridge_bound_fails():
    # With one feature the paper's diagonal Ω is exact. V = 0, so its conjugate is 0 throughout.
    A = np.zeros(2)
    y = [100, 100]
    delta = np.ones(2)
    old, new = (gf.solve(gf.RidgeLoss(a, y, 1), PAIR, 1, beta=5) for a in (A, A + delta))
    assert not old.dual.any()
    assert np.sum(new.x**2) - np.sum(old.x**2) == 5000
    assert gf.bounds.ridge_bound(A, y, delta, gamma=1, beta=5) == 40


def test_ridge_bound_equals_the_kronecker_form():
    n = 5
    d = 3
    A = blobs(5, 3)
    delta = blobs(5, 3, seed=1) / 10
    y = np.arange(5.0)

    def diag(rows):
        return np.diag(rows.ravel("F"))

    phi = 2 * diag(delta) @ np.kron(np.ones((d, d)), np.eye(n)) @ diag(A)
    expected = 4 * 10
    for rows in (A, A + delta):
        inverse = np.linalg.inv(diag(rows) ** 2 + 0.7 * np.eye(n * d))
        fit = y @ np.kron(np.ones((1, d)), np.eye(n)) @ diag(rows)
        expected += (
            (fit @ inverse @ fit) ** 2 * np.linalg.norm(inverse @ phi @ inverse, 2) / (16 * 4)
        )
    assert gf.bounds.ridge_bound(A, y, delta, 0.7, beta=2) == pytest.approx(expected)
