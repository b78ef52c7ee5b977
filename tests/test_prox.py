"""`Prox`: its answers through any sequence of calls, its derivative, and its errors."""

import copy
import pickle

import numpy as np
import pytest
from truth import blobs, clarabel

import graphfuse as gf
from graphfuse.engine.sweeps import Sweeps

GRID = gf.grid_graph((17, 15))
GRAPHS = {"grid": GRID, "chain": gf.grid_graph(255), "neighbours": gf.knn_graph(blobs(255, 2), 4)}


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def assert_is_optimal(prox, graph, p, V, strength):
    X = prox(V, strength)
    value = np.square(X - V).sum() / 2 + strength * prox.penalty(X)
    best = gf.solve(gf.SquaredLoss(V), graph, 2 * strength, p, tol=1e-9).objective / 2
    assert X.shape == V.shape
    assert -2e-9 * best <= value - best <= prox.gap + 2e-9 * best
    assert prox.gap <= 1.0001e-6 * value


@pytest.mark.parametrize("p", [1, 2, np.inf])
def test_it_agrees_with_clarabel(p):
    V = blobs(40, 3)
    graph = gf.knn_graph(V, 4)
    prox = gf.Prox(graph, p, tol=1e-9)
    X = prox(V, 0.2)
    heads, tails = graph.edges.T
    penalty = graph.weights @ np.linalg.norm(X[heads] - X[tails], p, axis=1)
    assert prox.penalty(X) == pytest.approx(penalty)
    best = clarabel(gf.SquaredLoss(V), graph, 0.4, p)[0]
    assert np.square(X - V).sum() + 0.4 * penalty == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("kind", GRAPHS)
@pytest.mark.parametrize("p", [1, 2])
def test_any_call_may_follow_any_other(kind, p):
    graph = GRAPHS[kind]
    V = noise(255, 3)
    with_outlier = V.copy()
    with_outlier[7] = 2.0**31
    calls = [
        *((V, strength) for strength in (0.3, 0.31, 0.05, 40.0, 1e-12, 0.0, 1e200, 0.3)),
        (3 * V + 100, 0.3),
        (1e60 * V, 1e59),
        (1e-60 * V, 1e-61),
        (np.ones_like(V), 0.3),
        (with_outlier, 0.3),
        (-V, 0.3),
        (V[:, 0], 0.3),
        (V[:, :1], 0.2),
        (V, 0.3),
    ]
    prox = gf.Prox(graph, p)
    for rows, strength in calls:
        assert_is_optimal(prox, graph, p, rows, strength)


def test_calls_start_from_the_last():
    prox = gf.Prox(GRID)
    V = noise(255)
    prox(V, 1.0)
    cold = prox.n_iter
    for step in range(12):
        prox(V + 1e-5 * noise(255, seed=step), 1.0)
    assert prox.n_iter <= cold / 4
    restored = pickle.loads(pickle.dumps(prox))
    assert (restored.gap, restored.n_iter) == (prox.gap, prox.n_iter)
    assert np.array_equal(restored.jvp(V), prox.jvp(V))
    assert_is_optimal(restored, GRID, 1, V, 1.0)
    assert restored.n_iter <= cold / 2


def test_one_solve_in_float64_does_not_slow_the_later_ones():
    prox = gf.Prox(GRID)
    V = noise(255)
    prox(V, 0.3)
    sweeps = prox._solver._methods[-1]._sweeps
    sweeps.promote()
    assert_is_optimal(prox, GRID, 1, 1.01 * V, 0.3)
    assert sweeps.flows.dtype == np.float32


@pytest.mark.parametrize("strength", [0.0, 0.4])
def test_no_array_is_shared_with_the_caller(strength):
    prox = gf.Prox(GRID)
    V = noise(255)
    first = prox(V, strength)
    kept = first.copy()
    slope = copy.copy(prox).jvp(V)
    assert np.array_equal(V, noise(255))
    first[:] = 0
    V[:] = 0
    assert np.array_equal(prox.jvp(noise(255)), slope)
    second = prox(noise(255), strength)
    before = second.copy()
    prox(-noise(255), strength)
    assert np.array_equal(second, before)
    np.testing.assert_allclose(second, kept, atol=0.03)


