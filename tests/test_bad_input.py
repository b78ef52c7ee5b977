import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
from truth import blobs

import graphfuse as gf

A = blobs(8, 2)
LOSS = gf.SquaredLoss(A)
GRAPH = gf.grid_graph(8)


def spoiled(value):
    data = A.copy()
    data[5, 1] = value
    return data


MASKED = np.ma.masked_equal(spoiled(-9999), -9999)
CASES = [
    (lambda: gf.SquaredLoss(spoiled(np.nan)), r"A\[5, 1\] is NaN"),
    (lambda: gf.SquaredLoss(spoiled(1e200)), r"below 1e140.*A\[5, 1\]"),
    (lambda: gf.knn_graph(spoiled(-np.inf)), r"points\[5, 1\] is -inf"),
    (lambda: gf.SquaredLoss(np.empty((0, 2))), "A is empty"),
    (lambda: gf.SquaredLoss(np.ones((2, 2, 2))), "A must have 1 or 2 dimensions"),
    (lambda: gf.SquaredLoss([["a"]]), "A must hold real numbers"),
    (lambda: gf.SquaredLoss(A * 1j), "A must hold real numbers"),
    (lambda: gf.SquaredLoss([[1, 2], [3]]), "A is not a rectangular"),
    (lambda: gf.SquaredLoss(scipy.sparse.eye(10**7)), "sparse A with 10,000,000.*TruncatedSVD"),
    (lambda: gf.SquaredLoss(np.ma.masked_less(A, 0)), "A has masked"),
    (lambda: gf.knn_graph(list(MASKED)), r"points has masked entries, as points\[5, 1\]"),
    (lambda: gf.ConvexClustering(2).fit(MASKED), "X has masked.*allow_missing=True"),
    (lambda: gf.ConvexClustering(2).fit(A).predict(MASKED), r"X has masked.*X\[5, 1\]"),
    (lambda: gf.ConvexBiclustering(alpha=1).fit(MASKED), "X has masked entries"),
    (lambda: gf.NetworkLassoClassifier().fit(A, MASKED[:, 1] > 0), "y has masked entries"),
    (lambda: gf.NetworkLassoRegressor().fit(A, MASKED[:, 1]), r"y has masked.*y\[5\]"),
    (lambda: gf.NetworkLassoRegressor().fit(A, A[:, 1]).predict(MASKED), "X has masked"),
    (lambda: gf.NetworkLassoRegressor().fit(A, A[:, 1]).score(A, MASKED[:, 1]), "y has masked"),
    (lambda: gf.NetworkLassoRegressor("best").fit(A, A[:, 1]), "alpha must be a number or 'auto'"),
    (lambda: gf.NetworkLassoRegressor(graph_features=[0.5]).fit(A, A[:, 1]), "names or positions"),
    (lambda: gf.ConvexBiclustering((2, 2, 2)).fit(A), "n_clusters must be"),
    (lambda: gf.ConvexBiclustering((2, 3)).fit(A), "n_clusters=3 is more than the columns"),
    (
        lambda: gf.ConvexClustering(2, connectivity=GRAPH).fit(A).partial_fit(A),
        "partial_fit cannot extend a connectivity",
    ),
    (lambda: gf.knn_graph(pd.DataFrame(spoiled(np.nan)).astype("Float64")), r"\[5, 1\] is NaN"),
    (lambda: gf.Graph.from_distances([[0, -1e-3], [1, 0]]), r"D\[0, 1\] is -0.001"),
    (lambda: gf.SquaredLoss(A, np.zeros(8)), "weights must be positive"),
    (lambda: gf.SquaredLoss(A, np.ones(2)), "weights must have shape"),
    (lambda: gf.RidgeLoss(A, np.ones(7), 1), "y must have shape"),
    (lambda: gf.RidgeLoss(A, np.ones(8), 0), "gamma must be positive"),
    (lambda: gf.Graph([[0, 3]], [1], 3), r"out of range.*edges\[0, 1\] is 3"),
    (lambda: gf.Graph([[-1, 0]]), "out of range"),
    (lambda: gf.Graph([[0, 2**32 + 1]], [1], 3), "out of range"),
    (lambda: gf.Graph([[0, 1.5]]), "must hold integers"),
    (lambda: gf.Graph([[0, np.nan]]), "must hold integers"),
    (lambda: gf.Graph([0, 1, 2]), "edges must have shape"),
    (lambda: gf.Graph([[0, 1]], [-1]), "weights must be non-negative"),
    (lambda: gf.Graph([[0, 1]], [np.nan]), r"weights\[0\] is NaN"),
    (lambda: gf.Graph([[0, 1]], [1, 2]), "weights must have shape"),
    (lambda: gf.Graph.from_sparse(np.ones((2, 3))), "S must be a square"),
    (lambda: gf.Graph.from_sparse(-np.ones((2, 2))), "non-negative"),
    (lambda: gf.grid_graph((3, 0)), "shape must be at least 1"),
    (lambda: gf.knn_graph(A, 0), "n_neighbors must be at least 1"),
    (lambda: gf.knn_graph(A, weights="cosine"), "weights must be one of"),
    (lambda: gf.knn_graph(A, method="fast"), "method must be one of"),
    (lambda: gf.solve(A, GRAPH, 1), "loss must be a Loss"),
    (lambda: gf.solve(LOSS, GRAPH.edges, 1), "graph must be a Graph"),
    (lambda: gf.solve(LOSS, gf.grid_graph(9), 1), "9 nodes, but loss has 8 rows"),
    (lambda: gf.solve(LOSS, GRAPH, -1), "alpha must be non-negative"),
    (lambda: gf.solve(LOSS, GRAPH, np.nan), "alpha must be finite"),
    (lambda: gf.solve(LOSS, GRAPH, "1"), "alpha must be a real number"),
    (lambda: gf.solve(LOSS, gf.Graph([[0, 7]], [1e100]), 1e300), "alpha is too large"),
    (lambda: gf.solve(LOSS, GRAPH, 1, beta=-1), "beta must be non-negative"),
    (lambda: gf.solve(LOSS, GRAPH, 1, p=3), "p must be 1, 2 or"),
    (lambda: gf.solve(LOSS, GRAPH, 1, s="inf"), "s must be 1, 2 or"),
    (lambda: gf.solve(LOSS, GRAPH, 1, solver="ama"), "solver must be one of"),
    (lambda: gf.solve(LOSS, GRAPH, 1, n_jobs=0), "n_jobs must not be 0"),
    (lambda: gf.solve(LOSS, GRAPH, 1, max_iter=1.5), "max_iter must be an integer"),
    (lambda: gf.solve(LOSS, GRAPH, 1, callback=3), "callback must be a function"),
    (lambda: gf.solve(LOSS, GRAPH, 1, warm_start=A), "warm_start must be a Solution"),
    (
        lambda: gf.solve(LOSS, gf.knn_graph(A), 1, warm_start=gf.solve(LOSS, GRAPH, 1)),
        "warm_start.dual has shape",
    ),
    (lambda: gf.solve(LOSS, GRAPH, 1, warm_start=gf.solve_path(LOSS, GRAPH)[0]), "has no dual"),
    (lambda: gf.solve_path(LOSS, GRAPH, [1, -1]), "alphas must be non-negative"),
    (lambda: gf.solve_path(LOSS, GRAPH, []), "alphas must be a non-empty"),
    (lambda: gf.solve_path(LOSS, GRAPH, tolerance=1), "unknown option 'tolerance'"),
    (lambda: gf.Tracker(LOSS, GRAPH, 1, trigger="never"), "trigger must be one of"),
    (lambda: gf.Tracker(LOSS, GRAPH, 1, threshold=0), "threshold must be positive"),
    (lambda: gf.SquaredLoss(np.broadcast_to(0.0, (10**8, 10**5))), "needs about 74,505.8 GiB"),
    (lambda: gf.knn_graph(np.zeros(10**6), 10**6), "n_neighbors=999,999 needs about"),
    (lambda: gf.grid_graph((10**6, 10**6)), "needs about"),
    (
        lambda: gf.solve(
            gf.SquaredLoss(np.eye(2, 10**6)), gf.Graph(np.tile([0, 1], (10**6, 1))), 1
        ),
        "1,000,000 features and 1,000,000 edges needs about",
    ),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_error_names_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_checked_arrays_cannot_be_changed_afterwards():
    edges = np.array([[0, 1]], np.int32)
    data = np.array([[0.0], [1.0]])
    graph = gf.Graph(edges)
    loss = gf.SquaredLoss(data)
    edges[0, 1] = 10**9
    data[0] = np.nan
    with pytest.raises(ValueError, match="read-only"):
        graph.edges[0, 1] = 10**9
    assert gf.solve(loss, graph, 5).x.tolist() == [[0.5], [0.5]]


GAPPY = pd.DataFrame(spoiled(np.nan), columns=["x", "y"])
WITH_NULLS = {
    "masked": MASKED,
    "masked-rows": list(MASKED),
    "nullable": GAPPY.astype("Float64"),
    "arrow-backed": GAPPY.astype("double[pyarrow]"),
    "mixed": GAPPY.astype({"y": "Float64"}),
    "objects": GAPPY.astype("Float64").to_numpy(object),
    "column-of-lists": pd.Series(list(spoiled(np.nan))),
    "arrow-table": pa.Table.from_pandas(GAPPY),
}


@pytest.mark.parametrize("table", WITH_NULLS.values(), ids=WITH_NULLS)
def test_nulls_and_masks_are_missing_values(table):
    np.testing.assert_array_equal(gf.SquaredLoss(table, allow_missing=True).A, GAPPY)
    found, expected = (gf.knn_graph(rows, 2, metric="nan_euclidean") for rows in (table, GAPPY))
    np.testing.assert_array_equal(found.weights, expected.weights)


@pytest.mark.parametrize("kind", ["masked", "nullable", "arrow-backed"])
def test_an_estimator_takes_them_too(kind):
    model = gf.ConvexClustering(alpha=0.1, allow_missing=True)
    found, expected = (model.fit(rows).objective_ for rows in (WITH_NULLS[kind], GAPPY))
    assert found == expected


@pytest.mark.parametrize("convert", [np.asarray, np.float64, scipy.sparse.csr_array])
def test_distances_may_be_rounded_below_zero(convert):
    U = np.repeat(blobs(20, 8), 2, axis=0).astype(np.float32)
    U /= np.linalg.norm(U, axis=1, keepdims=True)
    D = 1 - U @ U.T - np.float32(3e-7)
    assert D[0, 1] < 0
    graph = gf.Graph.from_distances(convert(D), n_neighbors=1)
    assert graph.edges.tolist() == np.arange(40).reshape(20, 2).tolist()
    assert np.isfinite(graph.weights).all()
