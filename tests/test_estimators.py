import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy.cluster import hierarchy
from sklearn import datasets
from sklearn.base import clone
from sklearn.cluster import AgglomerativeClustering
from sklearn.metrics import adjusted_rand_score as agreement
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import kneighbors_graph
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks
from truth import INF, blobs, fusion

import graphfuse as gf

X, TRUTH = datasets.make_blobs(150, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)


@parametrize_with_checks(
    [
        gf.ConvexClustering(),
        gf.ConvexClustering(3),
        gf.ConvexBiclustering(),
        gf.NetworkLassoRegressor(),
        gf.NetworkLassoClassifier(),
    ]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_matches_ward_on_average():
    wine, kinds = datasets.load_wine(return_X_y=True)
    sets = [
        datasets.load_iris(return_X_y=True),
        (scale(wine), kinds),
        datasets.make_moons(300, noise=0.07, random_state=0),
    ]
    ours, ward = (
        [agreement(y, model(len(set(y))).fit_predict(data)) for data, y in sets]
        for model in (gf.ConvexClustering, AgglomerativeClustering)
    )
    assert np.mean(ours) > np.mean(ward)
    assert min(ours) > 0.7


@pytest.mark.parametrize("k", [1, 2, 3, 7, 40, 150])
def test_returns_exactly_k_clusters(k):
    model = gf.ConvexClustering(k).fit(X)
    assert set(model.labels_) == set(range(k))
    means = [X[model.labels_ == label].mean(axis=0) for label in range(k)]
    np.testing.assert_allclose(model.cluster_centers_, means)
    assert np.array_equal(model.predict(X + 1e-9), model.labels_)


def test_outliers_and_unequal_sizes():
    data, truth = datasets.make_blobs(
        [500, 60, 20], centers=[[0, 0], [12, 0], [0, 12]], random_state=0
    )
    labels = gf.ConvexClustering(3).fit_predict(np.vstack([data, [[40, 40], [-30, 5]]]))
    assert agreement(truth, labels[:-2]) == 1


def test_chooses_the_number_of_clusters():
    assert agreement(TRUTH, gf.ConvexClustering().fit_predict(X)) == 1


def test_warns_when_k_is_impossible():
    with pytest.warns(UserWarning, match="Found 2 clusters.*distinct rows"):
        gf.ConvexClustering(3).fit([[0], [0], [1], [1]])
    with pytest.raises(ValueError, match="not both"):
        gf.ConvexClustering(3, alpha=1).fit(X)


def test_alpha_and_weights_mean_what_they_do_in_solve():
    weights = np.linspace(0.5, 3, len(X))
    solution = gf.solve(gf.SquaredLoss(X, weights), gf.knn_graph(X), 0.5, p=2)
    model = gf.ConvexClustering(alpha=0.5, p=2).fit(X, sample_weight=weights)
    assert np.array_equal(model.labels_, solution.labels)
    assert model.gap_ == solution.gap


@pytest.mark.parametrize(
    "connectivity",
    [gf.knn_graph(X), kneighbors_graph(X, 8), lambda rows: kneighbors_graph(rows, 8)],
)
def test_connectivity(connectivity):
    weights = np.r_[0, np.ones(len(X) - 1)]
    model = gf.ConvexClustering(3, connectivity=connectivity).fit(X, sample_weight=weights)
    assert agreement(TRUTH, model.labels_) == 1
    with pytest.warns(UserWarning, match="3 components"):
        assert gf.ConvexClustering(2, connectivity=connectivity).fit(X).n_clusters_ == 2


@pytest.mark.parametrize("options", [{"n_clusters": 3}, {"alpha": 8.0}, {}])
def test_partial_fit(options):
    model = gf.ConvexClustering(**options)
    for batch in np.split(X, [90, 120, 149]):
        model = pickle.loads(pickle.dumps(model.partial_fit(batch)))
    assert agreement(TRUTH, model.labels_) == 1


@pytest.mark.parametrize("p", [1, 2, np.inf])
@pytest.mark.parametrize("k", [None, 2, 9])
def test_the_fit_certifies_its_alpha_on_all_rows(k, p):
    rows = datasets.make_moons(3000, noise=0.07, random_state=0)[0]
    model = gf.ConvexClustering(k, p=p).fit(rows)
    loss, graph, alpha, nodes = model.problem_
    assert alpha == model.alpha_
    assert np.array_equal(loss.A[nodes], rows)
    exact = gf.solve(loss, graph, alpha, p, tol=1e-8)
    assert model.gap_ <= 1e-6 * model.objective_
    assert model.objective_ - model.gap_ <= exact.objective
    assert exact.objective - exact.gap <= model.objective_
    groups = exact.labels[nodes]
    cores = model.core_sample_indices_
    assert len(set(zip(groups, model.labels_, strict=True))) == exact.n_clusters
    assert agreement(groups[cores], model.labels_[cores]) == 1
    assert set(model.labels_[cores]) == set(model.labels_)
    assert len(cores) > 0.3 * len(rows)


@pytest.mark.parametrize("options", [{"n_clusters": 3}, {"alpha": 8.0}, {}])
def test_linkage_covers_every_row(options):
    rows = np.r_[X, X[:5], X[:1] + 0.01]
    truth = np.r_[TRUTH, TRUTH[:5], TRUTH[:1]]
    model = gf.ConvexClustering(**options).fit(rows, sample_weight=np.r_[np.ones(155), 0])
    linkage = model.linkage_
    assert hierarchy.is_valid_linkage(linkage)
    assert hierarchy.is_monotonic(linkage)
    assert (len(linkage), linkage[-1, 3], np.sum(linkage[:, 2] == 0)) == (155, 156, 6)
    assert agreement(truth, hierarchy.fcluster(linkage, 3, "maxclust")) == 1
    assert len(model.partial_fit(X[:2] - 0.01).linkage_) == 157
    assert not hasattr(gf.ConvexClustering(), "linkage_")


def test_linkage_heights_are_the_alphas_of_the_merges():
    # Two rows meet at alpha 1, and their mean meets the third at 10 / (1/2 + 1/4).
    model = gf.ConvexClustering(
        2, connectivity=gf.Graph([[0, 1], [1, 2]], [2, 1]), weights="uniform"
    )
    heights = model.fit([[-0.75], [0.75], [10]]).linkage_[:, 2]
    np.testing.assert_allclose(heights, [1, 40 / 3], rtol=0.04)


def test_progress_bar(capsys):
    gf.ConvexClustering(3, progress=True).fit(X)
    shown = capsys.readouterr().err
    assert shown.index("neighbours") < shown.index("path") < shown.index("certifying")


def two_regimes(n=240):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["size", "east", "north"])
    return frame, np.where(frame["east"] > 0, 2 * frame["size"] + 1, -frame["size"])


