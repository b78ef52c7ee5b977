import contextlib
import dataclasses
import json
import os
import signal

import dask.array
import numpy as np
import pandas
import pytest
import zarr
from dask.sizeof import sizeof
from distributed import Client, LocalCluster, WorkerPlugin
from sklearn.metrics import adjusted_rand_score
from truth import assert_same_optimum, blobs, check_certificate, convex_loss, make_loss, modulus

import graphfuse as gf
from graphfuse.cli import main

A = blobs(90, 4, spread=0.1)
APART = gf.knn_graph(A, 5)
JOINED = gf.knn_graph(A, 5, connect=True)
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
        ("row weights", JOINED, {"p": 2}),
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
    found = gf.distributed.solve(client, loss, APART, 0.2, p=p)
    local = gf.solve(loss, APART, 0.2, p)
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
    with pytest.raises(ValueError, match="does not split by feature or by row"):
        gf.distributed.solve(client, loss, JOINED, 0.2, p=2, beta=0.1)
    with pytest.raises(ValueError, match=r"columns from 2 on.*NaN"):
        gf.distributed.solve(client, gf.SquaredLoss(loss._lazy * [1, 1, 1, np.nan]), JOINED, 0.2)


@pytest.mark.parametrize(
    ("graph", "norms", "reason"),
    [(JOINED, {"p": 2, "beta": 0.1}, "connected"), (APART, {"beta": 0.1, "s": 2}, "couples")],
)
def test_a_case_that_does_not_split_says_so(client, graph, norms, reason):
    with pytest.warns(UserWarning, match=f"does not split.*{reason}"):
        solution = gf.distributed.solve(client, gf.SquaredLoss(A), graph, 0.2, **norms)
    check(solution, gf.SquaredLoss(A), graph, **norms)


def test_graph_solve_and_save_on_workers(client, tmp_path):
    rows = dask.array.from_array(A, chunks=(25, 3))
    graph = gf.distributed.knn_graph(client, rows, 5)
    np.testing.assert_array_equal(graph.compute().edges, APART.edges)
    solution = gf.distributed.solve(client, gf.SquaredLoss(rows), graph, 0.2, p=2)
    assert all(isinstance(a, dask.array.Array) for a in (solution.dual, solution.labels))
    gf.save(tmp_path / "lazy.gf", solution)
    check(gf.load(tmp_path / "lazy.gf"), gf.SquaredLoss(A), APART, p=2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda rows: rows * np.nan, "NaN"), (lambda rows: rows[:, :3], r"shape \(30, 3\)")],
)
def test_a_bad_chunk_is_named(client, spoil, cause):
    blocks = [A[:30], spoil(A[30:60]), A[60:]]
    lazy = [dask.array.from_delayed(dask.delayed(block), (30, 4), float) for block in blocks]
    with pytest.raises(ValueError, match=rf"chunk 1 of X \(rows 30 to 59\).*{cause}"):
        gf.distributed.cluster(client, dask.array.concatenate(lazy))


def run(client, capsys, *arguments):
    code = main([*map(str, arguments), "--scheduler", client.scheduler.address, "--json"])
    return code, *capsys.readouterr()


@pytest.fixture
def parquet(tmp_path):
    folder = tmp_path / "rows"
    folder.mkdir()
    frame = pandas.DataFrame(A, columns=list("abcd")).assign(name=[f"r{k}" for k in range(90)])
    for k, start in [(2, 0), (10, 40), (11, 80)]:
        frame[start : start + 40].to_parquet(folder / f"part.{k}.parquet", index=False)
    return folder


