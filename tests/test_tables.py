"""Files as people save them give the clean file's numbers, or an error with the line."""

import bz2
import csv
import gzip
import io
import lzma
import os
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from graphfuse.files.tables import Format, common_format, delimited, read_table

VALUES = [[1.5, -2.25], [3.0, 400.5], [0.125, 6.0]]
BODY = "1.5,-2.25\n3,400.5\n0.125,6\n"
CLEAN = "x,y\n" + BODY
NAMED = "".join(f"r{k},{row}\n" for k, row in enumerate(BODY.split()))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **given):
    file = tmp_path / "table.txt"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(file, Format(**given))
    return table.numbers(table.features(None, [])).tolist()


ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
ENDINGS = {"crlf": "\r\n", "cr": "\r", "crcrlf": "\r\r\n", "comma": ",\n", "blank": "\n\n"}
DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "space": " ", "spaces": "   "}
NAMES = {"bar": "Drama|War", "semicolon": "a;b", "tab": "a\tb", "hash": "# 12", "time": "12:30"}
NAMES |= {"date": "13.01.2024", "spaced-date": "1. 2. 2024"}
SAME_NUMBERS = {
    "clean": CLEAN,
    "no-header": BODY,
    "no-last-newline": BODY.strip(),
    "bom": BODY.encode("utf-8-sig"),
    **{encoding: CLEAN.encode(encoding) for encoding in ENCODINGS},
    "cp1252": CLEAN.replace("x", "Größe").encode("cp1252"),
    **{f"ends-{name}": CLEAN.replace("\n", end) for name, end in ENDINGS.items()},
    "empty-rows": CLEAN.replace("\n", "\n,\n"),
    **{name: CLEAN.replace(",", delimiter) for name, delimiter in DELIMITERS.items()},
    "padded": CLEAN.replace(",", " , "),
    "european": EUROPEAN,
    "european-tab": EUROPEAN.replace(";", "\t"),
    "european-space": EUROPEAN.replace(";", " "),
    "sep-hint": "sep=;\n" + EUROPEAN,
    "title": "Results of May 2024\n\n" + CLEAN,
    "title-with-commas": "Results, as measured, by us\n" + CLEAN,
    "padded-title": "Results;\n;\n" + EUROPEAN,
    "title-no-header": "Results\n" + BODY,
    "units": "x,y\ncm,kg\n" + BODY,
    "commented-header": "# a note\n# x,y\n" + BODY,
    "unicode-minus": CLEAN.replace("-", "−"),
    "quoted-commas": '"x","y"\n"1,5","-2,25"\n"3","400,5"\n"0,125","6"\n',
    "quoted-ids": 'id,x,y\n"a, b",1.5,-2.25\n"c\nd",3,400.5\ne,0.125,6\n',
    "ids-no-header": "r1,1.5,-2.25\nr2,3,400.5\nr3,0.125,6\n",
    "hash-ids": "name,x,y\n#a,1.5,-2.25\n#b c,3,400.5\nc,0.125,6\n",
    "pandas-index": ",x,y\n0,1.5,-2.25\n1,3,400.5\n2,0.125,6\n",
    "pandas-numbered": ",0,1\n0,1.5,-2.25\n1,3,400.5\n2,0.125,6\n",
    "r-row-names": '"x" "y"\n"1" 1.5 -2.25\n"2" 3 400.5\n"3" 0.125 6\n',
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "dos-end": CLEAN + "\x1a",
    "inner-comments": CLEAN.replace("3,", '# a note, and a "quote\n# 7,8\n3,'),
    **{
        f"text-with-{name}": "".join(f"{cell},{row}\n" for row in BODY.split())
        for name, cell in NAMES.items()
    },
    "tags": "tags,x,y\n" + "".join(f"1|2|3|4|5|6|7,{row}\n" for row in BODY.split()),
    "european-dates": "day;x;y\n" + "".join(f"13.01.2024;{row}\n" for row in EUROPEAN.split()[1:]),
    "long-cell": "a,x,y\n" + "w " * 100_000 + ",1.5,-2.25\nb,3,400.5\nc,.125,6",
    "bracketed-units": "name,x,y\n,[m/s],(a.u.)\n" + "".join(f"r,{row}\n" for row in BODY.split()),
    "title-as-wide": "Results, May\n\n" + CLEAN,
    "day-and-month": "day,x,y\n" + "".join(f"12 Oct,{row}\n" for row in BODY.split()),
    "tab-stray-quote": 'n\tx\ty\n"A" (live)\t1.5\t-2.25\nb\t3\t400.5\nc\t.125\t6\n',
    "tab-open-quote": 'n\tx\ty\n"A\t1.5\t-2.25\nb\t3\t400.5\nc\t.125\t6\n',
    "tab-quotes-apart": 'n\tx\ty\n"A\t1.5\t-2.25\nb\t3\t400.5\nc 12"\t.125\t6\n',
    "tab-quoted-break": 'n\tx\ty\n"a\nb"\t1.5\t-2.25\n"c\td"\t3\t400.5\ne\t.125\t6\n',
    "clock-times": "x y at\n1.5 -2.25 10:30\n3 400.5 10:40\n0.125 6 10:50\n",
    "total-is-a-name": "n,x,y\nShell,1.5,-2.25\nTotal,3,400.5\nTotal Recall,0.125,6\n",
    "libsvm-qid": "3 qid:1 1:1.5 2:-2.25\n2 qid:1 1:3 2:400.5\n1 qid:2 1:0.125 2:6\n",
    "libsvm-multilabel": "3,4 1:1.5 2:-2.25\n 1:3 2:400.5\n1,2,5 1:0.125 2:6\n",
    "libsvm-comment": "+1 1:1.5 2:-2.25\r\n-1 1:3 2:400.5 # note\r\n1 1:0.125 2:6\r\n",
}


