"""Give a fit's clusters new centres, and keep its dual."""

import numpy as np

from graphfuse.graphs.components import label_components
from graphfuse.solvers import certificate
from graphfuse.solvers.solution import Start
from graphfuse.support.arrays import Floats, Indices
from graphfuse.tracking.fit import Fit


def _group_means(rows: Floats, weights: Floats, groups: Indices) -> Floats:
    """Return each row's group's weighted mean."""
    means = [
        np.bincount(groups, weight * column) / np.bincount(groups, weight)
        for column, weight in zip(rows.T, weights.T, strict=True)
    ]
    return np.column_stack(means).take(groups, axis=0)


def recenter(fit: Fit, allowed: float) -> Fit | None:
    """Return the fit with the centres that its dual asks for, unless that would gain too little."""
    (form, edges, _, p, beta, s, _), x = fit.problem, fit.x
    residual = (form.center - x) + certificate.displacement(form, fit.V)
    weights = np.broadcast_to(form.diagonal, x.shape)
    shift = _group_means(residual, weights, fit.clusters.labels())
    if form.energy(residual - shift) > allowed:
        return None
    for column in range(x.shape[1] if p == 1 else 0):  # each feature has clusters of its own
        is_open = np.not_equal(*fit.centers[:, column].take(edges.T))
        groups, part = label_components(edges, len(x), is_open), slice(column, column + 1)
        shift[:, part] = _group_means(residual[:, part], weights[:, part], groups)
    centers = fit.centers + shift
    x = certificate.offset_within_reach(centers, x - fit.centers, beta, s) if beta else centers
    return fit.successor(Start(x, centers, fit.dual, fit.alpha))
