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
    header("Exact search, seconds", "rows", "features", "k-d tree", "brute force")
    for n, d in [(2000, 64), (20_000, 4), (20_000, 8), (20_000, 12), (20_000, 16), (20_000, 32)]:
        rows = points(f"blobs-{n}-{d}")
        search.brute_force_search(rows, rows[:9], 11, 1)
        row(
            n,
            d,
            *(timed(f, rows, rows, 11)[1] for f in (search.tree_search, search.brute_force_search)),
        )

    header("Approximate search, seconds", "rows", "features", "brute force", "NN-descent", "recall")
    for n in (5000, 100_000):  # the first row is nearly all import and compilation
        rows = points(f"blobs-{n}-32")
        exact, exact_time = timed(search.nearest_others, rows, 10, "exact", 0)
        found, descent_time = timed(search.nearest_others, rows, 10, "nndescent", 0)
        row(
            n,
            32,
            exact_time,
            descent_time,
            np.mean((exact[:, :, None] == found[:, None]).any(axis=2)),
        )


if __name__ == "__main__":
    main()