@pytest.mark.parametrize("p", [1, 2])
def test_regressor_solves_its_stated_problem(p):
    frame, y = two_regimes(50)
    model = gf.NetworkLassoRegressor(0.5, graph_features=["east", "north"], p=p).fit(frame, y)
    graph = gf.knn_graph(frame[["east", "north"]], 5)
    W = cp.Variable((50, 2))
    fit = cp.sum_squares(W[:, 0] + cp.multiply(frame["size"].to_numpy(), W[:, 1]) - y)
    fusion = graph.weights @ cp.norm(W[graph.edges[:, 0]] - W[graph.edges[:, 1]], p, axis=1)
    best = cp.Problem(cp.Minimize(fit + 0.1 * cp.sum_squares(W[:, 1]) + 0.5 * fusion)).solve(
        cp.CLARABEL
    )
    assert model.objective_ == pytest.approx(best, rel=2e-6)
    np.testing.assert_allclose(np.column_stack([model.intercept_, model.coef_]), W.value, atol=5e-3)


def test_the_intercept_is_not_penalised():
    frame, y = two_regimes()
    model = gf.NetworkLassoRegressor(0.3, graph_features=[1, -1])
    plain = clone(model).fit(frame, y)
    shifted = clone(model).fit(frame, y + 1000)
    np.testing.assert_allclose(shifted.predict(frame) - 1000, plain.predict(frame), atol=1e-2)
    assert plain.feature_names_in_.tolist() == ["size", "east", "north"]


