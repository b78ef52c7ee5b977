"""The problem of a fit that chooses its alpha, built from a graph in parts."""

import dataclasses

import numpy as np

from graphfuse.clustering.candidates import GraphSummary
from graphfuse.clustering.geometry import dimension_of
from graphfuse.clustering.sample_graph import least_repeat_share, steep_weights
from graphfuse.distributed.contraction import Geometry, Measured, keys_of, measure
from graphfuse.distributed.knn import Recipe, SpreadGraph, lengths_of
from graphfuse.distributed.median import typical_of
from graphfuse.distributed.parts import Part
from graphfuse.distributed.workers import Futures, Workers, concatenate_fields
from graphfuse.preprocessing.projection import N_COMPONENTS, Axes, Middle
from graphfuse.support.arrays import Floats
from graphfuse.support.thread_pools import blas_threads

_SAMPLED_ROWS = 256  # that place the middle of the rows
_SAMPLED_DEVIATIONS = 20_000  # for the intrinsic dimension


def _sizes(part: Part, table: Floats) -> tuple[int, int, int]:
    return part.n_own, len(part.edges), table.shape[1] - 1


def _some_rows(table: Floats, step: int) -> Floats:
    return table[::step, :-1].copy()


def _middle(samples: list[Floats]) -> Middle:
    return Middle.of(np.concatenate(samples))


def _add_moments(total: Floats | float, table: Floats, middle: Middle) -> Floats:
    with blas_threads(1):
        return total + middle.moments(table[:, :-1])


def _axes(middle: Middle, sums: list[Floats]) -> Axes:
    with blas_threads(1):
        return Axes.of_moments(middle, np.sum(sums, axis=0))


def _projected(table: Floats, axes: Axes) -> Floats:
    return np.column_stack([axes.project(table[:, :-1]), table[:, -1]])


def _project(workers: Workers, tables: Futures, n_nodes: int) -> Futures:
    """Replace the rows by their leading components, whose axes come from one sum over the parts."""
    samples = workers.map(_some_rows, tables, shared=(max(n_nodes // _SAMPLED_ROWS, 1),))
    middle = workers.submit(_middle, samples)
    sums: list = [0.0] * min(workers.n_slots, len(tables))  # each is as large as a scatter matrix
    for part, table in enumerate(tables):
        slot = part % len(sums)
        sums[slot] = workers.submit(_add_moments, sums[slot], table, middle, at=part)
    return workers.map(_projected, tables, shared=(workers.submit(_axes, middle, sums),))


def _with_weights(part: Part, lengths: Floats, typical: float, weighting: str) -> Part:
    return dataclasses.replace(part, weights=steep_weights(lengths, typical, weighting))


def _deviations_and_copies(
    table: Floats, geometry: Geometry, step: int, least: int
) -> tuple[Floats, Floats]:
    """Return a sample of the rows' deviations, and the counts of those with many copies."""
    masses = table[:, -1]
    return geometry.deviations[::step].copy(), masses[masses > least]


def measure_sample_graph(network: SpreadGraph, recipe: Recipe) -> tuple[Measured, GraphSummary]:
    """Project the rows and weigh the edges, as `SampleGraph.of` does in one process."""
    parts = network.parts
    tables = network.tables
    typical = network.typical
    workers = parts.workers
    counts, edge_counts, widths = zip(*workers.ask(_sizes, parts.futures, tables), strict=True)
    n_nodes = sum(counts)
    n_features = widths[0]
    lengths = own_lengths = workers.map(lengths_of, parts.futures, parts.with_ghosts(tables))
    if n_features > N_COMPONENTS:
        tables = _project(workers, tables, n_nodes)
        lengths = workers.map(lengths_of, parts.futures, parts.with_ghosts(tables))
        typical = typical_of(workers, lengths)
    weighed = workers.map(_with_weights, parts.futures, lengths, shared=(typical, recipe.weighting))
    parts = dataclasses.replace(parts, futures=weighed)
    geometry = measure(parts, own_lengths, network.typical)
    step = max(n_nodes // _SAMPLED_DEVIATIONS, 1)
    samples = workers.ask(
        _deviations_and_copies, tables, geometry, shared=(step, recipe.n_neighbors)
    )
    deviations, copies = concatenate_fields(samples)
    summary = GraphSummary(
        n_nodes,
        sum(edge_counts),
        dimension_of(deviations, n_features),
        least_repeat_share(copies, parts.n_rows, recipe.n_neighbors),
    )
    return Measured(parts, tables, workers.map(keys_of, network.tables), geometry), summary
