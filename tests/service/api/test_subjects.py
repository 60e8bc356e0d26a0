"""The routes about single subjects: evaluations, and withdrawing consent."""

import csv
import io

import numpy as np

from tests.service.api.support import imported, loaded, problem
from tests.support.jobs import accepted, result_of, upload_cohort


def test_an_evaluations_pages_csv_and_tensors_agree(lab):
    item, rows, cursor = f"/v1/evaluations/{lab.evaluation}", [], ""
    while cursor is not None:
        page = lab.http.get(f"{item}/subjects", params={"limit": 15, "cursor": cursor}).json()
        rows, cursor = rows + page["items"], page["next_cursor"]
    table = list(csv.DictReader(io.StringIO(lab.http.get(f"{item}/subjects?format=csv").text)))
    tensors = loaded(lab.http.get(f"{item}/tensors?format=npz"))

    assert sorted(row["subject"] for row in rows) == [f"sub-{number:03}" for number in range(40)]
    assert [float(row["centile"]) for row in table] == [row["centile"] for row in rows]
    assert tensors["z"].shape == np.shape(lab.http.get(f"{item}/tensors").json()["z"]) == (40, 8, 8)
    np.testing.assert_allclose(lab.http.get(item).json()["mean_loss"], tensors["loss"].mean())


def test_an_evaluation_keeps_the_model_that_its_alias_named(lab, http):
    first, second = imported(http, lab.export), imported(http, lab.export)
    body, once = {"model_id": "live", "dataset_id": upload_cohort(http)}, {"Idempotency-Key": "once"}
    http.put("/v1/aliases/live", json={"model_id": first})
    job = accepted(http.post("/v1/evaluations", json=body, headers=once))
    http.put("/v1/aliases/live", json={"model_id": second})

    assert accepted(http.post("/v1/evaluations", json=body, headers=once))["id"] == job["id"]
    item = f"/v1/evaluations/{result_of(http, job)}"
    assert http.get(item).json()["model_id"] == first
    assert http.delete(item).status_code == 204
    problem(http.get(f"{item}/subjects"), 404)


def test_other_nodes_are_refused_before_the_queue(lab, http):
    body = {"model_id": imported(http, lab.export), "dataset_id": upload_cohort(http, n_nodes=6)}

    assert "node_7" in problem(http.post("/v1/evaluations", json=body), 422)["detail"]


def test_a_withdrawal_lists_what_draws_on_the_subject_until_it_is_deleted(http):
    dataset = upload_cohort(http)
    fit = {"dataset_id": dataset, "rank": 1, "n_basis": 4}
    # Odd numbers are male.
    with_him, _ = (
        result_of(http, http.post("/v1/fits", json=fit | {"subset": {"sex": sex}})) for sex in "MF"
    )
    job = accepted(http.post(f"/v1/datasets/{dataset}/withdraw", json={"subjects": ["sub-007"]}))
    smaller = f"/v1/datasets/{result_of(http, job)}"

    assert [(each["kind"], each["id"]) for each in job["holders"]] == [
        ("dataset", dataset),
        ("model", with_him),
    ]
    assert http.get(smaller).json()["n_subjects"] == 39
    for each in job["holders"]:
        http.delete(f"/v1/{each['kind']}s/{each['id']}").raise_for_status()
    assert http.get(f"{smaller}/holders?subject=sub-007").json()["items"] == []
    assert (
        "sub-007" in problem(http.post(f"{smaller}/withdraw", json={"subjects": ["sub-007"]}), 422)["detail"]
    )


def test_an_operator_can_refuse_models_of_small_levels_and_small_groups(start_server):
    with start_server(min_level_size=25).client() as http:
        request = {"dataset_id": upload_cohort(http)}
        for route, design in ("fits", {"covariates": ["sex"]}), ("permutations", {"group": "sex"}):
            assert "needs 25" in problem(http.post(f"/v1/{route}", json=request | design), 422)["detail"]