@pytest.mark.parametrize(
    ("given", "returned"), [("f4", "f4"), ("f2", "f2"), ("f8", "f8"), ("i4", "f8"), ("?", "f8")]
)
def test_the_float_type_is_kept(given, returned):
    prox = gf.Prox(gf.grid_graph(4))
    V = np.array([0, 0, 1, 1], given)
    assert prox(V, 0.5).tolist() == [0.25, 0.25, 0.75, 0.75]
    assert prox(V, 0.5).dtype == prox.jvp(V).dtype == returned


def test_an_interrupted_call_leaves_it_usable(monkeypatch):
    prox = gf.Prox(GRID)
    V = noise(255)
    prox(V, 0.5)
    slope = prox.jvp(V)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sweeps, "measure", interrupt)
        prox(-V, 0.1)
    assert np.array_equal(prox.jvp(V), slope)
    assert_is_optimal(prox, GRID, 1, V, 0.4)


def test_max_iter_holds_for_each_call():
    prox = gf.Prox(GRID, max_iter=2)
    for strength in (3.0, 2.0):
        with pytest.warns(gf.ConvergenceWarning, match="max_iter=2") as caught:
            prox(noise(255), strength)
        assert (prox.n_iter, caught[0].filename) == (2, __file__)


@pytest.mark.parametrize("strength", [0.0, 0.5, 100.0])
@pytest.mark.parametrize(("p", "d"), [(1, 3), (2, 1), (2, 3)])
def test_the_derivative_matches_finite_differences(p, d, strength):
    grid = gf.grid_graph((8, 7))
    edges = np.vstack([grid.edges, grid.edges[:9, ::-1], [[3, 3]]])  # with repeats and a loop
    prox = gf.Prox(gf.Graph(edges, np.arange(len(edges)) % 4 / 2), p, tol=1e-14)
    V, D, E = noise(3, 56, d)
    step = 1e-4
    slope = (prox(V + step * D, strength) - prox(V - step * D, strength)) / (2 * step)
    X = prox(V, strength)
    np.testing.assert_allclose(prox.jvp(D), slope, atol=2e-3)
    assert np.vdot(E, prox.jvp(D)) == pytest.approx(np.vdot(D, prox.jvp(E)))
    if strength:
        by_strength = (X - prox.jvp(V)) / strength
        slope = (prox(V, strength + step) - prox(V, strength - step)) / (2 * step)
        np.testing.assert_allclose(by_strength, slope, atol=2e-3)


def called(p=1):
    prox = gf.Prox(gf.grid_graph(3), p)
    prox([1, 2, 4], 0.1)
    return prox


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: gf.Prox([[0, 1]]), TypeError, "graph must be a Graph"),
        (lambda: gf.Prox(GRID, 3), ValueError, "p must be 1, 2"),
        (lambda: gf.Prox(GRID, tol=-1), ValueError, "tol must be non-negative"),
        (lambda: called()([1, np.nan, 3], 1), ValueError, r"V\[1\] is NaN"),
        (lambda: called()([1, 2], 1), ValueError, r"V must have shape \(3,\) .* shape \(2,\)"),
        (lambda: called()(np.ones((3, 1, 1)), 1), ValueError, "V must have shape"),
        (lambda: called()(np.ones((3, 0)), 1), ValueError, "V must have shape"),
        (lambda: called()([1j, 2, 3], 1), TypeError, "V must hold real numbers"),
        (lambda: called()([1, 2, 3], -1), ValueError, "strength must be non-negative"),
        (lambda: called()([1, 2, 3], np.nan), ValueError, "strength must be finite"),
        (lambda: called().penalty([1, 2]), ValueError, "X must have shape"),
        (lambda: called().jvp(np.ones((3, 2))), ValueError, "D must have the last V's 1 column"),
        (lambda: called().jvp([1, np.inf, 3]), ValueError, "D must be finite"),
        (lambda: called(np.inf).jvp([1, 2, 3]), ValueError, "with p=inf the derivative depends"),
        (lambda: gf.Prox(GRID).jvp(noise(255)), ValueError, r"call prox\(V, strength\) first"),
        (lambda: gf.Prox(GRID).gap, AttributeError, r"call prox\(V, strength\) first"),
    ],
)
def test_errors_say_why(call, error, message):
    with pytest.raises(error, match=message):
        call()
