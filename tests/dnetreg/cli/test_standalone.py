"""The commands that need no running server: simulate, run and demo."""

import json
import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.servers import is_gone
from tests.support.waiting import PATIENCE, wait_until


def test_simulate_is_seeded_and_keeps_its_truth(offline):
    flags = (
        "--subjects",
        "6",
        "--nodes",
        "10",
        "--times",
        "5",
        "--family",
        "poisson",
        "--directed",
        "--effect",
        0.5,
    )
    n_edges = offline.json("simulate", "--out", "a", *flags)["n_true_edges"]
    offline("simulate", "--out", "b", *flags)

    with (
        np.load("a/networks.npz") as first,
        np.load("b/networks.npz") as second,
        np.load("a/truth.npz") as truth,
    ):
        assert first["networks"].shape == (6, 5, 10, 10)
        assert first["networks"].max() > 1
        np.testing.assert_array_equal(first["networks"], second["networks"])
        assert truth["selected"].sum() == n_edges == 2


def test_simulate_does_not_overwrite_a_real_table(offline):
    Path("participants.tsv").write_text("real")

    offline("simulate", "--out", ".", code=7)

    assert Path("participants.tsv").read_text() == "real"


def test_run_needs_no_server_and_joins_none(launch, cohort, tmp_path):
    shared = {"DNETREG_DATABASE_URL": f"sqlite:///{tmp_path}/shared.db", "DNETREG_WORKERS": "0"}
    words = "--use age,sex --group sex --permutations 19 --rank 2 --set n_basis=4 --set drop_first=5"
    words += " --figures none --json"
    process = launch(
        "run", cohort / "timeseries", "--covariates", cohort / "participants.tsv", *words.split(), **shared
    )
    printed, errors = process.communicate(timeout=PATIENCE)

    assert process.returncode == 0, errors
    result, out = json.loads(printed), tmp_path / "results"
    assert (result["dataset"]["n_times"], result["model"]["n_basis"]) == (14, 4)
    assert result["comparison"]["columns"] == ["age"]
    assert result["reports"] == ["results/report.html", "results/comparison/report.html"]
    assert all("node_5" in (tmp_path / report).read_text() for report in result["reports"])
    assert set(pd.read_csv(out / "edges.csv")["target"][:2]) == {"node_5", "node_7"}
    assert not (out / "figures").exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["results", "tmp"]
    assert not list((tmp_path / "tmp").iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--out data/results", "inside data"),
        ("--permutations 5", "--group"),
        ("--set windw=3", "windw"),
        ("--covariates ages.csv", "--use"),
    ],
)
def test_run_refuses_before_it_starts(offline, words, message):
    Path("data").mkdir()

    assert message in offline("run", "data", *words.split(), code=2).stderr


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_leaves_nothing(launch, cohort, tmp_path, stop):
    process = launch("run", cohort / "timeseries")
    wait_until(lambda: process.stderr.readline().startswith("Read"))
    children = process.children(recursive=True)

    for each in *children, process:  # as a terminal or a scheduler does
        each.send_signal(stop)

    assert process.wait(PATIENCE) == 130
    assert "Traceback" not in process.stderr.read()
    assert children
    # Python's resource tracker ends when it notices that the command has.
    wait_until(lambda: all(map(is_gone, children)), seconds=20)
    assert [path.name for path in tmp_path.rglob("*")] == ["tmp"]


def test_a_run_whose_drawing_helper_is_killed_keeps_its_model(launch, cohort, tmp_path):
    process = launch("run", cohort / "timeseries", "--method", "adaptive", "--out", tmp_path / "out")
    wait_until(lambda: process.stderr.readline().startswith("Read"))

    max(process.children(), key=lambda child: child.pid).kill()

    assert process.wait(PATIENCE) == 1
    assert "helper process was killed" in process.stderr.read()
    assert (tmp_path / "out" / "model.npz").exists()


def test_the_demo_serves_its_curl_line_until_ctrl_c(launch):
    process = launch("demo", "--port", "0", "--quiet")
    lines = []
    for line in process.stdout:
        lines.append(line.strip())
        if line.startswith("Report: "):
            break
    assert lines, process.stderr.read()
    curl = next(line for line in lines if line.startswith("curl "))
    answer = subprocess.check_output(curl, shell=True, env=os.environ | {"no_proxy": "127.0.0.1"})
    children = process.children(recursive=True)
    process.send_signal(signal.SIGINT)

    assert np.shape(json.loads(answer)["mu"]) == (1, 3, 1)
    assert "L_bankssts" in Path(lines[-1].removeprefix("Report: ")).read_text()
    assert process.wait(PATIENCE) == 0
    assert all(map(is_gone, children))