def test_regressor_in_a_grid_search():
    frame, y = two_regimes()
    model = gf.NetworkLassoRegressor(gamma=0.01, graph_features=["east", "north"])
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
    search = GridSearchCV(pipeline, {"networklassoregressor__alpha": [0.2, 500]}, cv=3).fit(
        frame, y
    )
    assert search.best_params_ == {"networklassoregressor__alpha": 0.2}
    assert search.best_score_ > 0.7


def test_graph_features_edge_cases():
    data = blobs(30, 2)
    model = gf.NetworkLassoRegressor(1e6, graph_features=[0, 1], n_neighbors=29).fit(
        data, data[:, 0]
    )
    assert model.coef_.shape == (30, 0)
    np.testing.assert_allclose(model.predict(data), data[:, 0].mean())
    for features, message in [(["a"], "give positions"), ([2], "position 2"), ([], "empty")]:
        with pytest.raises(ValueError, match=message):
            gf.NetworkLassoRegressor(graph_features=features).fit(data, data[:, 0])


def test_regressor_chooses_alpha():
    frame, y = two_regimes(400)
    y = y + 0.5 * np.random.default_rng(1).normal(size=400)
    models = [
        gf.NetworkLassoRegressor(alpha, 0.01, graph_features=[1, 2]).fit(frame[:300], y[:300])
        for alpha in ("auto", 1e-3, 1e3)
    ]
    scores = [model.score(frame[300:], y[300:]) for model in models]
    assert 1e-3 < models[0].alpha_ < 1e3
    assert scores[0] > max(scores[1:])


@pytest.mark.parametrize("alpha", [0.1, "auto"])
def test_classifier_with_three_named_classes(alpha):
    frame = two_regimes(500)[0]
    y = np.where(frame["size"] * frame["east"] > 0, "up", "down")
    y[frame["north"] > 0.5] = "far"
    model = gf.NetworkLassoClassifier(alpha, graph_features=["east", "north"])
    chances = model.fit(frame[:400], y[:400]).predict_proba(frame[400:])
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    assert np.array_equal(model.classes_[chances.argmax(axis=1)], model.predict(frame[400:]))
    assert model.score(frame[400:], y[400:]) > 0.8
    with pytest.raises(ValueError, match="only one class, 'far'"):
        model.fit(frame, np.full(500, "far"))


def checkerboard(n, d):
    means = np.array([[0, 4], [4, 0], [8, 8]])[np.arange(n) % 3][:, np.arange(d) % 2]
    return means + 0.5 * np.random.default_rng(0).normal(size=(n, d))


@pytest.mark.parametrize("p", [1, 2, INF])
def test_biclustering_solves_its_stated_problem(p):
    table = checkerboard(15, 8)
    U = cp.Variable((15, 8))
    model = gf.ConvexBiclustering(alpha=0.7, p=p).fit(table)
    objective = cp.sum_squares(U - table) + fusion(U, model.row_graph_, 0.7, p)
    objective += fusion(U.T, model.column_graph_, 0.7, p)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend="SCIPY")
    with pytest.warns(gf.ConvergenceWarning):
        early = clone(model).set_params(max_iter=1, tol=1e-12).fit(table)
    assert model.objective_ == pytest.approx(best, rel=3e-6)
    for fit in (early, model):
        U.value = fit.centers_
        assert fit.objective_ == pytest.approx(objective.value, rel=1e-9)
        assert fit.objective_ - fit.gap_ <= best * (1 + 1e-7)


@pytest.mark.parametrize("n_clusters", [(3, 2), (None, 2), None])
def test_biclustering_finds_the_checkerboard(n_clusters):
    model = gf.ConvexBiclustering(n_clusters).fit(table := checkerboard(60, 20))
    assert agreement(model.row_labels_, np.arange(60) % 3) == 1
    assert agreement(model.column_labels_, np.arange(20) % 2) == 1
    assert model.rows_.shape == (6, 60)
    assert all(model.get_submatrix(k, table).std() < 0.7 for k in range(6))
