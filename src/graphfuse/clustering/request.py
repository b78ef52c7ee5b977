"""What a caller asks of the clusters. A fit, a stream and a Dask job all check it here."""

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

    def check_alpha(self, alpha: object) -> None:
        """Refuse an alpha beside a number of clusters, which the alpha would decide."""
        if alpha is not None and self.k is not None:
            raise ValueError("give n_clusters or alpha, not both")

    def check_rows(self, n_rows: int, total_mass: float) -> None:
        """Refuse rows that are too few."""
        k = self.k or 1
        if k > n_rows:
            raise ValueError(f"n_clusters={k} is more than the rows of X (n_samples={n_rows})")
        if self.least_mass * k > total_mass:
            raise ValueError(
                f"min_cluster_size={self.least_mass} is too large: {k} such cluster(s) need more "
                f"than the {total_mass:.15g} rows of X"
            )

    def warn_if_fewer(self, n_found: int, stacklevel: int) -> None:
        """Tell the caller if the rows gave fewer clusters than were asked for."""
        if self.k is None or n_found >= self.k:
            return
        kind = "of min_cluster_size" if self.least_mass else "of distinct rows"
        warnings.warn(
            f"Found {n_found} clusters where n_clusters={self.k}: X has no more groups {kind} "
            "than that.",
            stacklevel=stacklevel + 1,
        )

    def at_most(self, n_clusters: int) -> "Request":
        """Ask for no more than so many clusters, but for at least one."""
        if self.k is None:
            return self
        return self._replace(k=max(min(self.k, n_clusters), 1))

    def within(self, masses: Floats) -> "Request":
        """Ask for no more clusters than nodes of these masses can make."""
        most = len(masses)
        if self.least_mass:
            most = min(most, int(masses.sum() // self.least_mass))
        return self.at_most(most)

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
