import pickle
import sys
import types

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances
from truth import blobs

import graphfuse as gf
from graphfuse.graphs import knn
from graphfuse.graphs.evolving import GraphSeries
from graphfuse.neighbors import costs, pairwise, search
from graphfuse.neighbors.kdtree import search_tree
from graphfuse.neighbors.lists import NeighborLists
from graphfuse.preprocessing import coordinates, duplicates
from graphfuse.preprocessing.imputation import fill_from_neighbors
from graphfuse.support.journal import Journal


def naive_edges(points, k):
    distances = cdist(points, points) + np.diag(np.full(len(points), np.inf))
    nearest = np.argsort(distances, axis=1)[:, : min(k, len(points) - 1)]
    return {(min(i, j), max(i, j)) for i, row in enumerate(nearest.tolist()) for j in row}


def edge_set(graph):
    return set(map(tuple, graph.edges.tolist()))


def lengths(graph, points):
    return np.linalg.norm(points[graph.edges[:, 0]] - points[graph.edges[:, 1]], axis=1)


@pytest.mark.parametrize(("n", "d", "k"), [(300, 2, 10), (1300, 50, 7), (5, 3, 10), (2, 1, 1)])
def test_exact_neighbours(n, d, k):
    points = blobs(n, d) + 1e6
    graph = gf.knn_graph(points, k)
    assert edge_set(graph) == naive_edges(points, k)
    assert len(graph.edges) == len(edge_set(graph))
    found = lengths(graph, points)
    np.testing.assert_allclose(
        graph.weights, np.median(found) / np.maximum(found, np.median(found) / 1000)
    )


def test_the_search_resolves_tight_clusters_far_apart():
    points = blobs(1200, 50, spread=1e-9)
    assert edge_set(gf.knn_graph(points, 3)) == naive_edges(points, 3)


@pytest.mark.parametrize("weights", ["inverse", "gaussian", "uniform"])
def test_weights_are_positive_and_free_of_units(weights):
    points = np.vstack([blobs(50, 2), [[1e7, 0]]])
    graph, scaled = (gf.knn_graph(points * unit, weights=weights) for unit in (1, 1e-6))
    assert graph.weights.min() > 0
    np.testing.assert_allclose(graph.weights, scaled.weights)


