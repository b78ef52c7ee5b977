"""Pictures of paths, clusters and solves. This module needs the ``plot`` extra.

Each function draws on the `ax` that it is given, or on a new figure, and returns the axes. Large
inputs are thinned with a fixed seed.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("graphfuse.plot needs matplotlib: install graphfuse's plot extra") from error

from graphfuse.graphs.graph import Graph
from graphfuse.paths.path import Path, points_of
from graphfuse.solvers.solution import Progress
from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.validation import as_count, as_table, check_type
from graphfuse.tracking.tracker import Step

__all__ = ["cluster_path", "clusters", "convergence", "dendrogram", "heatmap", "timeline"]

_MOST_PATHS, _MOST_POINTS, _MOST_EDGES = 1500, 30_000, 30_000
_MOST_NAMES = 150
_GREY = (0.7, 0.7, 0.7, 1.0)


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _thinned(count: int, most: int) -> Indices:
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def _projection(rows: Floats, ax: Axes) -> tuple[Floats, Floats]:
    """Return the origin and the two directions to draw along, and name the axes."""
    d = rows.shape[1]
    if d <= 2:
        ax.set(xlabel="feature 1", ylabel="feature 2" if d == 2 else "")
        return np.zeros(d), np.eye(d, 2)
    ax.set(xlabel="principal component 1", ylabel="principal component 2")
    sample = rows[_thinned(len(rows), 5000)]
    origin = sample.mean(axis=0)
    return origin, np.linalg.eigh((sample - origin).T @ (sample - origin))[1][:, :-3:-1]


def _colors(labels: ArrayLike, n_rows: int) -> Array:
    """Colour the clusters by size, and leave lone rows grey."""
    values = np.asarray(labels)
    if values.shape != (n_rows,):
        raise ValueError(
            f"labels must have shape ({n_rows},), one for each row, not {values.shape}"
        )
    _, groups, sizes = np.unique(values, return_inverse=True, return_counts=True)
    shades = plt.get_cmap("tab20")(np.r_[0:14:2, 16:20:2, 1:14:2, 17:20:2])  # all but the greys
    colors = shades[np.argsort(np.argsort(-sizes, kind="stable")) % len(shades)]
    colors[sizes == 1] = _GREY
    return colors[groups]


def _scatter(ax: Axes, places: Floats, colors: Array) -> None:
    size = float(np.clip(5000 / len(places), 1.5, 25))
    x, y = places.T
    ax.scatter(x, y, s=size, c=colors, linewidths=0, zorder=2, rasterized=len(places) > 5000)


def cluster_path(path: Path, labels: ArrayLike | None = None, ax: Axes | None = None) -> Axes:
    """Draw how each row's centre moves as alpha grows, on the first two principal components.

    Parameters
    ----------
    path : Path
        The solutions. Data with one or two features is drawn as it is.
    labels : array_like of shape (n,), optional
        What to colour by. The default is the first clustering with at most ten clusters.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_type("path", path, Path, "a Path")
    points, ax = points_of(path), _axes(ax)
    if labels is None:
        labels = next((point for point in points if point.n_clusters <= 10), points[-1]).labels
    first = path[0].centers
    shown = _thinned(len(first), _MOST_PATHS)
    origin, directions = _projection(first, ax)
    stops = [(point.cluster_centers[point.labels[shown]] - origin) @ directions for point in points]
    lines: Any = np.stack(stops, axis=1)
    ax.add_collection(LineCollection(lines, colors="0.3", linewidths=0.5, alpha=0.35, zorder=1))
    _scatter(ax, stops[0], _colors(labels, len(first))[shown])
    return ax


def dendrogram(path: Path, n_leaves: int = 30, ax: Axes | None = None) -> Axes:
    """Draw the top of ``path.linkage()``. A leaf in brackets gives the size of a cluster.

    Parameters
    ----------
    path : Path
        The solutions.
    n_leaves : int
        The most leaves to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from scipy.cluster import hierarchy

    check_type("path", path, Path, "a Path")
    n_leaves, linkage, ax = as_count("n_leaves", n_leaves, 2), path.linkage(), _axes(ax)
    if len(linkage):
        hierarchy.dendrogram(linkage, n_leaves, "lastp", color_threshold=0, leaf_rotation=90, ax=ax)
        heights = linkage[1 - n_leaves :, 2]
        if heights[0] > 0:
            ax.set(ylim=(heights[0] / 1.5, heights[-1] * 1.2), yscale="log")
    ax.set(xlabel="row, or (rows in the cluster)", ylabel="alpha")
    return ax


def clusters(points: ArrayLike, graph: Graph, labels: ArrayLike, ax: Axes | None = None) -> Axes:
    """Draw rows coloured by cluster, over the edges of their graph.

    Parameters
    ----------
    points : array_like of shape (n, d)
        Where the rows lie. More than two features are drawn on two principal components.
    graph : Graph
        The edges.
    labels : array_like of shape (n,)
        The clusters, such as ``solution.labels``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    rows = as_table("points", points)
    check_type("graph", graph, Graph, "a Graph")
    if graph.n_nodes != len(rows):
        raise ValueError(f"graph has {graph.n_nodes} nodes, but points has {len(rows)} rows")
    colors, ax = _colors(labels, len(rows)), _axes(ax)
    origin, directions = _projection(rows, ax)
    places = (rows - origin) @ directions
    lines: Any = places[graph.edges[_thinned(len(graph.edges), _MOST_EDGES)]]
    many = len(lines) > 5000
    ax.add_collection(
        LineCollection(lines, colors="0.8", linewidths=0.4, zorder=1, rasterized=many)
    )
    shown = _thinned(len(rows), _MOST_POINTS)
    _scatter(ax, places[shown], colors[shown])
    return ax


