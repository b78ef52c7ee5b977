"""Every loss that is not quadratic, against Clarabel and through every public call."""

import io
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from truth import DUAL, INF, KINDS, Quantile, blobs, convex_loss, divergence, fusion

import graphfuse as gf

A = blobs(30, 2)
GRAPH = gf.knn_graph(A, 4, connect=True)
BUILT_IN = [kind for kind in KINDS if kind != "own"]


@pytest.mark.parametrize("p", [1, 2, INF])
@pytest.mark.parametrize("kind", KINDS)
def test_optimum_and_a_true_gap_at_every_stop(kind, p):
    (loss, term), X = convex_loss(kind, A), cp.Variable(A.shape)
    objective = term(X) + fusion(X, GRAPH, 0.3, p)
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend="SCIPY")
    with pytest.warns(gf.ConvergenceWarning):
        early = [gf.solve(loss, GRAPH, 0.3, p, max_iter=most) for most in (1, 3)]
    final = gf.solve(loss, GRAPH, 0.3, p)
    assert final.objective == pytest.approx(best, rel=3e-6)
    for solution in (*early, final):
        X.value = solution.x
        assert solution.objective == pytest.approx(objective.value, rel=1e-9)
        assert np.linalg.norm(solution.dual, DUAL[p], axis=1).max() <= 1
        assert -INF < solution.objective - solution.gap <= best * (1 + 1e-7)
    dual_value = -loss.conjugate(-divergence(GRAPH, 0.3, final.dual) * (1 - 1e-12))
    assert dual_value == pytest.approx(final.objective - final.gap, rel=1e-8)