@pytest.mark.parametrize("d", [2, 200])
def test_repeated_rows(d):
    graph = gf.knn_graph(np.repeat(blobs(20, d), 15, axis=0), 4)
    assert (graph.edges[:, 0] < graph.edges[:, 1]).all()
    assert (graph.edges[:, 0] // 15 == graph.edges[:, 1] // 15).all()
    assert np.bincount(graph.edges.ravel()).min() >= 4


@pytest.mark.parametrize(
    ("n", "d", "groups", "k"), [(900, 2, 2, 5), (3000, 3, 300, 1), (600, 30, 8, 3)]
)
def test_connect_adds_the_fewest_edges_and_short_ones(n, d, groups, k):
    from scipy.sparse.csgraph import minimum_spanning_tree

    points = blobs(n, d, k=groups, spread=0.02)
    plain = gf.knn_graph(points, k)
    joined = gf.knn_graph(points, k, connect=True)
    count = connected_components(plain.to_sparse())[0]
    m = len(plain.edges)
    assert count > 1
    assert connected_components(joined.to_sparse())[0] == 1
    assert len(joined.edges) == m + count - 1
    assert np.array_equal(joined.weights[:m], plain.weights)
    distances = cdist(points, points)
    distances[tuple(plain.edges.T)] = 1e-7
    assert lengths(joined, points)[m:].sum() < 1.1 * minimum_spanning_tree(distances).sum()


def test_failures_of_nn_descent_are_searched_again(monkeypatch):
    def faulty(data, n_neighbors, **_):
        nearest = np.argsort(cdist(data, data), axis=1)[:, :n_neighbors]
        nearest[0, 2:], nearest[1, 2:], nearest[2, -1] = -1, nearest[1, 1], nearest[2, 1]
        return types.SimpleNamespace(neighbor_graph=(nearest, None))

    monkeypatch.setitem(sys.modules, "pynndescent", types.SimpleNamespace(NNDescent=faulty))
    points = blobs(200, 12)
    assert edge_set(gf.knn_graph(points, 5, method="nndescent")) == naive_edges(points, 5)


def test_nn_descent_with_wild_rows():
    points = blobs(1500, 12)
    points[7], points[9, 3], points[1000:] = 1e12, -1e100, points[1000:] + 1e9
    rough, exact = (edge_set(gf.knn_graph(points, method=m)) for m in ("nndescent", "exact"))
    assert len(rough & exact) > 0.98 * len(exact)


@pytest.mark.parametrize("metric", ["euclidean", "cosine", "haversine", "nan_euclidean", "sparse"])
def test_metrics_agree_with_scikit_learn(metric, monkeypatch):
    monkeypatch.setattr(coordinates, "_SMALL_WHEN_DENSE", 0)
    monkeypatch.setattr(pairwise, "_BLOCK", 1000)
    rng = np.random.default_rng(0)
    points = rng.uniform(-1.5, 1.5, (80, 2)) * [1, 2] if metric == "haversine" else blobs(80, 6)
    if metric == "nan_euclidean":
        points[rng.random(points.shape) < 0.2] = np.nan
    if metric == "sparse":
        points = scipy.sparse.random(80, 900, 0.02, "csr", random_state=0)
        metric = "cosine"
    D = pairwise_distances(points, metric=metric)
    chords = {"cosine": np.sqrt(2 * D), "haversine": 2 * np.sin(D / 2)}.get(metric, D)
    ours = gf.knn_graph(points, 4, metric=metric)
    theirs = gf.Graph.from_distances(np.nan_to_num(chords, nan=np.inf), n_neighbors=4)
    assert np.array_equal(ours.edges, theirs.edges)
    np.testing.assert_allclose(ours.weights, theirs.weights, rtol=1e-6)
    joined = gf.knn_graph(points, 1, connect=True, metric=metric)
    assert scipy.sparse.csgraph.connected_components(joined.to_sparse())[0] == 1


@pytest.mark.parametrize("form", ["csr", "coo", "csc", "lil"])
def test_a_stored_zero_is_an_edge(form):
    entries = [0.0, 0.0, 4, 2, 1, np.inf], ([0, 0, 0, 2, 2, 3], [0, 1, 2, 0, 3, 1])
    D = scipy.sparse.csr_array(entries, (5, 5)).asformat(form)
    graph = gf.Graph.from_distances(D)
    assert (graph.edges.tolist(), graph.n_nodes) == ([[0, 1], [0, 2], [2, 3]], 5)
    assert graph.weights.tolist() == [1000, 0.5, 1]
    assert gf.Graph.from_distances(D, n_neighbors=1).edges.tolist() == [[0, 1], [2, 3]]
    for bad in (-D, np.full((2, 2), np.nan), np.ones((2, 3))):
        with pytest.raises(ValueError, match="D must"):
            gf.Graph.from_distances(bad)


def test_a_row_missing_from_its_own_list_loses_its_farthest():
    nearest = np.array([[1, 2, 3], [2, 1, 0]])
    assert search.drop_self(nearest, np.arange(2)).tolist() == [[1, 2], [2, 0]]


def test_grid():
    assert edge_set(gf.grid_graph((2, 3))) == {
        (0, 1),
        (1, 2),
        (3, 4),
        (4, 5),
        (0, 3),
        (1, 4),
        (2, 5),
    }
    assert len(gf.grid_graph((3, 4, 5)).edges) == 2 * 20 + 3 * 15 + 4 * 12
    assert gf.grid_graph(1).edges.shape == (0, 2)


def test_sparse_round_trip():
    graph = gf.Graph([[0, 1], [1, 0], [2, 2], [3, 1]], [1, 2, 7, 4], 5)
    dense = np.zeros((5, 5))
    dense[0, 1] = 3
    dense[1, 3] = 4
    assert np.array_equal(graph.to_sparse().toarray(), dense + dense.T)
    for matrix in (graph.to_sparse(), dense, dense.T + dense / 2 + np.eye(5)):
        back = gf.Graph.from_sparse(matrix)
        assert (back.edges.tolist(), back.weights.tolist(), back.n_nodes) == (
            [[0, 1], [1, 3]],
            [3, 4],
            5,
        )


@pytest.mark.parametrize("d", [2, 12])
def test_evolving_graph_stays_exact(d):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(500, d))
    evolving = gf.EvolvingGraph(points, 6)
    searched = []
    for step in range(30):
        previous = np.arange(len(points))
        if step % 3 == 0:
            previous = np.append(rng.permutation(previous)[3:], [-1, -1])
        points = np.where(
            previous[:, None] < 0, rng.normal(size=(len(previous), d)), points[previous]
        )
        points += 5e-4 * rng.normal(size=points.shape)
        points[rng.integers(len(points))] += rng.normal(size=d)
        assert edge_set(evolving.update(points, previous)) == naive_edges(points, 6)
        searched.append(evolving.n_searched)
        evolving = pickle.loads(pickle.dumps(evolving))
    assert np.mean(searched) < 0.3 * len(points)


