import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import make_moons
from truth import (
    DUAL,
    INF,
    assert_same_optimum,
    blobs,
    certified,
    check_certificate,
    clarabel,
    convex_loss,
    divergence,
    make_loss,
    modulus,
)

import graphfuse as gf
from graphfuse.engine.pacing import Pace
from graphfuse.kernels import threads
from graphfuse.solvers import by_columns
from graphfuse.solvers.certificate import certify
from graphfuse.solvers.workspace import Workspace

A = blobs()
GRAPH = gf.knn_graph(A, 5)
LOSS = gf.SquaredLoss(A)
NORMS = [1, 2, INF]
ROUTES = [
    {},
    {"p": 2},
    {"p": INF},
    {"solver": "admm"},
    {"beta": 0.05},
    {"p": 2, "beta": 0.2, "s": 2},
]


@pytest.mark.parametrize(("beta", "s"), [(0, 1), (0.05, 1), (0.4, 2), (2.0, INF)])
@pytest.mark.parametrize("p", NORMS)
@pytest.mark.parametrize("kind", ["squared", "ridge", "row weights", "entry weights"])
def test_agrees_with_clarabel(kind, p, beta, s):
    loss = make_loss(kind, A)
    value, x = clarabel(loss, GRAPH, 0.3, p, beta, s)
    for solver in ("auto", "admm"):
        solution = certified(loss, GRAPH, 0.3, p, beta, s, solver=solver)
        assert solution.objective == pytest.approx(value, rel=1.1e-6)
        assert np.linalg.norm(solution.x - x) <= np.sqrt(solution.gap / modulus(loss)) + 2e-4


@pytest.mark.parametrize(
    ("loss", "options", "method"),
    [
        (LOSS, {"alpha": 0}, "closed_form"),
        (LOSS, {"graph": gf.grid_graph(len(A))}, "forest"),
        (LOSS, {"graph": gf.grid_graph(len(A)), "p": 2}, "coordinate_ascent"),
        (LOSS, {"beta": 0.05}, "douglas_rachford"),
        (LOSS, {"beta": 0.05, "s": 2}, "multipliers"),
        (LOSS, {"solver": "admm"}, "admm"),
        (gf.HuberLoss(A, 0.1), {}, "douglas_rachford"),
        (gf.PoissonLoss(np.exp(A)), {}, "link_reduction"),
        (gf.PoissonLoss(np.exp(A)), {"p": 2}, "douglas_rachford"),
    ],
)
def test_each_case_takes_its_method(loss, options, method):
    assert gf.solve(loss, **{"graph": GRAPH, "alpha": 0.3} | options).method == method


@given(
    n=st.integers(1, 25),
    d=st.sampled_from([1, 2, 3]),
    m=st.integers(0, 60),
    kind=st.sampled_from(["squared", "ridge", "row weights", "entry weights"]),
    alpha=st.sampled_from([1e-7, 0.01, 0.3, 5, 1e6]),
    route=st.sampled_from(ROUTES),
    seed=st.integers(0, 10**6),
)
def test_random_multigraphs_are_certified(n, d, m, kind, alpha, route, seed):
    rng = np.random.default_rng(seed)
    graph = gf.Graph(rng.integers(0, n, (m, 2)), rng.choice([0, 0.01, 1, 30], m), n)
    certified(make_loss(kind, rng.integers(-3, 4, (n, d)) / 2), graph, alpha, **route)


@pytest.mark.parametrize("p", NORMS)
@pytest.mark.parametrize(("alpha", "expected"), [(1, [0.5, 3.5]), (4, [2, 2]), (9, [2, 2])])
def test_two_points(p, alpha, expected):
    solution = certified(gf.SquaredLoss([0, 4]), gf.Graph([[0, 1]]), alpha, p)
    np.testing.assert_allclose(solution.x[:, 0], expected, atol=1e-12)


