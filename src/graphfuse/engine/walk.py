"""Raise alpha step by step, and contract whatever has fused, until no edge is left.

This assumes that clusters never split, and solves loosely. So it finds things and proves nothing.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from graphfuse.engine.coarse import Coarsening, contract_flows
from graphfuse.engine.contraction import Contraction, pool_rows
from graphfuse.engine.sweeps import Sweeps
from graphfuse.support.arrays import Floats, Indices, sum_by_group

_TOLERANCE = 1e-3  # of the dual value, gained in one batch
_MOST_ITERATIONS = 200  # a step; what has not fused by then does so in the next
_FINEST_STEP, _WIDEST_STEP = math.log(1.03), math.log(4)
# A step aims to lower the entropy of the clusters' masses by the first figure, and by the second
# for each nat above the third: among thousands of small clusters, the order matters little.
_LEAST_FALL, _FALL_PER_NAT, _FEW_CLUSTERS = 0.05, 0.3, 3.5
_OVERSHOOT = 2.0  # a step that falls this many times further is taken again, shorter
_WORTH_CONTRACTING, _MANY_NODES = 0.6, 20_000  # a large graph is rebuilt once it shrinks so far
_LARGEST_FACTOR = 1e150


class Stage(NamedTuple):
    """The graph that is left after some nodes have fused."""

    parents: Indices  # the cluster of each node of the stage before
    means: Floats
    masses: Floats
    edges: Indices
    weights: Floats

    @classmethod
    def of(
        cls, rows: Floats, masses: Floats, edges: Indices, weights: Floats, groups: Indices
    ) -> "Stage":
        """Contract given groups of a graph's rows."""
        means, totals = pool_rows(rows, masses, groups)
        heads, tails = np.ascontiguousarray(edges.T).view(np.uint32)
        contraction = Contraction.of(heads, tails, weights, groups, len(totals))
        return cls(groups, means, totals, contraction.edges, contraction.weights)

    def contract(self, groups: Indices) -> "Stage":
        """Return the graph of some groups of this stage's nodes."""
        return Stage.of(self.means, self.masses, self.edges, self.weights, groups)


def entropy_of(masses: Floats) -> float:
    """Return how evenly the mass is divided, in nats."""
    shares = masses / masses.sum()
    return -float(np.sum(shares * np.log(np.maximum(shares, 1e-300))))


def walk(sweeps: Sweeps, factor: float, first: float) -> Iterator[tuple[float, Stage]]:
    """Yield the factor and the stage whenever something fuses.

    Nothing fuses below `factor`, and little below `first`.
    """
    masses, step = sweeps.flows.row_masses(), math.log(first / factor) + _WIDEST_STEP
    entropy, ceiling = entropy_of(masses), math.inf
    while factor < _LARGEST_FACTOR:
        flows, trial = sweeps.flows, factor * math.exp(step)
        flows.set_factor(trial)
        sweeps.settle(_TOLERANCE, _MOST_ITERATIONS)
        groups, count = sweeps.groups()
        fall = entropy - entropy_of(sum_by_group(groups, masses))
        aim = _LEAST_FALL + _FALL_PER_NAT * max(entropy - _FEW_CLUSTERS, 0)
        if fall > _OVERSHOOT * aim and step > _FINEST_STEP:
            step, ceiling = max(step / 2, step - _WIDEST_STEP / 2, _FINEST_STEP), trial
            continue
        factor, entropy = trial, entropy - fall
        step = min(step * aim / max(fall, aim / 2), _WIDEST_STEP)
        if fall > aim or factor >= ceiling:
            ceiling = math.inf
        step = max(min(step, math.log(ceiling / factor) / 2), _FINEST_STEP)
        if count == len(groups) or count > max(_WORTH_CONTRACTING * len(groups), _MANY_NODES):
            continue
        means, masses = pool_rows(sweeps.rows, masses, groups)
        contraction = contract_flows(flows, groups, count)
        yield factor, Stage(groups, means, masses, contraction.edges, contraction.weights)
        if not len(contraction.edges):
            return
        coarsening = Coarsening(flows, contraction, masses)
        coarsening.restrict()
        sweeps = Sweeps(coarsening.coarse, means)
