"""Clusters with no alpha and no k: a whole fit, a batch more of one, and a stream's update."""

import time

import numpy as np

import graphfuse as gf

from .workloads import embeddings, points

_SETTLING = 3  # batches that compile


def drifting(n_rows, n_features, n_clusters=12):
    """Return the rows and classes of blobs that move, each present for half of the time."""
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, n_rows)
    classes = (n_clusters / 2 * (times + rng.random(n_rows))).astype(int)
    places, speeds = rng.normal(size=(2, n_clusters, n_features))
    centers = 2.5 * (places[classes] + times[:, None] * speeds[classes])
    return centers + rng.normal(size=centers.shape), classes


def _rows_and_metric(name, more=0):
    """Take "embeddings-ROWS" too, and add `more` rows to a synthetic set."""
    kind, *sizes = name.split("-")
    if kind == "embeddings":
        return embeddings(int(sizes[0]) + more), "cosine"
    if sizes:
        sizes[0] = str(int(sizes[0]) + more)
    return points("-".join([kind, *sizes])), "euclidean"


def _mean_seconds(start, name, batch, n_batches):
    """Time the call that `start` returns. Each batch changes the state, so asv cannot repeat it."""
    more = batch * (_SETTLING + n_batches)
    rows, metric = _rows_and_metric(name, more)
    take = start(rows[:-more], metric)
    seconds = []
    for arriving in rows[-more:].reshape(-1, batch, rows.shape[1]):
        started = time.perf_counter()
        take(arriving)
        seconds.append(time.perf_counter() - started)
    return np.mean(seconds[_SETTLING:])


class DefaultFit:
    params = ["iris", "digits", "blobs-20000-16", "embeddings-5000"]
    param_names = ["data"]

    def setup(self, name):
        self.rows, metric = _rows_and_metric(name)
        self.model = gf.ConvexClustering(metric=metric).fit(self.rows)

    def time_fit(self, name):
        self.model.fit(self.rows)


class LiveClusters:
    params = ["moons-100000", "embeddings-5000"]
    param_names = ["data"]
    unit = "seconds"

    def track_stream_update(self, name):
        def start(rows, metric):
            stream = gf.Stream(rows, metric=metric, window=len(rows))
            return lambda arriving: stream.cluster_ids(stream.update(arriving).inserted)

        return _mean_seconds(start, name, batch=50, n_batches=110)

    def track_partial_fit(self, name):
        def start(rows, metric):
            return gf.ConvexClustering(metric=metric).fit(rows).partial_fit

        return _mean_seconds(start, name, batch=20, n_batches=10)
