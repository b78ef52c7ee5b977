"""Parquet and Arrow files as pandas, polars and Arrow write them, and as they get damaged."""

import contextlib
import datetime
import gzip
import io
import json
import sys
import tempfile
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from graphfuse.cli import main
from graphfuse.files.tables import Format, read_batches, read_table
from graphfuse.support import memory

ROWS = np.arange(12.0).reshape(6, 2)
NAMES = list("abcdef")
TABLE = pa.table({"x": ROWS[:, 0], "y": ROWS[:, 1]})


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(command, code=0):
        assert main([*command.split(), "--alpha", "0", "--json"]) == code
        output = capsys.readouterr()
        return output.err if code else json.loads(output.out)

    return run


@pytest.fixture(params=["whole", "batches", "pipe"])
def tables(request, monkeypatch):
    def tables(content):
        Path("data").write_bytes(content)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        if request.param == "whole":
            return [read_table(Path("data"), Format())]
        return read_batches(Path("-" if request.param == "pipe" else "data"), Format(), 2)

    return tables


def features(tables):
    return np.vstack([table.numbers(table.features(None, [])) for table in tables])


def ids(tables):
    return [cell for table in tables for cell in table.text(table.find_one("id"))]


def written(opener, table):
    with opener(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table, 4)
    return sink.getvalue().to_pybytes()


def as_parquet(table):
    pq.write_table(table, sink := io.BytesIO())
    return sink.getvalue()


