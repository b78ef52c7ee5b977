"""Sets of rows with known classes: reading them, and scoring clusters against them."""

from typing import NamedTuple

import numpy as np
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import normalize, scale


class Labelled(NamedTuple):
    rows: np.ndarray
    classes: np.ndarray  # -1 is noise
    metric: str = "euclidean"

    @property
    def k(self):
        return len(set(self.classes[self.classes >= 0]))


def read(file, standardise=False, cosine=False):
    """Read an .npz file with the arrays `X` and `y`."""
    with np.load(file) as arrays:
        rows = arrays["X"].astype(float)
        classes = arrays["y"]
    if standardise:
        rows = scale(rows[:, rows.std(axis=0) > 0])
    # On rows of length 1, a peer that knows no cosine finds the same neighbours.
    return Labelled(normalize(rows), classes, "cosine") if cosine else Labelled(rows, classes)


def score(classes, labels):
    """Return the adjusted Rand index on the rows that have a class.

    Rows labelled -1 count as one cluster or as one each, whichever scores more, so that no
    clusterer loses by the convention.
    """
    classes, labels = classes[classes >= 0], np.asarray(labels)[classes >= 0]
    apart = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
    return max(adjusted_rand_score(classes, reading) for reading in (labels, apart))
