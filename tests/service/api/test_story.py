"""The main job on a real cohort, with curl alone."""

import json
import shutil
import subprocess
from functools import partial

import numpy as np
import pytest

from tests.support.shared import shared_data
from tests.support.waiting import wait_until

pytestmark = pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")


def curl(server, path, *arguments):
    authorization = f"Authorization: Bearer {server.api_key}"
    command = ["curl", "-qsS", "--noproxy", "*", "--fail-with-body", "-H", authorization, *arguments]
    done = subprocess.run([*command, server.url + path], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads(done.stdout)


def result(send, job):
    def succeeded():
        latest = send(f"/v1/jobs/{job['id']}?wait=30")
        assert latest["status"] in ("queued", "running", "succeeded"), latest
        return latest["result_id"]

    return wait_until(succeeded, "the job to succeed")


def test_upload_fit_predict_restart_and_predict_again(start_server, tmp_path):
    qtab = shared_data("qtab-movie")
    archive = shutil.make_archive(tmp_path / "qtab", "zip", qtab, "timeseries")
    server = start_server()
    send = partial(curl, server)

    options = json.dumps({"kind": "timeseries", "window": 30, "step": 5, "threshold": 0.5, "tr": 0.8})
    parts = [
        "-F",
        f"data=@{archive}",
        "-F",
        f"covariates=@{qtab}/participants.tsv",
        "-F",
        f"options={options}",
    ]
    dataset = send(f"/v1/datasets/{result(send, send('/v1/datasets', *parts))}")
    assert (dataset["n_subjects"], dataset["n_times"], dataset["n_nodes"]) == (151, 71, 68)
    assert round(dataset["density"], 4) == 0.3306

    fit = json.dumps({"dataset_id": dataset["id"], "covariates": ["age_ses02", "sex"]})
    model = send(f"/v1/models/{result(send, send('/v1/fits', '-d', fit))}")
    path = model["tuning_path"]
    best = min(path, key=lambda candidate: candidate["ebic"])
    assert len({candidate["rank"] for candidate in path}) > 1
    assert len({candidate["penalty"] for candidate in path}) > 1
    assert (model["rank"], model["ebic"]) == (best["rank"], pytest.approx(best["ebic"]))
    assert model["dataset_hash"] == dataset["content_hash"]
    assert model["edge_test"]["n_marked"]["sex"] > 0

    girl = [f"/v1/models/{model['id']}/predict", "-d", '{"subjects": [{"age_ses02": 12, "sex": "F"}]}']
    before = send(*girl)
    mu = np.array(before["mu"])
    assert mu.shape == (1, 71, 68, 68)
    assert mu[..., ~np.eye(68, dtype=bool)].mean() == pytest.approx(0.3306, abs=0.01)

    assert server.stop() == 0
    server.start()
    assert send(*girl) == before
