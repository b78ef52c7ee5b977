"""The fused lasso on a signal and on an image, beside solvers that do nothing else."""

import importlib.util

import numpy as np

import graphfuse as gf
from benchmarks import images
from benchmarks.report import header, row
from benchmarks.suite.workloads import best_times


def _is_installed(module):
    found = importlib.util.find_spec(module)
    if not found:
        print(f"\nSkipped {module}: it is not installed.")
    return found


def chain():
    from condat_tv import tv_denoise

    rng = np.random.default_rng(0)
    signal = np.repeat(rng.normal(size=100), 10_000) + rng.normal(size=10**6)
    loss = gf.SquaredLoss(signal)
    graph = gf.grid_graph(len(signal))
    header("A chain of 1,000,000 against condat-tv", "alpha", "its s", "our s", "ratio")
    for alpha in (2, 60, 2000):
        theirs, ours = best_times(
            lambda alpha=alpha: tv_denoise(signal, alpha / 2),
            lambda alpha=alpha: gf.solve(loss, graph, alpha),
            seconds=0.5,
        )
        row(alpha, theirs, ours, ours / theirs)


def image():
    """It minimises the isotropic variation, so only the times and the errors compare."""
    from skimage.data import camera
    from skimage.restoration import denoise_tv_chambolle

    clean = camera() / 255
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)
    loss = gf.SquaredLoss(noisy.ravel())
    graph = gf.grid_graph(noisy.shape)
    calls = {
        "denoise_tv_chambolle, weight 0.08": lambda: denoise_tv_chambolle(noisy, 0.08),
        "solve, alpha 0.13, tol 1e-3": lambda: gf.solve(loss, graph, 0.13, tol=1e-3).x,
        "solve, alpha 0.13": lambda: gf.solve(loss, graph, 0.13).x,
    }
    header("A noisy 512 x 512 photograph", "call", "s", "RMS error from the clean one")
    for (name, call), seconds in zip(calls.items(), best_times(*calls.values()), strict=True):
        row(name, seconds, np.sqrt(np.mean((call().ravel() - clean.ravel()) ** 2)))


def run():
    parts = {"condat_tv": chain, "prox_tv": images.against_prox_tv, "skimage": image}
    for module, part in parts.items():
        if _is_installed(module):
            part()
