"""No output loses a file, a log's earlier lines, or its privacy."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import graphfuse as gf
from graphfuse.cli import main
from graphfuse.files.atomic import atomic_write
from graphfuse.files.folders import publish

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses /dev and POSIX modes")


def refuse(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("name", ["/dev/fd/{}", "/proc/self/fd/{}", "link"])
def test_an_open_descriptor_is_appended_to(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    log = tmp_path / "job.log"
    log.write_bytes(b"earlier\n")
    with open(log, "ab") as stream:
        os.symlink(f"/dev/fd/{stream.fileno()}", "link")
        gf.save(name.format(stream.fileno()), gf.grid_graph(5))
    earlier, _, saved = log.read_bytes().partition(b"\n")
    assert (earlier, gf.load(io.BytesIO(saved)).n_nodes) == (b"earlier", 5)


@pytest.mark.parametrize("out", ["/dev/stdout", "job.log"])
def test_output_to_a_log_keeps_its_lines_in_order(tmp_path, out):
    (tmp_path / "rows.csv").write_text("1\n2\n")
    log = tmp_path / "job.log"
    log.write_text("earlier\n")
    command = [sys.executable, "-m", "graphfuse", "cluster", "rows.csv", "--alpha", "0"]
    with open(log, "a") as stream:
        subprocess.run([*command, "--out", out], stdout=stream, cwd=tmp_path, check=True)
    assert log.read_text().startswith("earlier\nlabel\n0\n1\nrows")


@pytest.mark.parametrize(
    ("call", "code", "mode"),
    [
        ("chown", errno.EPERM, 0o640),
        ("chmod", errno.EPERM, 0o600),
        ("fsync", errno.EINVAL, 0o640),
        ("replace", errno.EBUSY, 0o640),
    ],
)
def test_a_private_file_stays_private_on_any_mount(tmp_path, monkeypatch, call, code, mode):
    file = tmp_path / "secret"
    file.touch()
    file.chmod(0o640)
    monkeypatch.setattr(os, call, refuse(code))
    with atomic_write(file) as stream:
        assert os.fstat(stream.fileno()).st_mode & 0o077 == 0
        stream.write(b"new")
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"new", mode)
    assert os.listdir(tmp_path) == ["secret"]


@pytest.mark.parametrize("flag", ["--out", "--save"])
@pytest.mark.parametrize(
    "name", ["dangling", "loop", "x" * 300, "/proc/version", "/dev/fd/999", "."]
)
def test_an_unwritable_output_stops_before_the_solve(tmp_path, monkeypatch, capsys, flag, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gf, "solve", None)
    os.symlink("nowhere/labels.csv", "dangling")
    os.symlink("loop", "loop")
    (tmp_path / "rows.csv").write_text("1\n2\n")
    assert main(["cluster", "rows.csv", "--alpha", "1", flag, name]) == 2
    assert f"cannot write {name}" in capsys.readouterr().err


def test_a_new_name_is_on_disk_before_anything_relies_on_it(tmp_path, monkeypatch):
    synced = []

    def record(descriptor):
        path = Path(os.readlink(f"/proc/self/fd/{descriptor}"))
        synced.append((path, sorted(os.listdir(path)) if path.is_dir() else None))

    monkeypatch.setattr(os, "fsync", record)
    draft = tmp_path / "draft"
    draft.mkdir()
    with atomic_write(draft / "file") as stream:
        stream.write(b"new")
    assert synced[-1] == (draft, ["file"])
    (draft / "chunk").touch()
    publish(draft, tmp_path / "done")
    assert (draft / "chunk", None) in synced
    assert synced[-1] == (tmp_path, ["done"])


CODES = "a\x1b[2J\x07\x9b\u202eb"
SPELLED = r"a\x1b[2J\x07\x9b\u202eb"


@pytest.mark.parametrize("command", ["cluster", "stream"])
def test_no_control_code_reaches_a_terminal(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(f"id,{CODES},x\n{CODES},no,1\nb,no,5\n", "utf-8")
    screen, terminal = os.openpty()
    arguments = [command, "in.csv", "--alpha", "0", "--id-column"]
    assert main([*arguments, "id", "--out", os.ttyname(terminal)]) == 0
    assert main([*arguments, "absent"]) == 2
    shown = b""
    while b"\nb," not in shown:
        shown += os.read(screen, 1000)
    os.close(screen), os.close(terminal)
    assert (shown.decode() + capsys.readouterr().err).count(SPELLED) == 3
    assert main([*arguments, "id", "--out", "out.csv"]) == 0
    assert CODES in Path("out.csv").read_text("utf-8")


def test_names_with_control_codes_leave_an_svg_sound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.csv").write_text(f"id,x{CODES},y\n{CODES},1,2\nb,5,3\nc,6,1\n", "utf-8")
    assert (
        main(["bicluster", "in.csv", "--alpha", "0", "--id-column", "id", "--plot", "out.svg"]) == 0
    )
    ElementTree.parse("out.svg")
    assert Path("out.svg").read_text("utf-8").count(SPELLED) == 2
