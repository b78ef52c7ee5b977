"""Images and volumes beside proxTV, and `Prox` beside `solve` inside a loop."""

import copy
import os

import numpy as np
from sklearn.datasets import load_sample_image

import graphfuse as gf
from benchmarks.report import header, row
from benchmarks.suite.grids import patches, seconds_in_prox, warm_solves
from benchmarks.suite.workloads import best_times

STRENGTHS = (0.03, 0.1, 0.5)


def _photographs():
    photo = load_sample_image("flower.jpg").mean(axis=2) / 255
    rng = np.random.default_rng(0)
    for size in (64, 160, 420):
        start = (len(photo) - size) // 2
        crop = photo[start : start + size, start + 100 : start + 100 + size]
        yield crop + 0.1 * rng.normal(size=crop.shape)


def _compare(values, strength):
    """Solve to the error that proxTV's default method leaves. Return our speed-ups."""
    import prox_tv

    def theirs(n_threads):
        if values.ndim == 2:
            return prox_tv.tv1_2d(values, strength, n_threads=n_threads)
        return prox_tv.tvgen(values, [strength] * 3, [1, 2, 3], [1] * 3, n_threads=n_threads)

    def ours(graph, tol):
        return gf.solve(gf.SquaredLoss(values.ravel()), graph, 2 * strength, tol=tol, n_jobs=-1)

    graph = gf.grid_graph(values.shape)
    found = theirs(1)
    value = np.square(found - values).sum() + 2 * strength * gf.Prox(graph).penalty(found.ravel())
    tol = max(value / ours(graph, 1e-10).objective - 1, 1e-7)
    # A copy of a graph shares its edges, but has to be laid out again.
    again, first = best_times(lambda: ours(graph, tol), lambda: ours(copy.copy(graph), tol))
    their_time = min(best_times(lambda: theirs(1), lambda: theirs(os.cpu_count()), seconds=0.3))
    ratios = their_time / again, their_time / first
    row(values.shape, strength, tol, 1e3 * their_time, 1e3 * again, *ratios)
    return ratios


def against_prox_tv():
    volumes = (patches((size,) * 3, 0.1) for size in (16, 40))
    for title, arrays in (("Photographs", _photographs()), ("Volumes", volumes)):
        columns = "shape", "strength", "its error", "its ms", "our ms", "speed-up", "on a new graph"
        header(f"{title} with noise of 0.1, against proxTV", *columns)
        ratios = [_compare(values, strength) for values in arrays for strength in STRENGTHS]
        row("geometric mean", "", "", "", "", *np.exp(np.log(ratios).mean(axis=0)))


def in_a_loop():
    header("A call in 60 steps of deblurring", "shape", "Prox, ms", "warm solve, ms", "ratio")
    for shape in ((16, 16), (64, 64), (256, 256), (40, 40, 40)):
        graph = gf.grid_graph(shape)
        runs = [
            [seconds_in_prox(make(graph), shape) for make in (gf.Prox, warm_solves)]
            for _ in range(4)
        ]
        by_prox, by_solve = np.min(runs, axis=0)
        row(shape, 1e3 * by_prox, 1e3 * by_solve, by_solve / by_prox)
