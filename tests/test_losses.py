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
from graphfuse.model_selection.held_out import HeldOut
from graphfuse.solvers.options import Options
from graphfuse.solvers.problem import Problem

A = blobs(30, 2)
GRAPH = gf.knn_graph(A, 4, connect=True)
BUILT_IN = [kind for kind in KINDS if kind != "own"]


@pytest.mark.parametrize("p", [1, 2, INF])
@pytest.mark.parametrize("kind", KINDS)
def test_optimum_and_a_true_gap_at_every_stop(kind, p):
    loss, term = convex_loss(kind, A)
    X = cp.Variable(A.shape)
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
    loss = convex_loss(kind, A)[0]
    rng = np.random.default_rng(seed)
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
        loss = convex_loss(kind, rows)[0]
        graph = GRAPH if k < 3 else gf.knn_graph(rows, 12)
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
    buffer = io.BytesIO()
    gf.save(buffer, tracker)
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
        (lambda: gf.PoissonLoss([1, 1], [1, 0]), "counts must be 0 where exposure is 0"),
        (lambda: gf.PoissonLoss([1, 1], [1, -1]), "exposure must be non-negative"),
        (
            lambda: gf.solve(gf.PoissonLoss([1, 2, 0], [1, 1, 0]), gf.Graph([[0, 1]], None, 3), 1),
            "exposure is 0.*row 2",
        ),
        (lambda: gf.PoissonLoss([1, 1], [1, 1, 1]), "exposure must be a number, or have shape"),
        (lambda: gf.HuberLoss(A, 1).value(A[1:]), r"X must have shape \(30, 2\)"),
        (lambda: gf.solve(gf.Loss(), GRAPH, 1), "needs a shape"),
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
        ({"value": lambda self, X: INF}, "infinite at a point that its prox returned"),
        ({"modulus": 50.0}, "modulus 50 contradict"),
        ({"prox": gf.Loss.prox}, "does not define prox"),
    ],
)
def test_a_faulty_loss_is_named(fault, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gf.solve(type("Faulty", (Quantile,), fault)(A, 0.3), GRAPH, 0.3)


@pytest.mark.parametrize("kind", ["squared", "huber", "poisson"])
def test_the_chosen_alpha_is_nearly_the_best(kind):
    rng = np.random.default_rng(0)
    truth = np.ones((40, 40))
    graph = gf.grid_graph((40, 40))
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


GRID = gf.grid_graph((20, 20))
PATCH = np.pad(np.full((7, 10), 3.0), ((5, 8), (5, 5)), constant_values=1).ravel()
SPIKES = [43, 316]


def spiked(size, d=1):
    values = PATCH[:, None] + 0.1 * np.random.default_rng(1).normal(size=(400, d))
    values[SPIKES] = size
    return values


@pytest.mark.parametrize("size", [2**31 - 1, -1e37])
@pytest.mark.parametrize("alpha", [0.05, 0.3], ids=["followed", "ignored"])
@pytest.mark.parametrize(("d", "p"), [(1, 1), (2, 2)], ids=["p=1", "p=2"])
@pytest.mark.parametrize("kind", ["huber", "squared"])
def test_the_size_of_an_outlier_does_not_change_other_rows(kind, d, p, alpha, size):
    """Clarabel solves the problem with outliers of 300, which it can resolve."""
    near = spiked(300 * np.sign(size), d)
    X = cp.Variable((400, d))
    term = cp.sum(cp.huber(X - near, 0.3)) if kind == "huber" else cp.sum_squares(X - near)
    cp.Problem(cp.Minimize(term + fusion(X, GRID, alpha, p))).solve(cp.CLARABEL)
    far = spiked(size, d)
    loss = gf.HuberLoss(far, 0.3) if kind == "huber" else gf.SquaredLoss(far)
    solution = gf.solve(loss, GRID, alpha, p)
    assert abs(np.delete(solution.x - X.value, SPIKES, axis=0)).mean() < 2e-3
    again = gf.solve(loss, GRID, alpha, p, tol=1e-5, warm_start=solution)
    assert abs(np.delete(again.x - X.value, SPIKES, axis=0)).mean() < 2e-3


def test_an_inflated_objective_does_not_pass_for_convergence():
    with pytest.warns(gf.ConvergenceWarning):
        assert not gf.solve(gf.SquaredLoss(spiked(2**31)), GRID, 0.3, max_iter=1).converged


@pytest.mark.parametrize("size", [999, 2**31])
def test_choose_alpha_ignores_the_size_of_huber_outliers(size):
    assert abs(gf.choose_alpha(gf.HuberLoss(spiked(size), 0.3), GRID).x[:, 0] - PATCH).mean() < 0.03


@pytest.mark.parametrize("large", [SPIKES, np.arange(320, 400)], ids=["spikes", "region"])
def test_choose_alpha_keeps_small_counts_beside_large_ones(large):
    rates = 4 * PATCH
    rates[large] = 1e5
    loss = gf.PoissonLoss(np.random.default_rng(0).poisson(rates))

    def error(solution):
        return abs(np.exp(solution.x[:, 0]) / rates - 1).mean()

    least = min(map(error, gf.solve_path(loss, GRID, np.geomspace(0.3, 30, 9))))
    assert error(gf.choose_alpha(loss, GRID)) < 1.5 * least


@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("kind", ["poisson", "binomial"])
def test_entries_of_size_zero_have_no_term(kind, p):
    rng = np.random.default_rng(0)
    X = cp.Variable(A.shape)
    sizes = rng.integers(5, 20, A.shape) * (rng.random(A.shape) > 0.2)
    counts = rng.binomial(sizes, expit(A / 4))
    loss = (gf.PoissonLoss if kind == "poisson" else gf.BinomialLoss)(counts, sizes)
    term = cp.sum(cp.multiply(sizes, (cp.exp if kind == "poisson" else cp.logistic)(X)))
    objective = term - cp.sum(cp.multiply(counts, X)) + fusion(X, GRAPH, 0.3, p)
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend="SCIPY")
    best = loss.value(X.value) + fusion(X, GRAPH, 0.3, p).value
    with pytest.warns(gf.ConvergenceWarning):
        early = gf.solve(loss, GRAPH, 0.3, p, max_iter=3)
    assert -INF < early.objective - early.gap <= best * (1 + 1e-7)
    assert gf.solve(loss, GRAPH, 0.3, p).objective == pytest.approx(best, rel=3e-6)