def test_a_stopped_command_resumes(client, parquet, tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    out = tmp_path / "labels.parquet"
    command = "cluster", parquet, "--n-clusters", 3, "--id-column", "name", "--out", out
    with monkeypatch.context() as patch:
        patch.setattr("graphfuse.distributed.clustering._solution_stage", interrupt)
        assert run(client, capsys, *command)[0] == 130
    assert not out.exists()
    assert "other data or options" in run(client, capsys, *command, "--p", 2)[2]
    for stage in ("_graph_stage", "_path_stage"):
        monkeypatch.setattr(f"graphfuse.distributed.clustering.{stage}", interrupt)
    code, summary, log = run(client, capsys, *command)
    assert (code, json.loads(summary)["n_clusters"]) == (0, 3)
    assert "stage 2 of 4: path (finished earlier)" in log
    written = pandas.read_parquet(out)
    assert written["name"].tolist() == pandas.read_parquet(parquet)["name"].tolist()
    assert (
        adjusted_rand_score(written["label"], [int(name[1:]) % 3 for name in written["name"]]) == 1
    )
    assert sorted(file.name for file in tmp_path.iterdir()) == ["labels.parquet", "rows"]


def test_smooth_replaces_only_its_own_folder(client, tmp_path, capsys):
    data, edges, out = (tmp_path / name for name in ("rows.zarr", "edges.npy", "fitted.zarr"))
    zarr.save_array(str(data), A)
    np.save(edges, np.c_[JOINED.edges, JOINED.weights])
    command = "smooth", data, "--edges", edges, "--out", out, "--alpha"
    assert run(client, capsys, *command, 0.01)[0] == run(client, capsys, *command, 0.2)[0] == 0
    (out / "notes.txt").write_text("mine")
    code, _, log = run(client, capsys, *command, 5)
    assert code == 2 and "did not write its notes.txt" in log
    local = gf.solve(gf.SquaredLoss(A), JOINED, 0.2)
    np.testing.assert_allclose(zarr.open(str(out))["fitted"][:], local.x, atol=0.01)


def test_a_stopped_smooth_resumes(client, parquet, tmp_path, capsys, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    edges = tmp_path / "edges.npy"
    out = tmp_path / "fitted.parquet"
    np.save(edges, np.c_[JOINED.edges, JOINED.weights])
    command = "smooth", parquet, "--id-column", "name", "--edges", edges, "--out", out, "--p", 2
    command += "--max-iter", 2, "--alpha"
    with monkeypatch.context() as patch:
        patch.setattr("graphfuse.cli.datasets.write_dataset", interrupt)
        assert run(client, capsys, *command, 0.2)[0] == 130
    assert "other data or options" in run(client, capsys, *command, 0.3)[2]
    monkeypatch.setattr("graphfuse.cli.on_workers.solve", interrupt)
    code, summary, log = run(client, capsys, *command, 0.2)
    assert code == 3 and "solve (finished earlier)" in log and "max_iter=2" in log
    by_name = pandas.read_parquet(out).set_index("name").filter(like="fitted")
    x = by_name.loc[[f"r{k}" for k in range(90)]].to_numpy()
    lengths = np.linalg.norm(np.subtract(*x[JOINED.edges.T]), axis=1)
    objective = np.sum((x - A) ** 2) + 0.2 * JOINED.weights @ lengths
    assert json.loads(summary)["objective"] == pytest.approx(objective)
    assert not out.with_name("fitted.parquet.stages").exists()


def test_commands_say_what_is_wrong(client, parquet, tmp_path, capsys):
    assert "--connect is not available" in run(client, capsys, "cluster", parquet, "--connect")[2]
    assert main(["cluster", str(parquet)]) == 2
    assert "needs --workers or --scheduler" in capsys.readouterr().err
    pandas.DataFrame(A[:5, :3], columns=list("abc")).to_parquet(parquet / "part.12.parquet")
    code, _, log = run(client, capsys, "cluster", parquet, "--out", tmp_path / "labels.zarr")
    assert code == 2 and "part.12.parquet has other columns" in log
    assert list(tmp_path.iterdir()) == [parquet]


def test_grid(client):
    loss = make_loss("ridge", A)
    grid = [{"p": 1}, {"p": 2, "beta": 0.1, "s": 2}]
    solutions = gf.distributed.solve_grid(client, loss, JOINED, grid, alpha=0.2)
    for solution, norms in zip(solutions, grid, strict=True):
        check(solution, loss, JOINED, **norms)


def test_dask_knows_what_things_weigh():
    loss = gf.SquaredLoss(blobs(3000, 4))
    graph = gf.knn_graph(loss.A)
    solution = gf.solve(loss, graph, 0.1)
    path = gf.solve_path(loss, graph, [0.0])
    for thing, arrays in [
        (solution, (solution.x, solution.dual, solution.labels)),
        (graph, (graph.edges, graph.weights)),
        (loss, (loss.A,)),
        (path, (loss.A,)),
    ]:
        assert 1 <= sizeof(thing) / sum(array.nbytes for array in arrays) < 1.2
    assert sizeof(gf.Tracker(loss, graph, 0.1)) > sizeof(solution)


@pytest.mark.parametrize(("task", "p"), [("_summarize", 1), ("estimate_gap", 2)])
def test_a_worker_that_dies_midway(client, tmp_path, task, p):
    marker = tmp_path / "died"

    class DieOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            # By then the worker holds a finished block, or many rounds, which are lost with it.
            if str(key).startswith(task) and finish == "executing":
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    client.wait_for_workers(2)
    client.register_plugin(DieOnce(), name=task)
    loss = gf.SquaredLoss(A)
    check(gf.distributed.solve(client, loss, JOINED, 0.2, p=p), loss, JOINED, p=p)
    assert marker.exists()
