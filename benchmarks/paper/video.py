"""Cluster paths and segmentation for each frame of a video: as in the paper, and finer."""

import time

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import graphfuse as gf
from benchmarks.report import header, row

SIDE = 16
ALPHA = 0.12
FINE = (60, 107)
FINE_ALPHA = 2.0
PLACES = np.indices((SIDE, SIDE)).reshape(2, -1).T / SIDE
TRIGGERS = [("certified", None), ("certified", 0.3), ("conjugate", None), ("conjugate", 0.1)]


def blocks(file):
    """Return each block's mean grey value."""
    frame = Image.open(file).convert("L").resize((SIDE, SIDE), Image.Resampling.BOX)
    return np.asarray(frame).ravel() / 255


def segment(files, trigger, threshold):
    """Return the steps, and the frames a second with and without decoding."""
    tracker = gf.Tracker(
        gf.SquaredLoss(blocks(files[0])), gf.grid_graph((SIDE, SIDE)), ALPHA, trigger, threshold
    )
    steps = []
    solving = 0.0
    began = time.perf_counter()
    for file in files[1:]:
        grey = blocks(file)
        started = time.perf_counter()
        steps.append(tracker.update(gf.SquaredLoss(grey)))
        solving += time.perf_counter() - started
    return steps, len(steps) / (time.perf_counter() - began), len(steps) / solving


def cluster_path(file):
    rows = np.column_stack([PLACES, blocks(file)])
    return gf.solve_path(gf.SquaredLoss(rows), gf.knn_graph(rows, 4, connect=True), p=np.inf)


def follow_the_car(files, out, tables):
    """Segment in colour, and compare the clusters that start on the car with its masks."""

    def small(file):
        return np.asarray(Image.open(file).resize(FINE[::-1], Image.Resampling.BOX)) / 255

    masks = [small(f.parents[1] / "masks" / f"{f.stem}.png").ravel() > 0.5 for f in files]
    tracker = gf.Tracker(
        gf.SquaredLoss(small(files[0]).reshape(-1, 3)), gf.grid_graph(FINE), FINE_ALPHA, p=2
    )
    frames = [(tracker.cluster_ids, tracker.solution.centers)]
    started = time.perf_counter()
    for file in files[1:]:
        step = tracker.update(gf.SquaredLoss(small(file).reshape(-1, 3)))
        frames.append((step.cluster_ids, step.solution.centers))
    rate = (len(files) - 1) / (time.perf_counter() - started)
    first = frames[0][0]
    car = np.flatnonzero(np.bincount(first, masks[0]) > np.bincount(first) / 2)
    found = [np.isin(ids, car) for ids, _ in frames]
    scores = [np.sum(a & b) / np.sum(a | b) for a, b in zip(found, masks, strict=True)]
    still = [np.sum(masks[0] & b) / np.sum(masks[0] | b) for b in masks]
    names = "overlap with the masks", "frame 0", "frame 10", "last", "mean after the first"
    header(f"In colour, at {rate:.0f} frames/s", *names, file=tables)
    for name, values in {"the car's cluster ids": scores, "the first mask": still}.items():
        row(name, values[0], values[10], values[-1], np.mean(values[1:]), file=tables)

    figure, axes = plt.subplots(1, 3, figsize=(12, 2.7), layout="constrained")
    for ax, k in zip(axes, (0, 10, len(files) - 1), strict=True):
        ax.imshow(frames[k][1].reshape(*FINE, 3).clip(0, 1))
        for shape, color in ((masks[k], "yellow"), (found[k], "red")):
            ax.contour(shape.reshape(FINE), [0.5], colors=color, linewidths=1)
        ax.set(title=f"frame {k}: mask (yellow) and ids (red)", xticks=[], yticks=[])
    figure.savefig(out / "video-colour.png", dpi=90)


def run(folder, out, tables):
    files = sorted((folder / "davis_car-shadow" / "frames").glob("*.jpg"))
    columns = "refits", "largest error bound", "frames/s", "frames/s without decoding"
    header(
        f"Segmentation of {len(files) - 1} frames", "trigger", "threshold", *columns, file=tables
    )
    shown = segment(files, *TRIGGERS[0])[0]
    for trigger, threshold in TRIGGERS:
        steps, *rates = segment(files, trigger, threshold)
        figures = sum(step.refitted for step in steps), max(step.error_bound for step in steps)
        row(trigger, threshold or "default", *figures, *rates, file=tables)

    follow_the_car(files, out, tables)
    cluster_path(files[0])
    started = time.perf_counter()
    paths = [cluster_path(file) for file in files]
    seconds = (time.perf_counter() - started) / len(files)
    header("A frame's whole cluster path, q = 1", "mean alphas", "seconds", file=tables)
    row(np.mean([len(path) for path in paths]), seconds, file=tables)

    figure, axes = plt.subplots(3, 4, figsize=(14, 7.5), layout="constrained")
    for (top, middle, bottom), k in zip(
        axes.T, np.linspace(1, len(files) - 1, 4, dtype=int), strict=True
    ):
        solution = shown[k - 1].solution
        frame = Image.open(files[k])
        top.imshow(frame)
        middle.imshow(
            solution.centers.reshape(SIDE, SIDE),
            "gray",
            vmin=0,
            vmax=1,
            aspect=frame.height / frame.width,
        )
        top.set(title=f"frame {k}", xticks=[], yticks=[])
        middle.set(title=f"{solution.n_clusters} segments", xticks=[], yticks=[])
        gf.plot.cluster_path(paths[k], ax=bottom)
    figure.savefig(out / "video.png", dpi=90)