def test_an_area_with_no_people_takes_its_neighbours_rate():
    people = np.full(400, 300)
    people[[43, 170]] = 0
    loss = gf.PoissonLoss(np.random.default_rng(0).poisson(people * 0.05 * PATCH), people)
    for solution in (gf.solve(loss, GRID, 0), gf.solve(loss, GRID, 5), gf.choose_alpha(loss, GRID)):
        np.testing.assert_allclose(np.exp(solution.x[[43, 170], 0]), [0.05, 0.15], rtol=0.25)


@pytest.mark.parametrize(("d", "p"), [(1, 1), (2, 2)], ids=["p=1", "p=2"])
def test_exposures_ten_decades_apart_converge(d, p):
    rng = np.random.default_rng(0)
    people = 10 ** rng.uniform(-3, 7, 400)
    loss = gf.PoissonLoss(rng.poisson((0.05 * PATCH * people)[:, None], (400, d)), people)
    assert gf.solve(loss, GRID, 5, p, max_iter=10_000).converged


def test_probabilities_of_a_rare_class_match_its_share():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1000, 3))
    y = rng.random(1000) < 0.012
    model = gf.NetworkLassoClassifier(graph_features=[1, 2]).fit(X, y)
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), rel=0.35)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (gf.HuberLoss, {"A": A, "delta": 0.5}),
        (gf.LogisticLoss, {"A": A, "y": np.arange(30) % 2, "gamma": 0.5}),
        (gf.PoissonLoss, {"counts": abs(A), "exposure": 1 + A**2}),
        (gf.BinomialLoss, {"successes": abs(A), "trials": 1 + A**2}),
    ],
)
def test_arguments_come_back_read_only(kind, arguments):
    loss = kind(**arguments)
    for name, argument in arguments.items():
        shown = getattr(loss, name)
        assert np.array_equal(shown, argument)
        assert np.isscalar(shown) or not shown.flags.writeable


