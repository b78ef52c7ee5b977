"""Grids are recognised however their edges come, and their runs do what indexed edges would."""

import gc
import weakref

import numpy as np
import pytest
from sklearn.feature_extraction.image import grid_to_graph
from truth import assert_same_optimum, certified, check_certificate

import graphfuse as gf
from graphfuse.engine.flows import Flows
from graphfuse.engine.grids import build_grid_layout, is_grid
from graphfuse.engine.layout import Blocking
from graphfuse.engine.sweeps import Sweeps
from graphfuse.solvers import workspace


def scrambled(graph):
    """Shuffle the edges, turn half of them round, and weigh them, some with 0."""
    rng = np.random.default_rng(0)
    edges = rng.permuted(rng.permutation(graph.edges), axis=1)
    weights = rng.lognormal(size=len(edges)) * (rng.random(len(edges)) > 0.05)
    return gf.Graph(edges, weights, graph.n_nodes)


def torus(height, width):
    cells = np.arange(height * width).reshape(height, width)
    pairs = [np.c_[cells.ravel(), np.roll(cells, 1, axis).ravel()] for axis in (0, 1)]
    return gf.Graph(np.vstack(pairs))


def ball(size):
    """Only the voxels inside a mask are nodes, and each edge comes both ways, with self-loops."""
    squares = np.square(np.indices((size,) * 3) - (size - 1) / 2).sum(axis=0)
    matrix = grid_to_graph(size, size, size, mask=squares < size**2 / 4)
    return gf.Graph(np.c_[matrix.row, matrix.col])


def with_holes(graph):
    kept = np.random.default_rng(0).random(len(graph.edges)) > 0.1
    return gf.Graph(graph.edges[kept], n_nodes=graph.n_nodes)


GRIDS = {
    "chain": lambda: gf.grid_graph(301),
    "ladder": lambda: gf.grid_graph((150, 2)),
    "image": lambda: gf.grid_graph((17, 23)),
    "volume": lambda: gf.grid_graph((6, 9, 8)),
    "matrix": lambda: gf.Graph.from_sparse(gf.grid_graph((20, 16)).to_sparse()),
    "scrambled": lambda: scrambled(gf.grid_graph((19, 20))),
    "torus": lambda: torus(14, 32),
    "ball": lambda: scrambled(ball(20)),
    "holes": lambda: with_holes(gf.grid_graph((30, 31))),
}


def layout_of(graph, d=1):
    return build_grid_layout(graph._edges, graph._weights, graph.n_nodes, Blocking.choose(d, True))


