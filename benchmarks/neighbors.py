"""Time the three neighbour searches around the points at which `knn_graph` switches."""

import time

import numpy as np

from benchmarks.report import header, row
from benchmarks.suite.workloads import points
from graphfuse.graphs import search
from graphfuse.kernels.threads import allowed_threads


def timed(function, *arguments):
    started = time.perf_counter()
    return function(*arguments, allowed_threads()), time.perf_counter() - started


def main():
    columns = "k-d tree, ten blobs", "k-d tree, one blob", "brute force"
    header("Exact search of 20,000 rows, seconds", "features", *columns)
    tree, brute_force = search.tree_search, search.brute_force_search
    for d in (4, 8, 12, 16, 32):
        ten, one = points(f"blobs-20000-{d}"), np.random.default_rng(0).normal(size=(20_000, d))
        brute_force(one, one[:9], 11, 1)
        runs = (tree, ten), (tree, one), (brute_force, one)
        row(d, *(timed(method, rows, rows, 11)[1] for method, rows in runs))

    header("Approximate search, seconds", "rows", "features", "brute force", "NN-descent", "recall")
    for n in (5000, 100_000):  # the first row includes the import, and any compilation
        rows = points(f"blobs-{n}-32")
        exact, exact_time = timed(search.nearest_others, rows, 10, "exact", 0)
        found, descent_time = timed(search.nearest_others, rows, 10, "nndescent", 0)
        recall = np.mean((exact[:, :, None] == found[:, None]).any(axis=2))
        row(n, 32, exact_time, descent_time, recall)


if __name__ == "__main__":
    main()
