import csv
import json
import signal
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from truth import blobs

import graphfuse as gf
from graphfuse.cli import demo, main
from graphfuse.cli.outputs import ProgressLine

A = blobs(60, 2, spread=0.1)


def write(name, data, ids=None):
    ids = ids or [f"row{k}" for k in range(len(data))]
    with open(name, "w", newline="") as stream:
        csv.writer(stream).writerows([["id", "x", "y"], *zip(ids, *data.T.tolist(), strict=True)])


def column(name, header):
    with open(name, newline="") as stream:
        return [row[header] for row in csv.DictReader(stream)]


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("data.csv", A)


@pytest.fixture
def run(capsys):
    def run(command, code=0):
        assert main([*command.split(), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return run


def test_cluster(run):
    summary = run("cluster data.csv --n-clusters 3 --out labels.csv")
    assert summary["gap"] <= 1e-6 * summary["objective"]
    assert summary["time"] > 0
    expected = gf.ConvexClustering(3).fit_predict(A)
    assert Path("labels.csv").read_text().split() == ["label", *map(str, expected)]


def test_levels_and_probabilities(run):
    run("cluster data.csv --levels --probabilities --out labels.csv --plot levels.png")
    model = gf.ConvexClustering().fit(A)
    names = [f"level_{k}" for k in range(len(model.levels_))]
    assert Path("labels.csv").read_text().split()[0].split(",") == ["label", "probability", *names]
    assert [list(map(int, column("labels.csv", name))) for name in names] == model.levels_.tolist()
    assert list(map(float, column("labels.csv", "probability"))) == model.probabilities_.tolist()
    assert Path("levels.png").read_bytes().startswith(b"\x89PNG")


def test_alpha_with_an_edge_list(run):
    Path("edges.txt").write_text("".join(f"{k} {k + 3} 0.5\n" for k in range(57)))
    run("cluster data.csv --columns y --edges edges.txt --alpha 2 --p inf --beta 0.01 --save s.gf")
    graph = gf.Graph([[k, k + 3] for k in range(57)], np.full(57, 0.5))
    assert np.array_equal(
        gf.load("s.gf").x, gf.solve(gf.SquaredLoss(A[:, 1]), graph, 2, np.inf, 0.01).x
    )


def test_regress(run):
    np.save("three.npy", data := blobs(40, 3))
    run("regress three.npy --target -1 --columns 0 --graph-features 1 --out models.csv")
    model = gf.NetworkLassoRegressor(graph_features=[1]).fit(data[:, :2], data[:, 2])
    assert list(map(float, column("models.csv", "coef_0"))) == model.coef_[:, 0].tolist()


@pytest.mark.parametrize("amount", ["--n-clusters 3", "--alpha 9", "--alpha 9 --label-noise"])
@pytest.mark.parametrize("names", ["", "--id-column 0"])
def test_metric_missing_cells_and_a_picture(run, amount, names):
    rows = blobs(60, 6, spread=0.05) * np.geomspace(1, 1e3, 60)[:, None]
    rows[::5, 2] = np.nan
    Path("gaps.csv").write_text("".join(f"r,{','.join(map(str, row))}\n" for row in rows))
    run(f"cluster gaps.csv {amount} {names} --metric cosine --allow-missing --out o --plot p.png")
    labels = column("o", "label")
    assert (labels, len(set(labels))) == (labels[:3] * 20, 3)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_jobs_with_missing_cells(run):
    write("gaps.csv", np.where(np.eye(60, 2), np.nan, A))
    assert run("path gaps.csv --allow-missing --alphas 0.1,9 --plot p.pdf")["n_alphas"] == 2
    job = "track data.csv gaps.csv --alpha 9 --checkpoint job.ckpt"
    steps = run(f"{job} --allow-missing")["steps"]
    assert [(step["n_clusters"], step["error_bound"]) for step in steps] == [(3, None)] * 2
    assert main(job.split()) == 2


def test_track_of_libsvm_files_that_lack_a_feature(run):
    for name, extra in (("a.svm", ""), ("b.svm", " 3:0.5")):
        Path(name).write_text("".join(f"0 1:{x} 2:{y}{extra}\n" for x, y in A))
    run("track a.svm b.svm a.svm --alpha 9 --save last.gf")
    assert gf.load("last.gf").solution.x.shape == (60, 3)


def test_classify(run):
    kinds = np.array(["oak", "elm", "ash"])[np.arange(60) % 3]
    write("trees.csv", A, list(kinds))
    assert run("classify trees.csv --target id --alpha auto --out models.csv")["alpha"] > 0
    model = gf.NetworkLassoClassifier("auto").fit(A, kinds)
    assert column("models.csv", "predicted") == list(kinds)
    assert list(map(float, column("models.csv", "coef_y_elm"))) == model.coef_[:, 1, 1].tolist()


def test_bicluster(run):
    np.save("table.npy", table := blobs(30, 9) + 5 * (np.arange(9) % 2))
    run("bicluster table.npy --n-clusters 3,2 --out r.csv --out-columns c.csv --plot map.svg")
    model = gf.ConvexBiclustering((3, 2)).fit(table)
    assert column("r.csv", "label") == list(map(str, model.row_labels_))
    assert column("c.csv", "label") == list(map(str, model.column_labels_))
    assert "<svg" in Path("map.svg").read_text()


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--exposure size", [0.2, 0.2, 0.2, 0.2]),
        ("--trials size", [0.2, 0.2, 0.2, 0.2]),
        ("--columns cases", [3, 3, 3, 3]),
        ("--columns cases --delta 1", [1.5, 1.5, 1.5, 1.5]),
    ],
)
def test_smooth(run, flags, expected):
    Path("map.csv").write_text("area,cases,size\na,0,10\nb,1,10\nc,2,10\nd,9,30\n")
    Path("borders.csv").write_text("0,1\n1,2\n2,3\n")
    command = f"smooth map.csv --edges borders.csv --id-column area --out fit.csv {flags}"
    run(f"{command} --alpha 100 --tol 1e-10")
    assert list(map(float, column("fit.csv", "fitted_cases"))) == pytest.approx(expected, rel=1e-4)
    assert run(command)["alpha"] > 0


