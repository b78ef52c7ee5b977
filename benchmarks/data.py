"""The public data sets; docs/paper.md says where to get them."""

import numpy as np
from sklearn.datasets import load_svmlight_file

CLUSTERING = ("iris", "moon", "segment", "svmguide1")
REGRESSION = ("space_ga", "airfoil")


def load(folder, name):
    """Return the features as the file has them, and the label or target."""
    if name in ("iris", "svmguide1"):
        features, labels = load_svmlight_file(folder / {"iris": "iris.scale"}.get(name, name))
        return features.toarray(), labels
    if name == "space_ga":
        table = np.loadtxt(folder / "space_ga_scale.csv", delimiter=",")
        return table[:, 1:].copy(), table[:, 0]
    files = {"moon": "jain.txt", "segment": "segment.dat", "airfoil": "airfoil_self_noise.dat"}
    table = np.loadtxt(folder / files[name])
    return table[:, :-1].copy(), table[:, -1]


def scaled(features):
    """Map each column to [-1, 1], as LIBSVM's scaled files do."""
    span = np.ptp(features, axis=0)
    return np.where(
        span > 0, 2 * (features - features.min(axis=0)) / np.where(span, span, 1) - 1, 0
    )
