"""Estimators after a fit that fails, in a notebook, and on the columns of a DataFrame."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr
from sklearn.utils.validation import check_is_fitted
from truth import blobs

import graphfuse as gf

A = blobs(30, 2, spread=0.1)
Y = np.arange(30) % 3
KINDS = [
    gf.ConvexClustering,
    gf.ConvexBiclustering,
    gf.NetworkLassoRegressor,
    gf.NetworkLassoClassifier,
]


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_that_fails_leaves_the_model_as_it_was(kind):
    model = kind(alpha=0.1, n_neighbors=-1)
    with pytest.raises(ValueError, match="n_neighbors"):
        getattr(model, "partial_fit", model.fit)(A, Y)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    model.set_params(n_neighbors=3).fit(pd.DataFrame(A, columns=["a", "b"]), Y)
    before = dict(vars(model.set_params(n_neighbors=-1)))
    with pytest.raises(ValueError, match="n_neighbors"):
        model.fit(A[:10, :1], Y[:10] % 2)
    assert vars(model).keys() == before.keys()
    assert all(value is before[name] for name, value in vars(model).items())


def test_showing_a_model_starts_no_work(monkeypatch):
    grown = gf.ConvexClustering().fit(A[:20]).partial_fit(A[20:])
    models = [gf.ConvexClustering().fit(A), grown, gf.ConvexBiclustering(alpha=0.1).fit(A)]
    monkeypatch.setattr(gf.ConvexBiclustering, "_pairs", None)
    for model in models:
        before = set(vars(model))
        assert {"fit", "alpha_"} <= set(dir(model))
        model._repr_mimebundle_(), estimator_html_repr(make_pipeline(model))
        assert set(vars(model)) == before


@pytest.mark.parametrize(
    "column",
    [pl.Series(A), pl.Series(A.tolist()), pd.Series(list(A)), pa.chunked_array([A.tolist()])],
    ids=["array", "list", "pandas", "arrow"],
)
def test_a_column_of_embeddings_is_a_table(column):
    model = gf.ConvexClustering(alpha=0.1).fit(column)
    assert model.n_features_in_ == 2
    np.testing.assert_array_equal(model.predict(column), model.fit_predict(A))
    assert gf.NetworkLassoRegressor().fit(column, Y).predict(column).shape == (30,)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"x": Y, "odd": "word"}),
        pd.DataFrame({"x": Y, "odd": pd.period_range("2020", periods=30)}),
        pd.DataFrame({"x": Y, "odd": pd.date_range("2020", periods=30)}),
        pl.DataFrame({"x": Y, "odd": ["word"] * 30}),
        pl.DataFrame({"odd": A}),
        pa.table({"odd": A.tolist()}),
    ],
)
@pytest.mark.parametrize("take", [gf.SquaredLoss, gf.ConvexClustering().fit])
def test_a_column_that_cannot_be_used_is_named(frame, take):
    with pytest.raises((TypeError, ValueError), match="its column 'odd'"):
        take(frame)


@pytest.mark.parametrize("layout", ["csr", "csc", "bsr"])
@pytest.mark.parametrize("part", ["indices", "indptr"])
@pytest.mark.parametrize("take", [gf.SquaredLoss, gf.knn_graph, gf.ConvexClustering().fit])
def test_sparse_indices_out_of_range_reach_no_kernel(layout, part, take):
    matrix = scipy.sparse.csr_array(A).asformat(layout)
    getattr(matrix, part)[1] = 2**30
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        take(matrix)
