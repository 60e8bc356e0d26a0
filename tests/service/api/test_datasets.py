"""Uploads, and what can be done with a dataset."""

import io
import json

import numpy as np
import pytest
import zarr

from tests.service.api.support import begun_request, problem, status_on
from tests.support.jobs import accepted, cohort_files, finished, result_of
from tests.support.waiting import wait_until

FORM = {"Content-Type": "multipart/form-data; boundary=B"}
DATA_HEAD = b'--B\r\nContent-Disposition: form-data; name="data"; filename="cohort.npy"\r\n\r\n'
FILE = ("cohort.npz", b"x")


def staged(server):
    return [path for path in server.settings.scratch_dir.rglob("*") if path.is_file()]


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    ("request_parts", "field", "words"),
    [
        ({"json": {}}, "Content-Type", "not a multipart form"),
        ({"files": {"covariates": FILE}}, "data", "no part named 'data'"),
        ({"files": {"data": FILE, "table": FILE}}, "table", "unknown part"),
        ({"files": [("data", FILE), ("data", FILE)]}, "data", "twice"),
        ({"files": {"data": (None, "cohort.zip")}}, "data", "text, not a file"),
        ({"files": {"data": FILE}, "data": {"options": "{window: 30}"}}, "options", "JSON"),
        ({"files": {"data": FILE}, "data": {"options": "[]"}}, "options", "JSON object"),
        ({"files": {"data": FILE}, "data": {"options": '{"windw": 3}'}}, "options.windw", "not a known"),
        ({"files": {"data": FILE, "options": ("o.json", b'{"step": 0}')}}, "options.step", "equal to 1"),
        ({"content": DATA_HEAD + b"half", "headers": FORM}, "body", "cut short"),
        ({"content": b"--B\r\nno colon here\r\n\r\n", "headers": FORM}, "body", "malformed"),
    ],
)
def test_a_bad_form_is_refused_and_leaves_nothing(idle, small, request_parts, field, words):
    refusal = problem(idle.post("/v1/datasets", **request_parts), 422)
    assert refusal["field"] == field
    assert words in refusal["detail"]
    assert idle.get("/v1/jobs").json()["items"] == []
    assert staged(small) == []


def test_a_declared_size_over_the_limit_is_refused_before_the_body(small):
    headers = FORM | {"Authorization": f"Bearer {small.api_key}", "Content-Length": 10**12}
    with begun_request(small, "POST", "/v1/datasets", headers) as connection:
        assert status_on(connection) == 413


def test_a_stream_is_cut_off_at_the_limit(idle, small):
    chunks = iter([DATA_HEAD, *[bytes(50_000)] * 5, b"\r\n--B--\r\n"])
    assert "200,000" in problem(idle.post("/v1/datasets", content=chunks, headers=FORM), 413)["detail"]
    assert staged(small) == []


def test_an_upload_reaches_the_disk_as_it_arrives_and_is_removed_if_dropped(small):
    headers = FORM | {"Authorization": f"Bearer {small.api_key}", "Content-Length": 190_000}
    with begun_request(small, "POST", "/v1/datasets", headers) as connection:
        connection.sendall(DATA_HEAD + bytes(100_000))
        wait_until(lambda: sum(path.stat().st_size for path in staged(small)) > 90_000, "the first half")
    wait_until(lambda: small.logged("request", route="/v1/datasets", status=499), "the drop to be logged")
    assert not list(small.settings.scratch_dir.iterdir())


@pytest.mark.parametrize(("sent", "kept"), [("../../up/é.npz", "é.npz"), ("C:\\lab\\a b.npz", "a b.npz")])
def test_a_file_name_is_only_a_label(idle, sent, kept):
    job = accepted(idle.post("/v1/datasets", files={"data": (sent, b"x")}))
    assert job["request"]["files"] == {"data": kept}


def test_a_file_that_cannot_be_read_fails_its_job_with_the_cause(http):
    name, content = cohort_files()["data"]
    job = finished(http, http.post("/v1/datasets", files={"data": (name, content[:500])}))
    assert (job["status"], job["result_id"], job["error"]["status"]) == ("failed", None, 422)
    assert name in job["error"]["detail"]
    assert http.get("/v1/datasets").json()["items"] == []


def test_series_are_rebuilt_downloaded_and_deleted(http, tmp_path):
    series = np.random.default_rng(1).normal(size=(6, 40, 5))
    options = {"options": json.dumps({"kind": "timeseries", "window": 20, "step": 5})}
    first = result_of(http, http.post("/v1/datasets", files={"data": ("s.npy", npy(series))}, data=options))
    assert http.get(f"/v1/datasets/{first}").json()["n_times"] == 5

    problem(http.post(f"/v1/datasets/{first}/rebuild", json={"window": 41}), 422)
    second = result_of(
        http, http.post(f"/v1/datasets/{first}/rebuild", json={"window": 30, "threshold": 0.1})
    )
    (tmp_path / "d.zip").write_bytes(http.get(f"/v1/datasets/{second}/download").content)
    with zarr.storage.ZipStore(tmp_path / "d.zip") as store:
        networks = zarr.open_group(store, mode="r")["networks"][:]
    expected = [[np.corrcoef(one[start : start + 30].T) > 0.1 for start in (0, 5, 10)] for one in series]
    assert np.array_equal(networks, expected & ~np.eye(5, dtype=bool))

    assert http.delete(f"/v1/datasets/{first}").status_code == 204
    problem(http.get(f"/v1/datasets/{first}/download"), 404)
    assert [dataset["id"] for dataset in http.get("/v1/datasets").json()["items"]] == [second]
