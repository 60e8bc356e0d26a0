"""Request ids, logs, metrics, readiness, and errors that no route foresaw."""

import re
import sqlite3
from contextlib import closing, contextmanager

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.api.support import imported, predict, problem
from tests.support.jobs import cohort_files
from tests.support.waiting import wait_until


def logged_request(server, response):
    request_id = response.headers["x-request-id"]
    return wait_until(lambda: server.logged("request", request_id=request_id), "the log's entry")[0]


def test_a_request_id_is_kept_or_made(http):
    assert http.get("/v1/jobs", headers={"X-Request-ID": "trace-7"}).headers["x-request-id"] == "trace-7"
    made = {
        http.get("/healthz", headers={"X-Request-ID": odd}).headers["x-request-id"] for odd in ("", 'a" b')
    }
    assert len(made) == 2
    assert all(re.fullmatch("[0-9a-f]{16}", request_id) for request_id in made)


def test_the_log_tells_who_asked_for_what_but_no_key_or_value(server, lab):
    entry = logged_request(server, predict(lab.http, lab.alias, subjects=[{"age": 12.3456789, "sex": "F"}]))
    expected = {"method": "POST", "route": "/v1/models/{id}/predict", "item": lab.alias, "status": 200}
    assert (expected | {"project": lab.project}).items() <= entry.items()
    for response in (
        predict(lab.http, lab.model, subjects=[{"age": 12, "sex": "private-level"}]),
        lab.http.post("/v1/fits", json={"dataset_id": lab.dataset, "subset": {"sex": "private-level"}}),
        lab.http.get(f"/v1/models/{lab.key}", params={"key": lab.key}),
        lab.http.get(f"/{lab.key}"),
        lab.http.get("/v1/jobs", headers={"Authorization": "Bearer mistyped-key"}),
    ):
        assert logged_request(server, response)["status"] == response.status_code >= 400
    for private in lab.key, server.api_key, "mistyped-key", "12.3456789", "private-level":
        assert private not in server.log_text()


def test_metrics_count_requests_and_jobs(idle):
    def sample(name, **labels):
        families = text_string_to_metric_families(idle.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return sum(each.value for each in samples if (each.name, each.labels) == (name, labels))

    def counts():
        route = {"method": "POST", "route": "/v1/datasets"}
        return [
            sample("dnetreg_http_requests_total", status="202", **route),
            sample("dnetreg_http_request_duration_seconds_count", **route),
            sample("dnetreg_jobs", kind="dataset", status="queued"),
        ]

    before = counts()
    idle.post("/v1/datasets", files=cohort_files())
    assert counts() == [count + 1 for count in before]


def execute(server, statement, *values):
    with closing(sqlite3.connect(server.settings.database_file)) as database, database:
        database.execute(statement, values)


@contextmanager
def store_away(server):
    moved = server.settings.store_dir.rename(server.data_dir / "unmounted")
    try:
        yield
    finally:
        moved.rename(server.settings.store_dir)


def test_readiness_follows_the_store_and_the_database(small, idle):
    def unready(part):
        assert f"The {part} cannot" in problem(idle.get("/readyz"), 503)["detail"]
        assert part in problem(idle.get("/v2/health/ready"), 503)["error"]
        assert idle.get("/healthz").status_code == 200

    with store_away(small):
        unready("store")
    execute(small, "ALTER TABLE jobs RENAME TO elsewhere")
    try:
        unready("database")
    finally:
        execute(small, "ALTER TABLE elsewhere RENAME TO jobs")
    assert idle.get("/readyz").json() == {"ready": True}


def test_while_the_store_is_away_what_needs_it_is_a_503_and_predictions_go_on(replica, lab):
    with store_away(replica), replica.client(lab.key) as http:
        problem(http.post("/v1/fits", json={"dataset_id": lab.dataset}), 503)
        problem(http.get(f"/v1/permutations/{lab.permutation}/edges"), 503)
        assert predict(http, lab.model).status_code == 200


def test_an_unforeseen_error_has_its_trace_in_the_log_only(small, idle, lab):
    model = imported(idle, lab.export)
    execute(small, "UPDATE models SET summary = '{}' WHERE id = ?", model)
    response = idle.get(f"/v1/models/{model}")
    [entry] = small.logged("request failed", request_id=problem(response, 500)["request_id"])
    assert entry["frames"]
    assert ".py" not in response.text
    assert entry["exception"] not in response.text


@pytest.mark.parametrize("path", ["/v1/nothing", "/v1/models/", "/docs/assets/nothing.js"])
def test_an_unknown_path_is_a_problem(http, path):
    problem(http.get(path), 404)


def test_an_unknown_method_is_told_the_known_ones(http):
    response = http.post("/v1/aliases/live")
    problem(response, 405)
    assert response.headers["allow"] == "DELETE, GET, PUT"
