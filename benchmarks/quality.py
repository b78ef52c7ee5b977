"""The estimators against their usual rivals, and convergence on every public data set."""

import argparse
import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.linear_model import Ridge
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import scale

import graphfuse as gf
from benchmarks import data, fits
from benchmarks.report import header, row


def labelled_sets(folder):
    """Yield each set's name, rows and classes. Real data is standardised; class -1 is noise."""
    for file in sorted(folder.glob("labelled/*/*.npz")):
        X, y = (np.load(file)[name] for name in "Xy")
        yield file.stem, scale(X[:, X.std(axis=0) > 0]) if file.parent.name == "real" else X, y


def clustering(folder):
    models = {
        "ours": lambda k, n: gf.ConvexClustering(k),
        "spectral": lambda k, n: SpectralClustering(
            k, affinity="nearest_neighbors", random_state=0
        ),
        "Ward": lambda k, n: AgglomerativeClustering(k),
        "k-means": lambda k, n: KMeans(k, n_init=10, random_state=0),
        "ours, no k": lambda k, n: gf.ConvexClustering(),
        "HDBSCAN, no k": lambda k, n: HDBSCAN(max(n // 100, 5), min_samples=5, copy=True),
    }
    if importlib.util.find_spec("genieclust"):
        models = {"ours": models["ours"], "Genie": fits.genie} | models
    header("Adjusted Rand index", "data", "k", *models, "our k")
    scores = []
    for name, X, y in labelled_sets(folder):
        k, known = len(set(y[y >= 0])), y >= 0
        with warnings.catch_warnings(action="ignore"):
            found = {key: make(k, len(X)).fit_predict(X) for key, make in models.items()}
        scores.append([adjusted_rand_score(y[known], labels[known]) for labels in found.values()])
        row(name, k, *(f"{score:z.2f}" for score in scores[-1]), found["ours, no k"].max() + 1)
    row("mean", "", *(f"{score:.2f}" for score in np.mean(scores, axis=0)), "")


def regression(folder):
    table = np.genfromtxt(folder / "sacramento_normalized.csv", delimiter=",", names=True)
    X = np.column_stack([table[n] for n in ("beds", "baths", "sq__ft", "latitude", "longitude")])
    orders = [np.random.default_rng(seed).permutation(len(X)) for seed in range(5)]
    splits = [(order[200:], order[:200]) for order in orders]
    header("Sacramento, 200 rows held out, five splits", "model", "test MSE")
    for name, model, columns in [
        ("NetworkLassoRegressor", gf.NetworkLassoRegressor(graph_features=[3, 4]), X),
        ('the same, alpha="auto"', gf.NetworkLassoRegressor("auto", graph_features=[3, 4]), X),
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
    parts = {part.__name__: part for part in (clustering, regression, convergence)}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in (args := parser.parse_args()).parts:
        parts[name](args.data)
