"""`graphfuse stream`, and `graphfuse track` without an alpha."""

import contextlib
import csv
import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import graphfuse as gf
from graphfuse.cli import main
from graphfuse.files.growing import GrowingFile
from graphfuse.files.tables import Format, read_batches

# Three blobs at a time: the third gives way to a fourth.
KINDS = np.where(np.arange(600) < 240, np.arange(600) % 3, np.array([0, 1, 3] * 200))
ROWS = np.array([[0, 9], [9, 0], [9, 9], [-9, 0]])[KINDS]
ROWS = ROWS + 0.3 * np.random.default_rng(0).normal(size=ROWS.shape)
OUTPUTS = "--out labels.csv --events events.jsonl"
JOB = f"--id-column id --window 180 --batch-size 60 {OUTPUTS} --checkpoint job.ckpt"


def as_text(rows, values=ROWS):
    return "id,x,y\n" + "".join("r{},{!r},{!r}\n".format(k, *values[k].tolist()) for k in rows)


def table(name):
    with open(name, newline="") as stream:
        return list(csv.DictReader(stream))


def events():
    return [json.loads(line) for line in Path("events.jsonl").read_text().splitlines()]


def written():
    return [Path(name).read_bytes() for name in ("labels.csv", "events.jsonl")]


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data.csv").write_text(as_text(range(600)))
    Path("start.csv").write_text(as_text(range(250)))


@pytest.fixture
def run(capsys):
    def run(command, code=0):
        assert main([*command.split(), "--json"]) == code
        output = capsys.readouterr()
        return output.err if code == 2 else json.loads(output.out)

    return run


def assert_outputs_tell_all(stream):
    """Each row is new once, and the labels and the events both lead to the stream's clusters."""
    lines = table("labels.csv")
    alive = set()
    assert [line["id"] for line in lines if line["status"] == "new"] == [
        f"r{k}" for k in range(600)
    ]
    assert all(line["id"] == f"r{line['row']}" for line in lines)
    latest = {int(line["row"]): int(line["cluster_id"]) for line in lines}
    assert [latest[row] for row in stream.ids] == stream.cluster_ids().tolist()
    for event in events():
        assert alive >= {*event["old"]}
        assert not alive & ({*event["new"]} - {*event["old"]})
        alive = alive - {*event["old"]} | {*event["new"]}
    assert alive == set(stream.cluster_ids().tolist())


def test_stream_writes_what_the_library_gives(run):
    summary = run(f"stream data.csv {JOB} --save s.gf --plot sizes.png")
    stream = gf.Stream(ROWS[:0], window=180)
    expected = []
    for batch, rows in enumerate(np.split(ROWS, 10)):
        change = stream.update(rows)
        sizes = Counter(stream.cluster_ids().tolist())
        expected += [
            [batch, 60 * batch + 60, kind, [*old], [*new], [sizes[name] for name in new]]
            for kind, old, new in change.events
        ]
    assert [[*event.values()] for event in events()] == expected
    assert {"born", "ended"} <= {event["kind"] for event in events()}
    assert (summary["n_rows"], summary["n_clusters"], summary["n_events"]) == (
        600,
        3,
        len(expected),
    )
    assert np.array_equal(gf.load("s.gf").cluster_ids(), stream.cluster_ids())
    assert_outputs_tell_all(stream)
    assert Path("sizes.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "flags",
    [
        "--batch-size 500 --window 90",
        "--batch-size 70 --alpha 0.05",
        "--batch-size 70 --n-clusters 2 --metric cosine --window 150",
    ],
)
def test_every_row_gets_a_line_and_later_ones_correct_it(run, flags):
    run(f"stream data.csv --id-column id {OUTPUTS} --save s.gf {flags}")
    assert_outputs_tell_all(gf.load("s.gf"))
    assert "alpha" not in flags or "relabelled" in {line["status"] for line in table("labels.csv")}