WRITERS = {
    "stream": lambda table: written(pa.ipc.new_stream, table),
    "feather": lambda table: written(pa.ipc.new_file, table),
    "polars": lambda table: pl.from_arrow(table).write_ipc(None).getvalue(),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("kind", ["stream", "feather", "parquet"])
def test_a_range_index_holds_only_for_the_rows_that_it_describes(tables, kind):
    table = pa.Table.from_pandas(pd.DataFrame(ROWS, pd.RangeIndex(20, 8, -2, name="id")))
    assert ids(tables(WRITERS[kind](table))) == ["20", "18", "16", "14", "12", "10"]
    for other in (table[1:], pa.concat_tables([table, table])):
        content = WRITERS[kind](other)
        assert len(features(tables(content))) == len(other)
        with pytest.raises(ValueError, match=r"column id is not stored.*reset_index"):
            ids([next(iter(tables(content)))])


@pytest.mark.parametrize("kind", ["stream", "feather", "polars"])
def test_arrow_tables_that_follow_one_another_are_all_read(tables, kind):
    write = WRITERS[kind]
    content = write(TABLE[:1]) + write(TABLE[:0]) + write(TABLE[1:])
    np.testing.assert_array_equal(features(tables(content)), ROWS)
    with pytest.raises(ValueError, match="other columns"):
        features(tables(write(TABLE) + write(TABLE.rename_columns(["y", "x"]))))
    with pytest.raises(ValueError, match=r"damaged|follows"):
        features(tables(write(TABLE) + b"1,2\n3,4\n5,6\n"))


def test_a_feather_file_that_lacks_its_end_is_refused(tables):
    content = WRITERS["feather"](TABLE)
    with pytest.raises(ValueError, match="cut short"):
        features(tables(content[: content.rindex(b"\xff\xff\xff\xff\0\0\0\0")]))


@pytest.mark.parametrize("kind", ["stream", "feather"])
def test_any_damaged_byte_gives_values_or_a_cause(kind):
    table = pa.table({"id": NAMES, "kind": pa.array(NAMES).dictionary_encode(), "e": ROWS.tolist()})
    content = WRITERS[kind](table)
    n_refused = 0
    for at in range(3, len(content), 4):  # the high byte of each offset, length and index
        Path("data").write_bytes(content[:at] + b"\x40" + content[at + 1 :])
        try:
            found = read_table(Path("data"), Format())
            features([found]), found.text(0), found.text(1)
        except ValueError:
            n_refused += 1
    assert n_refused > 50


def test_a_sparse_archive_with_bad_offsets_is_refused():
    matrix = scipy.sparse.csr_array(ROWS)
    matrix.indptr[2] = 2**30
    scipy.sparse.save_npz("data.npz", matrix)
    with pytest.raises(ValueError, match="damaged sparse matrix"):
        read_table(Path("data.npz"), Format())


def unknown_type():
    marks = {"ARROW:extension:name": "some.code", "ARROW:extension:metadata": ""}
    return TABLE.append_column(pa.field("id", pa.int64(), metadata=marks), [range(6)])


def test_what_is_only_stored_as_a_number_is_no_feature(tables):
    periods = TABLE.to_pandas().assign(id=pd.period_range("2020-01", periods=6, freq="M"))
    bare = pa.Table.from_pandas(periods)
    bare = bare.set_column(2, "id", [range(6)])  # as writers store it that have no extension types
    for table in (unknown_type(), bare):
        np.testing.assert_array_equal(features(tables(WRITERS["feather"](table))), ROWS)


def test_periods_stay_periods_where_arrow_does_not_know_them(run_python):
    months = pd.period_range("2020-01", periods=6, freq="M")
    TABLE.to_pandas().assign(id=months).to_parquet("in.parquet")
    run_python("""
        from graphfuse.cli import main
        for out in ("out.csv", "out.parquet"):
            assert not main(f"cluster in.parquet --alpha 0 --id-column id --out {out}".split())
    """)
    assert pd.read_csv("out.csv").id[5] == "2020-06"
    assert pd.read_parquet("out.parquet").id.tolist() == months.tolist()


def categories(*chunks):
    return pa.chunked_array([pa.array(chunk).dictionary_encode("encode") for chunk in chunks])


IDS = {
    "categorical": (pl.Series(NAMES, dtype=pl.Categorical).to_arrow(), "a"),
    "enum": (pl.Series(NAMES, dtype=pl.Enum(NAMES)).to_arrow(), "a"),
    "null-category": (categories(["a", None, "c"], ["d", "e", "a"]), "a"),
    "binary": (pa.array([f"ü{k}".encode() for k in range(6)]), "ü0"),
    "struct": (pa.array([{"k": k, "b": b"z"} for k in range(6)]), '{"b": "z", "k": 0}'),
    "date": (pa.array([datetime.date(2024, 1, k) for k in range(1, 7)]), "2024-01-01"),
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("writer", ["stream", "polars"])
def test_an_id_reaches_every_output(run, kind, writer):
    column, first = IDS[kind]
    Path("in").write_bytes(WRITERS[writer](TABLE.append_column("id", column)))
    for out in ("out.csv", "out.parquet", "out.feather"):
        run(f"cluster in --id-column id --out {out}")
    found = pd.read_csv("out.csv").id[0]
    assert json.loads(found) == json.loads(first) if kind == "struct" else found == first
    for table in (pq.read_table("out.parquet"), pa.feather.read_table("out.feather")):
        assert table["id"].to_pylist() == column.to_pylist()


@pytest.mark.parametrize(
    "table",
    [unknown_type(), TABLE.append_column("id", [[uuid.UUID(int=k).bytes for k in range(6)]])],
    ids=["unknown", "bytes"],
)
def test_an_id_that_is_no_text_stops_a_csv_before_the_solve(run, monkeypatch, table):
    pq.write_table(table, "in.parquet")
    run("cluster in.parquet --id-column id --out out.parquet")
    assert pq.read_table("out.parquet").select(["id"]).equals(table.select(["id"]))
    monkeypatch.setattr("graphfuse.solve", None)
    assert "column id" in run("cluster in.parquet --id-column id --out out.csv", code=2)


def test_columns_that_cannot_be_used_are_named(run):
    pq.write_table(pa.table({"point": [{"x": 1.0}], "grid": [[[1.0]]]}), "in.parquet")
    assert "point (struct<x: double>), grid (list<" in run("cluster in.parquet", code=2)
    frame = pl.DataFrame({"x": [1.0], "wide": pl.Series([1], dtype=pl.Int128)})
    for write in (frame.write_parquet, frame.write_ipc, frame.write_ipc_stream):
        write("in")
        assert "column wide has integers of 128 bits" in run("cluster in", code=2)


@pytest.mark.parametrize("name", ["a.xlsx", "a.XLS", "a.csv.gz", "a.npy", "a.json"])
@pytest.mark.parametrize(
    "command",
    ["cluster --out", "bicluster --out-columns", "regress --out", "stream --out"],
)
def test_no_output_bears_the_name_of_another_format(run, command, name):
    assert f"cannot write {name}" in run(f"{command} {name} absent.csv", code=2)


@pytest.mark.parametrize("kind", [*WRITERS, "npy", "npz", "csv"])
def test_a_table_beyond_memory_is_refused_with_its_size(run, monkeypatch, kind):
    with open("data", "wb") as stream:
        if kind in WRITERS:
            stream.write(WRITERS[kind](TABLE))
        else:
            {"npy": np.save, "npz": np.savez, "csv": np.savetxt}[kind](stream, ROWS + 0.5)
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(memory, "memory_limit", lambda: 100)
    said = run("cluster data", code=2)
    assert "GiB" in said and ("6 rows x 2 columns" in said or kind == "npz")


def test_memory_that_runs_out_later_is_explained(run, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    np.save("data.npy", ROWS)
    monkeypatch.setattr("graphfuse.solve", fail)
    assert "GiB of memory" in run("cluster data.npy", code=2)


@pytest.mark.skipif(sys.platform != "linux", reason="looks at /proc")
def test_a_temporary_copy_is_closed_before_it_is_read_and_then_goes(monkeypatch, tmp_path):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    opened = pq.ParquetFile

    def open_alone(source, **options):
        links = []
        for link in Path("/proc/self/fd").iterdir():
            with contextlib.suppress(OSError):
                links.append(link.readlink())
        assert sum(link.parent == scratch for link in links) == 1
        return opened(source, **options)

    monkeypatch.setattr(pq, "ParquetFile", open_alone)
    Path("data.gz").write_bytes(gzip.compress(as_parquet(TABLE)))
    np.testing.assert_array_equal(features([read_table(Path("data.gz"), Format())]), ROWS)
    assert not list(scratch.iterdir())


def saved(save, *arrays, **named):
    sink = io.BytesIO()
    save(sink, *arrays, **named)
    return sink.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(np.save, np.ones((0, 2))), "no rows of data"),
        (saved(np.save, np.ones((2, 2, 2))), r"has shape \(2, 2, 2\)"),
        (saved(np.save, ROWS)[:-8], "damaged|cut short after 5 of 6 rows"),
        (saved(np.savez, x=ROWS[:, 0], y=ROWS[:, 1] + 1j), "values of type complex128"),
        (saved(np.savez, x=ROWS)[:-30], "the archive is damaged"),
        (b"x,y\n1,2\n\0\xff\0", "not a text table"),
        (b"1 10:30\n0 11:45\n", "may be a time or an index"),
        (as_parquet(TABLE.rename_columns(["x", "x"])), "several columns have the same name"),
        (as_parquet(TABLE.replace_schema_metadata({"pandas": "{"})), "that pandas left in it"),
    ],
    ids=["empty", "cube", "cut", "complex", "cut archive", "binary", "times", "twins", "pandas"],
)
def test_a_file_that_holds_no_table_is_refused_with_the_cause(tables, content, cause):
    with pytest.raises(ValueError, match=cause):
        features(tables(content))


