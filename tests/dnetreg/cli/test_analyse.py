"""The commands that talk to a server."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

from dnetreg import Client
from tests.support.waiting import PATIENCE, free_port, wait_until

QUICK = "--rank", "1", "--set", "n_basis=4"


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "dnetreg", "run", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert "typer" in loaded
    assert not {"numpy", "pandas", "httpx", "sqlalchemy", "fastapi", "rich"} & loaded


def test_every_command_has_examples_that_parse(offline):
    root = get_command(offline.app)
    for name in root.commands:
        examples = re.findall(r"^ +dnetreg (.+)$", offline(name, "--help").stdout, re.MULTILINE)
        assert examples, name
        for example in examples:
            offline(*example.split(), "--help")


def test_upload_passes_its_flags(dnetreg, cohort):
    flags = "--window", "50", "--step", "10", "--threshold", "none", "--set", "taper=hamming"
    dataset = dnetreg.json(
        "upload", cohort / "timeseries", "--covariates", cohort / "participants.tsv", *flags
    )

    assert (dataset["n_times"], dataset["family"]) == (6, "gaussian")
    assert dataset["construction"]["taper"] == "hamming"
    assert "40 subjects, 1 time, 8 nodes" in dnetreg("rebuild", dataset["id"], "--window", "whole").stdout
    dnetreg("datasets", "delete", dataset["id"])
    assert dataset["id"] not in dnetreg("datasets").stdout


def test_fit_keeps_progress_off_standard_output(dnetreg, dataset):
    result = dnetreg("fit", dataset.id, "--use", "age", "--subset", "sex=F", *QUICK)

    assert re.match(r"Model \w+: dnetreg on age, 20 subjects", result.stdout)
    assert "100% done" in result.stderr


def test_a_job_left_running_can_be_followed(dnetreg, dataset):
    job = dnetreg.json("fit", dataset.id, "--rank", "1,2", "--penalty", "0.5", "--use", "age", "--no-wait")
    model = dnetreg.json("jobs", "wait", job["id"])

    assert (model["options"]["rank"], model["penalty"]) == ([1, 2], 0.5)
    assert model["id"] in dnetreg("jobs", "show", job["id"]).stdout
    assert dnetreg.json("jobs", "--status", "succeeded", "--limit", "1")["items"][0]["id"] == job["id"]


def test_permute_and_its_report(dnetreg, dataset):
    Path("sets.json").write_text('[{"name": "first three", "nodes": ["node_1", "node_2", "node_3"]}]')
    flags = "--group", "sex", "--permutations", "19", "--subgraphs", "sets.json"
    printed = dnetreg("permute", dataset.id, *flags, *QUICK).stdout
    newest = dnetreg.json("comparisons")["items"][0]
    dnetreg("report", newest["id"], "--edges", "edges.csv")

    assert "sex F (20 subjects) against M (20 subjects), 19 permutations" in printed
    assert "first three" in Path("report.html").read_text()
    assert len(Path("edges.csv").read_text().splitlines()) == 1 + 28


def test_a_reports_figures_as_files(dnetreg, dataset):
    model = dnetreg.json("fit", dataset.id, *QUICK)

    files = dnetreg.json("report", model["id"], "--figures", "figures", "--times", "0.5")["files"]

    assert {"report.html", "figures/baseline.png"} <= set(files)
    assert all(Path(file).read_bytes().startswith(b"\x89PNG") for file in files[1:])


def test_models_move_by_file_and_alias(dnetreg, model):
    dnetreg("models", "export", model.id, "--out", "model.npz")
    copy = dnetreg.json("models", "import", "model.npz")
    dnetreg("aliases", "set", "newest", copy["id"])

    assert dnetreg.json("models", "show", "newest")["ebic"] == model.ebic
    assert re.search(rf"newest +{copy['id']}", dnetreg("aliases").stdout)
    dnetreg("models", "delete", "newest", code=7)
    dnetreg("aliases", "delete", "newest")
    dnetreg("models", "delete", copy["id"])
    assert copy["id"] not in dnetreg("models").stdout


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("fit DATASET --rank low", 2, "not a list of numbers"),
        ("fit DATASET --set n_basis", 2, "NAME=VALUE"),
        ("fit DATASET --use height", 3, "'height'"),
        ("upload absent", 3, "no file or folder absent"),
        ("report absent", 4, "absent"),
        ("models import .", 1, "directory"),
    ],
)
def test_exit_codes(dnetreg, dataset, words, code, message):
    result = dnetreg(*words.replace("DATASET", dataset.id).split(), code=code)

    assert message in result.stderr
    assert not result.stdout


def test_errors_serve_scripts_too(dnetreg, monkeypatch):
    absent = f"http://127.0.0.1:{free_port()}"
    assert absent in dnetreg.json("jobs", "--url", absent, code=6)["error"]["detail"]

    monkeypatch.setenv("DNETREG_API_KEY", "wrong")
    assert dnetreg.json("jobs", code=5)["error"]["status"] == 401


def test_ctrl_c_cancels_the_job(launch, idle_server, cohort):
    key = idle_server.new_key()
    process = launch("upload", cohort / "timeseries", DNETREG_URL=idle_server.url, DNETREG_API_KEY=key)
    wait_until(lambda: "queued" in process.stderr.readline())

    process.send_signal(signal.SIGINT)

    assert process.wait(PATIENCE) == 130
    with Client(idle_server.url, key) as client:
        assert [job.status for job in client.jobs()] == ["cancelled"]
