"""Follow clusters from step to step."""

import numpy as np

from graphfuse.support.arrays import Indices


def _best_of_each(groups: Indices, scores: Indices) -> Indices:
    """Return the position of each group's highest score; the earliest wins a tie."""
    ranks = scores * len(scores) - np.arange(len(scores))
    best = np.zeros(groups.max(initial=0) + 1, np.int64)
    np.maximum.at(best, groups, ranks)
    return np.flatnonzero(ranks == best[groups])


def inherit_ids(old_ids: Indices, labels: Indices, next_id: int) -> tuple[Indices, int]:
    """Return each row's cluster id, and the next unused id. New rows have the old id -1.

    A cluster claims the id that most of its rows had. Of several claimants, the one with the most
    such rows gets it, and the others get ids that were never used.
    """
    known = old_ids >= 0
    pairs, overlaps = np.unique(labels[known] * next_id + old_ids[known], return_counts=True)
    clusters, claimed = np.divmod(pairs, next_id)
    claims = _best_of_each(clusters, overlaps)
    heirs = claims[
        _best_of_each(np.unique(claimed[claims], return_inverse=True)[1], overlaps[claims])
    ]
    ids = np.full(labels.max() + 1, -1)
    ids[clusters[heirs]] = claimed[heirs]
    fresh = np.flatnonzero(ids < 0)
    ids[fresh] = next_id + np.arange(len(fresh))
    return ids[labels], next_id + len(fresh)
