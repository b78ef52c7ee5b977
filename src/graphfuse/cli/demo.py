"""The demo: find the ten digits, then follow some changes to them."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

import graphfuse as gf
from graphfuse.cli.outputs import ProgressLine, describe_fit
from graphfuse.support.arrays import Floats

_CHANGED = 20  # images in each change


def _follow(images: Floats, alpha: float) -> list[dict[str, Any]]:
    """Smudge, drop and add some images, and keep the solution current."""
    noise = 0.4 * np.random.default_rng(0).normal(size=images[:_CHANGED].shape)
    first, last = np.arange(_CHANGED), len(images) - 1 - np.arange(_CHANGED)
    changes: dict[str, dict[str, Any]] = {
        f"{_CHANGED} images are smudged": {"move": (first, images[first] + noise)},
        f"{_CHANGED} others leave": {"remove": last},
        "they come back": {"insert": images[last]},
    }
    stream, steps = gf.Stream(images, alpha), []
    for name, edit in changes.items():
        change = stream.update(**edit)
        figures = {"relabelled": len(change.relabelled), "error_bound": change.error_bound}
        steps.append({"change": name} | figures)
    return steps


def demo(args: Namespace, progress: ProgressLine) -> dict[str, Any]:
    """Cluster scikit-learn's handwritten digits."""
    from sklearn.datasets import load_digits
    from sklearn.metrics import adjusted_rand_score, confusion_matrix

    pixels, digits = load_digits(return_X_y=True)
    images = pixels / 16
    progress.show("compiling the kernels, if this is the first run")
    gf.ConvexClustering(10).fit(images)  # so that the timed fit compiles and loads nothing
    started = time.perf_counter()
    model = gf.ConvexClustering(10).fit(images)
    seconds = time.perf_counter() - started
    counts = confusion_matrix(model.labels_, digits)
    agreement, steps = adjusted_rand_score(digits, model.labels_), _follow(images, model.alpha_)

    if not args.json:
        progress.show("")
        print(f"Ten clusters of {len(images):,} handwritten digits, found in {seconds:.2f} s:")
        for row in counts[np.argsort(counts.argmax(axis=1), kind="stable")]:
            print(f"  {row.sum():3} images, {row.max() / row.sum():4.0%} of them a {row.argmax()}")
        print(f"The adjusted Rand index against the true digits is {agreement:.2f}.")
        print("\nThe solution then follows the data:")
        for step in steps:
            print(
                "  {change}: {relabelled} change group, and the error is at most "
                "{error_bound:.2g}".format(**step)
            )
        print()
    sizes = {"n_rows": len(images), "n_features": images.shape[1]}
    figures = {"rand_index": agreement, "solve_time": seconds, "steps": steps}
    return sizes | describe_fit(model) | figures