def _cluster_order(lines: Floats, labels: Indices) -> Indices:
    """Order the clusters, and the lines within each, along the first principal component."""
    centred = lines - lines.mean(axis=0)
    sample = centred[_thinned(len(lines), 500)]
    scores = centred @ np.linalg.svd(sample, full_matrices=False)[2][0]
    return np.lexsort((scores, labels, (np.bincount(labels, scores) / np.bincount(labels))[labels]))


def _checked_names(name: str, names: Iterable[object], count: int) -> list[str]:
    texts = [str(text) for text in names]
    if len(texts) != count:
        raise ValueError(f"{name} must have {count} items, not {len(texts)}")
    return [text.replace("$", r"\$") for text in texts]  # or matplotlib would read a formula


def _font_size(ax: Axes, side: int, count: int) -> float:
    """Return the largest size, up to the usual, at which so many names fit along one side."""
    points = ax.get_window_extent().size[side] * 72 / ax.figure.dpi
    return float(min(0.8 * points / count, plt.rcParams["font.size"]))


def heatmap(
    model: Any,
    table: ArrayLike | None = None,
    row_names: Iterable[object] | None = None,
    column_names: Iterable[object] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a table in the order of its biclusters, with the borders between them.

    Parameters
    ----------
    model : ConvexBiclustering
        A fitted model.
    table : array_like of shape (n, d), optional
        The values to draw, such as the data. The default is ``model.centers_``.
    row_names, column_names : iterable, optional
        The default is those of a DataFrame `table`. Over 150 names on a side are left out.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not hasattr(model, "column_labels_"):
        raise TypeError(f"model must be a fitted ConvexBiclustering, not {model!r:.60}")
    values, shape = (
        as_table("table", model.centers_ if table is None else table),
        model.centers_.shape,
    )
    if values.shape != shape:
        raise ValueError(f"table must have the fitted shape {shape}, not {values.shape}")
    if hasattr(table, "columns"):
        row_names = getattr(table, "index", None) if row_names is None else row_names
        column_names = getattr(table, "columns", None) if column_names is None else column_names
    elif column_names is None:
        column_names = getattr(model, "feature_names_in_", None)
    if ax is None:
        size = np.clip(2.5 + 0.13 * np.array(shape[::-1]), 5, 15)
        ax = plt.subplots(figsize=tuple(size), layout="constrained")[1]
    rows, columns = (
        _cluster_order(values, model.row_labels_),
        _cluster_order(values.T, model.column_labels_),
    )
    low, middle, high = np.percentile(values, [1, 50, 99])
    reach = max(high - middle, middle - low) or 1.0
    colors: Any = {"cmap": "RdBu_r", "vmin": middle - reach, "vmax": middle + reach}
    if values.min() >= 0 or values.max() <= 0:
        colors = {"cmap": "YlOrRd", "vmin": low, "vmax": high}
    image = ax.imshow(
        values[np.ix_(rows, columns)], aspect="auto", interpolation="nearest", **colors
    )
    ax.figure.colorbar(image, ax=ax, shrink=0.6)
    for side, axis, line, order, labels, name, names in (
        (1, ax.yaxis, ax.axhline, rows, model.row_labels_, "row_names", row_names),
        (0, ax.xaxis, ax.axvline, columns, model.column_labels_, "column_names", column_names),
    ):
        for border in np.flatnonzero(np.diff(labels[order]))[:_MOST_NAMES]:
            line(border + 0.5, color="black", linewidth=1.2)
        texts = _checked_names(name, range(len(order)) if names is None else names, len(order))
        shown = order if len(order) <= _MOST_NAMES else order[:0]
        axis.set_ticks(range(len(shown)), [texts[k] for k in shown])
        font = _font_size(ax, side, len(order))
        axis.set_tick_params(labelsize=max(font, 1), labelrotation=90 * (1 - side), length=0)
    return ax


def convergence(history: Iterable[Progress], ax: Axes | None = None) -> Axes:
    """Draw the relative gap against the iterations.

    Parameters
    ----------
    history : iterable of Progress
        What a solve passed to ``callback=history.append``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_type("history", history, Iterable, "the list filled by callback=history.append")
    n_iter, objectives, gaps = np.array(list(history), dtype=float).reshape(-1, 3).T
    ax = _axes(ax)
    ax.semilogy(n_iter, np.maximum(gaps / np.maximum(objectives, 1e-300), 1e-16), marker=".")
    ax.set(xlabel="iteration", ylabel="gap / objective")
    return ax


def timeline(steps: Iterable[Step], threshold: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw a tracker's error bound at each step, and mark where it did work.

    Parameters
    ----------
    steps : iterable of Step
        What the updates returned. A generator works, and holds no solutions in memory.
    threshold : float, optional
        A level to mark.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    records = [(step.error_bound, step.action) for step in steps]
    bounds, actions = np.array([r[0] for r in records]), np.array([r[1] for r in records], str)
    numbers, ax = np.arange(1, len(records) + 1), _axes(ax)
    ax.plot(numbers, bounds, label="error bound", linewidth=1)
    for action, marker in (("repaired", "^"), ("solved", "o")):
        if (chosen := actions == action).any():
            ax.plot(numbers[chosen], bounds[chosen], marker, markersize=4, label=action)
    if threshold is not None:
        ax.axhline(threshold, color="0.4", linestyle="--", linewidth=1, label="threshold")
    ax.set(xlabel="update", ylabel="distance to the exact solution, at most", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return ax
