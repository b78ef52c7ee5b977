"""Our method in NumPy and SciPy, for p = 1: symmetric sweeps only, momentum, snapping, a gap."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components


def _matchings(edges, n):
    """Split the edges into sets that share no node, so that each set is one array step."""
    remaining = np.random.default_rng(0).permutation(len(edges))
    sets = []
    while len(remaining):
        first = np.full(n, len(edges))
        np.minimum.at(first, edges[remaining].ravel(), np.repeat(np.arange(len(remaining)), 2))
        chosen = (first[edges[remaining]] == np.arange(len(remaining))[:, None]).all(axis=1)
        sets.append(remaining[chosen])
        remaining = remaining[~chosen]
    return sets


def _snap(x, edges, closed):
    edge, column = np.nonzero(closed)
    ends = edges[edge].T * x.shape[1] + column
    links = scipy.sparse.coo_array((np.ones(len(edge)), ends), (x.size, x.size))
    groups = connected_components(links, directed=False)[1]
    return (np.bincount(groups, x.ravel()) / np.bincount(groups))[groups].reshape(x.shape)


def solve(A, graph, alpha, tol=1e-6):
    """Return the centres."""
    edges = graph.edges.astype(np.int64)
    radii = alpha * graph.weights[:, None] / 2
    sets = _matchings(edges, len(A))
    x = A.copy()
    flow = np.zeros((len(edges), A.shape[1]))
    last_x = x
    last_flow = flow
    for age in range(100_000):
        push = max(age - 1, 0) / (age + 3)
        x, last_x = x + push * (x - last_x), x
        flow, last_flow = flow + push * (flow - last_flow), flow
        for k in sets + sets[::-1]:
            i, j = edges[k].T
            before = flow[k]
            flow[k] = after = np.clip(before + (x[i] - x[j]) / 2, -radii[k], radii[k])
            x[i] -= after - before
            x[j] += after - before
        if age % 10 == 9:
            y = _snap(x, edges, abs(flow) < radii)
            differences = y[edges[:, 0]] - y[edges[:, 1]]
            penalty = 2 * np.sum(radii * abs(differences))
            gap = np.sum((y - x) ** 2) + penalty - 2 * np.sum(flow * differences)
            if gap <= tol * (np.sum((y - A) ** 2) + penalty):
                return y
    raise RuntimeError("the reference did not converge")
