"""Keys, scopes and projects, on every route of the OpenAPI file."""

import io
import re
import zipfile
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import httpx
import pytest

from service.storage.facade import Storage
from tests.service.api.support import GIRL, begun_request, openapi, predict, problem, status_on
from tests.support.jobs import cohort_files
from tests.support.waiting import wait_until

SCOPES = ["predict", "read", "write", "admin"]


class Route(NamedTuple):
    method: str
    path: str
    scope: str | None
    has_body: bool

    def __str__(self):
        return f"{self.method} {self.path}"


ROUTES = [
    Route(method.upper(), path, entry.get("security", [{"key": [None]}])[0]["key"][0], "requestBody" in entry)
    for path, entries in openapi()["paths"].items()
    for method, entry in entries.items()
]
GUARDED = [route for route in ROUTES if route.scope]


def address(route, lab, model):
    """The route's path, filled in with the lab's items."""
    ids = {"datasets": lab.dataset, "jobs": lab.job, "permutations": lab.permutation, "aliases": lab.alias}
    ids["evaluations"] = lab.evaluation
    item = ids.get([*route.path.split("/"), ""][2], model)
    path = re.sub(r"{id}|{name}", item, route.path, count=1)
    if path.endswith("/figures/{name}"):
        listing = path.removesuffix("/{name}")
        return f"{listing}/{lab.http.get(listing).json()['items'][0]['name']}"
    return path.format(version=lab.model) + ("?subject=sub-001" if path.endswith("/holders") else "")


def body_of(route, lab, model):
    """A valid body that names the lab's items. A new route with a body must be entered here."""
    if not route.has_body:
        return {}
    inputs = [{"name": name, "shape": [1], "datatype": "BYTES", "data": [v]} for name, v in GIRL.items()]
    bodies = {
        "datasets": {"files": cohort_files()},
        "import": {"content": lab.export},
        "rebuild": {"json": {"window": 4}},
        "fits": {"json": {"dataset_id": lab.dataset}},
        "permutations": {"json": {"dataset_id": lab.dataset, "group": "sex"}},
        "evaluations": {"json": {"dataset_id": lab.dataset, "model_id": model}},
        "withdraw": {"json": {"subjects": ["sub-001"]}},
        "predict": {"json": {"subjects": [GIRL]}},
        "infer": {"json": {"inputs": inputs}},
        "{name}": {"json": {"model_id": model}},
    }
    return bodies[route.path.rpartition("/")[2]]


def send(http, route, lab, model=None, **more):
    model = model or lab.model
    return http.request(route.method, address(route, lab, model), **body_of(route, lab, model), **more)


@pytest.fixture(scope="module")
def colleagues(server, lab):
    """For each scope, a client in the lab's project."""
    clients = {scope: server.client(server.new_key(lab.project, [scope])) for scope in SCOPES}
    yield clients
    for client in clients.values():
        client.close()


@pytest.fixture(scope="module")
def stranger(server):
    with server.client(server.new_key()) as client:
        yield client


def test_only_the_health_routes_are_open():
    open_paths = {route.path for route in ROUTES if not route.scope}
    assert open_paths == {"/healthz", "/readyz", "/v2/health/live", "/v2/health/ready"}


@pytest.mark.parametrize("route", GUARDED, ids=str)
def test_a_route_needs_a_known_key(route, lab, stranger):
    for authorization in "", "Bearer dnr_unknown", f"Basic {lab.key}":
        response = send(stranger, route, lab, headers={"Authorization": authorization})
        assert problem(response, 401)["field"] == "Authorization"
        assert response.headers["www-authenticate"] == "Bearer"


@pytest.mark.parametrize("route", [route for route in GUARDED if route.has_body], ids=str)
def test_the_key_is_checked_before_the_body_arrives(route, lab, server):
    promise = {"Content-Type": "application/json", "Content-Length": 1000}
    with begun_request(server, route.method, address(route, lab, lab.model), promise) as connection:
        assert status_on(connection) == 401


@pytest.mark.parametrize("route", [route for route in GUARDED if route.scope != "predict"], ids=str)
def test_a_lower_scope_is_refused(route, lab, colleagues):
    for scope in SCOPES[: SCOPES.index(route.scope)]:
        assert route.scope in problem(send(colleagues[scope], route, lab), 403)["remedy"]


def test_only_predictions_and_reads_are_open_to_keys_that_cannot_write():
    for route in GUARDED:
        predicts = route.path.endswith("/predict") or route.path.startswith("/v2")
        assert (route.scope == "predict") == predicts, route
        assert route.scope != "read" or route.method == "GET", route


@pytest.mark.parametrize("route", [route for route in GUARDED if route.scope != "write"], ids=str)
def test_the_scope_suffices_and_only_datasets_and_evaluations_name_subjects(route, lab, colleagues):
    response = send(colleagues[route.scope], route, lab, lab.alias)
    assert response.status_code == 200, response.text
    content = response.content
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
    if not route.path.startswith(("/v1/datasets", "/v1/evaluations/{id}/")):
        assert not re.search(rb"sub-0\d\d", content)


@pytest.mark.parametrize("route", GUARDED, ids=str)
def test_another_project_sees_nothing(route, lab, stranger):
    assert predict(lab.http, lab.alias).status_code == 200  # so that the caches hold the model
    for model in lab.model, lab.alias:
        response = send(stranger, route, lab, model)
        if "{" in route.path or (
            route.path in ("/v1/fits", "/v1/permutations", "/v1/evaluations") and route.has_body
        ):
            assert "in this key's project" in problem(response, 404)["detail"]
        elif route.path == "/v1/models/import":  # the answer repeats the file that was sent
            assert (response.status_code, response.json()["dataset_id"]) == (201, None)
        else:
            assert response.is_success, response.text
            for private in (
                lab.dataset,
                lab.job,
                lab.model,
                lab.permutation,
                lab.evaluation,
                lab.alias,
                lab.project,
            ):
                assert private not in response.text


def test_another_projects_items_cannot_be_named_in_a_query(lab, http):
    own = http.post("/v1/models/import", content=lab.export).json()["id"]
    problem(http.get(f"/v1/models/{own}/communities", params={"labels_from": lab.model}), 404)
    for collection in "models", "permutations", "evaluations":
        assert lab.http.get(f"/v1/{collection}", params={"dataset_id": lab.dataset}).json()["items"]
        assert http.get(f"/v1/{collection}", params={"dataset_id": lab.dataset}).json()["items"] == []


def test_a_key_stops_working_when_it_expires(server, lab):
    def key(seconds):
        return server.new_key(lab.project, expires_at=datetime.now(UTC) + timedelta(seconds=seconds))

    with server.client(key(3600)) as valid, server.client(key(-1)) as expired:
        assert predict(valid, lab.model).status_code == 200
        problem(predict(expired, lab.model), 401)
        problem(expired.get("/v1/models"), 401)


def test_a_key_revoked_by_another_process_stops_working(server, lab):
    with Storage(server.settings) as storage:
        key, secret = storage.keys.create(lab.project, ["read"])
        with server.client(secret) as http:
            assert predict(http, lab.model).status_code == 200
            storage.keys.revoke(key.id)
            problem(http.get("/v1/models"), 401)
            wait_until(lambda: predict(http, lab.model).status_code == 401, "predictions to be refused")


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/docs", "/openapi.json", "/"])
def test_health_and_docs_need_no_key(server, path):
    assert httpx.get(server.url + path, follow_redirects=True, trust_env=False).status_code == 200
