"""Graphs, solves and clusters in many parts, on a client that runs each task at once."""

import pickle
from collections import Counter

import dask.array
import numpy as np
import pytest
from distributed import Client
from scipy.spatial import KDTree
from sklearn.datasets import load_digits, make_moons
from sklearn.metrics import adjusted_rand_score
from truth import INF, blobs, check_certificate, clarabel, make_loss

import graphfuse as gf
from graphfuse.distributed import choosing, joining, rounds, seams
from graphfuse.distributed.chunks import with_checked_shapes
from graphfuse.distributed.median import typical_of
from graphfuse.distributed.parts import parts_of
from graphfuse.distributed.workers import Workers
from graphfuse.graphs.weights import typical_length


class InlineClient(Client):
    asynchronous = False

    def __init__(self, n_workers):
        self.n_workers = n_workers
        self.calls = Counter()

    def __del__(self):
        pass

    def nthreads(self):
        return dict.fromkeys(range(self.n_workers), 1)

    def submit(self, function, *arguments, **_):
        self.calls[function.__name__] += 1
        return function(*arguments)

    def compute(self, lazy):
        return dask.compute(lazy, scheduler="sync")[0]

    def gather(self, results):
        return results


def chunked(rows):
    return dask.array.from_array(rows, (len(rows) // 3 + 1, -1))


def normal(n, d):
    return np.random.default_rng(0).normal(size=(n, d))


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (normal(900, 2), {}),
        (normal(400, 30), {"metric": "cosine", "weights": "gaussian"}),
        (normal(500, 2).clip(-1.5, 1.5), {"metric": "haversine", "n_neighbors": 1}),
        (normal(900, 6) * np.logspace(-8, 3, 900)[:, None], {}),
        (normal(120, 3), {"n_neighbors": 50}),
        (normal(5, 1), {}),
        (normal(1, 3), {}),
    ],
    ids=["plane", "cosine", "haversine", "uneven", "more than a part", "few rows", "one row"],
)
def test_the_graph_is_the_local_one(rows, options):
    rows = np.unique(rows, axis=0)[:: -1 if len(rows) > 1 else 1]
    found = gf.distributed.knn_graph(InlineClient(7), chunked(rows), **options).compute()
    local = gf.knn_graph(rows, **options)
    np.testing.assert_array_equal(found.edges, local.edges)
    np.testing.assert_allclose(found.weights, local.weights, rtol=1e-12)


def test_copies_and_dense_spots_are_spread_out():
    rows = normal(3000, 2)
    rows[::2], rows[1::4] = 0.5, rows[1::4] * 1e-9
    graph = gf.distributed.knn_graph(InlineClient(6), chunked(rows), 4)
    parts = parts_of(graph).futures
    edges = graph.compute().edges
    assert max(len(part.ids) for part in parts) < 1.3 * 3000 / 6
    assert max(len(part.edges) for part in parts) < 1.5 * len(edges) / 6
    # Ties leave a choice of neighbours, but not of their distances.
    lengths = np.full((3000, 3000), np.inf)
    lengths[*edges.T] = lengths[*edges.T[::-1]] = np.linalg.norm(
        np.subtract(*rows[edges.T]), axis=1
    )
    nearest = KDTree(rows).query(rows, 5)[0][:, 1:]
    np.testing.assert_allclose(np.sort(lengths, axis=1)[:, :4], nearest, rtol=1e-12)
    assert len(np.unique(edges, axis=0)) == len(edges)


@pytest.mark.parametrize("zeros", [0, 0.3, 0.5, 0.8, 1])
@pytest.mark.parametrize("sizes", [(1,), (0, 2), (500, 0, 3, 2000), (400, 401)])
def test_the_median_is_exact(zeros, sizes):
    rng = np.random.default_rng(1)
    lengths = [(k + rng.random(n)) * (np.arange(n) >= zeros * n) for k, n in enumerate(sizes)]
    assert typical_of(Workers(InlineClient(2)), lengths) == typical_length(np.concatenate(lengths))


@pytest.mark.parametrize("p", [1, 2, INF])
@pytest.mark.parametrize("kind", ["squared", "row weights"])
def test_a_solve_by_rows_agrees_with_clarabel(p, kind):
    loss = make_loss(kind, blobs(100, 3))
    graph = gf.knn_graph(loss.A, 4, connect=True)
    found = gf.distributed.solve(InlineClient(5), loss, graph, 0.3, p=p)
    assert found.converged and 3 <= found.n_clusters < 100
    check_certificate(found, loss, graph, 0.3, p)
    assert found.objective == pytest.approx(clarabel(loss, graph, 0.3, p)[0], rel=2e-6)


def star_with_odd_edges(n):
    edges = [*((0, k) for k in range(1, n - 40)), (3, 3), (1, 2), (2, 1), (5, 9)] * 2
    return gf.Graph(edges, np.arange(len(edges)) % 7 / 3, n)


