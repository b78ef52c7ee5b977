"""The kernels of the rule for clusters, against plain twins."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression
from sklearn.metrics import adjusted_rand_score

import graphfuse as gf
from graphfuse.clustering.communities.consensus import Cuts
from graphfuse.clustering.communities.cores import adjacency_of, louvain
from graphfuse.clustering.communities.group_graph import GroupGraph
from graphfuse.clustering.communities.tree import Tree
from graphfuse.kernels.communities import count_votes, pool_violators


def random_graph(seed, n):
    """Return a contracted graph, and its matrix with the inner weights on the diagonal."""
    rng = np.random.default_rng(seed)
    rows, groups = rng.normal(size=(2 * n, 2)), rng.permutation(2 * n) % n
    graph = GroupGraph.of(rows, np.ones(2 * n), gf.knn_graph(rows, 2).edges.copy(), groups)
    W = gf.Graph(graph.edges, graph.affinities, n).to_sparse().toarray()
    return graph, W + np.diag(graph.volumes - W.sum(axis=1))


@given(st.integers(0, 999), st.integers(2, 90), st.booleans())
def test_each_merge_is_the_best_one(seed, n, by_entropy):
    graph, W = random_graph(seed, n)
    tree, v = Tree.grow(graph, np.arange(n), by_entropy=by_entropy), graph.volumes.copy()
    for (a, b), height in zip(tree.pairs, tree.heights, strict=True):
        np.fill_diagonal(W, 0)
        both, u = v + v[:, None], v[:, None]
        costs = (u * np.log(both / u) + v * np.log(both / v)) / 2 if by_entropy else u * v
        assert [height, height] == pytest.approx([W[a, b] / costs[a, b], (W / costs).max()])
        W[a], W[b], v[a] = W[a] + W[b], 0, v[a] + v[b]
        W[:, a], W[:, b] = W[:, a] + W[:, b], 0
    assert np.array_equal(W, np.diag(np.diag(W)))


@given(st.integers(0, 999), st.integers(2, 40))
def test_votes_are_two_steps_of_a_random_walk(seed, n):
    (graph, W), labels = random_graph(seed, n), np.arange(n) % min(n, 3)
    winners, shares = np.empty_like(labels), np.empty(n)
    adjacency = adjacency_of(graph.edges, graph.affinities, n)
    count_votes(adjacency, graph.volumes, labels, winners, shares)
    chances = np.linalg.matrix_power(W / graph.volumes[:, None], 2) @ np.eye(3)[labels]
    np.testing.assert_allclose([shares, shares], [chances.max(axis=1), chances[range(n), winners]])


def test_louvain_finds_a_ring_of_cliques():
    cliques = [(5 * c + i, 5 * c + j) for c in range(6) for i in range(5) for j in range(i)]
    edges = np.int32(cliques + [(5 * c, (5 * c + 6) % 30) for c in range(6)])
    volumes = np.bincount(edges.ravel()).astype(float)
    labels = louvain(edges, np.ones(len(edges)), volumes, 1 / volumes.sum())
    assert adjusted_rand_score(labels, np.arange(30) // 5) == 1


@given(st.integers(0, 999), st.integers(1, 30))
def test_pooling_is_isotonic_regression(seed, n):
    values, weights = np.random.default_rng(seed).lognormal(size=(2, n))
    expected = isotonic_regression(values, weights=weights, increasing=False).x
    pool_violators(values, weights)
    np.testing.assert_allclose(values, expected)


def test_cuts_agree_by_the_adjusted_rand_index():
    graph = random_graph(0, 12)[0]
    tree = Tree.grow(graph, np.arange(12), by_entropy=True)
    cuts, many = Cuts.of(tree, graph), np.repeat(np.arange(12), 1000)
    expected = adjusted_rand_score(tree.cut(3)[many], tree.cut(6)[many])
    assert cuts.agreements[3, 6] ** (1 / 32) == pytest.approx(expected, rel=0.001)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_the_intrinsic_dimension_of_a_cube(d):
    rng = np.random.default_rng(0)
    rows = rng.random((3000, d)) @ np.linalg.qr(rng.normal(size=(9, d)))[0].T
    graph = GroupGraph.of(rows, np.ones(3000), gf.knn_graph(rows).edges.copy(), np.arange(3000))
    assert graph.dimension == pytest.approx(d, rel=0.25)
