"""Typed formats, workbooks, batches, and what the commands write."""

import csv
import datetime
import decimal
import gzip
import io
import json
import os
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from graphfuse.cli import main
from graphfuse.files.tables import Format, read_batches, read_table
from graphfuse.files.tables.writing import write_table

ROWS = np.random.default_rng(0).normal(size=(7, 2)).round(2)
FRAME = pd.DataFrame({"name": list("abcdefg"), "x": ROWS[:, 0], "y": ROWS[:, 1]})
TEXT = FRAME.to_csv(index=False).encode()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def features(table):
    return table.numbers(table.features(None, []))


def read(name, **given):
    return features(read_table(Path(name), Format(**given)))


def saved(write, *arguments, **options):
    stream = io.BytesIO()
    write(stream, *arguments, **options)
    return stream.getvalue()


def arrow(opener, table=None, rows=3):
    table = pa.Table.from_pandas(FRAME) if table is None else table
    with opener(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table, rows)
    return sink.getvalue().to_pybytes()


def parquet(**columns):
    pq.write_table(pa.table(columns), "t.parquet")
    return "t.parquet"


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    return saved(book.save)


CONTENTS = {
    "text": lambda: TEXT,
    "text-gzip": lambda: gzip.compress(TEXT, mtime=0),
    "utf-16": lambda: TEXT.decode().encode("utf-16"),
    "libsvm": lambda: "".join(f"1 1:{x} 2:{y}\n" for x, y in ROWS).encode(),
    "npy": lambda: saved(np.save, ROWS),
    "npy-gzip": lambda: gzip.compress(saved(np.save, ROWS), mtime=0),
    "npy-by-column": lambda: saved(np.save, np.asfortranarray(ROWS)),
    "npz": lambda: saved(np.savez_compressed, X=ROWS, seed=3),
    "npz-columns": lambda: saved(np.savez, x=ROWS[:, 0], y=ROWS[:, 1], name=list("abcdefg")),
    "npz-sparse": lambda: saved(scipy.sparse.save_npz, scipy.sparse.csr_array(ROWS)),
    "parquet": lambda: FRAME.to_parquet(row_group_size=4),
    "parquet-index": lambda: FRAME.set_axis([9, 2, 4, 7, 1, 0, 3]).to_parquet(),
    "parquet-lists": lambda: pd.DataFrame({"embedding": list(ROWS)}).to_parquet(),
    "feather": lambda: arrow(pa.ipc.new_file),
    "feather-tensor": lambda: arrow(
        pa.ipc.new_file, pa.table({"t": pa.FixedShapeTensorArray.from_numpy_ndarray(ROWS)})
    ),
    "arrow-stream": lambda: arrow(pa.ipc.new_stream),
    "xlsx": lambda: workbook(
        about=[["made by us"]],
        data=[[None, "Survey"], [], [None, "x", "y"], *([None, *row] for row in ROWS)],
    ),
}


@pytest.mark.parametrize("kind", CONTENTS)
@pytest.mark.parametrize("name", ["data", "-"], ids=["file", "stdin"])
def test_every_format_gives_the_rows_whole_and_in_batches(monkeypatch, caplog, kind, name):
    Path("data").write_bytes(content := CONTENTS[kind]())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    np.testing.assert_array_equal(read(name), ROWS)
    notes = list(caplog.messages)
    sys.stdin.seek(0)
    batches = list(map(features, read_batches(Path(name), Format(), 2)))
    assert max(map(len, batches)) == 2
    np.testing.assert_array_equal(np.vstack(batches), ROWS)
    assert caplog.messages == 2 * notes


class Trickle(io.RawIOBase):
    """A pipe whose writer has sent some bytes, and then says nothing for ever."""

    def __init__(self, content):
        self.sent = io.BytesIO(content)

    def readable(self):
        return True

    def readinto(self, buffer):
        n_bytes = self.sent.readinto(memoryview(buffer)[:5])
        assert n_bytes, "it waits for more"
        return n_bytes


