"""What the pictures share: axes, projections, colours and names."""

from collections.abc import Iterable
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from graphfuse.support.arrays import Array, Floats, Indices
from graphfuse.support.validation import printable, unmasked

MOST_NAMES = 150
MOST_VECTOR_SHAPES = 5000  # more are rasterised, or a PDF or an SVG would be slow to show
GREY = (0.7, 0.7, 0.7, 1.0)
_ROWS_FOR_COMPONENTS = 5000


def axes_for(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    """Return the given axes, or those of a new figure, whose size is in inches."""
    if ax is None:
        _, ax = plt.subplots(figsize=size, layout="constrained")
    return ax


def thinned(count: int, most: int) -> Indices:
    """Choose some of the indices, always the same."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))


def projection(rows: Floats, ax: Axes) -> tuple[Floats, Floats]:
    """Return the origin and the two directions to draw along, and name the axes."""
    d = rows.shape[1]
    if d <= 2:
        ax.set(xlabel="feature 1", ylabel="feature 2" if d == 2 else "")
        return np.zeros(d), np.eye(d, 2)
    ax.set(xlabel="principal component 1", ylabel="principal component 2")
    sample = rows[thinned(len(rows), _ROWS_FOR_COMPONENTS)]
    origin = sample.mean(axis=0)
    centred = sample - origin
    _, components = np.linalg.eigh(centred.T @ centred)  # the largest comes last
    return origin, components[:, [-1, -2]]


def shades(ranks: Indices) -> Array:
    """Return a colour for each number, and never grey. The strong ones come first."""
    # tab20 has pairs of a strong and a light colour. The pair at 14 is grey.
    strong = [k for k in range(0, 20, 2) if k != 14]
    light = [k + 1 for k in strong]
    palette = plt.get_cmap("tab20")(strong + light)
    return palette[ranks % len(palette)]


def cluster_colors(labels: ArrayLike, n_rows: int) -> Array:
    """Colour the clusters by size, and leave lone rows and the label -1 grey."""
    values = np.asarray(unmasked("labels", labels))
    if values.shape != (n_rows,):
        raise ValueError(
            f"labels must have shape ({n_rows},), one for each row, not {values.shape}"
        )
    distinct, clusters, sizes = np.unique(values, return_inverse=True, return_counts=True)
    is_noise = [label == -1 for label in distinct.tolist()]
    sizes[is_noise] = 1
    largest_first = np.argsort(-sizes, kind="stable")
    colors = shades(ranks=np.argsort(largest_first))
    colors[sizes == 1] = GREY
    return colors[clusters]


def scatter(ax: Axes, coordinates: Floats, colors: Array) -> None:
    """Draw dots of a size that suits their number."""
    size = float(np.clip(5000 / len(coordinates), 1.5, 25))
    x, y = coordinates.T
    are_many = len(coordinates) > MOST_VECTOR_SHAPES
    ax.scatter(x, y, s=size, c=colors, linewidths=0, zorder=2, rasterized=are_many)


def checked_names(name: str, names: Iterable[object], count: int) -> list[str]:
    """Return so many names as text."""
    texts = [printable(str(text)) for text in names]
    if len(texts) != count:
        raise ValueError(f"{name} must have {count} items, not {len(texts)}")
    return [text.replace("$", r"\$") for text in texts]  # or matplotlib would read a formula


def font_size(ax: Axes, axis: Literal["x", "y"], count: int) -> float:
    """Return the largest size, up to the usual, at which so many names fit along an axis."""
    box = ax.get_window_extent()
    pixels = box.width if axis == "x" else box.height
    points = pixels * 72 / ax.figure.dpi
    fitting = min(0.8 * points / count, plt.rcParams["font.size"])
    return float(max(fitting, 1))


def legend_above(ax: Axes) -> None:
    """Put the legend in one row above the axes."""
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
