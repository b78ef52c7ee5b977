"""Independent truth: CVXPY with Clarabel, and the objective and gap in plain NumPy."""

import numpy as np

import graphfuse as gf

INF = np.inf
DUAL = {1: INF, 2: 2, INF: 1}


def blobs(n=40, d=3, seed=0, k=3, spread=0.3):
    rng = np.random.default_rng(seed)
    return rng.uniform(-2, 2, (k, d))[np.arange(n) % k] + spread * rng.normal(size=(n, d))


def make_loss(kind, A, seed=1):
    rng = np.random.default_rng(seed)
    if kind == "ridge":
        return gf.RidgeLoss(A, A[:, 0] * np.sign(A[:, -1]) + 0.1 * rng.normal(size=len(A)), 0.5)
    shape = {"squared": None, "row weights": len(A), "entry weights": A.shape}[kind]
    return gf.SquaredLoss(A, None if shape is None else rng.uniform(0.2, 3, shape))


def entry_weights(loss):
    given = 1.0 if loss.weights is None else loss.weights.reshape(len(loss.A), -1)
    return np.broadcast_to(given, loss.A.shape)


def modulus(loss):
    return loss.gamma if isinstance(loss, gf.RidgeLoss) else entry_weights(loss).min()


def clarabel(loss, graph, alpha, p=1, beta=0.0, s=1):
    """Return the optimal value and X."""
    import cvxpy as cp

    X = cp.Variable(loss.A.shape)
    Y = cp.Variable(loss.A.shape) if beta else X
    if isinstance(loss, gf.RidgeLoss):
        fit = cp.sum_squares(cp.sum(cp.multiply(loss.A, X), axis=1) - loss.y)
        fit += loss.gamma * cp.sum_squares(X)
    else:
        fit = cp.sum_squares(cp.multiply(np.sqrt(entry_weights(loss)), X - loss.A))
    penalty = fusion(Y, graph, alpha, p)
    ball = [cp.norm(cp.vec(Y - X, order="C"), DUAL[s]) <= beta] if beta else []
    problem = cp.Problem(cp.Minimize(fit + penalty), ball)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, canon_backend="SCIPY")
    return problem.value, X.value


def divergence(graph, alpha, dual):
    V = np.zeros((graph.n_nodes, dual.shape[1]))
    flows = alpha * graph.weights[:, None] * dual
    np.add.at(V, graph.edges[:, 0], flows)
    np.subtract.at(V, graph.edges[:, 1], flows)
    return V


def minus_conjugate(loss, V):
    A = loss.A
    if isinstance(loss, gf.RidgeLoss):
        omega = A[:, :, None] * A[:, None, :] + loss.gamma * np.eye(A.shape[1])
        r = loss.y[:, None] * A - V / 2
        return loss.y @ loss.y - np.sum(r * np.linalg.solve(omega, r[..., None])[..., 0])
    return np.sum((A - A.mean(axis=0)) * V - V**2 / (4 * entry_weights(loss)))


def primal_value(loss, graph, alpha, p, x, centers):
    if isinstance(loss, gf.RidgeLoss):
        fit = np.sum((np.sum(loss.A * x, axis=1) - loss.y) ** 2) + loss.gamma * np.sum(x**2)
    else:
        fit = np.sum(entry_weights(loss) * (x - loss.A) ** 2)
    i, j = graph.edges.T
    return fit + alpha * (graph.weights @ np.linalg.norm(centers[i] - centers[j], p, axis=1))


def first_row_labels(graph, centers):
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    i, j = graph.edges.T
    equal = (centers[i] == centers[j]).all(axis=1)
    links = coo_array((np.ones(equal.sum()), (i[equal], j[equal])), (graph.n_nodes,) * 2)
    return connected_components(links, directed=False)[1]