def test_text_cannot_become_a_formula(run):
    write("odd.csv", A[:6], ["=1+1", "+cmd", "@SUM(A1)", "-2+3", "a;=1", "-5"])
    run("cluster odd.csv --alpha 1 --id-column id --out labels.csv")
    assert column("labels.csv", "id") == ["'=1+1", "'+cmd", "'@SUM(A1)", "'-2+3", "a;=1", "-5"]
    assert '"a;=1"' in Path("labels.csv").read_text()


def test_track_matches_rows_by_id(run):
    write("later.csv", A[:0:-1] + 0.01, [f"row{k}" for k in range(59, 0, -1)])
    summary = run("track data.csv later.csv --alpha 3 --id-column id --out steps")
    assert [step["n_clusters"] for step in summary["steps"]] == [3, 3]
    first, second = (column(file, "cluster_id") for file in sorted(Path("steps").iterdir()))
    assert second == first[:0:-1]


@pytest.mark.parametrize("command", ["cluster", "path", "track"])
def test_no_convergence_has_its_own_exit_code(run, command):
    flag = "--alphas" if command == "path" else "--alpha"
    assert run(f"{command} data.csv {flag} 0.05 --max-iter 1", code=3)["converged"] is False


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("cluster absent.csv", "absent.csv: No such file"),
        ("cluster data.csv --alpha 1 --n-clusters 2", "not allowed with"),
        ("cluster data.csv --alpha -1 --drop id", "alpha must be non-negative"),
        ("cluster data.csv --n-clusters 99 --drop id", "n_clusters=99"),
        ("cluster data.csv --drop z", "no column 'z'"),
        ("cluster data.csv --columns id", "line 2, column id"),
        ("cluster data.csv --beta 1", "--beta needs --alpha"),
        ("cluster data.csv --levels --alpha 1", "--levels is for clusters that are chosen"),
        ("cluster data.csv --probabilities --alpha 1", "leave --alpha out"),
        ("cluster data.csv --out data.csv", "also an input"),
        ("cluster data.csv --out nowhere/labels.csv", "does not exist"),
        ("regress data.csv", "--target"),
        ("smooth data.csv --edges e --exposure x --delta 1", "--exposure is for the poisson"),
        ("smooth data.csv --edges e --loss poisson --drop id", "counts must be non-negative"),
        ("bicluster data.csv --plot map.doc", "end its name in"),
        ("path data.csv --alphas 1,x", "invalid numbers"),
        ("cluster data.csv --skip-lines 3-1", "lines that count from 1"),
        ("cluster data.csv --delimiter ab", "one character"),
        ("cluster data.csv --encoding runes", "not a known text encoding"),
        ("cluster data.csv --table a", "--table is for workbooks"),
        ("cluster .", "needs --workers"),
        ("regress data.csv --target y --id-column id --graph-features id", "column id is needed"),
        ("smooth data.csv --edges e --loss huber", "needs --delta"),
        ("smooth data.csv --edges e --delta 1 --allow-missing", "is for the squared loss"),
        ("", "required"),
    ],
)
def test_a_mistake_gets_one_line(capsys, command, message):
    assert main(command.split()) == 2
    output = capsys.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 1)
    assert message in output.err


def test_skipped_lines_and_a_named_delimiter(run):
    Path("tabs.txt").write_text(Path("data.csv").read_text().replace(",", "\t"))
    run("cluster tabs.txt --delimiter tab --skip-lines 2-4,7 --id-column id --alpha 0 --out l.csv")
    assert column("l.csv", "id") == [f"row{k}" for k in range(60) if k not in (0, 1, 2, 5)]


def test_path_writes_a_column_for_each_alpha(run):
    run("path data.csv --alphas 0,0.5 --out labels.csv")
    path = gf.solve_path(gf.SquaredLoss(A), gf.knn_graph(A), [0, 0.5])
    for name, solution in zip(["label_at_0", "label_at_0.5"], path, strict=True):
        assert list(map(int, column("labels.csv", name))) == solution.labels.tolist()