def steps_in(graph, d=1):
    noise = np.random.default_rng(1).normal(size=(graph.n_nodes, d))
    return (np.arange(graph.n_nodes) * 3 // graph.n_nodes)[:, None] + 0.3 * noise


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize(("d", "p"), [(1, 1), (3, 1), (3, 2)])
def test_any_grid_is_swept_in_runs_and_certified(kind, d, p):
    graph = GRIDS[kind]()
    assert layout_of(graph, d).is_grid
    loss = gf.SquaredLoss(steps_in(graph, d), 1 + np.arange(graph.n_nodes) % 3)
    first = certified(loss, graph, 0.7, p)
    again = certified(loss, graph, 0.7, p, warm_start=first, tol=2e-6)
    assert again.n_iter == 0  # so the dual was loaded with the right signs
    assert_same_optimum(first, again)


@pytest.mark.parametrize("kind", ["scrambled", "torus"])
@pytest.mark.parametrize(("d", "p"), [(1, 1.0), (3, 2.0), (3, np.inf)])
def test_runs_take_the_same_steps_as_indexed_slots(kind, d, p):
    graph = GRIDS[kind]()
    layout = layout_of(graph, d)
    duals = []
    for version in (layout, layout._replace(runs=None)):
        flows = Flows(version, Blocking.choose(d, p == 1), p, np.float64, 1)
        flows.set_factor(0.2)
        sweeps = Sweeps(flows, steps_in(graph, d))
        sweeps.restart()
        flows.stride = 0.8
        flows.one_way_left[:] = 2
        sweeps.advance(2)
        sweeps.advance(2)  # in both directions
        duals.append(flows.dual())
    np.testing.assert_allclose(*duals, atol=1e-12)


@pytest.mark.parametrize("d", [1, 2, 3, 8])
@pytest.mark.parametrize("graph", [gf.grid_graph((41, 40, 39)), torus(200, 202)], ids=repr)
def test_the_stripes_of_a_phase_write_to_different_nodes(graph, d):
    layout = layout_of(graph, d)
    pack = len(layout.heads) // layout.runs.shape[1]
    written = layout.runs[:, :, None] + np.arange(pack)
    used = layout.weights.reshape(-1, pack) > 0
    assert np.array_equal(written[0][used], layout.heads[layout.weights > 0])
    assert np.array_equal(written[1][used], layout.tails[layout.weights > 0])
    assert written.max() < Flows(layout, Blocking.choose(d, True), 1.0, float, 1).node_shape[1]
    starts = layout.task_starts // pack
    phases = np.split(np.arange(len(starts) - 1), layout.phase_starts[1:-1])
    assert max(map(len, phases)) > 1
    for tasks in phases:
        nodes = np.concatenate([np.unique(written[:, starts[t] : starts[t + 1]]) for t in tasks])
        assert len(np.unique(nodes)) == len(nodes)


def test_other_graphs_keep_their_index():
    grid = gf.grid_graph((40, 40))
    shuffled = np.random.default_rng(0).permutation(grid.n_nodes)
    red = np.flatnonzero(np.indices((40, 40)).sum(axis=0) % 2 == 0)
    others = {
        "a triangle": np.vstack([grid.edges, [[0, 41]]]),
        "shuffled nodes": shuffled[grid.edges],
        "a hub": np.vstack([grid.edges, np.c_[red, np.full(len(red), 1600)]]),
    }
    assert not [name for name, edges in others.items() if layout_of(gf.Graph(edges), 8)]


def test_a_bipartite_graph_with_irregular_edges_keeps_its_index():
    rng = np.random.default_rng(0)
    chain = gf.grid_graph(2000).edges

    def with_shortcuts(count):
        even, odd = 2 * rng.integers(0, 1000, (2, count)) + [[0], [1]]
        return gf.Graph(np.vstack([chain, np.c_[even, odd]]))

    assert layout_of(with_shortcuts(10)).is_grid
    too_empty = with_shortcuts(500)  # each shortcut is a run with one edge
    too_many_runs = with_shortcuts(3000)
    for graph in (too_empty, too_many_runs):
        assert is_grid(graph._edges, graph.n_nodes)
        assert layout_of(graph) is None


def test_threads_give_the_same_bits():
    graph = scrambled(gf.grid_graph((250, 240)))
    loss = gf.SquaredLoss(steps_in(graph))
    one, two = (gf.solve(loss, graph, 0.3, n_jobs=n_jobs) for n_jobs in (1, 2))
    check_certificate(two, loss, graph, 0.3)
    assert np.array_equal(one.x, two.x)
    assert np.array_equal(one.dual, two.dual)


def test_a_long_grid_gets_coarse_levels():
    graph = gf.grid_graph((2, 4000))
    rows = np.tile(steps_in(gf.grid_graph(4000)), (2, 1))
    assert certified(gf.SquaredLoss(rows), graph, 300.0).n_iter < 1000


@pytest.mark.parametrize("shape", [(64, 64), (20, 20, 20), (9, 9, 9, 9)])
def test_one_way_sweeps_settle_where_no_flow_is_at_its_bound(shape):
    graph = gf.grid_graph(shape)
    loss = gf.SquaredLoss(np.random.default_rng(0).normal(size=graph.n_nodes))
    found = certified(loss, graph, 8.0, tol=1e-12)
    assert found.n_clusters == 1
    assert found.n_iter < 600


def test_a_graph_is_laid_out_once_for_every_caller(monkeypatch):
    layouts = []

    def noting(*arguments):
        layouts.append(build_grid_layout(*arguments))
        return layouts[-1]

    monkeypatch.setattr(workspace, "build_grid_layout", noting)
    graph = scrambled(gf.grid_graph((20, 20)))
    loss = gf.SquaredLoss(steps_in(graph))
    gf.solve(loss, graph, 0.3)
    gf.solve_path(loss, graph, [0.1, 0.3])
    gf.choose_alpha(loss, graph)
    gf.Prox(graph)(loss.A, 0.3)
    moved = gf.SquaredLoss(loss.A[::-1])
    step = gf.Tracker(loss, graph, 0.3).update(moved)
    check_certificate(step.solution, moved, graph, 0.3)
    assert [layout.is_grid for layout in layouts] == [True]

    n_kept = len(workspace._LASTING)
    reference = weakref.ref(graph)
    del graph, step
    gc.collect()
    assert reference() is None
    assert len(workspace._LASTING) < n_kept