@pytest.mark.parametrize("route", ROUTES)
class TestInvariance:
    @pytest.mark.parametrize("scale", [1e-8, 1e8])
    def test_scale(self, route, scale):
        scaled = route | {"beta": route.get("beta", 0) * scale}
        found = certified(gf.SquaredLoss(A * scale), GRAPH, 0.3 * scale, **scaled)
        back = dataclasses.replace(found, x=found.x / scale, gap=found.gap / scale**2)
        assert_same_optimum(back, gf.solve(LOSS, GRAPH, 0.3, **route))

    def test_offset(self, route):
        shifted = A + 1e8
        found = certified(gf.SquaredLoss(shifted), GRAPH, 0.3, **route)
        plain = gf.solve(gf.SquaredLoss(shifted - 1e8), GRAPH, 0.3, **route)
        assert_same_optimum(dataclasses.replace(found, x=found.x - 1e8), plain)

    def test_permutation(self, route):
        order = np.random.default_rng(0).permutation(len(A))
        graph = gf.Graph(np.argsort(order)[GRAPH.edges], GRAPH.weights)
        found = certified(gf.SquaredLoss(A[order]), graph, 0.3, **route)
        plain = gf.solve(LOSS, GRAPH, 0.3, **route)
        assert_same_optimum(found, dataclasses.replace(plain, x=plain.x[order]))

    def test_same_bits_twice_and_with_a_callback(self, route):
        history = []
        first = gf.solve(LOSS, GRAPH, 0.3, **route)
        second = gf.solve(LOSS, GRAPH, 0.3, callback=history.append, **route)
        assert np.array_equal(first.x, second.x)
        assert np.array_equal(first.dual, second.dual)
        assert history[-1].n_iter == first.n_iter
        assert history[-1].objective == pytest.approx(first.objective, rel=1e-5)


@pytest.mark.parametrize("route", ROUTES)
class TestEdgeCases:
    def test_nothing_to_fuse(self, route):
        for data, graph, alpha in [
            (A, GRAPH, 0),
            (A, gf.Graph([], n_nodes=len(A)), 1),
            (A, gf.Graph(GRAPH.edges, np.zeros(len(GRAPH.edges))), 1),
            (A[:1], gf.knn_graph(A[:1]), 1),
            (np.full((9, 3), 0.1), gf.knn_graph(np.full((9, 3), 0.1)), 1),
        ]:
            solution = certified(gf.SquaredLoss(data), graph, alpha, **route)
            assert np.array_equal(solution.x, data)
            assert solution.objective == 0

    @pytest.mark.parametrize("alpha", [1e9, 1e30, 1e200])
    def test_huge_alpha_fuses_each_component(self, route, alpha):
        graph = gf.Graph([[k, k + 1] for k in range(36) if k != 19], n_nodes=40)
        solution = certified(LOSS, graph, alpha, **route)
        assert solution.labels.tolist() == [0] * 20 + [1] * 17 + [2, 3, 4]
        if "beta" not in route:
            np.testing.assert_allclose(solution.x[0], A[:20].mean(axis=0), atol=1e-9)
            np.testing.assert_allclose(solution.x[37:], A[37:], atol=1e-14)

    @pytest.mark.parametrize("alpha", [1e-6, 1e-9, 1e-12])
    def test_tiny_alpha(self, route, alpha):
        np.testing.assert_allclose(certified(LOSS, GRAPH, alpha, **route).x, A, atol=1e-4)

    def test_hub(self, route):
        star = gf.Graph([[0, k] for k in range(1, 600)])
        assert 1 < certified(gf.SquaredLoss(blobs(600)), star, 3, **route).n_clusters < 600

    def test_loops_vanish_and_repeats_add(self, route):
        edges = np.vstack([GRAPH.edges, GRAPH.edges[:, ::-1], [[3, 3]]])
        graph = gf.Graph(edges, np.r_[GRAPH.weights / 4, GRAPH.weights * 0.75, 5])
        assert_same_optimum(
            certified(LOSS, graph, 0.3, **route), gf.solve(LOSS, GRAPH, 0.3, **route)
        )

    @pytest.mark.parametrize("max_iter", [0, 1, 3])
    def test_iteration_limit(self, route, max_iter):
        with pytest.warns(gf.ConvergenceWarning, match="max_iter"):
            solution = gf.solve(LOSS, GRAPH, 0.3, max_iter=max_iter, **route)
        assert (solution.converged, solution.n_iter) == (False, max_iter)
        norms = {name: value for name, value in route.items() if name != "solver"}
        check_certificate(solution, LOSS, GRAPH, 0.3, **norms)

    def test_tight_tolerance_and_warm_starts(self, route):
        tight = certified(LOSS, GRAPH, 0.3, tol=1e-11, **route)
        dual = tight.dual.copy()
        assert certified(LOSS, GRAPH, 0.3, warm_start=tight, **route).n_iter == 0
        certified(LOSS, GRAPH, 0.1, warm_start=tight, **route)
        certified(LOSS, GRAPH, 0.3, warm_start=dataclasses.replace(tight, dual=9 * dual), **route)
        assert np.array_equal(tight.dual, dual)

    @pytest.mark.parametrize("alpha", [1e-2, 1, 1e2, 1e4, 1e6])
    def test_repeated_rows_and_uneven_columns(self, route, alpha):
        raw = np.column_stack([blobs(150, 2) * [1e4, 1e-2], np.full(150, 9)])
        raw[100:] = raw[:50]
        certified(gf.SquaredLoss(raw), gf.knn_graph(raw), alpha, **route)


