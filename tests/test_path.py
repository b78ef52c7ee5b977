import pickle

import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from truth import (
    INF,
    assert_same_optimum,
    blobs,
    first_row_labels,
    make_loss,
    modulus,
    primal_value,
)

import graphfuse as gf
from graphfuse.engine import sweeps
from graphfuse.paths import grid
from graphfuse.paths.linkage import MergeTree
from graphfuse.solvers import certificate
from graphfuse.solvers.methods import coordinate_ascent

A = blobs(60, 2, spread=0.1)


@pytest.mark.parametrize(
    ("kind", "options"),
    [("squared", {}), ("squared", {"p": INF}), ("ridge", {"p": 2}), ("squared", {"beta": 0.01})],
)
def test_every_point_is_a_certified_solution(kind, options):
    loss = make_loss(kind, A)
    graph = gf.knn_graph(A, 5, connect=True)
    path = gf.solve_path(loss, graph, **options)
    assert path.n_clusters[-1] == 1
    assert "beta" in options or path.n_clusters[0] == len(A)
    for alpha, count, point in zip(path.alphas, path.n_clusters, path, strict=True):
        assert point.converged
        assert (point.alpha, point.n_clusters) == (alpha, count)
        value = primal_value(loss, graph, alpha, options.get("p", 1), point.x, point.centers)
        assert point.objective == pytest.approx(value, rel=1e-10)
        assert np.array_equal(point.labels, first_row_labels(graph, point.centers))
        assert_same_optimum(point, gf.solve(loss, graph, alpha, **options), modulus(loss))


def test_the_grid_is_refined_where_the_count_jumps():
    path = gf.solve_path(gf.SquaredLoss(A), gf.knn_graph(A, 5))
    more = path.n_clusters[:-1]
    fewer = path.n_clusters[1:]
    jumps = more > np.maximum(1.5 * fewer, fewer + 1)
    assert (path.alphas[1:] / path.alphas[:-1])[jumps].max(initial=1) <= 1.1
    assert path.n_clusters[-1] == 3  # the graph's components


def test_given_alphas_are_sorted_and_stored_compactly(capsys):
    points = make_moons(3000, noise=0.1, random_state=0)[0]
    loss = gf.SquaredLoss(points)
    graph = gf.knn_graph(points)
    path = gf.solve_path(loss, graph, [30, 0, 3, 10, 10], progress=True)
    assert path.alphas.tolist() == [0, 3, 10, 10, 30]
    assert "5/5" in capsys.readouterr().err
    assert_same_optimum(path[-1], gf.solve(loss, graph, 30))
    assert len(pickle.dumps(path)) < 8 * graph.edges.size / 2  # half of one dual


@pytest.mark.parametrize("p", [1, 2])
def test_predicted_starts_save_iterations_on_coarse_levels(p, monkeypatch):
    points = make_moons(12_000, noise=0.1, random_state=0)[0]
    loss = gf.SquaredLoss(points)
    graph = gf.knn_graph(points)
    path = gf.solve_path(loss, graph, np.geomspace(0.01, 30, 36), p=p, tol=1e-4)
    for point in path:
        assert point.converged
        assert_same_optimum(point, gf.solve(loss, graph, point.alpha, p, tol=1e-4))
    monkeypatch.setattr(sweeps, "_DAMPING", 0.0)
    unpredicted = gf.solve_path(loss, graph, path.alphas, p=p, tol=1e-4)
    assert sum(point.n_iter for point in path) < sum(point.n_iter for point in unpredicted)


@pytest.mark.parametrize("data", [A[:1], np.ones((5, 2))])
def test_degenerate_data(data):
    path = gf.solve_path(gf.SquaredLoss(data), gf.knn_graph(data))
    assert path.n_clusters.tolist() == [1]
    assert path.linkage().shape == (len(data) - 1, 4)


def test_linkage_of_a_disconnected_graph():
    path = gf.solve_path(gf.SquaredLoss(A), gf.knn_graph(A, 5))
    linkage = path.linkage()
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    assert linkage[-2:, 2].tolist() == [2 * path.alphas[-1]] * 2
    assert adjusted_rand_score(hierarchy.fcluster(linkage, 3, "maxclust"), np.arange(60) % 3) == 1


def test_linkage_with_a_split_and_ties():
    # Rows 0 and 1 meet at alpha 1, part at 2, and meet for good at 3.
    partitions = np.array([[0, 0, 1, 2, 3], [0, 1, 1, 1, 2], [0, 0, 0, 0, 1]])
    linkage = MergeTree.of(list(partitions), np.array([1.0, 2.0, 3.0])).linkage()
    assert linkage.tolist() == [[1, 2, 2, 2], [3, 5, 2, 3], [0, 6, 3, 4], [4, 7, 6, 5]]


