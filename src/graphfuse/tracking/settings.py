"""The arguments of a stream that stay the same over its life."""

from typing import NamedTuple

import numpy as np

from graphfuse.clustering.request import Request
from graphfuse.clustering.sample_graph import steep_weights
from graphfuse.graphs.graph import Graph
from graphfuse.graphs.weights import WEIGHTINGS, weigh
from graphfuse.solvers.options import Options, check_alpha
from graphfuse.support.arrays import Floats
from graphfuse.support.validation import as_count, as_number, check_choice

_HEAVIEST = np.array([1e3])  # of the weights that `knn_graph` gives


class StreamSettings(NamedTuple):
    """What the caller asked for. Fields that are None leave the choice to the stream."""

    alpha: float | None
    n_neighbors: int
    weighting: str
    options: Options
    request: Request
    graph: Graph | None = None
    threshold: float | None = None
    window: int | None = None
    keeps_tolerance: bool = False  # whether the gap stays within `tol`, instead of the threshold

    def checked(self) -> "StreamSettings":
        """Refuse what a stream cannot do, and return plain numbers."""
        alpha = self.alpha
        threshold = self.threshold
        window = self.window
        k = self.request.k
        check_choice("weights", self.weighting, WEIGHTINGS)
        if self.options.beta and self.options.s != 1:
            raise ValueError("s must be 1 in a Stream: any other ties all rows together")
        if alpha is not None:
            alpha = check_alpha(alpha, _HEAVIEST if self.graph is None else self.graph.weights)
            self.request.check_alpha(alpha)
        elif self.options.beta:
            raise ValueError("beta needs an alpha: it fuses rows however small a chosen alpha is")
        if window is not None:
            if self.graph is not None:
                raise ValueError("with a fixed graph no row can leave, so window must be None")
            window = as_count("window", window)
            if k is not None and window < k:
                raise ValueError(f"n_clusters={k} is more than the rows in window={window}")
        if threshold is not None:
            threshold = as_number("threshold", threshold, positive=True)
        n_neighbors = as_count("n_neighbors", self.n_neighbors)
        return self._replace(
            alpha=alpha, n_neighbors=n_neighbors, threshold=threshold, window=window
        )

    @property
    def chooses_clusters(self) -> bool:
        """Whether clusters are chosen among the groups, and are not the groups themselves."""
        return self.alpha is None or bool(self.request.least_mass) or self.request.marks_noise

    @property
    def is_loose(self) -> bool:
        """Whether the groups are kept only as accurate as clusters need."""
        return self.alpha is None and not (self.threshold or self.keeps_tolerance)

    def weights_of(self, lengths: Floats, typical: float) -> Floats:
        """Weigh edges: as `knn_graph` does if an alpha is given, and else as a fit does."""
        if self.alpha is None:
            return steep_weights(lengths, typical, self.weighting)
        return weigh(lengths, typical, self.weighting)