@pytest.mark.parametrize("content", SAME_NUMBERS.values(), ids=SAME_NUMBERS)
def test_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == VALUES


ERRORS = {
    "empty": ("", "no rows"),
    "only-header": ("x,y\n", "no (rows|column)"),
    "binary": (b"\x7fELF\0\0\0\1", "not a text table"),
    "cut-archive": (b"PK\x03\x04\0\0\0\1", "archive is damaged"),
    "short-row": (CLEAN + "\n7\n", "line 6 has 1 columns"),
    "long-row": (CLEAN + "7,8,9\n", "line 5 has 3 columns"),
    "short-first-row": ("1.5\n" + BODY, "line 1 has 1 columns"),
    "empty-cell": (CLEAN + "7,\n", "line 5, column y: the value is missing"),
    "missing-first-row": ("NA,NA\n" + BODY, "line 1, column 0: the value is missing"),
    "excel-na": (CLEAN + "#N/A,1\n", "line 5, column x: the value is missing"),
    "infinity": (CLEAN + "7,inf\n", "line 5, column y: 'inf' is not a finite"),
    "underscore": (CLEAN + "7,1_0\n", "line 5, column y: '1_0'"),
    "second-header": (CLEAN + CLEAN, "line 5, column x: 'x'"),
    "open-quote": (CLEAN + '7,"8\n', "line 5: a quote"),
    "word-in-first-row": ("1.5,oops\n" + BODY, "line 1 may be a header"),
    "numbered-header": ("0,1\n" + BODY, "line 1 may be a header"),
    "comma-or-thousands": (
        "x;y\n1,234;5\n2,500;6\n",
        "line 2: in '1,234', ',' may mark decimals or thousands",
    ),
    "point-or-thousands": ("x;y\n1.234;5\n2.500;6\n", "line 2: in '1.234'"),
    "mixed-marks": ("x;y\n1,5;2.5\n2,5;6\n", "line 2, column y: '2.5'"),
    "currency": ("x,y\n1,$5\n2,$6\n", r"line 2, column y: '\$5'"),
    "lone-decimal-column": ("x\n1,5\n2,25\n", "line 2: '1,5' may be two columns"),
    "totals": ("id,x\na,1\nb,2\nTotal,3\n", "line 4 is a summary"),
    "errors-below-header": (
        "n,x,y\nJan,#DIV/0!,#DIV/0!\n" + NAMED,
        "line 2, column x.*--skip-lines 2",
    ),
    "words-below-header": ("x,y\nND,ND\n" + BODY, "line 2, column x: 'ND'"),
    "named-row-of-units": ("n,x,y\nJan,m,kg\n" + NAMED, "line 2, column x: 'm'"),
    "one-column-word": ("x\nabsent\n1\n2\n", "line 2, column x: 'absent'"),
    "words-first": ("Jan,ND,<0.5\n" + NAMED, "line 1 may be a header"),
    "empty-cells-first": ("Jan,,\n" + NAMED, "line 1 may be a title.*--skip-lines 1"),
    "short-named-first": ("Jan,1\n" + NAMED, "line 1 may be a title"),
    "pandas-header": ("0,1,2\n" + "3,0,1\n2,5,1\n" * 2, "line 1 may be a header"),
    "pandas-two-columns": ("0,1\n" + "130,150\n170,110\n" * 5, "line 1 may be a header"),
    "pandas-series": ("0\n" + "0.5\n-1.5\n" * 5, "line 1 may be a header"),
    "years": ("n,1990,2000,2005\n" + "a,3,9,4\nb,7,2,8\n" * 5, "line 1 may be a header"),
    "wavelengths": ("400.5,401,401.5\n" + "0.3,0.2,0.7\n" * 9, "line 1 may be a header"),
    "total-in-second-column": ("c,n,x\nA,a,1\nB,b,2\n,Total,9\n", "line 4 is a summary"),
    "total-first": ("n,x\nAll,6\na,1\nb,2\nc,3\n", "line 2 is a summary"),
    "total-unnamed": ("n,x,y\n" + NAMED * 3 + ",13.875,1212.75\n", "line 11 is a summary"),
    "subtotals": (
        "n,x\na,1\nb,2\nEast total,3\nc,4\nd,5\nWest total,9\nTotal,12\n",
        "--skip-lines 4,7,8, or pass --no-totals",
    ),
    "late-comma": ("x;y\n" + "999;1\n" * 300 + "1,000;1\n", "line 302: in '1,000'"),
    "late-point": ("x\ty\n" + "999\t1\n" * 300 + "1.000\t1\n", "line 302: in '1.000'"),
    "pounds": ("x,y\n1,12 lbs\n2,13 lbs\n", "line 2, column y: '12 lbs'"),
    "miles": ("x,y\n1,12 miles\n2,13 miles\n", "line 2, column y: '12 miles'"),
    "times-or-libsvm": ("1.5\t10:30\n2.5\t11:40\n", "'10:30' may be a time.*--delimiter"),
    "cut-gzip": (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    "libsvm-word-index": ("1 cost:2 1:2\n1 cost:2 1:3\n", "line 1 is not valid LIBSVM"),
    "libsvm-word-value": ("1 1:2\n1 1:3\n1 1:x\n", "line 3 is not valid LIBSVM"),
}


@pytest.mark.parametrize(("content", "message"), ERRORS.values(), ids=ERRORS)
def test_error_names_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.txt.*{message}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "0,1\n" + BODY, header=True) == VALUES
    assert read(tmp_path, "0,1\n" + BODY, header=False) == [[0, 1], *VALUES]
    assert read(tmp_path, "1,234;5\n", decimal=",") == [[1.234, 5]]
    assert read(tmp_path, "1,234;5\n", decimal=".") == [[1234, 5]]
    assert read(tmp_path, "x\n1,5\n2\n", decimal=",") == [[1.5], [2]]
    assert read(tmp_path, "x,y\nlow,high\n" + BODY + "end\n", skip_lines={2, 6}) == VALUES
    assert read(tmp_path, "n,x\na,1\nb,2\nTotal,3\n", no_totals=True) == [[1], [2], [3]]
    assert read(tmp_path, "1.5\t10:30\n2.5\t11:40\n", delimiter="\t") == [[1.5], [2.5]]
    first, *_ = read(tmp_path, "Jan,,\n" + NAMED, header=False, allow_missing=True)
    assert np.isnan(first).all()