def test_a_closed_stderr_leaves_the_summary_sound(run, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert "unused" in run("cluster data.csv --alpha 0")["notes"][0]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_summary_on_a_full_disk_is_an_error(monkeypatch, capsys):
    with open("/dev/full", "w") as full, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", full)
        assert main(["cluster", "data.csv", "--alpha", "0"]) == 2
    assert "No space left" in capsys.readouterr().err


def test_progress_only_on_a_terminal(capsys, monkeypatch):
    command = ["cluster", "data.csv", "--alpha", "1", "--drop", "id"]
    main(command)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    main(command)
    assert "iteration" in capsys.readouterr().err
    main(["cluster", "data.csv", "--drop", "id"])
    assert "following the path" in capsys.readouterr().err


def test_demo(capsys):
    summary = demo.demo(Namespace(json=False), ProgressLine())
    assert summary["n_clusters"] == 10
    assert summary["rand_index"] > 0.7
    arrival, departure = ({(e["kind"], e["digit"]) for e in s["events"]} for s in summary["steps"])
    assert ("born", 3) in arrival
    assert ("ended", 6) in departure
    assert summary["gap"] <= 1e-6 * summary["objective"]
    json.dumps(summary)  # as --json does
    told = capsys.readouterr().out
    assert "(3s) is born" in told
    assert "(6s) ends" in told


# The job signals itself in the middle of writing its third checkpoint.
DYING = """
import os, sys
from graphfuse.cli import main
replace, count = os.replace, 0
def replace_or_die(source, target):
    global count
    count += str(target).endswith("job.ckpt")
    if count == 3:
        os.kill(os.getpid(), {signal})
    replace(source, target)
os.replace = replace_or_die
sys.exit(main())
"""


@pytest.mark.parametrize("killer", [signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("kind", ["path", "track"])
def test_a_killed_job_resumes_to_the_same_result(run, capsys, kind, killer):
    for k in range(6):
        write(f"{k}.csv", A + 0.02 * blobs(60, 2, seed=k))
    job = (
        "path 0.csv" if kind == "path" else "track 0.csv 1.csv 2.csv 3.csv 4.csv 5.csv --alpha 0.05"
    )
    whole = run(f"{job} --save whole.gf")
    job += " --checkpoint job.ckpt --save resumed.gf"
    code = subprocess.call([sys.executable, "-c", DYING.format(signal=int(killer)), *job.split()])
    assert code == (143 if killer == signal.SIGTERM else -9)
    assert Path("job.ckpt").exists()
    assert not Path("resumed.gf").exists()
    assert run(job)["steps"] == whole["steps"]
    assert Path("resumed.gf").read_bytes() == Path("whole.gf").read_bytes()

    assert main([*job.split(), "--p", "2"]) == 2
    write("0.csv", 2 * A)
    assert main(job.split()) == 2
    assert capsys.readouterr().err.count("made from other data or options") == 2


@pytest.mark.parametrize("kind", ["path", "track"])
def test_version_1_checkpoints_resume(run, kind):
    Path("rows.csv").write_text("0\n1\n10\n11\n")
    Path("job.ckpt").write_bytes((Path(__file__).parent / "version1" / f"{kind}.ckpt").read_bytes())
    job = (
        "path rows.csv --alphas 0.1,100"
        if kind == "path"
        else "track rows.csv rows.csv --alpha 100"
    )
    assert run(f"{job} --checkpoint job.ckpt")["steps"][-1]["n_clusters"] == 1


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("cluster data.csv --edges wide.csv", "an edge list has 2 or 3 columns, not 4"),
        ("path data.csv --checkpoint graph.gf", "is a saved result, not a checkpoint"),
        ("cluster twins.csv --header --columns x", "several columns are named 'x'"),
        ("cluster rows.npy --skip-lines 1", "--skip-lines is for text files and workbooks"),
        ("cluster rows.npz --table B", "there is no array 'B'"),
        ("cluster accents.csv --encoding ascii", "line 3 is not ascii"),
        ("cluster blank.csv --allow-missing", "line 3 is blank; write NA"),
        ("stream data.csv --events events.xlsx", "events are JSON Lines"),
    ],
)
def test_a_refusal_names_its_cause(capsys, command, cause):
    Path("wide.csv").write_text("0,1,1,1\n1,2,1,1\n")
    Path("twins.csv").write_text("x,x\n1,2\n3,4\n")
    Path("accents.csv").write_bytes("id,x\na,1\né,2\n".encode())
    Path("blank.csv").write_text("x\n1\n\n2\n")
    gf.save("graph.gf", gf.grid_graph(3))
    np.save("rows.npy", A)
    np.savez("rows.npz", A=A)
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err


def test_track_on_given_edges_ends_at_the_last_files_solution(run):
    Path("chain.csv").write_text("".join(f"{k},{k + 1}\n" for k in range(59)))
    write("later.csv", A[::-1])
    run("track data.csv later.csv --alpha 0.5 --edges chain.csv --threshold 0.01 --save last.gf")
    expected = gf.solve(gf.SquaredLoss(A[::-1]), gf.grid_graph(60), 0.5)
    assert np.linalg.norm(gf.load("last.gf").solution.x - expected.x) <= 0.01