@pytest.mark.parametrize(
    ("rows", "graph", "alpha", "options"),
    [
        (normal(4900, 2), gf.grid_graph((70, 70)), 100, {"p": 2}),
        (normal(200, 2), gf.grid_graph((20, 10)), 0.5, {"tol": 1e-11}),
        (normal(200, 2) + 1e6, gf.grid_graph((20, 10)), 0, {}),
        (normal(200, 2), gf.grid_graph((20, 10)), 1e-9, {"p": 2}),
        (np.full((200, 2), 0.1), gf.grid_graph((20, 10)), 1, {}),
        (normal(300, 2), star_with_odd_edges(300), 0.5, {"p": 2}),
        (normal(200, 20), gf.knn_graph(normal(200, 20)), 1, {"p": 2}),
    ],
    ids=["one cluster", "tight", "no alpha", "tiny alpha", "constant", "star", "wide"],
)
def test_unusual_solves_are_certified(rows, graph, alpha, options):
    loss = gf.SquaredLoss(rows)
    found = gf.distributed.solve(InlineClient(4), loss, graph, alpha, **options)
    assert found.converged
    check_certificate(found, loss, graph, alpha, options.get("p", 1))


@pytest.mark.parametrize(("alpha", "p"), [(0.02, 2), (0.02, INF), (4, 2)])
@pytest.mark.parametrize("weighted", [False, True])
def test_solving_the_seam_first_saves_rounds(alpha, p, weighted, monkeypatch):
    rows = make_moons(10_000, noise=0.08, random_state=0)[0]
    loss = gf.SquaredLoss(rows, 1 + np.arange(len(rows)) % 3 if weighted else None)
    graph = gf.knn_graph(rows, connect=True)
    with_seam = InlineClient(2)
    without = InlineClient(2)
    found = gf.distributed.solve(with_seam, loss, graph, alpha, p=p)
    assert found.converged
    check_certificate(found, loss, graph, alpha, p)
    monkeypatch.setattr(seams, "MOST_NODES", 0)
    gf.distributed.solve(without, loss, graph, alpha, p=p)
    assert with_seam.calls["advanced"] < without.calls["advanced"] / 2


@pytest.mark.parametrize("p", [1, 2])
def test_rounds_finish_what_a_thin_seam_leaves(p, monkeypatch):
    monkeypatch.setattr(seams, "_HOPS_TO_GROUPS", 1)
    loss = gf.SquaredLoss(make_moons(10_000, noise=0.08, random_state=0)[0])
    graph = gf.knn_graph(loss.A, connect=True)
    client = InlineClient(6)
    found = gf.distributed.solve(client, loss, graph, 4, p=p, max_iter=3000)
    assert found.converged and client.calls["_point"] > 6 and client.calls["advanced"]
    check_certificate(found, loss, graph, 4, p)


@pytest.mark.parametrize("p", [1, 2])
def test_a_wide_border_is_joined_by_blocks_of_columns(p, monkeypatch):
    monkeypatch.setattr(joining, "_MOST_VALUES", 100)
    client = InlineClient(3)
    loss = make_loss("row weights", blobs(150, 20))
    graph = gf.distributed.knn_graph(client, chunked(loss.A), 4)
    found = gf.distributed.solve(client, loss, graph, 0.6 * p**2, p=p)
    assert found.converged and found.n_clusters < 150
    check_certificate(found, loss, graph.compute(), 0.6 * p**2, p)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"max_iter": 4}, "max_iter=4"), ({"max_iter": 0}, "max_iter=0"), ({"tol": 0}, "float64")],
)
def test_a_solve_that_falls_short_has_a_true_gap(options, cause):
    loss = gf.SquaredLoss(normal(64, 2))
    graph = gf.grid_graph((8, 8))
    with pytest.warns(gf.ConvergenceWarning, match=cause):
        found = gf.distributed.solve(InlineClient(3), loss, graph, 1, p=2, **options)
    check_certificate(found, loss, graph, 1, 2)


def test_no_task_changes_its_arguments():
    """Dask may run a task again, on the same inputs."""

    class Watchful(InlineClient):
        def submit(self, function, *arguments, **_):
            result = pickle.dumps(function(*arguments))
            again = function(*arguments)
            if function.__name__ in ("advanced", "tally", "_report", "_point", "_improved"):
                assert pickle.dumps(again) == result, function
            return again

    rows = blobs(200, 2, spread=0.1)
    assert gf.distributed.cluster(Watchful(3), chunked(rows), 3, p=2).n_clusters == 3


MOONS = make_moons(1500, noise=0.06, random_state=0)


@pytest.mark.parametrize(
    ("rows", "classes", "k", "options"),
    [
        (*MOONS, None, {}),
        (np.repeat(MOONS[0][:400], 15, axis=0), np.repeat(MOONS[1][:400], 15), 2, {}),
        (*(array[:900] for array in load_digits(return_X_y=True)), 10, {"metric": "cosine"}),
    ],
    ids=["moons", "repeated", "digits"],
)
def test_clusters_are_those_of_a_local_fit(rows, classes, k, options):
    order = np.random.default_rng(0).permutation(len(rows))
    rows = rows[order]
    classes = classes[order]
    found = gf.distributed.cluster(InlineClient(4), chunked(rows), k, **options)
    local = gf.ConvexClustering(k, **options).fit(rows)
    labels = found.labels.compute()
    assert adjusted_rand_score(labels, local.labels_) > 0.98
    assert adjusted_rand_score(labels, classes) > 0.7
    assert (found.alpha, found.objective) == pytest.approx(
        (local.alpha_, local.objective_), rel=0.01
    )
    assert found.gap <= 1e-6 * found.objective
    if not options:
        means = [rows[labels == label].mean(axis=0) for label in range(found.n_clusters)]
        np.testing.assert_allclose(found.cluster_centers, means)