@pytest.mark.parametrize(
    "values",
    [
        np.arange(30).reshape(10, 3),
        np.array([[0], [1], [10], [11]]),
        np.column_stack([2 ** np.arange(12), np.arange(12)]),
        np.random.default_rng(0).integers(1, 4, (200, 3)),
        np.eye(9, dtype=int),
    ],
    ids=["counting", "last-is-a-sum", "doubling", "ratings", "identity"],
)
def test_whole_numbers_need_no_flag(tmp_path, values):
    assert read(tmp_path, "\n".join(",".join(map(str, row)) for row in values)) == values.tolist()


@pytest.mark.parametrize("order", [(0, 1), (1, 0)], ids=["feature-first", "target-first"])
def test_columns_share_one_decimal_mark(tmp_path, order):
    file = tmp_path / "a.tsv"
    file.write_text("x\tprice\n0,13\t1.200\n0,5\t1.225\n")
    table = read_table(file, Format())
    with pytest.raises(ValueError, match=r"line 2, column price.*--decimal"):
        for position in order:
            table.numbers([position])
    assert read_table(file, Format(decimal=",")).numbers([1]).tolist() == [[1200], [1225]]


def test_notes_name_all_that_is_left_out(tmp_path, caplog):
    text = "Results\n# by us\nn,x,y\n,cm,kg\n" + NAMED.replace("r1", "# checked\n,,\nr1")
    assert read(tmp_path, text) == VALUES
    assert [message.partition(": ")[2] for message in caplog.messages] == [
        "unused (title): line 1",
        "unused (units): line 4",
        "unused (comment): line 2",
        "unused (text, label, index or empty): n",
        "unused (comment): line 6",
        "unused (empty): line 7",
    ]


