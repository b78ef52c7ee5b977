"""The clusters that a fit chooses, on the inputs that people have."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from sklearn import datasets
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.preprocessing import normalize
from truth import blobs

import graphfuse as gf
from graphfuse.graphs.near_copies import find_near_copies
from graphfuse.preprocessing import coordinates

THREE = np.arange(300) % 3


@pytest.mark.parametrize("k", [2, None])
def test_overlapping_gaussians_and_linked_rings(k):
    rows, truth = datasets.make_blobs(3000, centers=[[0, 0], [4, 0]], random_state=0)
    assert agreement(truth, gf.ConvexClustering(k).fit_predict(rows)) > 0.85
    rng = np.random.default_rng(0)
    truth = np.arange(1000) % 2
    turns = rng.uniform(0, 2 * np.pi, 1000)
    rings = np.column_stack([np.cos(turns) + truth, *(np.sin(turns) * [truth, 1 - truth])])
    rings += 0.08 * rng.normal(size=rings.shape)
    assert agreement(truth, gf.ConvexClustering(k).fit_predict(rings)) == 1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_matrix])
def test_cosine_ignores_lengths(form):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.kron(np.eye(3, 4), np.ones(30))[THREE] * 0.5) * 1.0
    rows = counts * rng.lognormal(0, 100, (300, 1)).clip(1e-200, 1e100)
    model = gf.ConvexClustering(3, metric="cosine").fit(form(rows))
    assert agreement(THREE, model.labels_) == 1
    assert np.array_equal(model.predict(form(counts + np.eye(120)[-1])), model.labels_)
    means = [normalize(counts)[model.labels_ == label].mean(axis=0) for label in range(3)]
    np.testing.assert_allclose(model.cluster_centers_, normalize(means), atol=1e-12)
    assert agreement(np.r_[THREE, THREE[:9]], model.partial_fit(form(counts[:9])).labels_) == 1


def test_haversine_crosses_the_date_line_and_the_pole():
    rng = np.random.default_rng(0)
    degrees = np.array([[0, 180], [5, -170], [89, 0]])[THREE] + rng.normal(0, 0.2, (300, 2))
    degrees[THREE == 2, 1] = rng.uniform(-180, 180, 100)
    degrees[:, 1] = (degrees[:, 1] + 180) % 360 - 180
    model = gf.ConvexClustering(3, metric="haversine").fit(np.radians(degrees))
    assert agreement(THREE, model.labels_) == 1
    assert np.array_equal(model.predict(np.radians([[0, -179], [0, 179]])), model.labels_[[0, 0]])
    centre = np.degrees(model.cluster_centers_[model.labels_[0]])
    assert abs(centre) == pytest.approx([0, 180], abs=0.1)


@pytest.mark.parametrize("options", [{"n_clusters": 3}, {}, {"alpha": 20}, {"metric": "cosine"}])
def test_missing_cells(options):
    rows = blobs(300, 8, spread=0.1)
    rows[np.random.default_rng(0).random(rows.shape) < 0.2] = np.nan
    rows[THREE == 0, 0] = np.nan  # never measured in one cluster
    model = gf.ConvexClustering(allow_missing=True, **options).fit(rows)
    assert agreement(THREE, model.labels_) == 1
    assert np.array_equal(model.predict(rows), model.labels_)
    assert np.isfinite(model.cluster_centers_).all()
    assert model.gap_ <= 1e-6 * model.objective_
    assert model.linkage_.shape == (299, 4)
    assert len(model.partial_fit(rows[:5]).labels_) == 305


def test_the_certified_loss_leaves_the_missing_cells_out():
    rows = blobs(60, 3)
    graph = gf.grid_graph((20, 3))
    rows[::7, 1] = rows[5] = np.nan
    model = gf.ConvexClustering(3, connectivity=graph, allow_missing=True, weights="uniform")
    model.fit(rows)
    exact = gf.solve(gf.SquaredLoss(rows, allow_missing=True), graph, model.alpha_)
    assert model.objective_ == pytest.approx(exact.objective, rel=2e-6)


@given(seed=st.integers(0, 1000), extra=st.none() | st.integers(0, 12), keep=st.floats(0.5, 1))
def test_clusters_on_a_map_with_islands_are_connected(seed, extra, keep):
    rng = np.random.default_rng(seed)
    edges = gf.grid_graph((12, 12)).edges
    graph = gf.Graph(edges, rng.random(len(edges)) < keep, 146)
    n_islands = connected_components(graph.to_sparse() > 0)[0]
    k = None if extra is None else n_islands + extra
    rows = rng.normal(size=(146, 2)) + 3 * (np.arange(146) % 12 < 4)[:, None]
    labels = gf.ConvexClustering(k, connectivity=graph).fit_predict(rows)
    inside = graph.to_sparse().toarray() * (labels == labels[:, None])
    assert connected_components(inside)[0] == labels.max() + 1 == (k or labels.max() + 1)


def test_fewer_clusters_than_islands_is_a_warning():
    graph = gf.Graph([[0, 1], [2, 3]], n_nodes=5)
    with pytest.warns(UserWarning, match="3 components, more than n_clusters=2"):
        labels = gf.ConvexClustering(2, connectivity=graph).fit_predict([[0], [1], [8], [9], [7]])
    assert labels.tolist() == [0, 0, 1, 1, 1]


@pytest.mark.parametrize("options", [{}, {"n_clusters": 2}, {"alpha": 5.0}])
def test_small_groups_and_outliers(options):
    centers = [[0, 0], [8, 0], [4, 9]]
    rows, truth = datasets.make_blobs(
        [300, 200, 30], 2, centers=centers, cluster_std=0.5, random_state=0
    )
    rows = np.r_[rows, [[40, 0], [-25, 30], [0, -35]]]
    truth = np.r_[truth, 2, 2, 2]
    model = gf.ConvexClustering(min_cluster_size=50, **options)
    assert np.bincount(model.fit_predict(rows)).min() >= 200
    labels = model.set_params(label_noise=True).fit_predict(rows)
    assert (labels[truth == 2] == -1).all()
    assert agreement(truth, labels) > 0.95
    assert sorted(model.cluster_centers_[:, 0]) == pytest.approx([0, 8], abs=0.1)
    assert model.predict([[41, 0]]) == [-1]


def test_a_wild_row_does_not_hide_the_clusters():
    rows = blobs(300, 4, spread=0.2)
    rows[7] = 1e12
    labels = gf.ConvexClustering(3).fit_predict(rows)
    assert agreement(np.delete(THREE, 7), np.delete(labels, 7)) == 1


def families(n=900, d=24, seed=0):
    """Three families of three clusters each."""
    rng = np.random.default_rng(seed)
    kinds = np.arange(n) % 9
    centres = 1.6 * rng.normal(size=(3, d))[np.arange(9) // 3] + 0.9 * rng.normal(size=(9, d))
    return centres[kinds] + rng.normal(size=(n, d)), kinds


@pytest.mark.parametrize(
    "options", [{}, {"n_clusters": 5}, {"label_noise": True}, {"min_cluster_size": 40}]
)
def test_levels_are_nested_and_hold_the_labels(options):
    rows, kinds = families()
    model = gf.ConvexClustering(**options).fit(rows)
    assert 1 < len(model.levels_) <= 6
    assert any(np.array_equal(level, model.labels_) for level in model.levels_)
    for coarse, fine in itertools.pairwise(model.levels_):
        assert len(set(zip(coarse, fine, strict=True))) == len(set(fine)) > len(set(coarse))
        assert np.bincount(fine[fine >= 0]).min() >= options.get("min_cluster_size", 1)
    for truth in (kinds, kinds // 3):
        assert max(agreement(truth, level) for level in model.levels_) > 0.85
    assert np.array_equal(model.probabilities_ == 0, model.labels_ < 0)


def test_rows_on_a_border_or_in_a_tail_belong_less_firmly():
    rows, truth = datasets.make_blobs(2000, centers=[[0, 0], [4, 0]], random_state=0)
    model = gf.ConvexClustering(2).fit(rows)
    chances = model.probabilities_
    radii = np.hypot(rows[:, 0] - 4 * truth, rows[:, 1])
    assert 0 < chances.min() < chances.max() <= 1
    assert chances[radii < 1].mean() > 0.9 > 0.5 > chances[radii > 2.5].mean()
    sure = chances >= np.median(chances)
    assert agreement(truth[sure], model.labels_[sure]) > agreement(truth, model.labels_) + 0.05


@pytest.mark.parametrize("k", [None, 4])
def test_neither_row_order_nor_threads_matter(k):
    rows = families(3000)[0]
    order = np.random.default_rng(0).permutation(3000)
    first, second = (
        gf.ConvexClustering(k, n_jobs=j).fit(X) for j, X in ((1, rows), (2, rows[order]))
    )
    assert np.array_equal(first.levels_[:, order], second.levels_)
    assert np.array_equal(first.probabilities_[order], second.probabilities_)
    assert first.alpha_ == second.alpha_ > 0


@pytest.mark.parametrize(
    ("d", "sizes"), [(2, [3000, 60]), (3, [20, 300]), (30, [20, 140, 800, 2000])]
)
@pytest.mark.parametrize("is_told", [False, True])
def test_clear_clusters_of_any_size_stay_whole(d, sizes, is_told):
    rows, truth = datasets.make_blobs(sizes, centers=10 * np.eye(d)[: len(sizes)], random_state=0)
    assert (
        agreement(truth, gf.ConvexClustering(len(sizes) if is_told else None).fit_predict(rows))
        == 1
    )


def test_spare_islands_join_their_nearest():
    rows, truth = datasets.make_blobs(
        [90, 80, 50], centers=[[0, 0], [20, 0], [0, 90]], random_state=0
    )
    assert agreement(truth == 2, gf.ConvexClustering(2).fit_predict(rows)) == 1


@pytest.mark.parametrize(("count", "rounding"), [(2, 1e-7), (15, 1e-5), (60, 1e-7)])
def test_near_copies_act_as_copies_do(count, rounding):
    copies = np.repeat(blobs(90, 4, spread=0.2), count, axis=0)
    rounded = copies + rounding * np.random.default_rng(0).normal(size=copies.shape)
    exact, near = (gf.ConvexClustering().fit(rows) for rows in (copies, rounded))
    assert agreement(exact.labels_, near.labels_) == 1
    assert near.objective_ == pytest.approx(exact.objective_, rel=0.01)


def test_close_rows_are_no_copies():
    times = 1.7e9 + np.random.default_rng(0).random((40_000, 1))
    assert find_near_copies(times, gf.knn_graph(times).edges) is None


def test_predict_gives_far_rows_to_noise_only_if_asked():
    rows = blobs(300, 2, spread=0.05)
    far = [[50.0, 50], [-9, 4]]
    model = gf.ConvexClustering(3, label_noise=True).fit(rows)
    assert model.predict(far).tolist() == [-1, -1]
    assert np.array_equal(model.predict(rows + 1e-4), model.labels_)
    assert model.set_params(label_noise=False).fit(rows).predict(far).min() >= 0


@pytest.mark.parametrize(
    "options", [{"n_clusters": 3}, {}, {"alpha": 3.0}, {"alpha": 0.3, "min_cluster_size": 20}]
)
def test_rows_of_weight_zero_leave_regions_connected(options):
    rng = np.random.default_rng(0)
    graph = gf.grid_graph((12, 18))
    values = 3.0 * (np.arange(216) % 18 // 6 == 1)[:, None] + 0.2 * rng.normal(size=(216, 1))
    people = rng.random(216) > 0.15
    labels = gf.ConvexClustering(connectivity=graph, **options).fit_predict(
        values, sample_weight=people
    )
    inside = graph.to_sparse().toarray() * (labels == labels[:, None])
    assert connected_components(inside)[0] == labels.max() + 1 >= 3


@given(seed=st.integers(0, 999), n=st.integers(1, 80), d=st.integers(1, 20), share=st.floats(0, 1))
def test_any_k_gives_k_unions_of_groups(seed, n, d, share):
    rows = np.random.default_rng(seed).lognormal(size=(n, d))
    k = max(1, round(share * n))
    model = gf.ConvexClustering(k).fit(rows)
    assert set(model.labels_) == set(model.labels_[model.core_sample_indices_]) == set(range(k))
    loss, graph, alpha, nodes = model.problem_
    groups = gf.solve(loss, graph, alpha).labels[nodes]
    assert len(set(zip(groups, model.labels_, strict=True))) == groups.max() + 1
    assert alpha > 0


def test_partial_fit_notices_a_new_cluster():
    rows = blobs(300, 4, spread=0.2)
    model = gf.ConvexClustering().fit(rows[THREE < 2])
    for batch in np.split(rows[THREE == 2], 20):
        model.partial_fit(batch)
    assert agreement(np.r_[THREE[THREE < 2], [2] * 100], model.labels_) == 1


@pytest.mark.parametrize(
    ("options", "rows", "message"),
    [
        ({"weights": "far", "connectivity": gf.grid_graph(2)}, [[1], [2]], "weights must be one"),
        ({"metric": "manhattan"}, [[1, 2]], "metric must be one of"),
        ({"metric": "cosine"}, [[1, 2], [0, 0]], "all zero in row 1"),
        ({"metric": "haversine"}, [[51.5, 0]], r"radians.*X\[0, 0\] is 51.5"),
        ({"metric": "haversine"}, [[0, 0, 0]], "two columns"),
        ({}, [[1, np.nan], [1, 2]], "allow_missing=True"),
        ({"allow_missing": True}, [[1, np.nan], [2, np.nan]], "nothing observed in column 1"),
        ({"allow_missing": True}, [[np.nan, np.nan], [1, 2]], "nothing observed in row 0"),
        ({"min_cluster_size": 3}, [[1], [2]], "min_cluster_size=3 is too large"),
        ({"alpha": 1}, scipy.sparse.eye(10**6), r"1,000,000 x 1,000,000.*GiB.*TruncatedSVD"),
    ],
)
def test_bad_input(options, rows, message):
    with pytest.raises(ValueError, match=message):
        gf.ConvexClustering(**options).fit(rows)


def ring(n, k, seed=0):
    rng = np.random.default_rng(seed)
    kinds = np.arange(n) % k
    places = 20 * np.column_stack([np.cos(2 * np.pi * kinds / k), np.sin(2 * np.pi * kinds / k)])
    return places + rng.normal(size=(n, 2)), kinds


@pytest.mark.parametrize("options", [{}, {"min_cluster_size": 2}, {"metric": "cosine"}], ids=str)
def test_partial_fit_after_a_tiny_batch_ends_like_a_fit(options):
    rows, kinds = ring(500, 5)
    model = gf.ConvexClustering(**options)
    for batch in np.split(rows, [3, *range(10, 500, 10)]):
        model.partial_fit(batch)
        assert set(model.labels_) == set(range(model.n_clusters_))
        assert model.gap_ <= model.tol * model.objective_
    assert (
        agreement(kinds, model.labels_) >= agreement(kinds, clone(model).fit_predict(rows)) - 0.03
    )
    assert np.array_equal(model.predict(rows), model.labels_)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_partial_fit_keeps_the_numbers_of_untouched_clusters(form):
    rows, kinds = ring(600, 5)
    model = gf.ConvexClustering().fit(form(rows[kinds >= 2]))
    for kind in (0, 1):
        before = model.labels_
        model.partial_fit(form(rows[kinds == kind]))
        assert np.array_equal(model.labels_, np.r_[before, [3 + kind] * 120])


def test_partial_fit_follows_set_params():
    rows = ring(400, 4)[0]
    model = gf.ConvexClustering().partial_fit(rows[:100]).partial_fit(rows[100:200])
    assert model.set_params(n_clusters=2).partial_fit(rows[200:250]).n_clusters_ == 2
    assert model.partial_fit(rows[250:300]).n_clusters_ == 2
    model.set_params(n_clusters=None, alpha=0.3, p=2).partial_fit(rows[300:])
    exact = gf.solve(gf.SquaredLoss(rows), gf.knn_graph(rows), 0.3, 2, tol=1e-9)
    assert (model.alpha_, model.objective_) == pytest.approx((0.3, exact.objective), rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"label_noise": True}, {"alpha": 5.0}], ids=str)
def test_all_attributes_cover_the_rows_of_partial_fit(options):
    rows, kinds = ring(420, 3)
    rows[-1], rows[-2], weights = 500, rows[0], np.r_[np.arange(1, 401) % 4, np.zeros(10), [1] * 10]
    model = gf.ConvexClustering(**options)
    for part in np.split(np.arange(420), [200, 400, 410]):
        model.partial_fit(rows[part], sample_weight=weights[part])
    for copy in (pickle.loads(pickle.dumps(model)), model):
        labels = copy.labels_
        levels = copy.levels_
        assert agreement(kinds[:-2], labels[:-2]) > 0.9
        assert (levels == labels).all(axis=1).any()
        for coarse, fine in itertools.pairwise(levels):
            assert len(set(zip(coarse, fine, strict=True))) == len(set(fine))
        assert np.array_equal(copy.probabilities_ > 0, labels >= 0)
        mean = np.average(rows[labels == 0], axis=0, weights=weights[labels == 0])
        np.testing.assert_allclose(copy.cluster_centers_[0], mean)
    assert (labels[-1] == -1) == ("label_noise" in options)


def test_a_refused_batch_changes_nothing():
    rows = ring(300, 3)[0]
    model = gf.ConvexClustering(metric="cosine").partial_fit(rows[:100]).partial_fit(rows[100:200])
    before = model.labels_.copy()
    with pytest.raises(ValueError, match="all zero"):
        model.partial_fit(np.zeros((1, 2)))
    assert np.array_equal(model.labels_, before)
    assert len(model.partial_fit(rows[200:]).labels_) == 300


@pytest.mark.parametrize("d", [2, 12])
def test_partial_fit_certifies_its_alpha_on_all_rows(d):
    rows = blobs(420, d)
    model = gf.ConvexClustering(weights="uniform")
    for batch in np.split(rows, [380, 400, 410]):
        model.partial_fit(batch)
    graph = gf.knn_graph(rows, weights="uniform")
    loss, solved, alpha, nodes = model.problem_
    assert np.array_equal(loss.A[nodes], rows)
    assert np.array_equal(solved.edges, graph.edges)
    exact = gf.solve(gf.SquaredLoss(rows), graph, alpha, tol=1e-9)
    assert model.gap_ <= 1e-6 * model.objective_
    assert model.objective_ == pytest.approx(exact.objective, rel=1e-13, abs=model.gap_ + exact.gap)
    cores = model.core_sample_indices_
    assert agreement(exact.labels[cores], model.labels_[cores]) == 1
    assert not hasattr(gf.ConvexClustering(), "gap_")


@pytest.mark.parametrize(("n", "d"), [(40, 8), (600, 10), (600, 50)])
def test_a_cloud_with_no_structure_is_one_cluster(n, d):
    model = gf.ConvexClustering().fit(np.random.default_rng(0).normal(size=(n, d)))
    assert model.n_clusters_ == 1
    assert not model.levels_[0].any()


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_wide_rows_are_solved_in_their_leading_components(metric):
    rows = families(450, 60)[0]
    free, told = (gf.ConvexClustering(k, metric=metric).fit(rows) for k in (None, 4))
    assert np.array_equal(free.problem_.graph.weights, told.problem_.graph.weights)
    placed = normalize(rows) if metric == "cosine" else rows
    for model in (free, pickle.loads(pickle.dumps(told))):
        loss, graph, alpha, nodes = model.problem_
        expected = PCA(16, svd_solver="full").fit_transform(placed)
        np.testing.assert_allclose(abs(loss.A[nodes][:, :8]), abs(expected[:, :8]), atol=1e-4)
        again = gf.solve(loss, graph, alpha)
        cores = model.core_sample_indices_
        assert again.objective == pytest.approx(model.objective_, rel=2e-6)
        assert agreement(again.labels[nodes][cores], model.labels_[cores]) > 0.99


@pytest.mark.parametrize(
    "distinct", [np.eye(3), np.random.default_rng(0).normal(size=(20, 2)), np.eye(40)]
)
def test_rows_with_many_copies_are_clusters(distinct):
    rows = np.repeat(distinct, 100, axis=0)
    piles = np.repeat(np.arange(len(distinct)), 100)
    assert agreement(piles, gf.ConvexClustering().fit_predict(rows)) == 1
    assert agreement(piles, gf.Stream(rows).cluster_ids()) == 1


def test_rounded_rows_do_not_each_become_a_cluster():
    rows, truth = datasets.make_blobs(20_000, centers=[[0, 0], [12, 0]], random_state=0)
    assert agreement(truth, gf.ConvexClustering().fit_predict(np.round(2 * rows))) > 0.99


def test_copies_make_no_other_row_noise():
    rows = ring(600, 3)[0]
    model = gf.ConvexClustering(label_noise=True)
    alone = np.mean(model.fit_predict(rows) < 0)
    crowded = model.fit_predict(np.r_[rows, np.tile(rows[0], (1000, 1))])[:600]
    assert np.mean(crowded < 0) <= alone + 0.01 < 0.1


@given(seed=st.integers(0, 999))
def test_a_few_outliers_do_not_join_far_blobs(seed):
    rows, kinds = ring(300, 3, seed)
    outliers = np.random.default_rng(seed).uniform(-60, 60, (9, 2))
    assert agreement(kinds, gf.ConvexClustering().fit_predict(np.r_[rows, outliers])[:300]) > 0.9


@pytest.mark.parametrize(("k", "floor"), [(4, 80), (2, 180), (6, 50), (9, 35)])
@pytest.mark.parametrize("seed", range(3))
def test_a_feasible_floor_on_connected_regions_is_met(k, floor, seed):
    bands = 3 * (np.arange(400) // 140)[:, None] + np.random.default_rng(seed).normal(size=(400, 3))
    graph = gf.grid_graph((20, 20))
    labels = gf.ConvexClustering(k, connectivity=graph, min_cluster_size=floor).fit_predict(bands)
    inside = graph.to_sparse().toarray() * (labels == labels[:, None])
    assert connected_components(inside)[0] == labels.max() + 1 == k
    assert np.bincount(labels).min() >= floor


@pytest.mark.parametrize(("k", "floor"), [(3, 50), (4, 90)])
def test_k_clusters_meet_the_floor_though_a_far_blob_is_below_it(k, floor):
    centers = [[0, 0], [20, 0], [0, 40]]
    rows = datasets.make_blobs([300, 200, 30], centers=centers, random_state=0)[0]
    sizes = np.bincount(gf.ConvexClustering(k, min_cluster_size=floor).fit_predict(rows))
    assert len(sizes) == k
    assert sizes.min() >= floor


@pytest.mark.parametrize("seed", range(4))
def test_scattered_rows_stay_outside_the_cores_and_are_noise(seed):
    centers = [[0, 0], [8, 0], [0, 8]]
    rows, truth = datasets.make_blobs(900, centers=centers, cluster_std=0.5, random_state=seed)
    far = np.random.default_rng(seed).uniform(-30, 40, (40, 2))
    far = far[np.linalg.norm(far - 3, axis=1) > 12]
    labels = gf.ConvexClustering(min_cluster_size=100, label_noise=True).fit_predict(
        np.r_[rows, far]
    )
    assert agreement(truth, labels[:900]) > 0.9
    assert (labels[900:] == -1).all()


def test_few_probabilities_tie():
    chances = gf.ConvexClustering().fit(blobs(900, 32, spread=0.1)).probabilities_
    assert len(np.unique(chances)) > 0.99 * 900


def test_wide_sparse_rows_stay_sparse():
    rng = np.random.default_rng(0)
    n = 600
    d = 60_000
    kinds = np.arange(n) % 3
    topical = 40 * kinds[:, None] + rng.integers(40, size=(n, 30))
    rare = rng.integers(d, size=(n, 60))
    words = np.hstack([topical, rare])
    rows = scipy.sparse.csr_array(
        (np.ones(words.size), (np.repeat(np.arange(n), 90), words.ravel()))
    )
    model = gf.ConvexClustering(metric="cosine").fit(rows[:300])  # loads the kernels
    tracemalloc.start()
    model.fit(rows, sample_weight=np.arange(n) > 0)
    predicted = model.predict(rows)
    assert model.linkage_.shape == (n - 1, 4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * n * len(np.unique(words))
    assert agreement(kinds, model.labels_) == agreement(kinds, predicted) == 1
    assert np.array_equal(model.predict(rows[:3].toarray()), predicted[:3])
    means = normalize(rows)[1:][model.labels_[1:] == 0].mean(axis=0)
    np.testing.assert_allclose(model.cluster_centers_[0], normalize([means])[0], atol=1e-12)
    grown = pickle.loads(pickle.dumps(model)).partial_fit(rows[:3])
    assert agreement(np.r_[kinds, kinds[:3]], grown.labels_) == 1


def test_tall_data_is_not_cut_into_patches():
    rows, truth = datasets.make_moons(60_000, noise=0.08, random_state=1)
    assert agreement(truth, gf.ConvexClustering().fit_predict(rows)) > 0.99


@pytest.mark.parametrize("options", [{"min_cluster_size": 10}, {"n_clusters": 3}], ids=str)
def test_partial_fit_may_start_with_too_few_rows(options):
    rows, kinds = ring(200, 3)
    model = gf.ConvexClustering(**options)
    for batch in np.split(rows, [2, *range(8, 200, 8)]):
        model.partial_fit(batch)
    assert agreement(kinds, model.labels_) == 1


@pytest.mark.parametrize("rows", [np.ones((30, 2)), blobs(3, 2)], ids=["equal", "few"])
def test_rows_with_no_split_have_one_level_and_a_whole_tree(rows):
    model = gf.ConvexClustering(1).fit(rows)
    assert model.levels_.tolist() == [[0] * len(rows)]
    assert model.linkage_[-1, 3] == len(rows)


def test_finer_levels_keep_to_the_least_size():
    rows, _ = families()
    levels = gf.ConvexClustering(3, min_cluster_size=40).fit(rows).levels_
    assert levels[-1].max() > 2
    assert np.bincount(levels[-1]).min() >= 40


def test_biclustering_warns_of_too_few_distinct_rows():
    table = np.repeat([[0.0, 1, 5, 6], [9, 8, 3, 2]], 4, axis=0)
    with pytest.warns(UserWarning, match="Found 2 of 3 clusters: too few rows are distinct"):
        gf.ConvexBiclustering((3, 2)).fit(table)


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("stays_sparse", [False, True])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_columns_that_a_sparse_fit_never_saw_count_for_noise(
    monkeypatch, metric, stays_sparse, form
):
    monkeypatch.setattr(coordinates, "is_cheap_when_dense", lambda *_: not stays_sparse)
    rng = np.random.default_rng(0)
    rows = np.zeros((300, 3))
    rows[:, :2] = np.eye(2)[np.arange(300) % 2] + 0.1 * rng.random((300, 2))
    new = rows[:8] + np.outer([0, 0, 1e-6, 1e-6, 0.5, 0.5, 1000, 1000], [0, 0, 1])
    new[-1, :2] = 0
    model = gf.ConvexClustering(2, metric=metric, label_noise=True)
    model.fit(scipy.sparse.csr_array(rows))
    assert model.predict(form(new)).tolist() == [*model.labels_[:4], -1, -1, -1, -1]

    sample = model._sample
    _, found = sample.nearest(sample.mapping.coordinates("X", form(new)), n_threads=1)
    scaled = normalize if metric == "cosine" else np.asarray
    expected = cdist(scaled(new), scaled(rows)).min(axis=1)
    np.testing.assert_allclose(sample.mapping.in_all_columns(form(new), found), expected, atol=1e-7)


def test_a_refit_keeps_wide_float32_rows_in_float32():
    rows = blobs(90, 20).astype(np.float32)
    model = gf.ConvexClustering().fit(rows[:60]).set_params(n_clusters=3).partial_fit(rows[60:])
    assert model._sample.rows.dtype == np.float32
    assert agreement(model.labels_, np.arange(90) % 3) == 1
