"""Folders of Parquet files and Zarr arrays, and the chunks of Dask arrays."""

import contextlib
import json
from argparse import Namespace
from pathlib import Path

import dask.array
import numcodecs
import numpy as np
import pandas as pd
import polars as pl
import pytest
import zarr
from distributed import Client
from test_distributed_parts import InlineClient

import graphfuse as gf
from graphfuse.cli import main, on_workers
from graphfuse.files.locks import locked

pytestmark = pytest.mark.xdist_group("dask")

ROWS = np.random.default_rng(0).normal(size=(48, 2))
FRAME = pd.DataFrame({"id": [f"r{k}" for k in range(48)], "x": ROWS[:, 0], "y": ROWS[:, 1]})


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with Client(n_workers=1, processes=False, set_as_default=False, **local) as client:
        yield client


@pytest.fixture
def run(client, capsys, tmp_path, monkeypatch):
    """Smooth with no fusion, so that the fitted values are the rows as they were read."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(on_workers, "_connected", lambda _: contextlib.nullcontext(client))
    np.save("edges.npy", [(k, k + step) for step in (1, 2) for k in range(48 - step)])

    def run(arguments, code=0):
        command = f"smooth {arguments} --edges edges.npy --alpha 0 --p 2 --workers 1 --json"
        assert main(command.split()) == code
        output = capsys.readouterr()
        return output.err if code else json.loads(output.out)

    return run


def write_parts(names):
    for name, rows in zip(names, np.split(np.arange(48), len(names)), strict=True):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        FRAME.iloc[rows].to_parquet(Path("in", name), index=False)


def test_any_reader_pairs_the_results_with_the_input(run):
    write_parts([f"part-{k}.parquet" for k in range(12)])
    FRAME[:0].to_parquet("in/empty.parquet", index=False)
    FRAME[4:8][["y", "id", "x"]].to_parquet("in/part-1.parquet", index=False)
    notes = run("in --id-column id --out out.parquet")["notes"]
    assert [note for note in notes if "2 before 10" in note] == notes != []
    for file in Path("in").iterdir():
        given = pd.read_parquet(file)
        found = pd.read_parquet(Path("out.parquet", file.name))
        assert found.id.tolist() == given.id.tolist()
        np.testing.assert_allclose(found[["fitted_x", "fitted_y"]], given[["x", "y"]], atol=1e-6)
    Path("in/empty.parquet").unlink()
    assert pd.read_parquet("out.parquet").id.tolist() == pd.read_parquet("in").id.tolist()
    assert pl.read_parquet("out.parquet")["id"].to_list() == list(pd.read_parquet("in").id)


@pytest.mark.parametrize("key", ["floor", "label"])
def test_a_partition_key_is_a_column_that_is_named_until_it_is_chosen(run, key):
    FRAME.assign(**{key: np.arange(48) % 3}).to_parquet("in", partition_cols=[key], index=False)
    (note,) = run("in")["notes"]
    assert note.endswith(f"id, {key}")
    run(f"in --columns x,{key} --id-column id --out out")
    found = pd.read_parquet("out")
    kept = "floor" if key == "floor" else "input_label"
    np.testing.assert_allclose(found[f"fitted_{key}"], found[kept].astype(int), atol=1e-6)
    assert found[kept].tolist() == [int(name[1:]) % 3 for name in found.id]
    run(f"in --id-column {key} --out out")
    assert pd.read_parquet("out")[kept].tolist() == found[kept].tolist()


def test_only_parts_that_were_written_there_are_replaced(run):
    write_parts(["a.parquet"])
    run("in --out out")
    run("in --out out")
    Path("out/kept.parquet").write_bytes(Path("out/a.parquet").read_bytes())
    assert "did not write its kept.parquet" in run("in --out out", code=2)


def test_a_key_that_polars_also_stores_is_one_column(run):
    pl.DataFrame({"x": ROWS[:, 0], "k": np.arange(48) % 2}).write_parquet("in", partition_by="k")
    assert run("in")["n_features"] == 2


def test_partitions_get_no_ids_from_a_range_index(run):
    frame = pd.DataFrame({"x": ROWS[:, 0], "k": np.arange(48) % 2}).rename_axis("id")
    frame.to_parquet("in", partition_cols=["k"])
    assert "column id is not stored" in run("in --id-column id --out out", code=2)


def test_links_are_followed_unless_they_lose_or_repeat_rows(run):
    write_parts(["day=1/a.parquet", "day=2/a.parquet"])
    Path("in/day=2").rename("archive")
    Path("in/day=2").symlink_to(Path("archive").resolve())
    assert run("in")["n_rows"] == 48
    for target, cause in [("day=1", "twice"), (".", "twice"), ("nowhere", "not there")]:
        Path("in/latest").symlink_to(target)
        assert cause in run("in", code=2)
        Path("in/latest").unlink()


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
@pytest.mark.parametrize("folder", ["in", "in/data/day=1", "."])
def test_a_table_with_versions_is_refused(run, log, kind, folder):
    write_parts(["data/day=1/a.parquet"])
    Path("in", log).parent.mkdir()
    Path("in", log).touch()
    assert f"{kind} table" in run(folder, code=2)


def test_a_column_that_only_a_later_file_has_is_named(run):
    write_parts(["a.parquet", "b.parquet"])
    FRAME[24:].assign(remark="no").to_parquet("in/b.parquet", index=False)
    assert run("in --id-column id")["notes"][0].endswith("remark")


def test_a_second_job_leaves_the_stages_alone(run):
    write_parts(["a.parquet"])
    with locked([Path("out")]):
        assert "in use" in run("in --out out", code=2)
    assert not Path("out.stages").exists()


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"scale_factor": 0.01}, "scale_factor"),
        ({"add_offset": 273}, "add_offset"),
        ({"units": "days since 2020-01-01"}, "dates"),
        ({"_FillValue": 40}, "row 40, column 0: the value is missing"),
        ({"_FillValue": "AAAAAAAAREA="}, "row 40, column 0: the value is missing"),
        ({"missing_value": [-1, 7]}, "row 7, column 0: the value is missing"),
        ({"scale_factor": 1.0, "_FillValue": "AAAAAAAA+H8=", "units": "m"}, None),
    ],
)
def test_zarr_values_are_taken_only_if_they_mean_what_they_say(run, attributes, cause):
    zarr.save_array("in.zarr", np.arange(48.0))
    zarr.open("in.zarr").attrs.update(attributes)
    assert cause in run("in.zarr", code=2) if cause else run("in.zarr")["n_rows"] == 48


def test_an_array_of_a_zarr_group_and_its_columns_can_be_chosen(run):
    zarr.save_array("in.zarr", ROWS, path="rows")
    run("in.zarr --columns 1 --out out")
    np.testing.assert_allclose(pd.read_parquet("out")["fitted_1"], ROWS[:, 1])
    zarr.save_array("in.zarr", np.ones((48, 2, 2)), path="cube")
    zarr.save_array("in.zarr", ROWS + 1j, path="complex")
    assert "with --table: complex, cube, rows" in run("in.zarr", code=2)
    assert "has shape (48, 2, 2)" in run("in.zarr --table cube", code=2)
    assert "must hold real numbers" in run("in.zarr --table complex", code=2)
    assert "is one array" in run("in.zarr/rows --table rows", code=2)
    assert "is for Parquet files" in run("in.zarr/rows --id-column 0", code=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in --out out.csv", "workers write a folder"),
        ("in --out out.zarr --id-column id", "needs a Parquet folder"),
        ("in --out in/out", "overlaps the data"),
        ("in --out nowhere/out", "does not exist"),
        ("in --out mine", "a file has that name"),
        ("in --out taken", "is needed for the job's stages"),
        ("in --no-header", "--header is not available"),
        ("in --loss poisson", "the squared loss"),
        ("mine", "workers read whole Parquet files"),
        ("empty", "no Parquet file with rows"),
    ],
)
def test_what_workers_cannot_read_or_write_is_refused(run, arguments, cause):
    write_parts(["a.parquet"])
    Path("empty").mkdir()
    for name in ("mine", "taken.stages"):
        Path(name).write_text("x,y\n1,2\n")
    assert cause in run(arguments, code=2)


def zarr_of_format_2(**options):
    newer = {} if zarr.__version__.startswith("2") else {"zarr_format": 2}
    known = {"shape": (48, 2), "chunks": (24, 2), "dtype": "f8"}
    return zarr.open_array("in.zarr", mode="w", **known, **newer, **options)


def test_chunks_that_were_never_written_are_refused_or_named(run):
    zarr_of_format_2(fill_value=None)[:24] = ROWS[:24]
    assert "1 of its 2 chunks are not stored" in run("in.zarr", code=2)
    zarr_of_format_2(fill_value=0)[:24] = ROWS[:24]
    assert "read as its fill_value, 0" in run("in.zarr")["notes"][0]


@pytest.mark.parametrize("compressor", [None, numcodecs.Blosc(), numcodecs.Zstd()], ids=str)
@pytest.mark.parametrize("name", ["1.0", ".zarray"])
def test_a_damaged_zarr_array_is_explained(run, compressor, name):
    zarr_of_format_2(compressor=compressor)[:] = ROWS
    run("in.zarr --out out.zarr")
    np.testing.assert_allclose(zarr.open("out.zarr")["fitted"][:], ROWS, atol=1e-6)
    file = Path("in.zarr", name)
    file.write_bytes(file.read_bytes()[:-9])
    assert "damaged" in run("in.zarr", code=2)


@pytest.mark.parametrize("heights", [(20, 0, 28), (0, 48, 0)])
@pytest.mark.parametrize("width", [1, 2])
def test_lazy_labels_have_the_chunks_of_the_rows(heights, width):
    client = InlineClient(2)
    X = dask.array.from_array(ROWS, (heights, width))
    whole = gf.distributed.cluster(client, dask.array.from_array(ROWS), alpha=0.2).labels
    graph = gf.distributed.knn_graph(client, X)
    solution = gf.distributed.solve(client, gf.SquaredLoss(X), graph, 0.2)
    for labels in (gf.distributed.cluster(client, X, alpha=0.2).labels, solution.labels):
        assert labels.chunks == (heights,)
        assert [len(block.compute()) for block in labels.blocks] == list(heights)
        np.testing.assert_array_equal(labels, whole)


@pytest.mark.parametrize("declared", [(24, 24), (48, 0), (20, 20)])
@pytest.mark.parametrize("p", [1, 2])
def test_chunks_of_other_sizes_than_declared_reach_no_kernel(declared, p):
    blocks = zip([ROWS[:20], ROWS[20:]], declared, strict=True)
    tasks = {("rows", k, 0): block for k, (block, _) in enumerate(blocks)}
    X = dask.array.Array(tasks, "rows", (declared, (2,)), dtype=float)
    graph = gf.knn_graph(ROWS[: len(X)], connect=True)
    with pytest.raises(ValueError, match=r"chunk \d of A .* has the shape"):
        gf.distributed.solve(InlineClient(2), gf.SquaredLoss(X), graph, 0.2, p=p)
    if len(X) != len(ROWS):
        with pytest.raises(ValueError, match=r"A declares the shape \(40, 2\)"):
            gf.solve(gf.SquaredLoss(X), graph, 0.2, p=p)


def test_local_workers_take_no_fixed_port():
    with on_workers._connected(Namespace(scheduler=None, workers=1)) as client:
        server = client.cluster.scheduler.http_server
        assert server.address == "127.0.0.1" and server.port != 8787