@pytest.mark.parametrize("worth_guessing", [0, 10**9])
def test_the_last_merges_are_found_to_a_percent(monkeypatch, worth_guessing):
    monkeypatch.setattr(grid, "_WORTH_GUESSING", worth_guessing)
    rows = blobs(80, 3, spread=0.7)
    loss = gf.SquaredLoss(rows)
    graph = gf.knn_graph(rows, 5, connect=True)
    path = gf.solve_path(loss, graph)
    fitted = gf.ConvexClustering(2, connectivity=graph, weights="uniform").fit(rows)
    for linkage in (path.linkage(), fitted.linkage_):
        for k in range(1, 11):
            height = linkage[-k, 2]
            below, at = (
                gf.solve(loss, graph, a, tol=1e-10) for a in (height / 1.011, height * 1.001)
            )
            assert below.n_clusters > k >= at.n_clusters


@pytest.mark.parametrize("n", [1, 2, 40, 5000])
def test_cut_gives_exactly_k_and_undoes_the_farthest_ties_first(n):
    rows = blobs(n, 2, spread=0.01)
    path = gf.solve_path(gf.SquaredLoss(rows), gf.knn_graph(rows, connect=True), [0, 1e12])
    assert hierarchy.is_valid_linkage(path.linkage()) if n > 1 else path.cut(1) == [0]
    for k in {1, min(7, n), n // 2 + 1, n}:
        assert sorted(set(path.cut(k))) == list(range(k))
    assert adjusted_rand_score(path.cut(min(3, n)), np.arange(n) % 3) > 0.98
    with pytest.raises(ValueError, match="k must be at most"):
        path.cut(n + 1)


def test_many_ties_make_a_shallow_tree():
    linkage = MergeTree.of([np.zeros(5000, int)], np.array([1.0])).linkage()
    assert len(hierarchy.dendrogram(linkage, no_plot=True)["leaves"]) == 5000


@pytest.mark.parametrize(
    ("kind", "options"),
    [("squared", {}), ("row weights", {"p": 2}), ("ridge", {}), ("squared", {"beta": 0.01})],
)
def test_a_segment_without_merges_is_mixed_from_its_ends(kind, options):
    rows = blobs(60, 2, spread=0.05)
    plain = gf.knn_graph(rows, 5)
    graph = gf.Graph(np.r_[plain.edges, [[0, 1], [1, 2]]], np.r_[plain.weights, 1e-4, 2e-4])
    loss = make_loss(kind, rows)
    alphas = np.geomspace(5, 1e7, 40)
    path = gf.solve_path(loss, graph, alphas, **options)
    assert path.alphas.tolist() == alphas.tolist()
    assert sum(point.method == "interpolation" for point in path) > len(alphas) / 4
    for point in path:
        exact = gf.solve(loss, graph, point.alpha, tol=1e-9, **options)
        value = primal_value(loss, graph, point.alpha, options.get("p", 1), point.x, point.centers)
        assert point.converged
        assert point.objective == pytest.approx(value, rel=1e-10)
        assert point.objective - point.gap <= exact.objective * (1 + 1e-12)
        assert np.array_equal(point.labels, first_row_labels(graph, point.centers))
        assert_same_optimum(point, exact, modulus(loss))


def test_an_unstored_dual_gives_the_same_certificate(monkeypatch):
    points = make_moons(4000, noise=0.1, random_state=0)[0]
    problem = gf.SquaredLoss(points), gf.knn_graph(points), [0.1, 3]
    stored = gf.solve_path(*problem)
    monkeypatch.setattr(coordinate_ascent, "_LARGEST_STORED", 0)
    monkeypatch.setattr(certificate, "_PART", 0)
    for first, second in zip(stored, gf.solve_path(*problem), strict=True):
        assert np.array_equal(first.x, second.x)
        assert (first.objective, first.gap) == pytest.approx((second.objective, second.gap), 1e-12)


def test_a_warm_start_serves_the_first_alpha():
    loss = gf.SquaredLoss(A)
    graph = gf.knn_graph(A, 5)
    start = gf.solve(loss, graph, 0.01, tol=1e-8)
    path = gf.solve_path(loss, graph, [0.01, 1e3], warm_start=start)
    assert path[0].n_iter == 0 < gf.solve_path(loss, graph, [0.01])[0].n_iter
    assert repr(path) == f"Path(2 alphas from 0.01 to 1e+03, {start.n_clusters} to 3 clusters)"


def test_the_callback_hears_of_interpolated_points():
    reports = []
    alphas = np.geomspace(1e3, 1e4, 10)
    path = gf.solve_path(gf.SquaredLoss(A), gf.knn_graph(A, 5), alphas, callback=reports.append)
    gaps = [point.gap for point in path if point.method == "interpolation"]
    assert gaps
    assert set(gaps) <= {report.gap for report in reports}