def test_the_parts_take_the_first_steps_of_a_large_path(monkeypatch):
    monkeypatch.setattr(choosing, "MOST_NODES", 200)
    sizes = []
    last_steps = choosing._last_steps

    def counting(contracted, *others):
        sizes.append(contracted.graph.n_groups)
        return last_steps(contracted, *others)

    monkeypatch.setattr(choosing, "_last_steps", counting)
    rows, classes = make_moons(20_000, noise=0.06, random_state=0)
    found = gf.distributed.cluster(InlineClient(4), chunked(rows), 2)
    labels = found.labels.compute()
    assert sizes[0] < len(rows) / 3
    assert adjusted_rand_score(classes, labels) > 0.99
    loss, graph, _, nodes = gf.ConvexClustering(2).fit(rows).problem_
    exact = gf.solve(loss, graph, found.alpha)
    assert found.objective == pytest.approx(exact.objective, rel=2e-6)
    assert len(np.unique(np.c_[exact.labels[nodes], labels], axis=0)) == exact.n_clusters


def test_piles_of_copies_are_clusters():
    rows = np.tile(np.eye(20), (100, 1))
    assert gf.distributed.cluster(InlineClient(2), chunked(rows)).n_clusters == 20


def test_alpha_and_noise():
    rows = np.vstack([blobs(300, 2, spread=0.05), [[40, 40]]])
    for options in ({"alpha": 3}, {"alpha": 3, "label_noise": True}, {"label_noise": True}):
        labels = gf.distributed.cluster(InlineClient(3), chunked(rows), **options).labels.compute()
        local = gf.ConvexClustering(**options).fit(rows).labels_
        assert adjusted_rand_score(labels, local) > 0.95 and labels[-1] == local[-1]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"n_clusters": 41}, ValueError, "n_clusters=41 is more than the rows"),
        ({"n_clusters": 2, "alpha": 1}, ValueError, "not both"),
        ({"allow_missing": True}, ValueError, "allow_missing is not available"),
        ({"metric": "nan_euclidean"}, ValueError, "metric must be one of"),
        ({"neighbours": 3}, TypeError, "unknown option 'neighbours'"),
    ],
)
def test_bad_options(options, error, cause):
    with pytest.raises(error, match=cause):
        gf.distributed.cluster(InlineClient(2), chunked(blobs()), **options)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda X: X[X[:, 0] > 0], "chunks of unknown size"),
        (lambda X: X[:0], "non-empty table"),
        (lambda X: X[:, :, None], "non-empty table"),
    ],
)
def test_an_array_that_is_no_table_is_refused(spoil, cause):
    with pytest.raises(ValueError, match=cause):
        gf.distributed.knn_graph(InlineClient(2), spoil(chunked(blobs())))


def test_a_solve_says_what_is_wrong():
    client = InlineClient(2)
    loss = gf.SquaredLoss(blobs())
    graph = gf.distributed.knn_graph(client, loss.A)
    with pytest.raises(ValueError, match="callback is not available"):
        gf.distributed.solve(client, loss, graph, 1, callback=print)
    with pytest.raises(ValueError, match="built with another client"):
        gf.distributed.solve(InlineClient(2), loss, graph, 1)
    with pytest.raises(ValueError, match="needs an alpha"):
        gf.distributed.solve_grid(client, loss, graph.compute(), [{"p": 2}])


def test_near_copies_are_pooled_as_in_a_local_fit():
    rows = np.repeat(MOONS[0][:400], 15, axis=0) + 1e-9 * normal(6000, 2)
    labels = gf.distributed.cluster(InlineClient(2), chunked(rows), 2).labels.compute()
    assert adjusted_rand_score(labels, gf.ConvexClustering(2).fit_predict(rows)) > 0.98


def test_rounds_go_on_in_float64_once_float32_is_found_wanting(monkeypatch):
    monkeypatch.setattr(rounds.GapRecord, "needs_float64", lambda self, done, goal: done >= 2)
    monkeypatch.setattr(rounds, "_LEAST_BUDGET", INF)  # no start from the seam
    rows = blobs(200, 2)
    loss = gf.SquaredLoss(rows)
    graph = gf.knn_graph(rows, 4, connect=True)
    found = gf.distributed.solve(InlineClient(3), loss, graph, 0.5, p=2)
    assert found.converged
    check_certificate(found, loss, graph, 0.5, p=2)


def test_two_jobs_on_one_array_share_no_key_whose_task_dask_may_rewrite():
    rows = chunked(normal(30, 2))
    workers = Workers.of(InlineClient(2))
    first = with_checked_shapes(workers, "X", rows)
    assert first.name != with_checked_shapes(workers, "X", rows).name