def test_evolving_graph_grows_from_one_row():
    points = blobs(12, 2)
    evolving = gf.EvolvingGraph(points[:1], 3)
    for n in range(2, 13):
        graph = evolving.update(points[:n], [*range(n - 1), -1])
        assert edge_set(graph) == naive_edges(points[:n], 3)


@given(
    n=st.sampled_from([1, 2, 31, 32, 33, 97, 700]),
    d=st.sampled_from([1, 2, 5, 16, 37]),
    k=st.integers(1, 40),
    kind=st.sampled_from(["normal", "ties", "sorted", "wild", "far", "tiny", "huge", "specks"]),
    own=st.booleans(),
    seed=st.integers(0, 999),
)
def test_the_tree_finds_the_exact_neighbours_and_breaks_ties_by_index(n, d, k, kind, own, seed):
    rng = np.random.default_rng(seed)
    k = min(k, n)
    rows = rng.normal(size=(n + 45, d))
    rows = {
        "ties": rows.round(),
        "sorted": np.sort(rows, axis=0),
        "wild": np.where(np.arange(len(rows))[:, None] % 300 == 0, 1e5, 1e-3 * rows),
        "far": rows + 1e12,
        "specks": np.sign(rows) + 1e-10 * rng.normal(size=rows.shape),
    }.get(kind, rows)
    order = np.argsort(cdist(rows[:n] if own else rows[n:], rows[:n]), axis=1, kind="stable")
    rows = rows * {"tiny": 2.0**-700, "huge": 2.0**450}.get(kind, 1)
    points = rows[:n]
    found = search_tree(points, points if own else rows[n:], k, 1)
    if kind == "specks":  # far rows tie to rounding
        distances = cdist(points if own else rows[n:], points)
        found, order = (np.take_along_axis(distances, lists, 1) for lists in (found, order))
        np.testing.assert_allclose(found, order[:, :k], rtol=1e-14)
    else:
        assert np.array_equal(found, order[:, :k])


@pytest.mark.parametrize("n", [2000, 30_000])
def test_mostly_equal_rows(n):
    from scipy.spatial import KDTree

    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, 2))
    points[rng.random(n) < 0.9] = 0.25
    nearest = search.nearest_others(points, 5, "exact", 0, 2)
    assert (nearest != np.arange(n)[:, None]).all()
    assert np.diff(np.sort(nearest), axis=1).all()
    expected = KDTree(points).query(points[:300], 6)[0][:, 1:]
    found = np.linalg.norm(points[nearest[:300]] - points[:300, None], axis=2)
    np.testing.assert_allclose(found, expected)
    components = connected_components(gf.knn_graph(points, 5).to_sparse())[1]
    assert len(set(components[points[:, 0] == 0.25])) == 1