@pytest.mark.parametrize("p", NORMS)
def test_alpha_below_rounding(p):
    assert np.array_equal(certified(LOSS, GRAPH, 1e-30, p).x, A)


@pytest.mark.parametrize("s", NORMS)
def test_large_beta_leaves_the_data_alone(s):
    solution = certified(LOSS, GRAPH, 1, beta=500, s=s)
    assert np.array_equal(solution.x, A)
    assert not solution.dual.any()
    assert solution.method == "closed_form"


@pytest.mark.parametrize("alpha", [0.5, 100, 1e7])
@pytest.mark.parametrize("p", [1, 2])
def test_long_chain(p, alpha):
    walk = np.random.default_rng(0).normal(size=(10_000, 2)).cumsum(axis=0)
    edges = gf.grid_graph(10_000).edges
    graph = gf.Graph(np.r_[edges, edges[:1]])  # one repeat keeps it from being a forest
    solution = certified(gf.SquaredLoss(walk), graph, alpha, p, n_jobs=1)
    assert solution.n_iter < 2000  # without coarse levels, full fusion takes over 18,000


@pytest.mark.parametrize(("p", "alpha"), [(1, 3.0), (2, 3.0), (2, 0.01)])
def test_threads_do_not_change_a_bit(p, alpha, monkeypatch):
    monkeypatch.setattr(threads.Contention, "is_paused", False)
    points = make_moons(12_000, noise=0.1, random_state=0)[0]
    loss = gf.SquaredLoss(points)
    graph = gf.knn_graph(points)
    serial, threaded = (certified(loss, graph, alpha, p, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert np.array_equal(serial.x, threaded.x)
    assert np.array_equal(serial.dual, threaded.dual)


@pytest.mark.parametrize("route", [{}, {"p": 2}, {"beta": 0.02}])
def test_many_features(route):
    data = blobs(60, 37)
    certified(gf.SquaredLoss(data), gf.knn_graph(data, 5), 0.3, **route)


@pytest.mark.parametrize("p", NORMS)
def test_ridge_on_raw_features(p):
    rng = np.random.default_rng(0)
    raw = rng.uniform(0.1, 1, (80, 3)) * [2e4, 50, 0.01]
    loss = gf.RidgeLoss(raw, 120 + 5 * rng.normal(size=80), 5.0)
    graph = gf.knn_graph(raw, 5)
    solution = certified(loss, graph, 1e3, p)
    assert solution.method == "newton"
    assert solution.n_iter < 3000
    assert solution.objective == pytest.approx(clarabel(loss, graph, 1e3, p)[0], rel=2e-6)


@pytest.mark.parametrize("seed", [35, 41, 47])
def test_multipliers_do_not_circle(seed):
    # On these, momentum and the multiplier updates can hold each other in a steady oscillation.
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(1000, 4))
    loss = gf.RidgeLoss(data, rng.normal(size=1000), 5.0)
    solution = certified(loss, gf.knn_graph(data, 5), 0.2, beta=0.011, max_iter=1000)
    assert solution.method == "multipliers"


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("kind", ["missing", "huber"])
def test_long_clusters_of_a_flat_loss(kind, p):
    points = make_moons(5000, noise=0.1, random_state=2)[0]
    holes = np.where(np.random.default_rng(0).random(points.shape) < 0.1, np.nan, points)
    loss = gf.HuberLoss(points, 0.05)
    loss = gf.SquaredLoss(holes, allow_missing=True) if kind == "missing" else loss
    graph = gf.knn_graph(points)
    solution = gf.solve(loss, graph, 6, p)
    assert solution.n_iter < 700
    lengths = np.linalg.norm(np.subtract(*solution.x[graph.edges.T]), p, axis=1)
    primal = loss.value(solution.x) + 6 * graph.weights @ lengths
    assert np.linalg.norm(solution.dual, DUAL[p], axis=1).max() <= 1
    assert primal + loss.conjugate(-divergence(graph, 6, solution.dual)) <= 1.01e-6 * primal


def test_tiny_entry_weights_fill_in_missing_values():
    weights = np.where(np.random.default_rng(0).random(A.shape) < 0.2, 1e-6, 1)
    assert certified(gf.SquaredLoss(A, weights), GRAPH, 0.3, 2).n_iter < 3000


def test_array_types_give_the_same_bits():
    whole = np.round(4 * A)
    frozen = whole.copy()
    frozen.flags.writeable = False
    expected = gf.solve(gf.SquaredLoss(whole), gf.knn_graph(whole), 0.5).x
    forms = [whole.astype(kind) for kind in (np.int8, np.float32, ">f8", object)]
    strided = np.repeat(whole, 2, axis=1)[:, ::2]
    for data in [
        *forms,
        np.asfortranarray(whole),
        strided,
        frozen,
        pd.DataFrame(whole),
        whole.tolist(),
    ]:
        assert np.array_equal(gf.solve(gf.SquaredLoss(data), gf.knn_graph(data), 0.5).x, expected)
        assert np.array_equal(np.asarray(data), whole)


def test_one_dimensional_input_is_a_column():
    assert certified(gf.SquaredLoss(A[:, 0]), gf.knn_graph(A[:, 0]), 0.1).x.shape == (len(A), 1)


@given(
    n=st.integers(2, 40),
    d=st.sampled_from([1, 3]),
    shape=st.sampled_from(["paths", "tree", "star"]),
    kind=st.sampled_from(["squared", "row weights"]),
    alpha=st.sampled_from([0.01, 0.5, 4, 1e3, 1e200]),
    seed=st.integers(0, 10**6),
)
def test_forests_are_solved_exactly(n, d, shape, kind, alpha, seed):
    rng = np.random.default_rng(seed)
    nodes = np.arange(1, n)
    parents = {"paths": nodes - 1, "tree": rng.integers(0, nodes), "star": 0 * nodes}[shape]
    edges = rng.permutation(n)[rng.permuted(np.column_stack([nodes, parents]), axis=1)]
    graph = gf.Graph(rng.permutation(edges), rng.choice([0, 0.1, 1, 1, 7], n - 1), n)
    loss = make_loss(kind, rng.integers(-9, 9, (n, d)) / 3)
    assert certified(loss, graph, alpha, tol=1e-11).method in ("forest", "closed_form")


@pytest.mark.parametrize("shape", ["chain", "tree"])
def test_large_forests(shape):
    rng = np.random.default_rng(0)
    nodes = np.arange(1, 50_000)
    parents = nodes - 1 if shape == "chain" else np.maximum(nodes - rng.integers(1, 4, 49_999), 0)
    loss = gf.SquaredLoss(1e6 + rng.normal(size=50_000).cumsum())
    graph = gf.Graph(np.c_[nodes, parents])
    for alpha in (1, 1e3, 1e9):
        assert certified(loss, graph, alpha).method == "forest"


def test_few_edges_with_a_cycle_are_no_forest():
    triangle = gf.Graph([[0, 1], [1, 2], [2, 0]], n_nodes=len(A))
    assert certified(LOSS, triangle, 5).method == "coordinate_ascent"


@pytest.mark.parametrize("n_hubs", [1, 6])
@pytest.mark.parametrize("route", [{}, {"p": 2}, {"p": INF}, {"beta": 0.01}])
def test_hubs_do_not_slow_the_sweeps(route, n_hubs):
    rng = np.random.default_rng(0)
    rim = np.arange(n_hubs, 4000)
    spokes = np.column_stack([rng.integers(0, n_hubs, 2 * len(rim)), np.tile(rim, 2)])
    graph = gf.Graph(np.r_[rng.permuted(spokes, axis=1), np.c_[rim, np.roll(rim, 1)]])
    loss = make_loss("squared" if n_hubs == 1 else "row weights", rng.normal(size=(4000, 2)))
    assert certified(loss, graph, 0.5, **route).n_iter < 500


@pytest.mark.parametrize("weighted", [False, True])
def test_wide_rows_are_solved_in_parts_of_columns(weighted, monkeypatch):
    rows = blobs(200, 70) * np.geomspace(0.1, 10, 70)
    loss = gf.SquaredLoss(rows, np.linspace(0.5, 2, 200) if weighted else None)
    graph = gf.knn_graph(rows, 5)
    whole = gf.solve(loss, graph, 8)
    monkeypatch.setattr(by_columns, "_LEAST_VECTORS", 1)
    monkeypatch.setattr(Workspace, "n_threads", property(lambda work: work.options.n_jobs))
    one, two = (gf.solve(loss, graph, 8, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert one.converged and 1 < one.n_clusters < 200
    check_certificate(one, loss, graph, 8)
    assert_same_optimum(one, whole, modulus(loss))
    assert np.array_equal(one.dual, two.dual) and one.gap == two.gap != whole.gap


@pytest.mark.parametrize("p", [1.0, 2.0])
def test_one_way_sweeps_that_diverge_are_given_up(p, monkeypatch):
    monkeypatch.setattr(Pace, "of", lambda *_: Pace(0.999, 10**6, 12))
    loss = gf.SquaredLoss(make_moons(900, noise=0.1, random_state=0)[0])
    graph = gf.knn_graph(loss.A)
    found = gf.solve(loss, graph, 3, p=p, max_iter=2000)
    assert found.converged
    check_certificate(found, loss, graph, 3, p)


@pytest.mark.parametrize(
    ("kind", "graph", "options"),
    [
        ("squared", "neighbours", {}),
        ("squared", "neighbours", {"beta": 0.05, "s": 2}),
        ("squared", "neighbours", {"solver": "admm"}),
        ("huber", "neighbours", {}),
        ("poisson", "neighbours", {}),
        ("poisson", "chain", {}),
    ],
)
def test_a_method_goes_on_if_the_certificate_rejects_its_point(monkeypatch, kind, graph, options):
    rows = blobs(30, 2)
    loss = gf.PoissonLoss(np.round(rows**2)) if kind == "poisson" else convex_loss(kind, rows)[0]
    graph = gf.grid_graph(30) if graph == "chain" else gf.knn_graph(rows, 4)
    expected = gf.solve(loss, graph, 0.3, **options)
    verdicts = []

    def rejecting_the_first(*arguments, **keywords):
        result = certify(*arguments, **keywords)
        verdicts.append(result.solution.converged and len(verdicts) > 0)
        return result._replace(
            solution=dataclasses.replace(result.solution, converged=verdicts[-1])
        )

    monkeypatch.setattr("graphfuse.solvers.solver.certify", rejecting_the_first)
    found = gf.solve(loss, graph, 0.3, **options)
    assert verdicts == [False, True]
    assert found.objective == pytest.approx(expected.objective, rel=2e-6)


def test_results_show_their_figures_and_not_their_arrays():
    graph = gf.grid_graph(1000)
    solution = gf.solve(gf.SquaredLoss(np.arange(1000) // 500), graph, 1.0)
    assert "n_clusters=2" in repr(solution)
    assert len(repr(solution)) < 200
    assert repr(gf.Prox(graph, p=2)) == f"Prox({graph!r}, p=2)"
