"""A contracted copy of a graph's flows, and the transfers between the two."""

import contextlib
from collections.abc import Iterator

import numpy as np

from graphfuse.engine.flows import Flows
from graphfuse.engine.layout import build_layout
from graphfuse.graphs.contraction import Contraction
from graphfuse.kernels import coarsen
from graphfuse.kernels.threads import resolve_threads
from graphfuse.support.arrays import Floats, Indices


def contract_flows(fine: Flows, groups: Indices, n_groups: int) -> Contraction:
    """Contract the slots of `fine`, given the group of each of its rows."""
    layout = fine.layout
    by_node = np.append(groups[layout.order], n_groups)  # the last is the spare node
    return Contraction.of(layout.heads, layout.tails, layout.weights, by_node, n_groups)


class Coarsening:
    """Holds the flows between groups, each the sum of the fine flows that cross there."""

    def __init__(self, fine: Flows, contraction: Contraction, masses: Floats) -> None:
        edges, weights, crossing, sources, is_along = contraction
        n_threads = resolve_threads(fine.n_threads, len(edges) * fine.blocking.n_features)
        layout = build_layout(edges, weights, len(masses), fine.blocking, n_threads)
        self.fine = fine
        self.coarse = Flows(layout, fine.blocking, fine.p, fine.dtype, n_threads, masses)
        # For each fine slot that crosses between groups: its coarse slot, and its share of that
        # slot's weight, which is negative if the two point opposite ways.
        self._crossing = crossing
        self._coarse_slots = layout.slots[sources]
        self._shares = fine.layout.weights[crossing]
        self._shares /= weights[sources]
        np.negative(self._shares, out=self._shares, where=~is_along)

    def restrict(self) -> None:
        """Set the coarse flows from the fine ones."""
        fine = self.fine
        coarse = self.coarse
        sums = np.zeros(coarse.values[:, 0].shape, fine.dtype)
        self._restricted = sums  # for `correct` to compare with
        coarsen.restrict_flows(
            fine.values, fine.current, self._crossing, self._shares, self._coarse_slots, sums
        )
        coarse.assign(sums)
        coarse.set_factor(fine.factor)

    def scale(self, ratio: float) -> None:
        """Follow a scaling of the fine flows and of their factor."""
        self._restricted *= ratio
        self.coarse.scale(ratio)
        self.coarse.set_factor(self.fine.factor)

    def correct(self) -> None:
        """Share out by weight what the coarse flows have changed since `restrict`."""
        fine = self.fine
        change = (self.coarse.latest() - self._restricted).astype(fine.dtype, copy=False)
        coarsen.share_flows(
            fine.n_threads,
            change,
            self._coarse_slots,
            self._shares,
            self._crossing,
            fine.values,
            fine.current,
        )

    @contextlib.contextmanager
    def without_crossing_edges(self) -> Iterator[None]:
        """Take the edges between groups out of the fine sweeps, and leave x as they made it."""
        fine = self.fine
        crossing = self._crossing
        saved = np.zeros((len(fine.values), len(crossing), fine.blocking.width), fine.dtype)
        radii = fine.net.radius
        saved_radii = np.zeros(len(crossing), fine.dtype)

        def swap() -> None:  # a slot with no flow and no radius does nothing in a sweep
            coarsen.swap_slots(
                fine.n_threads, fine.values, fine.current, radii, crossing, saved, saved_radii
            )

        swap()
        yield
        swap()
