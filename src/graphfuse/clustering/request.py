"""What a caller asks of the clusters."""

import warnings
from typing import Any, NamedTuple

from graphfuse.graphs.components import label_components
from graphfuse.support.arrays import Floats, Indices
from graphfuse.support.validation import as_count, as_flag


class Request(NamedTuple):
    """The number of clusters, their least mass, and whether they are connected and leave noise."""

    k: int | None = None
    least_mass: float = 0.0
    are_connected: bool = False
    marks_noise: bool = False

    @classmethod
    def checked(
        cls, n_clusters: Any, min_cluster_size: Any, label_noise: Any, graph: object
    ) -> "Request":
        """Check a caller's arguments. With a `graph` of their own, clusters are connected in it."""
        k = None if n_clusters is None else as_count("n_clusters", n_clusters)
        size = 0 if min_cluster_size is None else as_count("min_cluster_size", min_cluster_size)
        return cls(k, size, graph is not None, as_flag("label_noise", label_noise))

    def within(self, masses: Floats) -> "Request":
        """Ask for no more clusters than nodes of these masses can make."""
        most = min(len(masses), masses.sum() // self.least_mass) if self.least_mass else len(masses)
        return self._replace(k=self.k and max(min(self.k, int(most)), 1))

    def feasible_on(self, edges: Indices, n_nodes: int) -> "Request":
        """Give up on connected clusters, with a warning, if a graph has over k components."""
        if not (self.k and self.are_connected):
            return self
        count = label_components(edges, n_nodes).max() + 1
        if count <= self.k:
            return self
        warnings.warn(
            f"connectivity has {count} components, more than n_clusters={self.k}, so some "
            "clusters are not connected: the components with the nearest rows share one.",
            stacklevel=5,
        )
        return self._replace(are_connected=False)
