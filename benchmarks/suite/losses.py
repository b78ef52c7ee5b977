"""Each loss that is not quadratic, beside the squared loss of the same data."""

import functools

import numpy as np

import graphfuse as gf

from .workloads import best_times, graph_of, labelled

LOSSES = ["missing", "huber", "logistic", "poisson", "binomial"]


@functools.cache
def _workload(data):
    rows, classes = labelled(data)
    rows = rows if data.startswith("moons") else rows / rows.std()
    return rows, classes % 2, graph_of(rows)


def pair(name, data, n_count_columns=1):
    """Return a loss on the data's graph, a squared loss, its multiple of alpha, and the graph."""
    rows, classes, graph = _workload(data)
    rng = np.random.default_rng(0)
    if name in ("poisson", "binomial"):
        columns = rows[:, :n_count_columns] if data.startswith("moons") else rows
        sizes = rng.integers(5, 50, (len(rows), 1))
        shares = (0.1 + 0.2 * classes[:, None] + 0.05 * columns).clip(0.01)
        counts = rng.poisson(sizes * shares) if name == "poisson" else rng.binomial(sizes, shares)
        loss = (gf.PoissonLoss if name == "poisson" else gf.BinomialLoss)(counts, sizes)
        return loss, gf.SquaredLoss(counts / sizes, sizes), 2, graph
    if name == "logistic":
        flipped = classes ^ (rng.random(len(rows)) < 0.1)
        return gf.LogisticLoss(rows, flipped, 0.05), gf.SquaredLoss(rows), 1, graph
    if name == "missing":
        gaps = np.where(rng.random(rows.shape) < 0.2, np.nan, rows)
        return gf.SquaredLoss(gaps, allow_missing=True), gf.SquaredLoss(rows), 1, graph
    spoilt = rows + (rng.random(rows.shape) < 0.05) * rng.normal(0, 2, rows.shape)
    return gf.HuberLoss(spoilt, 0.3), gf.SquaredLoss(spoilt), 1, graph


def time_pair(name, n_rows, alpha, p, seconds=1.0, n_count_columns=1):
    """Return the seconds of the loss, and those of the squared loss."""
    loss, squared, multiple, graph = pair(name, f"moons-{n_rows}", n_count_columns)
    return best_times(
        lambda: gf.solve(loss, graph, alpha, p),
        lambda: gf.solve(squared, graph, multiple * alpha, p),
        seconds=seconds,
    )


class Losses:
    params = (LOSSES, [20_000, 200_000], [1, 2])
    param_names = ["loss", "rows", "p"]
    timeout = 300

    def track_time_over_the_squared_loss(self, name, n_rows, p):
        ours, squared = time_pair(name, n_rows, 0.1, p)
        return ours / squared

    track_time_over_the_squared_loss.unit = "ratio"


class LongClusters:
    params = (["missing", "huber", "logistic", "poisson"], [1, 10])
    param_names = ["loss", "alpha"]
    unit = "ratio"
    timeout = 300

    def track_time_over_the_squared_loss(self, name, alpha):
        ours, squared = time_pair(name, 30_000, alpha, 2, n_count_columns=2)
        return ours / squared