def test_ids_from_an_array_and_from_lists_of_labels(tables):
    cells = [cell for table in tables(saved(np.save, ROWS / 4)) for cell in table.text(0)]
    assert cells == ["0", "0.5", "1", "1.5", "2", "2.5"]
    libsvm = b"1,2 1:5 2:6\n3 1:7\n4,5 2:8\n"
    assert [cell for table in tables(libsvm) for cell in table.text(0)] == ["1,2", "3", "4,5"]
    with pytest.raises(ValueError, match="do not have one label each"):
        next(iter(tables(libsvm))).numbers([0])


def test_a_code_page_is_guessed_only_for_numbers(tables):
    content = "id,x,y\ncafé,1.5,2\nb,3.5,4\n".encode("cp1252")
    assert features(tables(content)).tolist() == [[1.5, 2], [3.5, 4]]
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        ids(tables(content))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(np.save, ROWS.T).replace(b": True", b":True "), "stored column by column"),
        (saved(np.save, ROWS) * 2, "more follows its 6 rows"),
    ],
    ids=["by column, in a header that NumPy did not write", "two arrays"],
)
def test_a_piped_array_must_be_one_run_of_rows(monkeypatch, content, cause):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    with pytest.raises(ValueError, match=cause):
        features(read_batches(Path("-"), Format(), 2))
