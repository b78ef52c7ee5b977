"""The clusterers of the quality benchmark.

Each takes a `Labelled` set, and returns one or more labellings of it, of which the best counts.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from sklearn.cluster import HDBSCAN, AgglomerativeClustering, KMeans, SpectralClustering
from sklearn.neighbors import NearestNeighbors

import graphfuse as gf
from benchmarks.fits import genie

RESOLUTIONS = (0.03, 0.1, 0.3, 1, 3, 10)  # as many as we have levels


class Clusterer(NamedTuple):
    run: Callable
    module: str = "sklearn"
    families: tuple | None = None  # those it is meant for, if not all


def ours(case, k=None):
    return gf.ConvexClustering(k, metric=case.metric).fit(case.rows)


def fuzzy_graph(rows, n_neighbors=15):
    """Return UMAP's edge weights, which are what scanpy gives to Leiden."""
    # scanpy counts a row among its own neighbours.
    distances, neighbors = NearestNeighbors(n_neighbors=n_neighbors - 1).fit(rows).kneighbors()
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1, keepdims=True)
    excess = np.maximum(distances - nearest, 0)
    # Bisect for the width at which each row's weights sum to log2(n_neighbors).
    low = np.zeros_like(nearest)
    high = np.full_like(nearest, distances.max())
    for _ in range(40):
        width = (low + high) / 2
        weights = np.exp(-excess / width)
        wide = weights.sum(axis=1, keepdims=True) > np.log2(n_neighbors)
        low = np.where(wide, low, width)
        high = np.where(wide, width, high)
    starts = np.arange(len(rows) + 1) * neighbors.shape[1]
    directed = scipy.sparse.csr_array(
        (weights.ravel(), neighbors.ravel(), starts), shape=(len(rows), len(rows))
    )
    return directed + directed.T - directed * directed.T


def leiden(case, resolutions=(1,)):
    import igraph
    import leidenalg

    edges = scipy.sparse.triu(fuzzy_graph(case.rows), format="coo")
    graph = igraph.Graph(len(case.rows), np.column_stack(edges.coords).tolist())
    return [
        leidenalg.find_partition(
            graph,
            leidenalg.RBConfigurationVertexPartition,
            weights=edges.data.tolist(),
            resolution_parameter=resolution,
            seed=0,
        ).membership
        for resolution in resolutions
    ]


def evoc(case):
    from evoc import EVoC

    return EVoC(random_state=0).fit(case.rows.astype(np.float32))


def _plain(make, module="sklearn"):
    return Clusterer(lambda case: [make(case.k, len(case.rows)).fit_predict(case.rows)], module)


_EMBEDDINGS = ("wide", "text")  # EVoC sees only the rows' directions
CLUSTERERS = {
    "ours, with k": Clusterer(lambda case: [ours(case, case.k).labels_]),
    "Genie, with k": _plain(genie, "genieclust"),
    "spectral, with k": _plain(
        lambda k, n: SpectralClustering(k, affinity="nearest_neighbors", random_state=0)
    ),
    "Ward, with k": _plain(lambda k, n: AgglomerativeClustering(k)),
    "k-means, with k": _plain(lambda k, n: KMeans(k, n_init=10, random_state=0)),
    "ours": Clusterer(lambda case: [ours(case).labels_]),
    "Leiden": Clusterer(leiden, "leidenalg"),
    "EVoC": Clusterer(lambda case: [evoc(case).labels_], "evoc", _EMBEDDINGS),
    "HDBSCAN": _plain(lambda k, n: HDBSCAN(max(n // 100, 5), min_samples=5, copy=True)),
    "ours, best level": Clusterer(lambda case: ours(case).levels_),
    "Leiden, best resolution": Clusterer(lambda case: leiden(case, RESOLUTIONS), "leidenalg"),
    "EVoC, best layer": Clusterer(lambda case: evoc(case).cluster_layers_, "evoc", _EMBEDDINGS),
}