def test_a_number_with_both_marks_settles_the_grouping(tmp_path):
    assert (
        read(tmp_path, "1.300,5;2.000\n")
        == read(tmp_path, '"1,300.5","2,000"\n')
        == [[1300.5, 2000]]
    )


def test_npy_is_memory_mapped(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    table = read_table(tmp_path / "a.npy", Format())
    assert not table.numbers([0, 1]).flags.writeable
    assert table.numbers(table.features(None, table.find(["-1"]))).tolist() == [[1.5], [3], [0.125]]


@pytest.mark.parametrize(
    "space", [" ", "\xa0", "\u202f", "'"], ids=["space", "nbsp", "thin", "quote"]
)
def test_thousands_set_apart(tmp_path, space):
    text = "x;y\n1_500,25;-2_000_000\n3;4,5\n".replace("_", space)
    assert read(tmp_path, text) == [[1500.25, -2e6], [3, 4.5]]


def test_missing_cells_and_rows(tmp_path):
    text = "x,y\n,\n1,NA\n n/a ,2\n\n3,\n,\n4,5\n"
    nan = np.nan
    expected = [[nan, nan], [1, nan], [nan, 2], [3, nan], [nan, nan], [4, 5]]
    np.testing.assert_array_equal(read(tmp_path, text, allow_missing=True), expected)
    with pytest.raises(ValueError, match=r"line 3, column y.*--allow-missing"):
        read(tmp_path, text, allow_missing=False)
    with pytest.raises(ValueError, match="line 9 has 1 columns"):
        read(tmp_path, text + "6\n", allow_missing=True)


def test_many_columns(tmp_path):
    values = np.random.default_rng(0).normal(size=(3, 20_000)).tolist()
    assert read(tmp_path, "\n".join(",".join(map(repr, row)) for row in values)) == values


@pytest.mark.parametrize(
    ("late", "expected"),
    [("1;2,5", [1, 2.5]), ("1;2.5", [1, 2.5]), ("1;2.500", "may mark"), ("1;2;3", "has 3 col")],
    ids=["comma", "point", "thousands", "ragged"],
)
def test_what_comes_after_the_first_rows_counts(tmp_path, late, expected):
    text = "x;y\n" + "1;2\n" * 100_000 + late
    if isinstance(expected, list):
        assert read(tmp_path, text)[-1] == expected
    else:
        with pytest.raises(ValueError, match=f"line 100002.*{expected}"):
            read(tmp_path, text)


@given(
    names=st.lists(st.text('ab1 #|;,"\t\n\ré', max_size=6).map("{}z".format), min_size=1),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    batch=st.sampled_from([1, 40, 10**6]),
    position=st.sampled_from([0, 2]),
)
def test_rfc_4180_reads_as_written(tmp_path_factory, names, quoting, batch, position):
    values = np.random.default_rng(0).normal(size=(len(names), 2)).tolist()
    rows = zip(["name", *names], [["x", "y"], *values], strict=True)
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows(
        [*row[:position], name, *row[position:]] for name, row in rows
    )
    file = tmp_path_factory.getbasetemp() / "rfc.csv"
    file.write_bytes(text.getvalue().encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_CHUNK", batch)
        patch.setattr(delimited, "_CHUNK_PER_COLUMN", 0)
        table = read_table(file, Format())
        assert table.text(position) == names
        assert table.numbers(table.find(["x", "y"])).tolist() == values


ODD_CELLS = ["", "NA", "ND", "#DIV/0!", "<0.5", "pending", "12 lbs"]


@settings(max_examples=300)
@given(data=st.data(), seed=st.integers(0, 99), n_rows=st.integers(9, 30), width=st.integers(2, 5))
def test_no_row_is_lost_gained_or_changed(tmp_path_factory, data, seed, n_rows, width):
    """A file is read as it was written, or refused with a flag that decides."""

    def choice(*options):
        return data.draw(st.sampled_from(options))

    rng = np.random.default_rng(seed)
    delimiter = choice(",", ";", "\t", "|")
    low, high, decimals = choice((100, 200, 0), (1, 5000, 0), (1, 9, 2), (1, 5000, 3))
    values = rng.uniform(low, high, (n_rows, width)).round(decimals)
    marks = str.maketrans(choice({}, {".": ",", ",": "."}))
    spelling = f"{choice('', ',')}.{decimals}f"
    names = choice(None, [f"r{k}" for k in range(n_rows)])
    header = choice(None, "vwxyz", range(9), range(2019, 2028))
    is_clean = header in (None, "vwxyz") and decimals != 3 and "," not in spelling

    def written(name, numbers):
        return [name] * bool(names) + [format(x, spelling).translate(marks) for x in numbers]

    rows = [written(names and names[k], row) for k, row in enumerate(values)]
    # Without a header, one word in each column of the first row is a header by any reading.
    for k in data.draw(st.sets(st.sampled_from([0, 1, 2, n_rows - 1]), max_size=2)):
        if header == "vwxyz" or (header is None and k):
            rows[k][-width:] = [choice(*ODD_CELLS)] * width
            values[k] = np.nan
            is_clean = False
    if (
        names
        and np.isfinite(values).all()
        and (total := choice(None, "Total", "Summe", "")) is not None
    ):
        rows.append(written(total, values.sum(axis=0)))
        is_clean = False
    if header:
        rows[:0] = [*choice([], [["Survey"], []]), ["name"] * bool(names) + [*header[:width]]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    # With tabs or commas, a point is the decimal mark unless the file shows otherwise.
    is_told = marks and "," in spelling and not decimals
    options = {"allow_missing": True} | (
        {"decimal": ",", "delimiter": delimiter} if is_told else {}
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "_CHUNK", choice(1, 100, 10**6))
        patch.setattr(delimited, "_CHUNK_PER_COLUMN", 0)
        try:
            found = read(tmp_path_factory.getbasetemp(), text.getvalue(), **options)
        except ValueError as error:
            assert not is_clean and re.search(r"line \d+.*--[a-z]", str(error))
        else:
            np.testing.assert_array_equal(found, values)


def test_a_pipe_is_read_once():
    reading, writing = os.pipe()
    os.write(writing, CLEAN.encode())
    os.close(writing)
    assert read_table(Path(f"/dev/fd/{reading}"), Format()).numbers([0, 1]).tolist() == VALUES
    os.close(reading)


@pytest.mark.parametrize("no_rows", ["", "# nothing today\n"])
def test_libsvm_files_share_their_columns(tmp_path, no_rows):
    files = [tmp_path / name for name in "abcd"]
    for file, text in zip(files, [no_rows, "1 0:5 1:6\n", no_rows, "1 1:7 2:8\n"], strict=True):
        file.write_text(text)
    tables = [read_table(file, common_format(files, Format())) for file in files[1::2]]
    assert [t.numbers(t.features(None, [])).tolist() for t in tables] == [[[5, 6, 0]], [[0, 7, 8]]]


def test_any_damage_to_a_npy_header_is_named(tmp_path):
    file = tmp_path / "a.npy"
    np.save(file, VALUES)
    whole = file.read_bytes()
    damaged = [whole[:size] for size in range(0, len(whole), 9)]
    damaged += [whole[:at] + b"(" + whole[at + 1 :] for at in range(whole.index(b"}") + 1)]
    for content in set(damaged) - {whole}:
        file.write_bytes(content)
        with pytest.raises(ValueError, match=r"a\.npy: it is damaged"):
            read_table(file, Format())
