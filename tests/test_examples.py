"""The scripts in `examples/` do what they say."""

import runpy
from pathlib import Path

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import graphfuse as gf


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))


def test_fused_regression():
    script = example("fused_regression")
    rng = np.random.default_rng(0)
    assert script["main"]() < 0.05
    plt.close("all")

    A = rng.normal(size=(30, 20))
    y = rng.normal(size=30)
    graph = gf.grid_graph((4, 5))
    w = cp.Variable(20)
    heads, tails = graph.edges.T
    objective = cp.sum_squares(A @ w - y) / 2 + cp.norm1(w[heads] - w[tails])
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    np.testing.assert_allclose(script["fused_regression"](A, y, graph, 1.0), w.value, atol=1e-3)


def test_torch_layer():
    torch = pytest.importorskip("torch")
    script = example("torch_layer")
    first, last = script["main"]()
    assert last < first / 10

    V = torch.tensor(np.random.default_rng(0).normal(size=(12, 3)), requires_grad=True)
    strength = torch.tensor(0.4, dtype=torch.float64, requires_grad=True)
    for p in (1, 2):
        prox = gf.Prox(gf.grid_graph((3, 4)), p, tol=1e-14)
        arguments = V, strength, prox
        assert torch.autograd.gradcheck(
            script["ProxFunction"].apply, arguments, eps=1e-4, atol=5e-3
        )
