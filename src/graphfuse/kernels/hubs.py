"""The exact step on all the flows at one node together. The method is ours.

Edge by edge, a node of high degree takes each neighbour's value in turn, and the iterations grow
with its degree. Given the node's value, its flows are independent; so this finds that value.
"""

from typing import NamedTuple

import numpy as np

from graphfuse.kernels.jit import allocates, helper, kernel
from graphfuse.kernels.projections import project_value, projection_limit
from graphfuse.support.arrays import Array, Floats, Indices

_MOST_TRIALS = 40  # of a value; if none is good enough, the hub keeps its flows
_ACCURACY = 0.01  # of the step's energy: what an inexact value may leave at the hub


class Stars(NamedTuple):
    """Some nodes, each with one edge to each of its neighbours."""

    hubs: Indices
    starts: Indices  # of each hub's entries in the arrays below
    leaves: Indices  # the neighbours
    slots: Indices  # the edges' places in the flows
    signs: Floats  # 1 where the hub is the edge's head


class _Star(NamedTuple):
    """One hub's edges, with a row for each. Flows point away from the hub."""

    free: Floats  # where the neighbour would be without this flow
    masses: Floats
    radii: Floats
    old: Floats  # the flows before the step
    new: Floats  # the flows at the value that was last tried


@helper
def _try_value(star: _Star, p: float, value: Floats, gradient: Floats, curvature: Floats) -> float:
    """Write the flows at a value of the hub, and return their change's energy at the neighbours.

    That change is added to `gradient`, and the diagonal of its derivative to `curvature`.
    """
    free, masses, radii, old, new = star
    d = len(value)
    energy = 0.0
    for k in range(len(masses)):
        mass = masses[k]
        for lane in range(d):
            new[k, lane] = mass * (value[lane] - free[k, lane])
        limit = projection_limit(new[k], radii[k], p)
        support = 0  # the entries that a projection on the l1 ball leaves nonzero
        if p > 2:
            for lane in range(d):
                support += abs(new[k, lane]) > limit
        for lane in range(d):
            size = abs(new[k, lane])
            flow = project_value(new[k, lane], limit, p)
            slope = 1.0  # of the projection, which changes nothing inside the ball
            if p == 1:
                slope = 1.0 if size < limit else 0.0
            elif p == 2:
                if limit < 1:
                    slope = limit * (1 - (flow / (radii[k] + 1e-300)) ** 2)
            elif size < limit:
                slope = 0.0
            elif limit > 0:
                slope = 1 - 1 / max(support, 1)
            new[k, lane] = flow
            gradient[lane] += flow - old[k, lane]
            curvature[lane] += mass * slope
            energy += (flow - old[k, lane]) ** 2 / mass
    return energy


@helper
def _balance(star: _Star, p: float, mass: float, start: Floats, scratch: Floats) -> bool:
    """Find the hub's value by damped Newton steps. Tell whether its flows are an improvement.

    A trial is ``base + length * step``. `scratch` has five rows.
    """
    value = scratch[0]
    base = scratch[1]
    step = scratch[2]
    gradient = scratch[3]
    curvature = scratch[4]
    d = len(start)
    length = 0.0
    base_slope = 0.0  # along the step, at its base
    for lane in range(d):
        base[lane] = start[lane]
        step[lane] = 0.0
    for _ in range(_MOST_TRIALS):
        for lane in range(d):
            value[lane] = base[lane] + length * step[lane]
            gradient[lane] = mass * (value[lane] - start[lane])
            curvature[lane] = mass
        energy = _try_value(star, p, value, gradient, curvature)
        energy_at_hub = slope = 0.0
        for lane in range(d):
            energy_at_hub += gradient[lane] ** 2 / mass
            slope += gradient[lane] * step[lane]
        if energy_at_hub <= _ACCURACY * energy:
            return True
        if slope > -base_slope / 2:  # far past the minimum: shorten the step by the secant rule
            length *= base_slope / (base_slope - slope)
            continue
        length = 1.0
        base_slope = 0.0
        for lane in range(d):
            base[lane] = value[lane]
            step[lane] = -gradient[lane] / curvature[lane]
            base_slope += gradient[lane] * step[lane]
    return False


@kernel
@allocates
def relax_stars(
    stars: Stars, radius: Array, mobility: Array, p: float, x: Array, flow: Array, tables: Floats
) -> None:
    """Take the exact step at each hub. `tables` is scratch: 3 x the most neighbours x lanes."""
    d = x.shape[1]
    masses = np.empty(tables.shape[1])
    radii = np.empty(tables.shape[1])
    hub_value = np.empty(d)
    scratch = np.empty((5, d))
    for index, hub in enumerate(stars.hubs):
        first = stars.starts[index]
        count = stars.starts[index + 1] - stars.starts[index]
        star = _Star(
            free=tables[0], masses=masses[:count], radii=radii, old=tables[1], new=tables[2]
        )
        for k in range(count):
            leaf = stars.leaves[first + k]
            slot = stars.slots[first + k]
            masses[k] = 1 / mobility[leaf]
            radii[k] = radius[slot]
            for lane in range(d):
                star.old[k, lane] = stars.signs[first + k] * flow[slot, lane]
                star.free[k, lane] = x[leaf, lane] - star.old[k, lane] * mobility[leaf]
        for lane in range(d):
            hub_value[lane] = x[hub, lane]
        if not _balance(star, p, 1.0 / np.float64(mobility[hub]), hub_value, scratch):
            continue
        for k in range(count):
            leaf = stars.leaves[first + k]
            slot = stars.slots[first + k]
            sign = stars.signs[first + k]
            for lane in range(d):
                flow[slot, lane] = sign * star.new[k, lane]
                change = sign * flow[slot, lane] - star.old[k, lane]  # as it was rounded
                x[leaf, lane] += change * mobility[leaf]
                hub_value[lane] -= change * mobility[hub]
        for lane in range(d):
            x[hub, lane] = hub_value[lane]
