"""The clusters against those of the usual rivals, and convergence on every public data set."""

import argparse
import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np

import graphfuse as gf
from benchmarks import data, labelled
from benchmarks.clusterers import CLUSTERERS
from benchmarks.report import header, row

FAMILIES = ("shapes", "real", "wide", "text")


def families(folder, half):
    """Return half of the sets of each family. Real data is standardised; text takes the cosine."""
    first = {"tuning": 0, "held-out": 1}[half]
    found = {
        name: [
            labelled.read(file, standardise=name == "real", cosine=name == "text")
            for file in sorted(folder.glob(f"labelled/{name}/*.npz"))[first::2]
        ]
        for name in FAMILIES
    }
    if not any(found.values()):
        raise SystemExit(f"{folder} has no labelled/FAMILY/*.npz, for a family in {FAMILIES}")
    return {name: cases for name, cases in found.items() if cases}


def mean_score(clusterer, cases):
    with warnings.catch_warnings(action="ignore"):
        return np.mean(
            [max(labelled.score(c.classes, labels) for labels in clusterer.run(c)) for c in cases]
        )


def clustering(folder, methods):
    sets = families(folder, "held-out")
    header(
        "Mean adjusted Rand index on the held-out sets",
        "method",
        *(f"{f} ({len(sets[f])} sets)" for f in sets),
    )
    for name in methods:
        clusterer = CLUSTERERS[name]
        if not importlib.util.find_spec(clusterer.module):
            row(name, f"skipped: {clusterer.module} is not installed")
            continue
        suited = clusterer.families or FAMILIES
        row(name, *(f"{mean_score(clusterer, sets[f]):z.2f}" if f in suited else "" for f in sets))


def convergence(folder):
    names = "data", "loss", "converged", "most clusters", "fewest", "most iterations", "longest, s"
    header("Default options, p = 1 and 2, ten alphas over nine decades", *names)
    for name in data.CLUSTERING + data.REGRESSION:
        features, y = data.load(folder, name)
        for form, rows in {"raw": features, "scaled": data.scaled(features)}.items():
            graph = gf.knn_graph(rows)
            losses = {"squared": gf.SquaredLoss(rows)}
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
    parts = {
        "clustering": lambda args: clustering(args.data, args.methods),
        "convergence": lambda args: convergence(args.data),
    }
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--methods", nargs="+", choices=CLUSTERERS, default=list(CLUSTERERS), help="for clustering"
    )
    for name in (args := parser.parse_args()).parts:
        parts[name](args)