def check_certificate(solution, loss, graph, alpha, p=1, beta=0.0, s=1):
    """The arrays are feasible, and the reported figures are theirs."""
    x, centers, dual = (np.asarray(a) for a in (solution.x, solution.centers, solution.dual))
    assert x.shape == centers.shape == loss.A.shape
    assert dual.shape == (len(graph.edges), x.shape[1])
    assert np.linalg.norm(dual, DUAL[p], axis=1).max(initial=0) <= 1
    assert np.linalg.norm((x - centers).ravel(), DUAL[s]) <= beta
    V = divergence(graph, alpha, dual)
    primal = primal_value(loss, graph, alpha, p, x, centers)
    dual_value = minus_conjugate(loss, V) - beta * np.linalg.norm(V.ravel(), s)
    np.testing.assert_allclose(solution.objective, primal, rtol=1e-10)
    np.testing.assert_allclose(solution.gap, primal - dual_value, rtol=1e-6, atol=1e-10 * primal)
    np.testing.assert_array_equal(solution.labels, first_row_labels(graph, centers))


def certified(loss, graph, alpha, p=1, beta=0.0, s=1, **options):
    """Solve, and check both convergence and the certificate."""
    solution = gf.solve(loss, graph, alpha, p, beta, s, **options)
    assert solution.converged
    assert solution.gap <= options.get("tol", 1e-6) * solution.objective
    check_certificate(solution, loss, graph, alpha, p, beta, s)
    return solution


def assert_same_optimum(first, second, mu=1.0):
    """Two solutions of one problem are as close as their gaps promise."""
    reach = np.sqrt(first.gap / mu) + np.sqrt(second.gap / mu)
    assert np.linalg.norm(np.asarray(first.x) - np.asarray(second.x)) <= reach + 1e-12


KINDS = ["missing", "huber", "poisson", "binomial", "logistic", "own"]


class Quantile(gf.Loss):
    def __init__(self, A, level):
        self.A = A
        self.level = level
        self.shape = A.shape

    def value(self, X):
        return np.maximum(self.level * (self.A - X), (1 - self.level) * (X - self.A)).sum()

    def prox(self, Z, step):
        return Z + np.clip(self.A - Z, step * (self.level - 1), step * self.level)

    def conjugate(self, V):
        return np.sum(V * self.A) if -self.level <= V.min() <= V.max() <= 1 - self.level else INF


def convex_loss(kind, A):
    """Return a loss made from some rows, and a function that gives its CVXPY expression."""
    import cvxpy as cp
    from scipy.special import xlogy

    cells = np.arange(A.size).reshape(A.shape)
    seen = cells % 7 != 3
    sizes = 4.0 + cells % 5
    signs = np.where(cells[:, 0] % 5 < 2, 1, -1)
    counts = np.minimum(np.floor(2 * abs(A)), sizes)
    rates = counts / sizes
    times = cp.multiply
    return {
        "squared": (gf.SquaredLoss(A), lambda X: cp.sum_squares(X - A)),
        "missing": (
            gf.SquaredLoss(np.where(seen, A, np.nan), allow_missing=True),
            lambda X: cp.sum_squares(times(seen, X - A)),
        ),
        "huber": (gf.HuberLoss(A, 0.2), lambda X: cp.sum(cp.huber(X - A, 0.2))),
        "poisson": (
            gf.PoissonLoss(counts, sizes),
            lambda X: (
                cp.sum(times(sizes, cp.exp(X)) - times(counts, X))
                + np.sum(xlogy(counts, rates) - counts)
            ),
        ),
        "binomial": (
            gf.BinomialLoss(counts, sizes),
            lambda X: (
                cp.sum(times(sizes, cp.logistic(X)) - times(counts, X))
                + np.sum(xlogy(counts, rates) + xlogy(sizes - counts, 1 - rates))
            ),
        ),
        "logistic": (
            gf.LogisticLoss(A, signs > 0, 0.05),
            lambda X: (
                cp.sum(cp.logistic(-times(signs, cp.sum(times(A, X), axis=1))))
                + 0.05 * cp.sum_squares(X)
            ),
        ),
        "own": (Quantile(A, 0.3), lambda X: cp.sum(cp.maximum(0.3 * (A - X), 0.7 * (X - A)))),
    }[kind]


def fusion(X, graph, alpha, p):
    import cvxpy as cp

    return alpha * graph.weights @ cp.norm(X[graph.edges[:, 0]] - X[graph.edges[:, 1]], p, axis=1)
