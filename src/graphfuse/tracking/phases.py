"""The states of a stream that chooses its clusters, and what moves it from one to the next.

Each update ends in `FOLLOWING`. It passes through one of the other two states first if enough has
changed to pay for that, or if the new rows cannot be placed without it.
"""

import enum
from typing import NamedTuple

SOLVE_SHARE = 0.1  # of the rows: so many arrivals, moves and removals pay for a solve
ALPHA_SHARE = 0.7  # and so many for a new alpha
_PATIENCE = 3  # by which the changes grow between two early solves that find nothing


class Phase(enum.Enum):
    """What an update does once the graph has taken its edit."""

    FOLLOWING = "new rows take their neighbours' cluster"
    DUE_FOR_A_SOLVE = "solve at the alpha in force, and read the clusters off its groups"
    DUE_FOR_AN_ALPHA = "find axes, weights and an alpha as a fit does; then solve and read"


class Signs(NamedTuple):
    """What an edit shows besides its size."""

    is_unplaced: bool = False  # some new row has no neighbour with a cluster
    looks_new: bool = False  # some new row has only recent neighbours
    lacks_clusters: bool = False  # there are none, or fewer than k


class Schedule(NamedTuple):
    """Counts of changed rows."""

    since_solve: int = 0
    since_alpha: int = 0
    hurry_from: int = 0  # the count from which what looks like a new cluster brings a solve

    def counting(self, n_changes: int) -> "Schedule":
        """Return the schedule after some more changes."""
        return Schedule(self.since_solve + n_changes, self.since_alpha + n_changes, self.hurry_from)

    def phase(self, n_rows: int, signs: Signs) -> Phase:
        """Return what is due."""
        if signs.lacks_clusters or self.since_alpha >= ALPHA_SHARE * n_rows:
            return Phase.DUE_FOR_AN_ALPHA
        is_hurried = signs.looks_new and self.since_solve >= self.hurry_from
        if signs.is_unplaced or is_hurried or self.since_solve >= SOLVE_SHARE * n_rows:
            return Phase.DUE_FOR_A_SOLVE
        return Phase.FOLLOWING

    def after(self, phase: Phase, n_rows: int, *, has_new_clusters: bool) -> "Schedule":
        """Return the schedule once a solve, or a new alpha, is done."""
        was_in_vain = self.since_solve < SOLVE_SHARE * n_rows and not has_new_clusters
        since_alpha = 0 if phase is Phase.DUE_FOR_AN_ALPHA else self.since_alpha
        return Schedule(0, since_alpha, _PATIENCE * self.since_solve if was_in_vain else 0)
