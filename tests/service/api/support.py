"""What several of the API's tests share."""

import io
import json
import socket
from contextlib import contextmanager
from pathlib import Path

import httpx
import numpy as np

from tests.support.waiting import PATIENCE

OPENAPI_FILE = Path(__file__).parents[3] / "openapi" / "openapi.json"
PREFIX = "/lab/dnetreg"
GIRL = {"age": 12, "sex": "F"}
NPY = {"Accept": "application/x-npy"}


def openapi():
    return json.loads(OPENAPI_FILE.read_text(encoding="utf-8"))


def problem(response, status):
    """The body of a refusal, which must give its cause, its remedy and its request id."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert body["status"] == status
    assert body["detail"]
    assert body["remedy"]
    assert body["request_id"] == response.headers["x-request-id"]
    return body


def loaded(response):
    assert response.status_code == 200, response.text
    return np.load(io.BytesIO(response.content))


def predict(http, model, headers=None, **body):
    return http.post(f"/v1/models/{model}/predict", json={"subjects": [GIRL]} | body, headers=headers)


def imported(http, export):
    response = http.post("/v1/models/import", content=export)
    assert response.status_code == 201, response.text
    return response.json()["id"]


@contextmanager
def begun_request(server, method, path, headers):
    """A connection on which a request's head, and none of its body, has been sent."""
    url = httpx.URL(server.url)
    lines = [f"{method} {path} HTTP/1.1", f"Host: {url.host}", *(f"{n}: {v}" for n, v in headers.items())]
    with socket.create_connection((url.host, url.port), timeout=PATIENCE) as connection:
        connection.sendall("\r\n".join([*lines, "", ""]).encode())
        yield connection


def status_on(connection):
    with connection.makefile("rb") as answer:
        return int(answer.readline().split()[1])
