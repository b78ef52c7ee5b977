"""Each kernel against a naive NumPy twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import wrightomega
from truth import DUAL, INF, blobs, divergence

import graphfuse as gf
from graphfuse.engine.flows import Flows
from graphfuse.engine.layout import Blocking, build_layout
from graphfuse.engine.multilevel import Multilevel
from graphfuse.engine.sweeps import Sweeps
from graphfuse.kernels import cache, jit, projections, schedule
from graphfuse.kernels.exponential import prox_of_exp
from graphfuse.losses.ridge import InterceptRidgeLoss
from graphfuse.solvers import certificate
from graphfuse.solvers.methods.douglas_rachford.polish import polish
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem
from graphfuse.support.arrays import pair_keys, split_keys


def project(v, radius, p):
    if p == 1:
        return np.clip(v, -radius, radius)
    if np.linalg.norm(v, DUAL[p]) <= radius:
        return v
    if p == 2:
        return v * radius / np.linalg.norm(v)
    sizes = np.sort(abs(v))[::-1]
    threshold = np.max((np.cumsum(sizes) - radius) / np.arange(1, len(v) + 1))
    return np.sign(v) * np.maximum(abs(v) - threshold, 0)


@given(
    st.lists(st.floats(-10, 10), min_size=1, max_size=30),
    st.floats(0.01, 20),
    st.sampled_from([1.0, 2.0, INF]),
)
def test_projection(values, radius, norm):
    v = np.array(values)
    projected = v.copy()
    projections.project(1, projected, radius, norm)
    np.testing.assert_allclose(projected, project(v, radius, norm), atol=1e-12)


@pytest.mark.parametrize("one_way", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("p", [1.0, 2.0, INF])
@pytest.mark.parametrize("d", [1, 2, 3, 7, 16, 35])
def test_sweeps_match_edge_by_edge_steps(d, p, weighted, one_way):
    A = blobs(30, d)
    graph = gf.knn_graph(A, 4)
    masses = np.linspace(0.5, 2, 30) if weighted else np.ones(30)
    blocking = Blocking.choose(d, separable=p == 1)
    layout = build_layout(graph._edges, graph._weights, 30, blocking, 1)
    flows = Flows(layout, blocking, p, np.float64, 1, masses if weighted else None)
    flows.set_factor(0.1)
    sweeps = Sweeps(flows, A)
    sweeps.restart()
    flows.one_way_left[:] = 4 * one_way
    sweeps.advance(4)

    order = np.argsort(layout.slots)
    flow = last = np.zeros((len(order), d))
    visits, stride = (order, flows.stride) if one_way else ([*order, *order[::-1]], 1)
    for age in range(8 if one_way else 4):
        flow, last = flow + max(age - 1, 0) / (age + 3) * (flow - last), flow
        for k in visits:
            x = A - divergence(gf.Graph(graph.edges), 1, flow) / masses[:, None]
            i, j = graph.edges[k]
            free = flow[k] + stride * (x[i] - x[j]) / (1 / masses[i] + 1 / masses[j])
            flow[k] = project(free, 0.1 * graph.weights[k], p)
    np.testing.assert_allclose(flows.dual() * 0.1 * graph.weights[:, None], flow, atol=1e-12)


@pytest.mark.parametrize("d", [1, 4, 20])
@pytest.mark.parametrize("kind", ["knn", "star", "complete", "random"])
def test_layout_has_every_edge_once_and_no_conflicts(kind, d):
    rng = np.random.default_rng(0)
    edges = {
        "knn": lambda: gf.knn_graph(rng.normal(size=(20_000, 2))).edges,
        "star": lambda: np.column_stack([np.zeros(7000), np.arange(1, 7001)]),
        "complete": lambda: np.column_stack(np.triu_indices(300, 1)),
        "random": lambda: rng.integers(0, 13_000, (110_000, 2)),
    }[kind]()
    graph = gf.Graph(edges)
    blocking = Blocking.choose(d, separable=False)
    layout = build_layout(graph._edges, graph._weights, graph.n_nodes, blocking, 1)
    proper = graph.edges[:, 0] != graph.edges[:, 1]
    ends = np.column_stack([layout.heads, layout.tails]).astype(int)
    assert np.array_equal(np.sort(layout.order), np.arange(graph.n_nodes))
    assert np.array_equal(layout.order[ends[layout.slots[proper]]], graph.edges[proper])
    assert np.count_nonzero(layout.weights) == proper.sum()

    in_vectors = np.sort(ends.reshape(-1, 32 // len(blocking.lanes)), axis=1)
    assert ((np.diff(in_vectors) > 0) | (in_vectors[:, 1:] == graph.n_nodes)).all()
    starts = layout.task_starts
    for tasks in np.split(np.arange(len(starts) - 1), layout.phase_starts[1:-1]):
        nodes = np.concatenate([np.unique(ends[starts[t] : starts[t + 1]]) for t in tasks])
        assert np.bincount(nodes)[: graph.n_nodes].max() == 1
    if kind != "star":
        assert len(ends) < 1.5 * len(edges)


def test_a_layout_with_more_slots_than_32_bits_can_index_is_refused(monkeypatch):
    def pack_with_endless_padding(*arguments):
        task_sizes = arguments[-1]
        task_sizes[:] = 2**31

    monkeypatch.setattr(schedule, "pack_edges", pack_with_endless_padding)
    graph = gf.grid_graph((3, 3))
    with pytest.raises(ValueError, match="too many edges for 32-bit indices: 12"):
        build_layout(graph._edges, graph._weights, 9, Blocking.choose(1, separable=True), 1)


def test_a_layout_whose_slots_are_all_empty_needs_no_coarse_level():
    graph = gf.grid_graph((40, 40))
    blocking = Blocking.choose(2, separable=True)
    layout = build_layout(graph._edges, graph._weights, 1600, blocking, 1)
    emptied = layout.without(np.arange(len(graph.edges)))
    for version, is_long in ((layout, True), (emptied, False)):
        flows = Flows(version, blocking, 1.0, np.float32, 1)
        flows.set_factor(1e6)
        assert Multilevel(flows, blobs(1600, 2)).is_long == is_long


@pytest.mark.parametrize("d", [1, 2, 70])
def test_scatter_and_gather(d):
    rng = np.random.default_rng(0)
    graph = gf.Graph(rng.integers(0, 50, (5000, 2)), rng.random(5000), 50)
    dual = rng.uniform(-1, 1, (5000, d)) / d
    y = rng.normal(size=(50, d))
    V = certificate.divergence(graph._edges, graph._weights, 0.7, dual, 50)
    np.testing.assert_allclose(V, divergence(graph, 0.7, dual), atol=1e-12)
    differences = y[graph.edges[:, 0]] - y[graph.edges[:, 1]]
    for p in (1.0, 2.0, INF):
        lengths, gaps = certificate.EdgeFigures.measure(graph._edges, y, dual, p)
        np.testing.assert_allclose(lengths, np.linalg.norm(differences, p, axis=1))
        np.testing.assert_allclose(gaps, lengths - (dual * differences).sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("damping", [0.0, 0.3])
@pytest.mark.parametrize("d", [1, 4])
@pytest.mark.parametrize("kind", [gf.RidgeLoss, InterceptRidgeLoss])
def test_curvature_algebra(kind, d, damping):
    form = kind(blobs(9, d), np.arange(9.0), 0.4)._form
    a = form.vectors
    H = a[:, :, None] * a[:, None, :] + form.diagonal[0] * np.eye(a.shape[1])
    v = blobs(9, a.shape[1], seed=2)
    expected = np.linalg.solve(H + damping * np.eye(a.shape[1]), v[..., None])[..., 0]
    np.testing.assert_allclose(form.solve(v.copy(), damping), expected, rtol=1e-10)
    np.testing.assert_allclose(form.energy(v), np.einsum("ni,nij,nj->", v, H, v))
    assert 0 < form.modulus <= np.linalg.eigvalsh(H).min() + 1e-12


@pytest.mark.parametrize("p", [1.0, 2.0, INF])
def test_polishing_moves_each_clusters_excess_to_its_curved_entries(p):
    rng = np.random.default_rng(0)
    graph = gf.grid_graph((2, 200))
    side = np.arange(400) % 200 // 100
    problem = Problem.of(gf.SquaredLoss(np.zeros((400, 2))), graph, Options(p))
    dual = rng.uniform(-0.3, 0.3, (len(graph.edges), 2))
    excess = rng.normal(0, 1e-3, (400, 2))
    is_flat = np.arange(800).reshape(400, 2) % 200 > 1
    wanted = divergence(graph, 2, dual) - excess
    polish(problem, 2.0, np.c_[side, side] * 1.0, dual, excess.copy(), is_flat, 1e-3)
    left = divergence(graph, 2, dual) - wanted
    assert abs(left[is_flat]).max() < 1e-9
    assert np.linalg.norm(dual, DUAL[p], axis=1).max() <= 1
    np.testing.assert_allclose(left[side == 0].sum(axis=0), excess[side == 0].sum(axis=0))


@pytest.mark.parametrize("scale", [1e-200, 1e-9, 0.37, 1.0, 5e3, 1e200])
def test_the_prox_of_the_exponential(scale):
    s = np.r_[np.linspace(-200, 50, 3000), np.linspace(-3, 9, 3000), np.geomspace(50, 1e100, 300)]
    starts = s - np.log(scale)
    found = np.empty(len(s))
    prox_of_exp(starts, np.full(len(s), scale), found)
    pull = wrightomega(s)
    expected = np.where(pull < 1, starts - pull, np.log(pull) - np.log(scale))
    np.testing.assert_allclose(found, expected, rtol=1e-14, atol=1e-14)


def test_generic_cpu_gives_certified_answers(run_python):
    script = """
        import numpy as np, graphfuse as gf
        A = np.random.default_rng(0).normal(size=(60, 2))
        for p in (1, 2):
            print(gf.solve(gf.SquaredLoss(A), gf.knn_graph(A), 0.2, p).objective)
    """
    generic = run_python(script, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="").split()
    np.testing.assert_allclose(np.float64(generic), np.float64(run_python(script).split()), 2e-6)


@pytest.mark.parametrize(
    ("triple", "cpu", "instruction"),
    [("aarch64-linux-gnu", "generic", "fsqrt"), ("x86_64-linux-gnu", "haswell", "vsqrtps")],
)
def test_vector_code_compiles_for_other_processors(triple, cpu, instruction):
    import llvmlite.binding as llvm
    import numba

    from graphfuse.kernels import sweep

    if numba.config.BOUNDSCHECK:
        pytest.skip("bounds checks leave the host's own atomic instructions in the IR")
    gf.solve(gf.SquaredLoss(blobs(20, 2)), gf.grid_graph((4, 5)), 0.1)
    signature = next(
        s for s in sweep.iterate.serial.signatures if len(s[1]) == 2 and s[3].dtype == numba.float32
    )
    rows = signature[3].copy(ndim=2)
    vector = sweep.simd.Vector(numba.float32)
    types = (*signature[:2], rows, rows, rows, vector, vector, numba.int64, numba.boolean)
    types += (numba.float64,)
    sweep._sweep.compile(types)
    module = llvm.parse_assembly(sweep._sweep.inspect_llvm(types))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu)
    except RuntimeError:
        pytest.skip(f"this build of llvmlite has no back end for {triple}")
    module.triple = triple
    module.data_layout = str(machine.target_data)
    assert instruction in machine.emit_assembly(module)


def test_a_kernel_is_cached_under_the_sources_of_all_that_it_imports():
    assert {"sweep", "simd", "network", "jit", "pipeline"} <= cache._sources("sweep").keys()
    assert "kdtree" not in cache._sources("sweep")


@pytest.mark.parametrize(("table_size", "is_saved"), [(10, True), (1_000_000, False)])
def test_a_kernel_that_holds_an_address_is_not_saved(monkeypatch, tmp_path, table_size, is_saved):
    table = np.ones(table_size)  # Numba copies a small array into the code, and points at a large

    def read(k):
        return table[k]

    monkeypatch.setattr(cache, "cache_directories", lambda: [tmp_path])
    monkeypatch.setattr(cache, "source_digest", lambda _: "digest")
    assert jit.kernel(read)(3) == 1
    assert any(tmp_path.iterdir()) == is_saved


def test_pairs_of_32_bit_indices_do_not_overflow():
    firsts, seconds = np.int32([[2**31 - 1, 70_000, 70_000], [5, 2**31 - 1, 0]])
    keys = pair_keys(firsts, seconds)
    assert np.argsort(keys).tolist() == [2, 1, 0]
    assert np.array_equal(split_keys(keys), [firsts, seconds])
