"""Which of a stream's slots holds which row."""

import numpy as np

from graphfuse.support.arrays import Indices, padded
from graphfuse.support.journal import Journal
from graphfuse.support.validation import as_real_array, reject_where


class Roster:
    """Knows the slot of each id. Ids only count up, so they are found by bisection."""

    def __init__(self, ids: Indices, slots: Indices, capacity: int) -> None:
        self.n_rows = self.n_slots = len(ids)  # the rows in use, and the slots that ever were
        self.ids, self.slots = padded(ids, capacity), padded(slots, capacity, -1)
        self.id_at = np.empty(capacity, np.int64)
        self.id_at[slots] = ids
        self.is_used = np.arange(capacity) < len(ids)

    def places(self) -> Indices:
        """Return the place of every id in use, ascending."""
        return np.flatnonzero(self.slots >= 0)

    def find(self, name: str, wanted: object) -> Indices:
        """Return the places of the caller's ids, in their shape."""
        ids = as_real_array(name, wanted)
        if ids.dtype.kind == "b":
            raise TypeError(f"{name} must hold ids, not booleans")
        flat = ids.ravel()
        with np.errstate(invalid="ignore"):
            places = np.searchsorted(self.ids[: self.n_slots], flat.astype(np.int64))
        places = np.minimum(places, len(self.ids) - 1)
        unknown = (self.ids[places] != flat) | (self.slots[places] < 0)
        reject_where(name, flat, unknown, "must hold ids of rows in the stream")
        return places.reshape(ids.shape)

    def admit(self, journal: Journal, ids: Indices, removed: Indices) -> tuple[Indices, Indices]:
        """Give new ids the next slots. Return those, and the slots that are given up."""
        arrivals, departures = self.n_slots + np.arange(len(ids)), self.slots[removed]
        journal.write(self.slots, removed, -1)
        journal.write(self.is_used, departures, False)
        journal.write(self.slots, arrivals, arrivals)
        journal.write(self.is_used, arrivals, True)
        self.ids[arrivals] = self.id_at[arrivals] = ids
        n_rows = self.n_rows + len(ids) - len(removed)
        journal.assign(self, n_rows=n_rows, n_slots=self.n_slots + len(ids))
        return arrivals, departures
