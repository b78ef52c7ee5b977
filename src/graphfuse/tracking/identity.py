"""Follow groups through local changes, and hand their ids on from step to step."""

import numpy as np

from graphfuse.kernels import components
from graphfuse.kernels.components import Components
from graphfuse.kernels.incidence import Lists
from graphfuse.support.arrays import Array, Indices, union


def _highest_of_each(groups: Indices, scores: Indices) -> Indices:
    """Return the position of each group's highest score; the earliest wins a tie."""
    ranks = scores * len(scores) - np.arange(len(scores))
    best = np.zeros(groups.max(initial=0) + 1, np.int64)
    np.maximum.at(best, groups, ranks)
    return np.flatnonzero(ranks == best[groups])


def inherit_ids(
    old_ids: Indices, labels: Indices, next_id: int, counts: Indices | None = None
) -> tuple[Indices, int]:
    """Return each row's cluster id, and the next unused id. New rows have the old id -1.

    A cluster claims the id that most of its rows had. Of several claimants, the one with the most
    such rows gets it, and the others get ids that were never used. A row stands for `counts` rows.
    """
    has_id = old_ids >= 0
    stride = max(next_id, 1)
    keys = labels[has_id].astype(np.int64) * stride + old_ids[has_id]
    if counts is None:
        pairs, overlaps = np.unique(keys, return_counts=True)
    else:
        pairs, members = np.unique(keys, return_inverse=True)
        overlaps = np.bincount(members, counts[has_id]).astype(np.int64)
    clusters, claimed = np.divmod(pairs, stride)
    claims = _highest_of_each(clusters, overlaps)
    _, contests = np.unique(claimed[claims], return_inverse=True)  # one for each claimed id
    heirs = claims[_highest_of_each(contests, overlaps[claims])]
    ids = np.full(labels.max(initial=-1) + 1, -1)
    ids[clusters[heirs]] = claimed[heirs]
    fresh = np.flatnonzero(ids < 0)
    ids[fresh] = next_id + np.arange(len(fresh))
    return ids[labels], next_id + len(fresh)


class FusedComponents:
    """The components of the closed edges, with a log of changes since they last inherited ids."""

    def __init__(self, closed: Array, labels: Indices) -> None:
        n = len(labels)
        count = int(labels.max()) + 1
        self._state = Components(
            closed=closed,
            numbers=labels.astype(np.int32),
            sizes=np.bincount(labels, minlength=n + 1),
            unused=np.arange(n, -1, -1, dtype=np.int32),
            before=np.full(n, -1, np.int32),
            log=np.empty(n, np.int32),
            counts=np.array([n + 1 - count, 0]),
            sides=np.zeros(n, np.int8),
            queues=np.empty((2, n), np.int32),
        )

    def labels(self, rows: Indices | slice = slice(None)) -> Indices:
        """Return the groups of some rows, numbered by the first of them."""
        numbers = self._state.numbers[rows]
        label_of_number = np.full(len(self._state.sizes), -1, np.int32)
        labels = np.empty(len(numbers), np.int64)
        components.by_first_row(numbers, label_of_number, labels)
        return labels

    def set_closed(self, lists: Lists, edges: Indices, which: Indices, closed: Array) -> None:
        """Say of some edges whether they are closed now."""
        was = self._state.closed[which]
        # Opening comes first, or a row that changes sides would join two large groups for a time.
        flipped = np.concatenate([which[was & ~closed], which[closed & ~was]])
        if len(flipped):
            components.flip_edges(lists, self._state, edges, flipped)

    def add_open_edges(self, edges: Indices) -> None:
        """Count new edges as open."""
        self._state.closed[edges] = False

    def _logged(self) -> Indices:
        return self._state.log[: self._state.counts[components.N_LOGGED]]

    def forget_changes(self) -> None:
        """Empty the log, once all groups have their ids."""
        self._state.before[self._logged()] = -1
        self._state.counts[components.N_LOGGED] = 0

    def inherit_after_changes(
        self, lists: Lists, ids: Indices, next_id: int, arrivals: Indices, departures: Indices
    ) -> tuple[Indices, Indices, int]:
        """Return the rows whose id may have changed, their ids by `inherit_ids`, and the next id.

        It looks only at the logged rows. The rest of a group had one id, and votes as a block.
        """
        state = self._state

        def changed_rows() -> Indices:
            rows = union(self._logged(), arrivals, departures)
            return np.delete(rows, np.searchsorted(rows, departures))

        old_id_of_number = np.empty(len(state.sizes), np.int64)
        old_id_of_number[state.before[self._logged()]] = ids[self._logged()]
        rows = changed_rows()
        numbers, firsts, group_of_row = np.unique(
            state.numbers[rows], return_index=True, return_inverse=True
        )
        labels = np.argsort(np.argsort(firsts))  # by first row, as for a pass over all rows
        n_unlogged = state.sizes[numbers] - np.bincount(group_of_row, minlength=len(numbers))
        blocks = np.flatnonzero(n_unlogged)
        block_ids = old_id_of_number[numbers[blocks]]
        inherited, next_id = inherit_ids(
            old_ids=np.append(ids[rows], block_ids),
            labels=np.append(labels[group_of_row], labels[blocks]),
            next_id=next_id,
            counts=np.append(np.ones(len(rows)), n_unlogged[blocks]),
        )
        group_ids = inherited[firsts]
        outvoted = blocks[group_ids[blocks] != block_ids]
        if len(outvoted):  # all rows of those groups change after all
            components.log_components(lists, state, rows[firsts[outvoted]])
            rows = changed_rows()
        self.forget_changes()
        return rows, group_ids[np.searchsorted(numbers, state.numbers[rows])], next_id
