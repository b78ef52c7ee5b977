"""Fill the compile cache ahead of time."""

import os
import sys
import warnings
from argparse import Namespace
from typing import Any

import numpy as np

import graphfuse as gf
from graphfuse.cli.outputs import ProgressLine
from graphfuse.graphs.tree import search_tree
from graphfuse.kernels.cache import cache_directories
from graphfuse.kernels.jit import ParallelKernel
from graphfuse.kernels.projections import project_rows
from graphfuse.support.validation import as_count


def _exercise(n_features: int) -> None:
    """Take every route through the kernels for one width, on one thread."""
    n, n_features = 2000, as_count("--features", n_features)
    rows = np.random.default_rng(0).normal(size=(n, n_features))
    loss, chain = gf.SquaredLoss(rows), gf.grid_graph(n)
    gf.knn_graph(rows[:50], connect=True, n_jobs=1)
    for tol in (1e-3, 1e-9):  # float32 and float64; a chain brings in the coarse levels
        start = gf.solve(loss, chain, 1000.0, p=2, tol=tol, max_iter=500, n_jobs=1)
        gf.solve(loss, chain, 1.0, tol=tol, warm_start=start, n_jobs=1)
    for solver in ("auto", "admm"):
        ridge = gf.RidgeLoss(rows, rows[:, 0], 1.0)
        gf.solve(ridge, chain, 1.0, beta=0.01, solver=solver, max_iter=8, n_jobs=1)
    gf.ConvexClustering(2, n_jobs=1).fit(rows)
    tracker = gf.Tracker(loss, chain, 0.1, n_jobs=1)
    rows[0] += 10
    tracker.update(gf.SquaredLoss(rows))
    gf.Stream(rows, 0.1, n_jobs=1).update(rows[:1] + 1, ([0], rows[1:2]), [1])
    for spread in (1, 1e-9):  # float32 and float64
        search_tree(np.sign(rows[:, :1]) + spread * rows, rows[:1], 1, 1)
    project_rows(rows, np.ones(n), 2.0)


def warmup(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Compile the serial kernels by using them, then their parallel twins."""
    for directory in cache_directories():
        try:
            directory.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(directory, os.W_OK):
            break
    else:
        raise ValueError("no cache folder is writable; set NUMBA_CACHE_DIR to one that is")
    for n_features in args.features:
        progress.show(f"compiling for {n_features} features")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gf.ConvergenceWarning)
            _exercise(n_features)
    modules = [m for name, m in sys.modules.items() if name.startswith("graphfuse.kernels.")]
    for kernel in [k for m in modules for k in vars(m).values() if isinstance(k, ParallelKernel)]:
        progress.show(f"compiling {kernel.serial.__name__} for threads")
        for signature in kernel.serial.signatures:
            kernel.parallel.compile(signature)
    return {"cache": str(directory)}
