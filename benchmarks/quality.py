"""The estimators against their usual rivals, and convergence on every public data set."""

import argparse
import time
from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.cluster import AgglomerativeClustering
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import scale

import graphfuse as gf
from benchmarks import data
from benchmarks.report import header, row


def clustering(folder):
    def standardised(features, labels):
        return scale(features), labels

    sets = {
        "iris": datasets.load_iris(return_X_y=True),
        "wine, standardised": standardised(*datasets.load_wine(return_X_y=True)),
        "jain": data.load(folder, "moon"),
        "segment, standardised": standardised(*data.load(folder, "segment")),
        "digits": datasets.load_digits(return_X_y=True),
    }
    header("Adjusted Rand index", "data", "true k", "ConvexClustering", "Ward", "k when not given")
    scores = []
    for name, (X, y) in sets.items():
        k = len(set(y))
        models = gf.ConvexClustering(k), AgglomerativeClustering(k)
        scores.append([adjusted_rand_score(y, model.fit_predict(X)) for model in models])
        row(name, k, *np.round(scores[-1], 2), gf.ConvexClustering().fit(X).n_clusters_)
    row("mean", "", *np.mean(scores, axis=0).round(2), "")


def regression(folder):
    table = np.genfromtxt(folder / "sacramento_normalized.csv", delimiter=",", names=True)
    X = np.column_stack([table[n] for n in ("beds", "baths", "sq__ft", "latitude", "longitude")])
    orders = [np.random.default_rng(seed).permutation(len(X)) for seed in range(5)]
    splits = [(order[200:], order[:200]) for order in orders]
    header("Sacramento, 200 rows held out, five splits", "model", "test MSE")
    for name, model, columns in [
        ("NetworkLassoRegressor", gf.NetworkLassoRegressor(graph_features=[3, 4]), X),
        ("5 neighbours by position", KNeighborsRegressor(5), X[:, 3:]),
        ("one ridge model", Ridge(0.1), X[:, :3]),
    ]:
        y, scoring = table["price_normalized"], "neg_mean_squared_error"
        row(name, -cross_val_score(model, columns, y, cv=splits, scoring=scoring).mean())


def convergence(folder):
    names = "data", "loss", "converged", "most clusters", "fewest", "most iterations", "longest, s"
    header("Default options, p = 1 and 2, ten alphas over nine decades", *names)
    for name in data.CLUSTERING + data.REGRESSION:
        features, y = data.load(folder, name)
        for form, rows in {"raw": features, "scaled": data.scaled(features)}.items():
            graph, losses = gf.knn_graph(rows), {"squared": gf.SquaredLoss(rows)}
            if name in data.REGRESSION:
                losses["ridge"] = gf.RidgeLoss(rows, y, 5.0)
            for kind, loss in losses.items():
                results = []
                for p in (1, 2):
                    for alpha in rows.std(axis=0).max() * np.logspace(-5, 4, 10):
                        started = time.perf_counter()
                        found = gf.solve(loss, graph, alpha, p)
                        results.append(
                            (
                                found.converged,
                                found.n_clusters,
                                found.n_iter,
                                time.perf_counter() - started,
                            )
                        )
                converged, counts, iterations, seconds = zip(*results, strict=True)
                figures = max(counts), min(counts), max(iterations), max(seconds)
                row(f"{name}, {form}", kind, f"{sum(converged)} of {len(results)}", *figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data sets")
    for part in (clustering, regression, convergence):
        part(parser.parse_args().data)