def unfinished_gzip():
    packer = gzip.GzipFile(fileobj=(stream := io.BytesIO()), mode="wb", mtime=0)
    packer.write(TEXT)
    packer.flush()
    return stream.getvalue()


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", ["text", "titled", "text-gzip", "npy", "feather", "arrow-stream"])
def test_batches_do_not_wait_for_the_end_of_a_pipe(monkeypatch, kind, size):
    special = {"titled": lambda: b"Survey\n\n" + TEXT.replace(b"\na,", b'\n"a\nz",')}
    content = (CONTENTS | special | {"text-gzip": unfinished_gzip})[kind]()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(Trickle(content))))
    batches = read_batches(Path("-"), Format(), size)
    found = [features(next(batches)) for _ in range(6 // size)]
    np.testing.assert_array_equal(np.vstack(found), ROWS[:6])


@pytest.mark.parametrize(
    ("late", "message"),
    [
        (b"a;1,000;2\n", "line 302: in '1,000'"),
        (b"a;1,5;2\nb;1;2\nc;2.5;3\n", "line 304, column x: '2.5'"),
        (b"# a note\na;1\n", "line 303 has 2 columns"),
        (b"Total;1;2\n", "line 302 is a summary"),
        (b"\xe9;1;2\n", "line 302 is not UTF-8"),
    ],
    ids=["thousands", "second-mark", "ragged", "total", "encoding"],
)
def test_a_late_batch_names_the_true_line(monkeypatch, late, message):
    raw = Trickle(b"n;x;y\n" + b"a;999;2\n" * 300 + late + b"a;1;2\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(raw)))
    with pytest.raises(ValueError, match=f"^-: {message}"):
        for batch in read_batches(Path("-"), Format(), 2):
            features(batch), batch.text(0)


def test_a_batch_larger_than_the_first_look_does_not_wait_either(monkeypatch):
    raw = Trickle(b"x,y\n" + b"1.5,2\n" * 300)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(raw)))
    assert features(next(read_batches(Path("-"), Format(), 300))).tolist() == [[1.5, 2]] * 300


def test_a_named_pipe_in_batches():
    reading, writing = os.pipe()
    os.write(writing, TEXT)
    batches = read_batches(Path(f"/dev/fd/{reading}"), Format(), 4)
    assert next(batches).text(0) == list("abcd")
    os.close(writing)
    assert [batch.text(0) for batch in batches] == [list("efg")]
    os.close(reading)


def test_nulls_are_missing():
    name = parquet(
        count=[1, None, 3], pair=[[1.5, None], [2, 3], None], price=[decimal.Decimal("0.25")] * 3
    )
    expected = [[1, 1.5, np.nan, 0.25], [np.nan, 2, 3, 0.25], [3, np.nan, np.nan, 0.25]]
    np.testing.assert_array_equal(read(name, allow_missing=True), expected)
    with pytest.raises(ValueError, match=r"row 0, column pair_1.*missing.*--allow-missing"):
        read(name, allow_missing=False)


def test_lists_of_different_lengths_are_refused_with_their_row():
    name = parquet(tags=[[1, 2], [3, 4], [5, 6], [7]])
    with pytest.raises(ValueError, match="row 3, column tags: the list has 1 values"):
        list(map(features, read_batches(Path(name), Format(), 2)))


@pytest.mark.parametrize("kind", ["parquet", "feather", "npz", "xlsx"])
def test_a_file_that_is_cut_short_is_named(kind):
    Path("data").write_bytes(CONTENTS[kind]()[:-30])
    with pytest.raises(ValueError, match=r"^data: .*damaged"):
        read("data")


def test_several_sheets_or_arrays_need_a_choice():
    Path("two.xlsx").write_bytes(workbook(first=ROWS, second=ROWS[:3]))
    np.savez("two.npz", first=ROWS, second=ROWS[:3])
    for name in ("two.xlsx", "two.npz"):
        with pytest.raises(ValueError, match=r"--table.*first, second"):
            read(name)
        np.testing.assert_array_equal(read(name, table="second"), ROWS[:3])
    np.savez("labelled.npz", X=ROWS, y=np.arange(7))
    with pytest.raises(ValueError, match=r"--columns.*X, y"):
        read("labelled.npz")
    table = read_table(Path("labelled.npz"), Format())
    np.testing.assert_array_equal(table.numbers(table.features(None, table.find(["y"]))), ROWS)
    with pytest.raises(ValueError, match="X has 2 columns, and one is needed"):
        table.find_one("X")


def test_a_workbook_names_the_extra_that_it_needs(monkeypatch):
    Path("a.xlsx").write_bytes(workbook(data=ROWS))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match="xlsx extra"):
        read("a.xlsx")


IDS = {
    "large": pd.Index(2**60 + np.arange(7) ** 2),
    "range": pd.RangeIndex(10, 24, 2),
    "dates": pd.Index([datetime.date(2024, 1, day) for day in range(1, 8)]),
    "formulas": pd.Index([f"={k}" for k in range(7)]),
    "categories": pd.CategoricalIndex(list("abcdefg")),
}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_ids_keep_their_type(capsys, kind, suffix):
    FRAME.set_axis(IDS[kind].rename("id")).to_parquet("in.parquet")
    command = f"cluster in.parquet --alpha 0 --id-column id --out out.{suffix} --json"
    assert main(command.split()) == 0
    summary = capsys.readouterr()
    out = getattr(pd, f"read_{suffix}")(f"out.{suffix}")
    assert out.id.tolist() == IDS[kind].tolist()
    assert out.label.tolist() == list(range(7))
    note = "in.parquet: unused (text, label, index or empty): name"
    assert (json.loads(summary.out)["notes"], summary.err) == ([note], f"graphfuse: {note}\n")


@pytest.mark.parametrize("absent", ["?", "null", "NaN", "N/A", "-", None])
def test_a_missing_class_is_refused(capsys, absent):
    name = parquet(x=ROWS[:, 0], kind=[*"aaabbb", absent])
    assert main(["classify", name, "--target", "kind"]) == 2
    assert "row 6 has no class in column kind" in capsys.readouterr().err


@pytest.mark.parametrize("delimiter", [",", ";", "\t"], ids=["comma", "semicolon", "tab"])
def test_no_cell_starts_a_formula_wherever_a_spreadsheet_splits(delimiter):
    texts = [f"{a}{b}=1+1" for a in ("", "a", '"') for b in ("", " ", ";", "\t", "\r", "\n", ';"')]
    texts += ["\0=1", "\ufeff@a", "＝1", "-1+1", "+1 234"]
    write_table(Path("out.csv"), [("=id", texts), ("n", range(len(texts))), ("a;=1", texts)])
    with open("out.csv", newline="", encoding="utf-8") as stream:
        rows = list(csv.reader(stream, delimiter=delimiter))
    cells = [cell.lstrip(" \t\r\n\0\ufeff") for row in rows for cell in row]
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@＝"))]
    if delimiter == ",":
        assert [row[0].removeprefix("'") for row in rows[1:]] == texts