@pytest.mark.parametrize("kind", [*KINDS, "squared"])
@given(seed=st.integers(0, 10**6), step=st.floats(1e-3, 1e3))
def test_prox_meets_fenchels_equality(kind, seed, step):
    loss, rng = convex_loss(kind, A)[0], np.random.default_rng(seed)
    Z = 3 * rng.normal(size=A.shape)
    X = loss.prox(Z, step)
    G = (Z - X) / step * (1 - 1e-12)
    assert loss.value(X) + loss.conjugate(G) == pytest.approx(np.sum(G * X), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_warm_starts_and_paths(kind, p):
    loss = convex_loss(kind, A)[0]
    cold = gf.solve(loss, GRAPH, 0.3, p)
    assert gf.solve(loss, GRAPH, 0.3, p, tol=1e-5, warm_start=cold).n_iter == 0
    path = gf.solve_path(loss, GRAPH, [0.1, 0.3, 1e3, 2e3, 3e3, 4e3], p=p)
    assert path[1].objective == pytest.approx(cold.objective, rel=2e-6)
    assert path[-1].objective == pytest.approx(path[-2].objective, rel=2e-6)
    assert gf.solve_path(loss, GRAPH, p=p)[-1].n_clusters == 1


@pytest.mark.parametrize("trigger", ["certified", "conjugate"])
@pytest.mark.parametrize("kind", KINDS)
def test_tracker_proves_what_it_can(kind, trigger):
    tracker = gf.Tracker(convex_loss(kind, A)[0], GRAPH, 0.3, trigger, p=2)
    for k in range(1, 4):
        rows = (A + 0.05 * k * blobs(30, 2, seed=k))[: 30 - k // 3]
        loss, graph = convex_loss(kind, rows)[0], GRAPH if k < 3 else gf.knn_graph(rows, 12)
        step = tracker.update(loss, graph, np.arange(len(rows)))
        exact = gf.solve(loss, graph, 0.3, 2, tol=1e-7)
        assert step.solution.objective - step.solution.gap <= exact.objective * (1 + 1e-12)
        assert exact.objective - exact.gap <= step.solution.objective * (1 + 1e-12)
        if loss.modulus:
            slack = np.sqrt(exact.gap / loss.modulus)
            assert np.linalg.norm(step.solution.x - exact.x) <= step.error_bound + slack
        else:
            assert step.error_bound == INF
        if trigger == "certified":
            assert (step.error_bound if loss.modulus else step.solution.gap) <= tracker.threshold
        tracker = pickle.loads(pickle.dumps(tracker))


@pytest.mark.parametrize("kind", BUILT_IN)
def test_saved_trackers_go_on(kind):
    tracker = gf.Tracker(convex_loss(kind, A)[0], GRAPH, 0.3)
    gf.save(buffer := io.BytesIO(), tracker)
    released = Path(__file__).with_name("version2") / f"{kind}_tracker.gf"
    later = convex_loss(kind, 1.2 * A)[0]
    ours, loaded, old = (t.update(later) for t in (tracker, gf.load(buffer), gf.load(released)))
    assert np.array_equal(ours.solution.x, loaded.solution.x)
    assert old.solution.objective == pytest.approx(ours.solution.objective, rel=1e-3)


def test_a_loss_of_your_own_is_not_saved():
    with pytest.raises(TypeError, match="holds no code"):
        gf.save(io.BytesIO(), gf.Tracker(Quantile(A, 0.3), GRAPH, 0.3))


@pytest.mark.parametrize("p", [1, 2])
def test_a_component_with_no_counts_has_rate_zero(p):
    counts = np.array([[0, 5], [0, 5], [0, 5], [2, 1], [4, 3]])
    graph = gf.Graph([[0, 1], [1, 2], [0, 2], [3, 4]])
    rates = np.exp(gf.solve(gf.PoissonLoss(counts), graph, 100, p).x)
    np.testing.assert_allclose(rates, [[0, 5]] * 3 + [[3, 2]] * 2, rtol=2e-3)
    shares = expit(gf.solve(gf.BinomialLoss(counts, 5), graph, 100, p).x)
    np.testing.assert_allclose(shares, [[0, 1]] * 3 + [[0.6, 0.4]] * 2, rtol=2e-3)


def incomplete(rows):
    return gf.SquaredLoss(rows, allow_missing=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gf.PoissonLoss([1, -1]), r"counts must be non-negative, but counts\[1"),
        (lambda: gf.PoissonLoss([1, 1], [1, 0]), "exposure must be positive"),
        (lambda: gf.BinomialLoss([1, 3], 2), "successes.*trials"),
        (lambda: gf.LogisticLoss(A, np.full(30, 2), 1), "y must hold only 0 and 1"),
        (lambda: gf.HuberLoss(A, 0), "delta must be positive"),
        (lambda: gf.SquaredLoss([1, np.nan]), "allow_missing=True"),
        (lambda: incomplete([[1, np.nan]]), "nothing observed in column 1"),
        (lambda: gf.solve(incomplete([1, 2, np.nan]), gf.Graph([[0, 1]], None, 3), 1), "row 2"),
        (lambda: gf.solve(gf.HuberLoss(A, 1), GRAPH, 1, beta=0.1), "beta must be 0"),
        (lambda: gf.solve(gf.HuberLoss(A, 1), GRAPH, 1, solver="admm"), "solver must be"),
        (lambda: gf.choose_alpha(gf.SquaredLoss(A), GRAPH, beta=0.1), "beta must be 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"prox": lambda self, Z, step: Z[1:]}, "must have the loss's shape"),
        ({"prox": lambda self, Z, step: Z * np.nan}, "prox.*must be finite"),
        ({"value": lambda self, X: X}, "must be one number"),
        ({"conjugate": lambda self, V: np.nan}, "is NaN"),
        ({"conjugate": lambda self, V: np.sum(V * A) - 5}, "contradict.*negative gap"),
        ({"value": lambda self, X: 3 * Quantile.value(self, X)}, "contradict"),
        ({"modulus": 50.0}, "modulus 50 contradict"),
        ({"prox": gf.Loss.prox}, "does not define prox"),
    ],
)
def test_a_faulty_loss_is_named(fault, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.solve(type("Faulty", (Quantile,), fault)(A, 0.3), GRAPH, 0.3)


@pytest.mark.parametrize("kind", ["squared", "huber", "poisson"])
def test_the_chosen_alpha_is_nearly_the_best(kind):
    rng, truth, graph = np.random.default_rng(0), np.ones((40, 40)), gf.grid_graph((40, 40))
    truth[5:25, 10:30] = 2.5
    truth, noisy = truth.ravel(), truth.ravel() + rng.normal(size=1600)
    loss, link = {
        "squared": (gf.SquaredLoss(noisy), np.asarray),
        "huber": (gf.HuberLoss(noisy, 1.5), np.asarray),
        "poisson": (gf.PoissonLoss(rng.poisson(3 * truth), 3), np.exp),
    }[kind]
    alphas = np.geomspace(0.1, 30, 20)
    errors = [np.mean((link(s.x[:, 0]) - truth) ** 2) for s in gf.solve_path(loss, graph, alphas)]
    chosen = gf.choose_alpha(loss, graph)
    assert chosen.converged
    assert np.mean((link(chosen.x[:, 0]) - truth) ** 2) <= 1.15 * min(errors)
    assert gf.choose_alpha(loss, graph, [1e-3, chosen.alpha, 1e3]).alpha == chosen.alpha
