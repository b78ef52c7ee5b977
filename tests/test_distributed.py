import contextlib
import dataclasses
import os
import signal

import dask.array
import numpy as np
import pytest
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, WorkerPlugin
from truth import assert_same_optimum, blobs, check_certificate, convex_loss, make_loss, modulus

import graphfuse as gf

A = blobs(90, 4, spread=0.1)
APART, JOINED = gf.knn_graph(A, 5), gf.knn_graph(A, 5, connect=True)
pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    cluster = LocalCluster(n_workers=2, processes=True, **options)
    with cluster, contextlib.closing(Client(cluster, set_as_default=False)) as client:
        yield client


def check(solution, loss, graph, **norms):
    assert solution.converged
    check_certificate(solution, loss, graph, 0.2, **norms)
    assert_same_optimum(solution, gf.solve(loss, graph, 0.2, **norms), modulus(loss))


@pytest.mark.parametrize(
    ("kind", "graph", "norms"),
    [
        ("squared", JOINED, {}),
        ("entry weights", JOINED, {"beta": 0.02}),
        ("squared", APART, {"p": 2}),
        ("ridge", APART, {"beta": 0.02}),
    ],
)
@pytest.mark.filterwarnings("error:This problem does not split")
def test_equals_the_local_solve(client, kind, graph, norms):
    loss = make_loss(kind, A)
    check(gf.distributed.solve(client, loss, graph, 0.2, **norms), loss, graph, **norms)


@pytest.mark.parametrize("kind", ["missing", "huber", "poisson", "binomial", "logistic"])
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.filterwarnings("error:This problem does not split")
def test_every_loss_splits(client, kind, p):
    loss = convex_loss(kind, A)[0]
    found, local = (
        gf.distributed.solve(client, loss, APART, 0.2, p=p),
        gf.solve(loss, APART, 0.2, p),
    )
    assert found.converged
    assert found.objective == pytest.approx(local.objective, rel=2e-6)
    assert found.x.shape == A.shape


def test_a_dask_array_stays_on_the_workers(client):
    loss = gf.SquaredLoss(dask.array.from_array(A, chunks=(30, 3)))
    solution = gf.distributed.solve(client, loss, JOINED, 0.2)
    assert "_data" not in vars(loss)
    assert solution.dual.chunksize == (len(JOINED.edges), 2)
    arrays = {name: client.compute(getattr(solution, name)) for name in ("x", "centers", "dual")}
    check(dataclasses.replace(solution, **client.gather(arrays)), gf.SquaredLoss(A), JOINED)
    with pytest.raises(ValueError, match="does not split by feature"):
        gf.distributed.solve(client, loss, JOINED, 0.2, p=2)
    with pytest.raises(ValueError, match=r"columns from 2 on.*NaN"):
        gf.distributed.solve(client, gf.SquaredLoss(loss._lazy * [1, 1, 1, np.nan]), JOINED, 0.2)


@pytest.mark.parametrize(
    ("graph", "norms", "reason"),
    [(JOINED, {"p": 2}, "connected"), (APART, {"beta": 0.1, "s": 2}, "couples")],
)
def test_a_case_that_does_not_split_says_so(client, graph, norms, reason):
    with pytest.warns(UserWarning, match=f"does not split.*{reason}"):
        solution = gf.distributed.solve(client, gf.SquaredLoss(A), graph, 0.2, **norms)
    check(solution, gf.SquaredLoss(A), graph, **norms)


def test_grid(client):
    loss, grid = make_loss("ridge", A), [{"p": 1}, {"p": 2, "beta": 0.1, "s": 2}]
    solutions = gf.distributed.solve_grid(client, loss, JOINED, grid, alpha=0.2)
    for solution, norms in zip(solutions, grid, strict=True):
        check(solution, loss, JOINED, **norms)


def test_dask_knows_what_things_weigh():
    loss = gf.SquaredLoss(blobs(3000, 4))
    graph = gf.knn_graph(loss.A)
    solution, path = gf.solve(loss, graph, 0.1), gf.solve_path(loss, graph, [0.0])
    for thing, arrays in [
        (solution, (solution.x, solution.dual, solution.labels)),
        (graph, (graph.edges, graph.weights)),
        (loss, (loss.A,)),
        (path, (loss.A,)),
    ]:
        assert 1 <= sizeof(thing) / sum(array.nbytes for array in arrays) < 1.2
    assert sizeof(gf.Tracker(loss, graph, 0.1)) > sizeof(solution)


def test_a_worker_that_dies_midway(client, tmp_path):
    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            # By then the worker holds a finished block, which is lost with it.
            if str(key).startswith("_summarize") and finish == "executing":
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.register_plugin(DieOnce())
    check(gf.distributed.solve(client, gf.SquaredLoss(A), JOINED, 0.2), gf.SquaredLoss(A), JOINED)
    assert marker.exists()
