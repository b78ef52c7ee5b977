"""Synthetic problems, and timing that puts up with a noisy machine."""

import hashlib
import time
from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.preprocessing import normalize
from sklearn.utils import gen_batches

import graphfuse as gf

GRAPHS = Path.home() / ".cache" / "graphfuse-benchmarks"


def labelled(name):
    """Return the rows and classes of "iris", "digits", "moons-N", "roll-N" or "blobs-N-D"."""
    kind, *sizes = name.split("-")
    if kind == "moons":
        return datasets.make_moons(int(sizes[0]), noise=0.1, random_state=0)
    if kind == "roll":
        rows, along = datasets.make_swiss_roll(int(sizes[0]), noise=0.5, random_state=0)
        return rows, along.astype(int)
    if kind == "blobs":
        return datasets.make_blobs(*map(int, sizes), centers=10, random_state=0)
    bunch = datasets.load_iris() if kind == "iris" else datasets.load_digits()
    return bunch.data / (1 if kind == "iris" else 16), bunch.target


def embeddings(n_rows, n_features=384, n_topics=40):
    """Return unit float32 rows in overlapping topics of uneven size, in 32 directions and noise."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(3, n_topics + 3)
    topics = rng.choice(n_topics, n_rows, p=shares / shares.sum())
    latent = rng.normal(size=(n_topics, 32))[topics] + 0.9 * rng.normal(size=(n_rows, 32))
    directions = rng.normal(size=(32, n_features))
    rows = np.empty((n_rows, n_features), np.float32)
    for some in gen_batches(n_rows, 10_000):  # a benchmark's peak memory must be the fit's own
        signal = normalize(latent[some] @ directions)
        rows[some] = normalize(signal + 0.5 * normalize(rng.normal(size=signal.shape)))
    return rows


def points(name):
    return labelled(name)[0]


def graph_of(rows):
    """Return the 10-neighbour graph. Large ones are kept on disk."""
    if rows.size < 1_000_000:
        return gf.knn_graph(rows)
    file = GRAPHS / f"{hashlib.sha256(rows).hexdigest()[:16]}.gf"
    if not file.exists():
        GRAPHS.mkdir(parents=True, exist_ok=True)
        gf.save(file, gf.knn_graph(rows))
    return gf.load(file)


def problem(name):
    rows = points(name)
    return gf.SquaredLoss(rows), graph_of(rows)


def wide_problem(n_rows, n_features):
    """Return features that are all alike on one graph, so that only their number varies."""
    rng = np.random.default_rng(0)
    latent = points(f"blobs-{n_rows}-3")
    directions = rng.normal(size=(3, n_features))
    rows = latent @ (directions / np.linalg.norm(directions, axis=0))
    return gf.SquaredLoss(rows + 0.2 * rng.normal(size=rows.shape)), gf.knn_graph(latent)


def best_times(*calls, seconds=2.0, most=15):
    """Run the calls in turn, again and again, and return the shortest time of each.

    The first round may compile, so there are at least two.
    """
    times = []
    while len(times) < 2 or (len(times) < most and np.sum(times[1:]) < seconds):
        times.append([])
        for call in calls:
            started = time.perf_counter()
            call()
            times[-1].append(time.perf_counter() - started)
    return np.min(times, axis=0).tolist()
