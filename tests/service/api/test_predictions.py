"""Predictions, their formats and limits, and the models that aliases and imports lead to."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import numpy as np
import pytest
from fastapi import Depends
from fastapi_offline import FastAPIOffline

from service.api.app import create_app
from service.api.v1.predictions import warnings_header
from service.errors import ForbiddenError
from service.storage.facade import Storage
from tests.service.api.support import GIRL, NPY, imported, loaded, predict, problem
from tests.support.jobs import result_of, upload_cohort
from tests.support.waiting import wait_until


def test_a_prediction_is_the_model_formula_of_the_tensors(lab):
    tensors = loaded(lab.http.get(f"/v1/models/{lab.model}/tensors?format=npz"))
    x = (np.array([14.5, 1]) - tensors["covariate_center"]) / tensors["covariate_scale"]
    tubes = tensors["baseline"] + np.tensordot(x, tensors["slopes"], 1)
    expected = (1 - np.eye(8)) / (1 + np.exp(-np.einsum("tk,ijk->tij", tensors["basis"], tubes)))
    answer = predict(lab.http, lab.model, subjects=[{"age": 14.5, "sex": "M"}]).json()
    assert np.any(tensors["slopes"])
    np.testing.assert_allclose(answer["mu"], [expected], atol=1e-12)
    assert (answer["times"], answer["warnings"]) == (tensors["times"].tolist(), [])


@pytest.mark.parametrize("n_subjects", [1, 1001], ids=["on the loop", "in a thread"])
def test_json_and_npy_hold_the_same_numbers(lab, n_subjects):
    body = {"subjects": [GIRL] * n_subjects, "times": [0.3]}
    mu = loaded(predict(lab.http, lab.model, NPY, **body))
    assert mu.shape == (n_subjects, 1, 8, 8)
    assert np.array_equal(mu, predict(lab.http, lab.model, **body).json()["mu"])


def test_an_interval_comes_in_both_formats_or_the_method_is_named(lab, http):
    fit = {"dataset_id": upload_cohort(http), "covariates": ["age"], "adjust": ["sex"], "method": "adaptive"}
    model = result_of(http, http.post("/v1/fits", json=fit | {"edge_test": False}))
    answer = predict(http, model, subjects=[{"age": 12}], interval=0.9).json()
    mu, lower, upper = loaded(predict(http, model, NPY, subjects=[{"age": 12}], interval=0.9))

    assert [mu.tolist(), lower.tolist(), upper.tolist()] == [
        answer[name] for name in ("mu", "lower", "upper")
    ]
    assert np.all((lower <= mu) & (mu <= upper))
    assert np.all(lower[..., 0, 1] < upper[..., 0, 1])
    assert set(predict(http, model).json()) == {"times", "nodes", "mu", "warnings"}
    assert http.get(f"/v1/models/{model}").json()["validation"]["covariates"][0]["gain"] > 0
    assert "adaptive" in str(problem(predict(lab.http, lab.model, interval=0.9), 422)).lower()


def test_a_dependency_added_to_the_app_runs_for_predictions(lab, server, monkeypatch):
    def refuse():
        raise ForbiddenError("Closed today.", remedy="Come back tomorrow.")

    async def ask(app):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url=server.url) as client:
            return await predict(client, lab.model, {"Authorization": f"Bearer {lab.key}"})

    monkeypatch.setattr(
        "service.api.app.FastAPIOffline", partial(FastAPIOffline, dependencies=[Depends(refuse)])
    )
    with Storage(server.settings) as storage:
        response = asyncio.run(ask(create_app(server.settings, storage)))

    assert problem(response, 403)["detail"] == "Closed today."


def test_chosen_edges_are_cells_of_the_whole_network(lab):
    whole = predict(lab.http, lab.model, times=[0, 0.37]).json()
    nodes = whole["nodes"]
    chosen = predict(lab.http, lab.model, times=[0, 0.37], edges=[nodes[:2], [nodes[5], nodes[2]]]).json()
    np.testing.assert_allclose(chosen["mu"], np.array(whole["mu"])[:, :, [0, 5], [1, 2]], atol=1e-12)


@pytest.mark.parametrize(
    ("accept", "media_type"),
    [
        ("*/*", "application/json"),
        ("application/json;q=0.5, Application/X-NPY", "application/x-npy"),
        ("application/x-npy; q=0.2, application/json", "application/json"),
        ("application/x-npy;q=high", "application/json"),
    ],
)
def test_accept_chooses_the_format(lab, accept, media_type):
    assert predict(lab.http, lab.model, {"Accept": accept}).headers["content-type"] == media_type


def test_an_extrapolation_warns_in_both_formats(lab):
    body = {"subjects": [{"age": 60, "sex": "F"}]}
    warnings = predict(lab.http, lab.model, **body).json()["warnings"]
    assert "'age' is outside" in warnings[0]
    assert json.loads(predict(lab.http, lab.model, NPY, **body).headers["DNetReg-Warnings"]) == warnings


def test_warnings_in_a_header_are_ascii_and_fit_through_a_proxy():
    warnings = [f"'âge\r\n{number}' is outside the fitted range." for number in range(100)]
    header = warnings_header(warnings)
    *shown, last = json.loads(header)
    assert (header.isascii(), header.isprintable(), len(header) <= 3000) == (True, True, True)
    assert shown == warnings[: len(shown)]
    assert f" {100 - len(shown)} more" in last


@pytest.mark.parametrize(
    ("body", "field"),
    [
        ({"subjects": [{"age": 12}]}, "subjects.0.sex"),
        ({"subjects": [GIRL, {"age": 12, "sex": "X"}]}, "subjects.1.sex"),
        ({"subjects": [GIRL | {"height": 150}]}, "subjects.0.height"),
        ({"subjects": [{"age": [12], "sex": "F"}]}, "subjects.0.age"),
        ({"subjects": []}, "subjects"),
        ({"times": [0, 1.5]}, "times.1"),
        ({"seconds": [3]}, "seconds"),
        ({"edges": [["nowhere", "node_1"]]}, "edges.0"),
        ({"time": [0]}, "time"),
    ],
)
def test_a_refusal_names_the_field(lab, body, field):
    assert problem(predict(lab.http, lab.model, **body), 422)["field"] == field


@pytest.mark.parametrize("text", [b"", b"{", b"[]", b'{"times": [NaN]}', b'{"a": "\\ud800"}', b"[" * 5000])
def test_a_body_that_is_no_json_object_is_refused(lab, text):
    assert problem(lab.http.post(f"/v1/models/{lab.model}/predict", content=text), 422)["field"] == "body"


def test_a_huge_json_body_is_refused(lab):
    problem(lab.http.post(f"/v1/models/{lab.model}/predict", content=b" " * (2**24 + 1)), 413)


def test_an_exported_model_predicts_identically_on_another_server(lab, idle):
    response = idle.post("/v1/models/import", content=lab.export)
    copy, original = (
        idle.get(response.headers["location"]).json(),
        lab.http.get(f"/v1/models/{lab.model}").json(),
    )
    assert response.json() == copy
    assert {name for name in original if original[name] != copy[name]} == {
        "id",
        "created_at",
        "dataset_id",
        "job_id",
    }
    assert np.array_equal(loaded(predict(idle, copy["id"], NPY)), loaded(predict(lab.http, lab.model, NPY)))


def test_a_damaged_export_is_refused(lab, http):
    problem(http.post("/v1/models/import", content=lab.export[:-100]), 422)
    assert http.get("/v1/models").json()["items"] == []


def test_an_answer_over_the_limit_is_refused_with_a_remedy_that_works(lab, idle):
    model = imported(idle, lab.export)
    assert "binary" in problem(predict(idle, model), 413)["remedy"]
    assert len(predict(idle, model, NPY).raise_for_status().content) <= 8000
    assert "fewer subjects" in problem(predict(idle, model, NPY, subjects=[GIRL] * 2), 413)["remedy"]
    assert "format=npz" in problem(idle.get(f"/v1/models/{model}/tensors"), 413)["remedy"]
    assert "format=csv" in problem(idle.get(f"/v1/models/{model}/edges"), 413)["remedy"]
    assert idle.get(f"/v1/models/{model}/edges?format=csv").status_code == 200


def answering(http, reference):
    return predict(http, reference, times=[0]).headers.get("DNetReg-Model")


def point(http, name, model):
    assert http.put(f"/v1/aliases/{name}", json={"model_id": model}).json()["model_id"] == model


def test_a_change_of_names_counts_at_once_in_its_process_and_soon_in_another(lab, server, twin):
    key = server.new_key()
    with server.client(key) as here, twin.client(key) as there:

        def leads_to(reference, model):
            assert answering(here, reference) == model
            wait_until(lambda: answering(there, reference) == model, "the other process to follow")

        old, new = imported(here, lab.export), imported(here, lab.export)
        for model in old, new:
            point(here, "live", model)
            leads_to("live", model)
        assert [alias["model_id"] for alias in here.get("/v1/aliases").json()["items"]] == [new]
        assert "'live'" in problem(here.delete(f"/v1/models/{new}"), 409)["detail"]
        assert here.delete("/v1/aliases/live").status_code == 204
        leads_to("live", None)
        leads_to(new, new)
        assert here.delete(f"/v1/models/{new}").status_code == 204
        leads_to(new, None)


def test_no_prediction_fails_while_an_alias_moves(lab, http):
    models = [imported(http, lab.export) for _ in range(2)]
    point(http, "live", models[0])
    with ThreadPoolExecutor(4) as pool:
        moving = pool.submit(lambda: [point(http, "live", model) for model in models * 10])
        answers = set(pool.map(lambda _: answering(http, "live"), range(100)))
        moving.result()
    assert answers <= set(models)
