"""The searches of wide rows: exact by products, and approximate in cells."""

import pickle
import sys
import threading
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score as agreement

import graphfuse as gf
from graphfuse.neighbors import cells, costs, products, search
from graphfuse.neighbors.costs import SearchMethod, SearchPlan, quickest_search
from graphfuse.preprocessing.coordinates import checked_rows
from graphfuse.support.thread_pools import map_on_threads

N = 6000


def topics(n=N, d=48, seed=0):
    """Return float32 rows of eight topics that vary in ten directions, and each row's topic."""
    rng = np.random.default_rng(0)
    centres = 3 * rng.normal(size=(8, 10))
    directions = rng.normal(size=(10, d))
    rng = np.random.default_rng(seed + 1)
    kinds = rng.integers(8, size=n)
    rows = (centres[kinds] + rng.normal(size=(n, 10))) @ directions + rng.normal(size=(n, d))
    return rows.astype(np.float32), kinds


def recall(rows, nearest):
    """A neighbour counts if it is no farther than the true last one."""
    sample = np.arange(0, len(rows), len(rows) // 200)
    distances = cdist(rows[sample], rows)
    last = np.sort(distances, axis=1)[:, nearest.shape[1], None]
    return np.mean(np.take_along_axis(distances, nearest[sample], 1) <= last * (1 + 1e-9))


@pytest.fixture
def in_cells(monkeypatch):
    """Have a few thousand rows searched as very many would be."""

    def choose(points, queries, k, *, is_exact):
        return SearchPlan(SearchMethod.PRODUCTS if is_exact else SearchMethod.CELLS)

    monkeypatch.setattr(search, "quickest_search", choose)


@given(
    st.integers(1, 700),
    st.integers(1, 70),
    st.integers(1, 40),
    st.sampled_from([np.float32, np.float64]),
    st.booleans(),
    st.booleans(),
)
def test_products_that_are_sure_are_right(n, d, k, dtype, has_ties, is_mutual):
    rng = np.random.default_rng(n)
    rows = rng.integers(3, size=(n + 20, d)) if has_ties else rng.normal(1e3, 1, (n + 20, d))
    points = rows[:n].astype(dtype)
    queries = points if is_mutual else rows[n:].astype(float)
    k = min(k, n)
    nearest, is_sure = products.search_products(points, queries, k, 2)
    expected = np.argsort(cdist(queries, points, "sqeuclidean"), axis=1, kind="stable")[:, :k]
    np.testing.assert_array_equal(nearest[is_sure], expected[is_sure])
    assert has_ties or d < 4 or is_sure.mean() > 0.9


@pytest.mark.parametrize("kind", ["plain", "ties", "tight clusters", "wild row", "tiny"])
def test_the_exact_search_of_wide_rows(kind):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(900, 130))
    if kind == "ties":
        rows = 1.0 * (rows > 2.4)
    elif kind == "tight clusters":
        rows = rows[np.arange(900) % 6] + 1e-7 * rows
    elif kind == "wild row":
        rows[3] *= 1e30
    expected = np.sort(cdist(rows, rows), axis=1)[:, :8]
    scaled = rows * 2.0**-600 if kind == "tiny" else rows
    nearest = search.exact_search(scaled, scaled, 8, 2)
    found = np.take_along_axis(cdist(rows, rows), nearest, 1)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_narrow_registers_give_the_same_bits(monkeypatch):
    rows = topics()[0]
    found = []
    for is_wide in (False, True):
        monkeypatch.setattr(products, "has_wide_registers", lambda is_wide=is_wide: is_wide)
        found.append(cells.search_cells(rows, rows, 11, 0.9, 0, 2))
    np.testing.assert_array_equal(*found)