def test_an_own_loss_whose_rows_are_all_equal():
    solution = gf.solve(Quantile(np.full((30, 2), 4.0), 0.3), GRAPH, 0.3)
    np.testing.assert_allclose(solution.x, 4)


def test_wide_huber_rows_with_no_outlier_are_solved_as_squares():
    rows = blobs(30, 9)
    huber = gf.solve(gf.HuberLoss(rows, 100), GRAPH, 0.3)
    squared = gf.solve(gf.SquaredLoss(rows), GRAPH, 0.3)
    assert huber.objective == pytest.approx(squared.objective, rel=3e-6)


def test_cross_validation_chooses_alpha_for_the_squared_loss_with_p_2():
    noisy = PATCH[:, None] + np.random.default_rng(0).normal(size=(400, 2))
    assert gf.choose_alpha(gf.SquaredLoss(noisy), GRID, [0.01, 2, 500], p=2).alpha == 2


def test_with_no_edges_the_least_alpha_is_chosen():
    no_edges = gf.Graph(np.empty((0, 2), int), None, 30)
    assert gf.choose_alpha(gf.SquaredLoss(A), no_edges, [3, 2]).alpha == 2


class SquaresInABox(gf.Loss):
    """Its value is infinite outside the box, where the sweeps' point mostly lies."""

    modulus = 1.0

    def __init__(self, A):
        self.A = A
        self.shape = A.shape

    def value(self, X):
        return np.sum((X - self.A) ** 2) if abs(X).max() <= 1 else INF

    def prox(self, Z, step):
        return ((Z + 2 * step * self.A) / (1 + 2 * step)).clip(-1, 1)

    def conjugate(self, V):
        X = (self.A + V / 2).clip(-1, 1)
        return np.sum(V * X) - self.value(X)


@pytest.mark.parametrize("p", [1, 2])
def test_an_own_loss_with_a_constraint(p):
    X = cp.Variable(A.shape)
    objective = cp.sum_squares(X - A) + fusion(X, GRAPH, 0.3, p)
    best = cp.Problem(cp.Minimize(objective), [cp.abs(X) <= 1]).solve(cp.CLARABEL)
    solution = gf.solve(SquaresInABox(A), GRAPH, 0.3, p)
    assert abs(solution.x).max() == pytest.approx(1)
    assert abs(solution.x).max() <= 1
    assert solution.objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize(
    ("loss", "graph", "alpha"),
    [
        (gf.SquaredLoss(A), GRAPH, 0),
        (gf.SquaredLoss(A), gf.grid_graph(30), 0.3),
        (convex_loss("poisson", A)[0], GRAPH, 0.3),
        (gf.SquaredLoss(spiked(2**31)), GRID, 0.3),
    ],
    ids=["closed form", "forest", "link reduction", "far values"],
)
def test_the_callback_last_hears_of_the_solution(loss, graph, alpha):
    heard = []
    solution = gf.solve(loss, graph, alpha, callback=heard.append)
    assert (heard[-1].objective, heard[-1].gap) == (solution.objective, solution.gap)


def test_held_out_rows_count_only_by_their_pull_to_the_guesses():
    is_held_out = np.arange(30) % 5 == 0
    whole = Problem.of(gf.HuberLoss(A, 0.2), GRAPH, Options()).convex
    loss = HeldOut(whole, is_held_out, guesses=np.zeros(A.shape), pull=np.full((1, 1), 0.01))
    X = A + 0.1
    expected = 0.1**2 * A[~is_held_out].size + 0.01 * np.sum(X[is_held_out] ** 2)
    assert loss.value(X) == pytest.approx(expected)
