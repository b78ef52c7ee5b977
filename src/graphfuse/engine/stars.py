"""Find the nodes whose edges sweeps alone would be slow on."""

import numpy as np

from graphfuse.engine.layout import Layout
from graphfuse.kernels.hubs import Stars
from graphfuse.support.arrays import Floats, pair_keys

_OUTWEIGHED = 50  # times its own mass: a heavier hub is not thrown about by its neighbours


def find_stars(layout: Layout, mobility: Floats) -> Stars | None:
    """Return the hubs with their neighbours, or None if there are none."""
    if not len(layout.hubs):
        return None
    n = len(mobility)
    is_hub = np.zeros(n, bool)
    is_hub[layout.hubs] = True
    outward, inward = (np.flatnonzero(is_hub[ends]) for ends in (layout.heads, layout.tails))
    hubs = np.append(layout.heads[outward], layout.tails[inward]).astype(np.int64)
    leaves = np.append(layout.tails[outward], layout.heads[inward]).astype(np.int64)
    # Of repeated edges only one takes part, since the step treats the neighbours as independent.
    chosen = np.unique(pair_keys(hubs, leaves), return_index=True)[1]
    around = np.bincount(hubs[chosen], 1 / mobility[leaves[chosen]], n)
    chosen = chosen[(around * mobility >= _OUTWEIGHED)[hubs[chosen]]]
    if not len(chosen):
        return None
    centres, starts = np.unique(hubs[chosen], return_index=True)
    slots, signs = np.append(outward, inward)[chosen], np.where(chosen < len(outward), 1.0, -1.0)
    return Stars(centres, np.append(starts, len(chosen)), leaves[chosen], slots, signs)