def awkward(kind, n=N):
    rows = topics(n)[0]
    rng = np.random.default_rng(0)
    if kind == "copies":
        rows[: n // 2] = rows[rng.integers(5, size=n // 2)]
    elif kind == "all equal":
        rows[:] = 1
    elif kind == "wild row":
        rows[7] = 3e38
    elif kind == "one dense spot":
        rows = rows.astype(float)
        rows[: n * 4 // 10] = rows[0] + 1e-9 * rows[: n * 4 // 10]
    elif kind == "clumps":
        rows = np.repeat(rows[: n // 40], 40, axis=0) + 1e-4 * rows
    elif kind == "many scales":
        rows *= np.exp(3 * rng.normal(size=(n, 1)))
    elif kind == "no structure":
        rows = rng.normal(size=rows.shape)
    return rows


KINDS = "plain", "copies", "all equal", "wild row", "one dense spot", "clumps", "many scales"


@pytest.mark.parametrize("kind", [*KINDS, "no structure"])
def test_cells_find_most_neighbours(kind):
    rows = awkward(kind)
    nearest = search.nearest_others(rows, 10, "approximate", 0, 2)
    assert (nearest != np.arange(N)[:, None]).all()
    assert nearest.min() >= 0
    assert np.diff(np.sort(nearest), axis=1).all()
    assert recall(rows, nearest) > 0.9


@pytest.mark.parametrize("kind", ["plain", "one dense spot", "no structure"])
def test_cells_within_cells_are_far_from_quadratic(kind, monkeypatch):
    monkeypatch.setattr(cells, "_CELL", 4)
    monkeypatch.setattr(cells, "_FEW", 128)
    monkeypatch.setattr(cells, "_MOST_VISITS", 24)
    pairs = []
    compare = products.compare

    def counted(queries, points, *rest):
        pairs.append(len(queries.indices) * len(points.indices))
        compare(queries, points, *rest)

    monkeypatch.setattr(products, "compare", counted)
    totals = []
    for n in (N, 4 * N):
        pairs.clear()
        rows = awkward(kind, n)
        nearest = search.nearest_others(rows, 3, "approximate", 0, 1)
        totals.append(sum(pairs))
    assert totals[1] < 8 * totals[0]  # all pairs would be 16 times as many
    assert recall(rows, nearest) > (0.1 if kind == "no structure" else 0.7)


@pytest.mark.parametrize("limits", [{"_DEEPEST": 0}, {"_MOST_VISITS": 1, "_FEWEST_VISITS": 1}])
def test_cells_at_their_limits_still_fill_every_list(limits, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setattr(cells, name, value)
    rows = awkward("many scales", 3000)
    nearest = search.nearest_others(rows, 10, "approximate", 0, 1)
    assert np.diff(np.sort(nearest), axis=1).all()
    assert (nearest != np.arange(3000)[:, None]).all()
    assert recall(rows, nearest) > 0.3


@pytest.mark.parametrize(("n", "k"), [(2, 1), (30, 40), (3000, 1), (3000, 150)])
def test_cells_take_any_number_of_neighbours(n, k):
    rows = topics(n)[0]
    exact = gf.knn_graph(rows, k).to_sparse()
    found = gf.knn_graph(rows, k, method="approximate", connect=n == 30).to_sparse()
    assert np.diff(found.tocsr().indptr).min() >= min(k, n - 1)
    assert found.multiply(exact).nnz >= 0.9 * exact.nnz


def test_the_approximate_graph_ignores_order_and_threads():
    rows = np.round(topics()[0])  # with ties, and a first column that sorts little
    order = np.random.default_rng(0).permutation(N)
    first = gf.knn_graph(rows, method="approximate", n_jobs=1).to_sparse().tocsr()
    second = gf.knn_graph(rows[order], method="approximate", n_jobs=2)
    assert (first[order][:, order] != second.to_sparse()).nnz == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf, 0])
def test_float32_rows_are_checked(bad):
    rows = topics(50)[0]
    rows[31] = bad
    with pytest.raises(ValueError, match="row 31"):
        gf.knn_graph(rows, method="approximate", metric="cosine")
    with pytest.raises(ValueError, match="row 31"):
        gf.ConvexClustering(metric="cosine").fit(rows)


def test_a_bad_value_in_a_later_block_is_named():
    rows = np.ones((9000, 20), np.float32)
    rows[8000, 3] = np.inf
    with pytest.raises(ValueError, match=r"X\[8000, 3\] is inf"):
        checked_rows("X", rows, "euclidean", None, keeps_float32=True)


def test_wide_float32_rows_get_the_check_of_every_metric():
    with pytest.raises(ValueError, match="two columns"):
        gf.knn_graph(topics(50)[0], method="approximate", metric="haversine")


def test_a_mapped_file_is_not_copied(tmp_path):
    np.save(tmp_path / "rows.npy", topics(d=1500)[0])
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    expected = gf.knn_graph(np.array(rows), method="approximate")
    gf.knn_graph(rows[:50], method="approximate")  # compiles
    tracemalloc.start()
    graph = gf.knn_graph(rows, method="approximate")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < rows.nbytes / 2
    np.testing.assert_array_equal(graph.edges, expected.edges)


def test_the_choice_of_a_search():
    rng = np.random.default_rng(0)
    cloud = rng.standard_normal((30_000, 128), np.float32)
    curve = np.sin(rng.random((30_000, 1)) * np.arange(1, 17) / 4)
    few = cloud[:3000]
    assert quickest_search(cloud, cloud, 11, is_exact=False).method is SearchMethod.CELLS
    assert quickest_search(cloud, cloud, 11, is_exact=True).method is SearchMethod.PRODUCTS
    assert quickest_search(cloud, cloud[:50], 1, is_exact=False).method is SearchMethod.PRODUCTS
    assert quickest_search(few, few, 11, is_exact=False).method is SearchMethod.PRODUCTS
    assert quickest_search(curve, curve, 11, is_exact=False).method is SearchMethod.TREE


@pytest.mark.parametrize("has_clumps", [False, True])
def test_an_exact_answer_probes_the_rows_once(has_clumps, monkeypatch):
    found = []
    crowding = costs._crowding

    def noted(*arguments):
        found.append(crowding(*arguments))
        return found[-1]

    monkeypatch.setattr(costs, "_crowding", noted)
    rng = np.random.default_rng(0)
    rows = np.sin(rng.random((26_000, 1)) * np.arange(1, 17) / 4)
    if has_clumps:  # too tight for float32 products to rank
        rows = rows[np.arange(len(rows)) % 50] + 1e-7 * rows
    nearest = search.quick_search(rows, rows, 5, 1)
    assert [share is None for share in found] == [has_clumps]
    if not has_clumps:
        assert recall(rows, nearest) == 1


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_a_fit_on_cells_keeps_float32(metric, in_cells):
    rows, kinds = topics()
    given_rows = rows.copy()
    model = gf.ConvexClustering(metric=metric).fit(given_rows)
    given_rows[:] = 0
    assert model._sample.rows.dtype == model._sample.coordinates.dtype == np.float32
    assert model.gap_ <= 1e-6 * model.objective_
    assert agreement(kinds, model.labels_) > 0.95
    assert model.cluster_centers_.dtype == np.float64
    np.testing.assert_array_equal(model.predict(rows), model.labels_)
    new_rows, new_kinds = topics(3000, seed=1)
    model = pickle.loads(pickle.dumps(model))
    assert agreement(new_kinds, model.predict(new_rows.astype(float))) > 0.95
    model.partial_fit(new_rows[:50]).partial_fit(new_rows[50:99].astype(float))
    assert agreement(np.append(kinds, new_kinds[:99]), model.labels_) > 0.95


def test_float32_rows_give_the_fit_of_their_float64_values():
    rows = topics(1500)[0]
    single, double = (gf.ConvexClustering().fit(each) for each in (rows, rows.astype(float)))
    np.testing.assert_array_equal(single.labels_, double.labels_)
    assert single.objective_ == double.objective_


def test_a_given_alpha_keeps_the_exact_graph(in_cells):
    rows = awkward("no structure")
    exact = gf.knn_graph(rows, method="exact").edges
    np.testing.assert_array_equal(
        gf.ConvexClustering(alpha=1e-3).fit(rows).problem_[1].edges, exact
    )
    assert len(gf.Stream(rows, 1e-3).problem[1].edges) == len(exact)


def test_a_stream_that_starts_on_cells_goes_on_and_resumes(in_cells):
    rows, kinds = topics(N + 300, d=70)
    stream = gf.Stream(rows[:N], window=N)
    stream.update(rows[N : N + 100])
    resumed = pickle.loads(pickle.dumps(stream))
    assert (stream.problem[1].to_sparse() != resumed.problem[1].to_sparse()).nnz == 0
    for each in (stream, resumed):
        each.update(rows[N + 100 :])
        assert agreement(kinds[300:], each.cluster_ids()) > 0.95
    new_rows, new_kinds = topics(10_000, d=70, seed=1)
    assert agreement(new_kinds, stream.predict(new_rows)) > 0.95


def test_the_search_shows_its_progress(in_cells, capsys):
    gf.ConvexClustering(progress=True).fit(topics()[0])
    assert "finding neighbours, 100%" in capsys.readouterr().err


def test_an_interrupt_drops_the_jobs_that_wait():
    begun = []
    go_on = threading.Event()

    def job(number):
        begun.append(number)
        if number == 0:
            raise KeyboardInterrupt
        go_on.wait(0.05)

    with pytest.raises(KeyboardInterrupt):
        list(map_on_threads(job, range(1000), 2))
    assert len(begun) < 500


def test_progress_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress extra"):
        gf.ConvexClustering(progress=True).fit(topics(50)[0])
