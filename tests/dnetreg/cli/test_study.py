"""A study with sites and a confounder through the command: from files, and the same on a server."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import loadmat

from dnetreg._cli.local.run import _within_groups
from model_core import load_model
from tests.dnetreg.cli.conftest import Command

DESIGN = "--use", "age,diagnosis", "--adjust", "site,motion", "--method", "adaptive"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The cohort with windows that are not the default, and in `results` its run. Also what was printed."""
    folder, dnetreg = tmp_path_factory.mktemp("study"), Command()
    dnetreg("simulate", "--series", "--subjects", 90, "--nodes", 12, "--out", folder)
    files = folder / "timeseries", "--covariates", folder / "participants.tsv", "--out", folder / "results"
    return folder, dnetreg("run", *files, *DESIGN, "--window", 40, "--step", 20, "--figures", "none").stdout


@pytest.fixture
def model_file(study):
    return study[0] / "results" / "model.npz"


def test_run_finds_the_true_effects_and_prints_its_tests(study, model_file):
    folder, printed = study
    edges, tests = (pd.read_csv(folder / "results" / name) for name in ("edges.csv", "tests.csv"))
    acts = np.load(folder / "truth.npz")["diagnosis"][np.triu_indices(12, 1)]
    pairs = [(f"node_{i + 1}", f"node_{j + 1}") for i, j in zip(*np.triu_indices(12, 1), strict=True)]
    estimates = edges.query("covariate == 'diagnosis'").set_index(["source", "target"]).loc[pairs, "estimate"]

    assert set(edges["covariate"]) == {"age", "diagnosis"}
    assert np.all(estimates[acts] < 0)
    assert abs(estimates[~acts].mean()) < abs(estimates[acts].mean()) / 2
    assert "adaptive on age + diagnosis, adjusted for site, motion, 90 subjects" in printed
    assert "Selected slopes" not in printed
    for p in tests.query("level == 'network'")["p"]:
        assert f"p = {p:.2g}" in printed
    np.testing.assert_allclose(tests["p"], load_model(model_file).tests()["p"])


def test_figures_drawn_during_the_validation_are_those_of_the_saved_model(offline, study, model_file):
    offline("report", model_file, "--out", "again.html")
    assert Path("again.html").read_bytes() == (study[0] / "results" / "report.html").read_bytes()


@pytest.mark.parametrize("suffix", ["npy", "mat", "zarr", "csv"])
def test_every_format_holds_the_librarys_interval(offline, study, model_file, suffix, monkeypatch):
    monkeypatch.setattr("dnetreg._cli.fitted.predict.BATCH_CELLS", 7 * 3 * 2 * 144)
    table = study[0] / "new" / "participants.tsv"
    model, new = load_model(model_file), pd.read_csv(table, sep="\t")
    expected = np.array([model.predict(new, [0, 0.4]), *model.predict_interval(new, [0, 0.4], 0.8)])
    offline("predict", model_file, table, "--times", "0,0.4", "--interval", 0.8, "--out", f"mu.{suffix}")

    names = "mu", "lower", "upper"
    if suffix == "npy":
        found = np.load("mu.npy")
    elif suffix == "csv":
        found, expected = (
            pd.read_csv("mu.csv")[list(names)].T,
            expected[..., *np.triu_indices(12, 1)].reshape(3, -1),
        )
    else:
        saved = (
            loadmat("mu.mat")
            if suffix == "mat"
            else xarray.open_zarr("mu.zarr", consolidated=False, chunks=None)
        )
        found = [saved[name] for name in names]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_predicting_from_a_file_loads_no_heavy_library(study, model_file, tmp_path):
    words = (
        "predict",
        model_file,
        study[0] / "new" / "participants.tsv",
        "--interval",
        "0.95",
        "--out",
        "mu.csv",
    )
    command = [sys.executable, "-X", "importtime", "-m", "dnetreg", *words]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert "numpy" in loaded
    assert not {"numba", "sklearn", "scipy", "pandas", "zarr", "httpx", "fastapi", "sqlalchemy"} & loaded


def test_a_file_and_a_server_give_the_same_numbers(dnetreg, study, model_file):
    new = study[0] / "new"
    served = dnetreg.json("models", "import", model_file)["id"]
    for model, out in (model_file, "here"), (served, "there"):
        files = new / "timeseries", "--covariates", new / "participants.tsv"
        dnetreg("evaluate", model, *files, "--out", out)
        dnetreg("predict", model, new / "participants.tsv", "--interval", 0.9, "--out", f"{out}/mu.npy")
    here, there = (pd.read_csv(f"{out}/subjects.csv") for out in ("here", "there"))

    pd.testing.assert_frame_equal(here, there)
    np.testing.assert_array_equal(np.load("here/mu.npy"), np.load("there/mu.npy"))
    assert here["subject"][here["deviation"].idxmax()] in Path("here/report.html").read_text()
    assert served in dnetreg("evaluations").stdout


@pytest.mark.parametrize("controls", ["diagnosis=control", "IDS"])
def test_local_controls_are_named_by_column_or_by_id(offline, study, model_file, controls):
    table = pd.read_csv(study[0] / "new" / "participants.tsv", sep="\t").assign(site="south")
    table.to_csv("south.csv", index=False)
    ids = table.query("diagnosis == 'control'")["participant_id"].tolist()
    flags = "--covariates", "south.csv", "--controls", controls.replace("IDS", ",".join(ids))

    offline("evaluate", model_file, study[0] / "new" / "timeseries", *flags)

    assert sorted(pd.read_csv("evaluation/subjects.csv").query("control")["subject"]) == ids


def test_withdraw_names_what_is_left_to_delete(dnetreg, cohort):
    dataset = dnetreg.json("upload", cohort / "new" / "timeseries")["id"]
    smaller = dnetreg.json("withdraw", dataset, *(f"sub-0{number}" for number in range(41, 53)))

    assert smaller["n_subjects"] == 8
    assert {"kind": "dataset", "id": dataset, "match": "same upload"} in smaller["holders"]
    dnetreg("datasets", "delete", dataset)
    assert dataset not in dnetreg("datasets", "holders", smaller["id"], "sub-041").stdout


def test_the_grouping_column_leaves_the_terms_of_a_comparison():
    fit = {
        "covariates": ["age*Sex", "age", "sex:iq", "spline(iq)"],
        "adjust": ["sex", "site"],
        "validate": True,
    }

    assert _within_groups(fit, "sex") == {
        "covariates": ["age", "spline(iq)"],
        "adjust": ["site"],
        "group": "sex",
    }