def test_threads_find_the_same_graph():
    points = blobs(9000, 12)
    serial, threaded = (gf.knn_graph(points, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert np.array_equal(serial.edges, threaded.edges)


def test_a_small_search_loads_no_tree_kernel(run_python):
    script = """
        import numpy as np, graphfuse as gf
        from graphfuse.kernels import kdtree, neighbors
        gf.knn_graph(np.random.default_rng(0).integers(0, 3, (5000, 2)))
        print(kdtree.fill_leaves.signatures, neighbors.search_leaves.serial.signatures)
    """
    assert run_python(script) == "[] []\n"


@given(st.integers(1, 60), st.integers(1, 3), st.integers(0, 999))
def test_distinct_rows_do_not_depend_on_the_order(n, d, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(n, d)).round()  # with zeros of both signs
    places = duplicates.number_distinct(rows)
    order = rng.permutation(n)
    assert np.array_equal(places[:, None] == places, (rows[:, None] == rows).all(axis=2))
    assert places.max() + 1 == len({tuple(row) for row in rows.tolist()})
    assert np.array_equal(duplicates.number_distinct(rows[order]), places[order])


@pytest.mark.parametrize("decimals", [1, 12])
@pytest.mark.parametrize("connect", [False, True])
def test_a_series_gives_each_table_its_own_graph(decimals, connect):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(13_000, 4)).round(decimals)
    previous = None
    points[:40] += 100
    series = GraphSeries(5, "inverse", connect, None)
    for _ in range(3):
        graph = series.next(points, previous)
        fresh = gf.knn_graph(points, 5, connect=connect)
        assert np.array_equal(graph.edges, fresh.edges)
        assert np.array_equal(graph.weights, fresh.weights)
        previous = np.r_[rng.permutation(len(points))[20:], [-1] * 30]
        points = np.r_[points[previous[:-30]], rng.normal(size=(30, 4)).round(decimals)]
    assert decimals == 1 or series._evolving.n_searched < 200


@pytest.mark.parametrize("make", [gf.Graph.from_sparse, gf.Graph.from_distances, gf.knn_graph])
def test_a_damaged_sparse_matrix_is_refused(make):
    matrix = scipy.sparse.csr_array(np.ones((4, 4)))
    matrix.indptr[2] = 10**9
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        make(matrix)


class NetcdfVariable:
    """Like the real one, it gives a masked array only when it is indexed."""

    set_auto_mask = None

    def __getitem__(self, _):
        return np.ma.masked_equal([1.0, -9999.0], -9999)


POINTS = blobs(8, 2)
REFUSED = {
    "n_nodes must be at most": lambda: gf.Graph([[0, 1]], n_nodes=2**31),
    "not booleans": lambda: gf.Graph([[True, False]]),
    "edges must hold real numbers, not None": lambda: gf.Graph(None),
    "edges is a sparse matrix": lambda: gf.Graph(scipy.sparse.eye(2)),
    "S must hold real numbers": lambda: gf.Graph.from_sparse(1j * scipy.sparse.eye(2)),
    "points must hold real numbers": lambda: gf.knn_graph(1j * scipy.sparse.eye(2)),
    "points must be a non-empty table": lambda: gf.knn_graph(scipy.sparse.csr_array((3, 0))),
    "points has masked entries": lambda: gf.knn_graph(NetcdfVariable()),
    "at least one axis": lambda: gf.grid_graph([]),
    "connectivity is not a valid": lambda: gf.ConvexClustering(connectivity=POINTS).fit(POINTS),
    "connectivity has 3 nodes": lambda: gf.ConvexClustering(connectivity=np.eye(3)).fit(POINTS),
    "1 columns where it had 2": lambda: gf.EvolvingGraph(POINTS).update(POINTS[:, 0]),
    r"previous_rows must have shape \(8,\)": lambda: gf.EvolvingGraph(POINTS).update(POINTS, [0]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_to_a_graph_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


@pytest.mark.parametrize("convert", [scipy.sparse.csr_array, np.ma.array])
def test_other_kinds_of_array_give_the_same_graph(convert):
    points = blobs(40, 3)
    assert edge_set(gf.knn_graph(convert(points), 3)) == naive_edges(points, 3)
    assert edge_set(gf.EvolvingGraph(convert(points), 3).graph) == naive_edges(points, 3)


@pytest.mark.parametrize("state", [None, np.random.default_rng(0), np.random.RandomState(0)])
def test_each_kind_of_random_state_connects(state):
    points = np.array([0, 1, 10, 11.0])
    graph = gf.knn_graph(points, 1, connect=True, random_state=state)
    assert graph.edges.tolist() == [[0, 1], [2, 3], [1, 2]]


def test_a_connected_graph_needs_no_bridge():
    points = np.arange(5.0)[:, None] ** 2
    graph = gf.knn_graph(points, 1)
    assert knn.connected_within(graph, points, 1, "inverse", None) is graph


def test_auto_turns_to_nn_descent_for_much_work(monkeypatch):
    sizes = []

    def descent(data, n_neighbors, **_):
        sizes.append(len(data))
        nearest = np.argsort(cdist(data, data), axis=1)[:, :n_neighbors]
        return types.SimpleNamespace(neighbor_graph=(nearest, None))

    monkeypatch.setitem(sys.modules, "pynndescent", types.SimpleNamespace(NNDescent=descent))
    monkeypatch.setattr(costs, "_EXACT_WORK", 100**2 * 12)
    for n in (100, 101):
        points = blobs(n, 12)
        assert edge_set(gf.knn_graph(points, 5)) == naive_edges(points, 5)
    assert sizes == [101]


def test_a_small_quick_search_leaves_surplus_copies_out(monkeypatch):
    sizes = []

    def counted(points, *rest):
        sizes.append(len(points))
        return search_tree(points, *rest)

    monkeypatch.setattr(search, "search_tree", counted)
    rng = np.random.default_rng(0)
    points = rng.normal(size=(900, 5))
    points[rng.permutation(900)[:800]] = 0.25
    expected = np.argsort(cdist(points, points), axis=1, kind="stable")[:, :6]
    np.testing.assert_array_equal(search.quick_search(points, points, 6, 1), expected)
    assert sizes == [100 + search._COPIES_WHEN_SMALL]


@given(st.integers(1, 60), st.sampled_from([1, 2, 10]), st.integers(1, 5), st.integers(0, 999))
def test_thinning_keeps_the_first_copies(n, d, most, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(9, d)).round()[rng.integers(9, size=n)]
    is_equal = (rows[:, None] == rows).all(axis=2)
    is_kept = np.tril(is_equal).sum(axis=1) <= most
    thinned = duplicates.thin_copies(rows, most)
    assert (thinned is None) == is_kept.all()
    if thinned is not None:
        assert thinned.kept.tolist() == np.flatnonzero(is_kept).tolist()
    for kept, stand_ins in filter(None, [thinned, duplicates.thinned_order(rows, most)]):
        expected = np.where(is_kept, np.arange(n), is_equal.argmax(axis=1))
        assert kept[stand_ins].tolist() == expected.tolist()


@pytest.mark.parametrize(("d", "unit"), [(2, 1), (70, 1), (70, 1e-120)])
def test_lists_stay_exact_when_a_row_arrives_far_out(d, unit):
    points = unit * blobs(60, d)
    points[-1] = points[0] + 1e20 * unit  # beyond what an index of the others can hold
    lists = NeighborLists.search(points[:-1], 3, 1)
    lists.make_room(points)
    assert lists.index.nearest(points[-1:]) is None
    assert lists.index.nearest(points[5:7]).tolist() == [5, 6]
    lists.add(Journal(), np.array([59]), np.empty(0, np.int64))
    expected = np.sort(cdist(points, points), axis=1)[:, 1:4]
    np.testing.assert_allclose(lists.distances[:, :3], expected)


def test_a_cell_that_no_neighbour_reaches_gets_its_columns_mean():
    rows = np.array([[1.0], [np.nan], [4.0], [np.nan]])
    edges = np.array([[0, 1]], np.int32)
    filled = fill_from_neighbors(rows, ~np.isnan(rows), edges, np.ones(1))
    assert filled.ravel().tolist() == [1, 1, 4, 2]