# The job kills itself before or after its third checkpoint is in place.
DYING = """
import os, signal, sys
from graphfuse.cli import main
replace, count = os.replace, 0
def replace_or_die(source, target):
    global count
    count += str(target).endswith("job.ckpt")
    if count < 3 or {is_in_place}:
        replace(source, target)
    if count == 3:
        os.kill(os.getpid(), signal.SIGKILL)
os.replace = replace_or_die
sys.exit(main())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_killed_stream_loses_and_repeats_nothing(run, is_in_place):
    command = [sys.executable, "-c", DYING.format(is_in_place=is_in_place), "stream", "-"]
    job = subprocess.run([*command, *JOB.split()], input=as_text(range(600)).encode(), check=False)
    assert job.returncode == -signal.SIGKILL
    before = written()
    assert len(table("labels.csv")) >= 120
    run(f"stream data.csv {JOB} --save s.gf")
    assert_outputs_tell_all(gf.load("s.gf"))
    assert all(map(bytes.startswith, written(), before))


@pytest.mark.parametrize("n_written", range(6))
def test_a_write_that_is_cut_anywhere_is_completed(n_written):
    with contextlib.closing(GrowingFile(Path("log"), is_durable=True)) as log:
        log.stage(b"one\n")
        log.write()
        saved = log.stage("zwö\n".encode())
    Path("log").write_bytes("one\nzwö\n".encode()[: 4 + n_written])
    with contextlib.closing(GrowingFile(Path("log"), is_durable=True)) as log:
        assert log.resume(saved)
        log.write()
    assert Path("log").read_text("utf-8") == "one\nzwö\n"


def test_a_finished_job_takes_only_the_rows_that_were_added(run):
    run(f"stream start.csv {JOB} --plot sizes.svg")
    before = written()
    assert run(f"stream start.csv {JOB}")["n_rows"] == 250
    assert written() == before
    run(f"stream data.csv {JOB} --batch-size 75 --n-jobs 1 --save s.gf --plot sizes.svg")
    assert_outputs_tell_all(gf.load("s.gf"))


def test_new_rows_follow_the_checkpoint(run, monkeypatch):
    Path("rest.csv").write_text(as_text(range(250, 500)))
    run(f"stream start.csv {JOB}")
    assert "--new-rows" in run(f"stream rest.csv {JOB}", code=2)
    for _ in range(2):
        assert run(f"stream rest.csv {JOB} --new-rows")["n_rows"] == 500
    piped = io.BytesIO(as_text(range(500, 600)).encode())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    assert "500 rows" in run(f"stream - {JOB} --new-rows --save s.gf")["notes"][0]
    assert_outputs_tell_all(gf.load("s.gf"))


def test_a_bad_row_stops_the_job_until_it_is_mended(run):
    Path("bad.csv").write_text(as_text(range(600)).replace("r400,", "r400,x"))
    assert "line 402" in run(f"stream bad.csv {JOB}", code=2)
    run(f"stream data.csv {JOB} --save s.gf")
    assert_outputs_tell_all(gf.load("s.gf"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"short.csv {JOB}", "does not start with the 250 rows"),
        (f"data.csv {JOB} --window 99", "window differs"),
        (f"data.csv {JOB} --drop y", "columns differs"),
        (f"data.csv {JOB} --out short.csv", "--out short.csv is missing, or not as"),
        (f"data.csv {JOB} --events absent", "--events absent is missing"),
        (f"data.csv {JOB.replace('--events events.jsonl', '')}", "made with --events"),
        (f"data.csv {JOB} --checkpoint short.csv", "not a graphfuse file"),
        (f"absent.csv {OUTPUTS}", "No such file"),
        (f"data.csv {OUTPUTS} --columns id", "column id"),
        (f"data.csv {OUTPUTS} --window 0", "--window"),
        (f"data.csv {OUTPUTS} --batch-size 0", "--batch-size"),
        (f"data.csv {OUTPUTS} --max-wait -1", "--max-wait"),
        (f"data.csv {OUTPUTS} --new-rows", "needs a --checkpoint"),
        ("data.csv --out labels.parquet", "cannot be Parquet"),
        ("data.csv --out labels.csv --events labels.csv", "another output"),
        ("data.csv --events data.csv", "also an input"),
        (f"data.csv {JOB} --out {os.devnull}", "a file of its own"),
    ],
)
def test_a_refusal_changes_no_file(run, command, message):
    Path("short.csv").write_text(as_text(range(100)))
    run(f"stream start.csv {JOB}")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    assert message in run(f"stream {command}", code=2)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


def test_lines_that_a_user_added_to_an_output_are_kept(run):
    run(f"stream start.csv {JOB}")
    Path("labels.csv").write_bytes(edited := written()[0] + b"my note\n")
    assert "--out labels.csv" in run(f"stream data.csv {JOB}", code=2)
    assert written()[0] == edited


def test_shortfalls_from_before_a_resume_count(run):
    job = f"stream start.csv {JOB} --alpha 0.05 --max-iter 1 --threshold 1e-9"
    assert [run(job, code=3)["converged"] for _ in range(2)] == [False, False]


@pytest.mark.skipif(os.name != "posix", reason="needs select on a pipe")
def test_a_silent_pipe_ends_a_batch_early(monkeypatch):
    source, sink = os.pipe()
    with open(source, "rb") as pipe:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
        batches = read_batches(Path("-"), Format(max_wait=0), 10)
        os.write(sink, as_text(range(23)).encode() + b"r23,1")
        assert [len(next(batches).text(0)) for _ in range(3)] == [10, 10, 3]
        os.write(sink, b",2\n")
        assert next(batches).numbers([1, 2]).tolist() == [[1, 2]]
        os.close(sink)
        assert not list(batches)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/stdout")
def test_labels_come_while_the_pipe_is_open_and_a_stop_keeps_the_stream():
    command = "-m graphfuse stream - --id-column id --out /dev/stdout --max-wait 0 --save s.gf"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *command.split()], text=True, **pipes) as job:
        job.stdin.write(as_text(range(130)))
        job.stdin.flush()
        assert any(line.startswith("r129,129,") for line in job.stdout)
        job.terminate()
        assert job.wait() == 143
    assert len(gf.load("s.gf").ids) == 130


def test_track_follows_rows_that_move_arrive_and_leave(run):
    later = [k for k in range(450, 0, -1) if KINDS[k] != 2]
    Path("first.csv").write_text(as_text(range(240)))
    Path("later.csv").write_text(as_text(later, ROWS + 0.05))
    Path("last.csv").write_text(as_text(sorted(later), ROWS + 0.05))
    job = "--id-column id --out days --checkpoint job.ckpt --save s.gf"
    run(f"track first.csv later.csv {job}")
    steps = run(f"track first.csv later.csv last.csv {job}")["steps"]
    assert [step["n_clusters"] for step in steps] == [3, 3, 3]
    assert [[event["kind"] for event in step["events"]] for step in steps] == [
        [],
        ["born", "ended"],
        [],
    ]
    lines = [line for file in Path("days").iterdir() for line in table(file)]
    pairs = {(KINDS[int(line["id"][1:])], line["cluster_id"]) for line in lines}
    assert len(pairs) == len({name for _, name in pairs}) == 4
    assert {line["label"] for line in lines} == {"0", "1", "2"}
    held = gf.load("s.gf").snapshot()[0].A
    assert sorted(held.tolist()) == sorted((ROWS + 0.05)[later].tolist())
    assert "n_clusters differs" in run(f"track first.csv later.csv {job} --n-clusters 2", code=2)


@pytest.mark.parametrize(
    "flags", ["", "--metric cosine --n-clusters 3", "--edges edges.txt --n-clusters 3"]
)
def test_track_matches_rows_by_position(run, flags):
    Path("edges.txt").write_text("".join(f"{k} {k + 3}\n" for k in range(237)))
    for day in range(2):
        np.save(f"day{day}.npy", ROWS[:240] + 0.01 * day)
    run(f"track day0.npy day1.npy --out days {flags}")
    first, second = map(table, sorted(Path("days").iterdir()))
    assert first == second
    assert len({(line["cluster_id"], kind) for line, kind in zip(first, KINDS, strict=False)}) == 3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--connect", "--connect needs --alpha"),
        ("--allow-missing", "--allow-missing needs --alpha"),
        ("--beta 1", "--beta needs --alpha"),
        ("--trigger conjugate", "--trigger conjugate needs --alpha"),
        ("--alpha 1 --label-noise", "leave --alpha out"),
        ("--alpha 1 --n-clusters 2", "not allowed with"),
        ("", "match them with --id-column"),
        ("--id-column id --edges edges.txt", "with --edges, that needs --alpha"),
    ],
)
def test_track_refuses_what_a_stream_cannot_do(run, flags, message):
    Path("edges.txt").write_text("".join(f"{k} {k + 3}\n" for k in range(237)))
    assert message in run(f"track start.csv data.csv {flags}", code=2)


def held_rows():
    return gf.load("s.gf").snapshot()[0].A


def last_lines():
    return list({line["row"]: line for line in table("labels.csv")}.values())


QUICK = "--id-column id --alpha 0 --batch-size 4 --out labels.csv --checkpoint job.ckpt --save s.gf"


@pytest.mark.parametrize("flags", ["", "--new-rows"])
@pytest.mark.parametrize("n_whole", [0, 4])
def test_a_file_may_grow_from_any_byte(run, flags, n_whole):
    rows = ROWS[:9].round(2)
    lines = ["x,y,id\r\n", *(f'{x},{y:.2e},"r{k}"\r\n' for k, (x, y) in enumerate(rows))]
    lines[n_whole + 1] = lines[n_whole + 1].replace('"', "")
    text = "".join(lines).encode()
    start = len("".join(lines[: n_whole + 1]))
    for size in range(start, start + len("".join(lines[n_whole + 1 : n_whole + 3]))):
        Path("log.csv").write_bytes(text[:size])
        run(f"stream log.csv {QUICK} {flags}")
    assert [line["id"] for line in last_lines()] == [f"r{k}" for k in range(n_whole + 2)]
    assert [line["status"] for line in table("labels.csv")].count("new") == n_whole + 2
    np.testing.assert_array_equal(held_rows(), rows[: n_whole + 2])


@pytest.mark.parametrize("name", ["log.csv", "log.svm"])
def test_a_number_that_was_cut_is_corrected(run, name):
    form = "{},{}\n" if name == "log.csv" else "0 1:{} 2:{}\n"
    text = "".join(form.format(*row) for row in ROWS[:6])
    job = f"stream {name} {QUICK.replace('--id-column id', '')}"
    for end in (text.rindex(str(ROWS[5, 1])), -9, -5, -1):
        Path(name).write_text(text[:end])
        assert "no line break" in " ".join(run(job)["notes"])
    np.testing.assert_array_equal(held_rows(), ROWS[:6])


@pytest.mark.parametrize("flags", ["", "--metric cosine"])
def test_a_stream_that_chooses_its_clusters_goes_on_after_a_half_written_line(run, flags):
    Path("start.csv").write_text(as_text(range(250))[:-14])
    run(f"stream start.csv {JOB} {flags}")
    run(f"stream data.csv {JOB} {flags} --save s.gf")
    assert_outputs_tell_all(gf.load("s.gf"))


def test_the_rest_of_a_line_that_comes_while_it_is_read_is_no_row():
    Path("log.csv").write_text("x\n1.5\n2.5\n3.")
    batches = read_batches(Path("log.csv"), Format(), 3)
    assert len(next(batches).text(0)) == 3
    with open("log.csv", "a") as stream:
        stream.write("5\n")
    assert not list(batches)


def test_every_earlier_file_counts_once_and_may_grow(run):
    days = {"a": range(7), "b": range(10, 13), "c": range(20, 29)}
    for name, rows in days.items():
        Path(name).write_text(as_text(rows))
    counts = [run(f"stream {name} {QUICK} --new-rows")["n_rows"] for name in "abcabc"]
    assert counts == [7, 10, 19, 19, 19, 19]
    Path("b").write_text(as_text(range(10, 15)))
    assert [run(f"stream {name} {QUICK}")["n_rows"] for name in "bcab"] == [21] * 4
    expected = [*days["a"], *days["b"], *days["c"], 13, 14]
    assert [line["id"] for line in last_lines()] == [f"r{k}" for k in expected]


@pytest.mark.parametrize("end", ["\n", ""])
def test_a_file_that_a_later_one_extends_still_counts_once(run, end):
    for name, n_rows in {"a": 4, "b": 5, "c": 9}.items():
        Path(name).write_text(as_text(range(n_rows)).strip() + end)
    counts = [run(f"stream {name} {QUICK} --new-rows")["n_rows"] for name in "abacba"]
    assert counts == [4, 5, 5, 9, 9, 9]
    np.testing.assert_array_equal(held_rows(), ROWS[:9])
    Path("c").write_text(as_text([*range(6), 20, 7, 8]))
    assert "does not start with the 9 rows" in run(f"stream c {QUICK}", code=2)


def test_track_takes_no_pipe_for_a_day_with_no_rows(run):
    source, sink = os.pipe()
    os.write(sink, as_text(range(6)).encode())
    os.close(sink)
    error = run(f"track start.csv /dev/fd/{source} --id-column id --alpha 0", code=2)
    os.close(source)
    assert "is a pipe" in error


def test_track_refuses_files_that_it_cannot_follow(run):
    Path("empty.csv").touch()
    Path("other.csv").write_text(as_text(range(6)).replace("y", "z"))
    Path("twice.csv").write_text(as_text([0, 1, 1, 2]))
    job = "track --id-column id --alpha 0"
    assert "no rows of data to follow" in run(f"{job} empty.csv", code=2)
    assert "not those of the file before" in run(f"{job} start.csv other.csv", code=2)
    assert "the id 'r1' is on 2 rows" in run(f"{job} twice.csv", code=2)


NO_ROWS = {
    "nothing": Path.touch,
    "header": lambda file: file.write_text("id,x,y\n"),
    "units": lambda file: file.write_text("Survey\n\nid;x;y\n;mm;kg\n"),
    "parquet": pd.DataFrame({"id": [], "x": [], "y": []}).to_parquet,
    "feather": pd.DataFrame({"id": [], "x": [], "y": []}).to_feather,
    "xlsx": pd.DataFrame({"id": [], "x": [], "y": []}).to_excel,
}


@pytest.mark.parametrize("kind", NO_ROWS)
def test_a_day_with_no_rows_changes_nothing(run, kind):
    NO_ROWS[kind](day := Path(f"day.{kind}"))
    Path("few.csv").write_text(as_text(range(6)))
    assert run(f"stream {day} {QUICK} --new-rows")["n_rows"] == 0
    assert Path("labels.csv").read_text() == "id,row,cluster_id,batch,status\n"
    run(f"stream few.csv {QUICK} --new-rows")
    summary = run(f"stream {day} {QUICK} --new-rows")
    assert summary["n_rows"] == 6 and summary["notes"][0].startswith(f"{day}: it has no rows")
    run(f"stream {day} --out labels.csv")
    assert len(table("labels.csv")) == 6
    job = f"track {day} few.csv {day} few.csv --id-column id --alpha 0 --out days --checkpoint t"
    assert run(job)["n_refits"] == run(job)["n_refits"] == 0
    assert [len(table(file)) for file in sorted(Path("days").iterdir())] == [0, 6, 0, 6]
    assert "no rows" in run(f"cluster {day}", code=2)


@pytest.mark.parametrize(
    "command",
    [
        "stream start.csv --checkpoint job.ckpt",
        "stream start.csv --out link.csv",
        "stream start.csv --events events.jsonl",
        "cluster start.csv --out labels.csv",
        "path start.csv --checkpoint job.ckpt",
        "track start.csv --checkpoint job.ckpt",
    ],
)
def test_a_running_job_keeps_others_from_its_files(run, monkeypatch, command):
    said = []
    update = gf.Stream.update

    def update_after_a_second_job(*arguments):
        monkeypatch.setattr(gf.Stream, "update", update)
        said.append(run(command, code=2))
        return update(*arguments)

    Path("link.csv").symlink_to("labels.csv")
    Path("few.csv").write_text(as_text(range(6)))
    monkeypatch.setattr(gf.Stream, "update", update_after_a_second_job)
    run(f"stream few.csv {QUICK} --events events.jsonl")
    assert "in use by another graphfuse job" in said[0]
    assert not list(Path().glob(".*"))


@pytest.mark.skipif(os.name != "posix", reason="needs select on a pipe")
@pytest.mark.parametrize(
    ("half", "rest"),
    [(b"r9,1", b",2\n"), (b'"r\n9', b'",1,2\n'), (b"r9,1,2\r", b"\n"), (b"\xc3", b"\xa9,1,2\n")],
)
def test_a_half_sent_row_holds_back_no_other(monkeypatch, half, rest):
    source, sink = os.pipe()
    with open(source, "rb") as pipe:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(pipe))
        batches = read_batches(Path("-"), Format(max_wait=0.1), 4)
        rescue = threading.Timer(20, os.close, [sink])  # ends a wait that would last for ever
        rescue.start()
        os.write(sink, as_text(range(6)).encode())
        next(batches)
        for expected in (2, 1):
            threading.Timer(0.02, os.write, [sink, half]).start()
            assert len(next(batches).text(0)) == expected
            time.sleep(0.05)
            os.write(sink, rest)
        rescue.cancel()
        os.close(sink)
        assert [batch.numbers([1, 2]).tolist() for batch in batches] == [[[1, 2]]]


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
@pytest.mark.parametrize("command", ["stream", "cluster"])
def test_a_reader_that_leaves_ends_the_job_quietly(run, capsys, command):
    source, sink = os.pipe()
    os.close(source)
    code = main(f"{command} start.csv --drop id --alpha 0 --out /dev/fd/{sink} --save s.gf".split())
    os.close(sink)
    assert (code, *capsys.readouterr()) == (141, "", "")
    assert Path("s.gf").exists()


def test_a_note_appears_once_for_all_files(capsys):
    for name in "abc":
        Path(name).write_text(as_text(range(6)))
    assert main(["track", *"abc", "--alpha", "0", "--json"]) == 0
    summary, log = capsys.readouterr()
    assert json.loads(summary)["notes"] == ["a, b, c: unused (text, label, index or empty): id"]
    assert log.count("unused") == 1


def test_files_of_one_row_with_no_line_break_each_count_once(run):
    for rows in ([0], [1], [0], [2]):
        Path("row.csv").write_text(as_text(rows).strip())
        run(f"stream row.csv {QUICK} --new-rows")
    np.testing.assert_array_equal(held_rows(), ROWS[:3])


# Version 0.3 spelled these ids otherwise. Its checkpoints have had the first 16 of the 24 rows.
SAVED_IDS = Path(__file__).parent / "version3" / "ids"
TYPED_IDS = {
    "bytes": [b"row %d" % k for k in range(24)],
    "periods": pd.period_range("2020-01", periods=24, freq="M"),
    "lists": [["row", str(k)] for k in range(24)],
}
TYPED_JOB = "--id-column id --alpha 1 --n-neighbors 2 --checkpoint job.ckpt"


def typed_rows(kind):
    return pd.DataFrame({"id": TYPED_IDS[kind], "x": 9 * (np.arange(24) % 2) + np.arange(24) / 64})


@pytest.mark.parametrize("kind", TYPED_IDS)
def test_a_stream_of_format_3_resumes_after_the_rows_that_it_has_had(run, kind):
    Path("job.ckpt").write_bytes((SAVED_IDS / f"stream_on_{kind}.ckpt").read_bytes())
    rows = typed_rows(kind)
    rows.assign(id=rows.id[::-1].array).to_parquet("other.parquet", index=False)
    assert "does not start with the 16 rows" in run(f"stream other.parquet {TYPED_JOB}", code=2)
    rows.to_parquet("grown.parquet", index=False)
    for _ in range(2):
        assert run(f"stream grown.parquet {TYPED_JOB} --batch-size 5")["n_rows"] == 24


@pytest.mark.parametrize("kind", TYPED_IDS)
def test_a_tracker_of_format_3_knows_its_rows_again(run, kind):
    Path("job.ckpt").write_bytes((SAVED_IDS / f"track_on_{kind}.ckpt").read_bytes())
    typed_rows(kind)[15::-1].to_parquet("reversed.parquet", index=False)
    Path("first.parquet").write_bytes((SAVED_IDS / f"{kind}.parquet").read_bytes())
    run(f"track first.parquet reversed.parquet {TYPED_JOB} --save tracker.gf")
    # The even rows had cluster id 0. Rows that were taken as new would get the ids 2 and 3.
    assert gf.load("tracker.gf").cluster_ids.tolist() == [1, 0] * 8
