"""Files as people save them give the clean file's numbers, or an error with the line."""

import numpy as np
import pytest

from graphfuse.files.tables import Format, read_table

VALUES = [[1.5, -2.25], [3.0, 400.5], [0.125, 6.0]]
BODY = "1.5,-2.25\n3,400.5\n0.125,6\n"
CLEAN = "x,y\n" + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(tmp_path, content, **given):
    file = tmp_path / "table.txt"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(file, Format(**given))
    return table.numbers(table.features(None, [])).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        BODY,
        BODY.strip(),
        BODY.encode("utf-8-sig"),
        *[CLEAN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        CLEAN.replace("x", "Größe").encode("cp1252"),
        *[CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,\n")],
        *[CLEAN.replace(",", delimiter) for delimiter in ("\t", ";", "|", " ", "   ", " , ")],
        EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        "sep=;\n" + EUROPEAN,
        "Results of May 2024\n\n" + CLEAN,
        "Results, as measured, by us\n" + CLEAN,
        "Results;\n;\n" + EUROPEAN,
        "Results\n" + BODY,
        "x,y\ncm,kg\n" + BODY,
        "# a note\n# x,y\n" + BODY,
        CLEAN.replace("-", "−"),
        '"x","y"\n"1,5","-2,25"\n"3","400,5"\n"0,125","6"\n',
        'id,x,y\n"a, b",1.5,-2.25\n"c\nd",3,400.5\ne,0.125,6\n',
        "r1,1.5,-2.25\nr2,3,400.5\nr3,0.125,6\n",
        "name,x,y\n#a,1.5,-2.25\n#b c,3,400.5\nc,0.125,6\n",
        ",x,y\n0,1.5,-2.25\n1,3,400.5\n2,0.125,6\n",
        ",0,1\n0,1.5,-2.25\n1,3,400.5\n2,0.125,6\n",
        '"x" "y"\n"1" 1.5 -2.25\n"2" 3 400.5\n"3" 0.125 6\n',
        "+1 1:1.5 2:-2.25\r\n-1 1:3 2:400.5 # note\r\n1 1:0.125 2:6\r\n",
    ],
)
def test_same_numbers(tmp_path, content):
    assert read(tmp_path, content) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("x,y\n", "no (rows|column)"),
        (b"PK\x03\x04\0\0\0\1", "not a text table"),
        (CLEAN + "\n7\n", "line 6 has 1 columns"),
        (CLEAN + "7,8,9\n", "line 5 has 3 columns"),
        ("1.5\n" + BODY, "line 1 has 1 columns"),
        (CLEAN + "7,\n", "line 5, column y: the value is missing"),
        ("NA,NA\n" + BODY, "line 1, column 0: the value is missing"),
        (CLEAN + "#N/A,1\n", "line 5, column x: the value is missing"),
        (CLEAN + "7,inf\n", "line 5, column y: 'inf' is not a finite"),
        (CLEAN + "7,1_0\n", "line 5, column y: '1_0'"),
        (CLEAN + CLEAN, "line 5, column x: 'x'"),
        (CLEAN + '7,"8\n', "line 5: a quote"),
        ("1.5,oops\n" + BODY, "line 1 may be a header"),
        ("0,1\n" + BODY, "line 1 may be a header"),
        ("x;y\n1,234;5\n2,500;6\n", "line 2: in '1,234', ',' may mark decimals or thousands"),
        ("x;y\n1.234;5\n2.500;6\n", "line 2: in '1.234'"),
        ("x;y\n1,5;2.5\n2,5;6\n", "line 2, column y: '2.5'"),
        ("x,y\n1,$5\n2,$6\n", r"line 2, column y: '\$5'"),
        ("x\n1,5\n2,25\n", "line 2: '1,5' may be two columns"),
        ("id,x\na,1\nb,2\nTotal,3\n", "line 4 is a summary"),
        ("1 1:2\n1 1:3\n1 1:x\n", "line 3 is not valid LIBSVM"),
    ],
)
def test_error_names_the_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"table.txt.*{message}"):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "0,1\n" + BODY, header=True) == VALUES
    assert read(tmp_path, "0,1\n" + BODY, header=False) == [[0, 1], *VALUES]
    assert read(tmp_path, "1,234;5\n", decimal=",") == [[1.234, 5]]
    assert read(tmp_path, "1,234;5\n", decimal=".") == [[1234, 5]]
    assert read(tmp_path, "x\n1,5\n2\n", decimal=",") == [[1.5], [2]]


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
