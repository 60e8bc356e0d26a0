"""Edges, tensors, communities, reports and figures of models and permutation results."""

import csv
import io

import numpy as np
import pytest

from tests.service.api.support import imported, loaded, predict, problem


@pytest.fixture(params=["models", "permutations"])
def item(request, lab):
    return f"/v1/{request.param}/{lab.model if request.param == 'models' else lab.permutation}"


def test_the_pages_of_edges_and_the_csv_are_one_table(lab, item):
    rows, cursor = [], ""
    while cursor is not None:
        page = lab.http.get(f"{item}/edges", params={"limit": 20, "cursor": cursor}).json()
        rows, cursor = rows + page["items"], page["next_cursor"]
    assert len({(row["column"], row["source"], row["target"]) for row in rows}) == len(rows) == 2 * 28
    response = lab.http.get(f"{item}/edges", headers={"Accept": "text/csv"})
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    assert response.text == lab.http.get(f"{item}/edges?format=csv").text
    table = list(csv.DictReader(io.StringIO(response.text)))
    assert [list(row) for row in table] == [list(row) for row in rows]
    assert [float(row["p_fwer"]) for row in table] == [row["p_fwer"] for row in rows]


def test_filters_leave_the_planted_edges(lab):
    query = {"covariate": "age", "max_p_fwer": 0.01, "selected": True}
    rows = lab.http.get(f"/v1/models/{lab.model}/edges", params=query).json()["items"]
    assert sorted((row["source"], row["target"], row["sign"]) for row in rows) == [
        ("node_1", f"node_{target}", 1) for target in (2, 3, 4)
    ]
    assert problem(lab.http.get(f"/v1/models/{lab.model}/edges?covariate=iq"), 422)["field"] == "covariate"


def test_the_network_tests_find_the_planted_node_in_both_formats(lab):
    address = f"/v1/models/{lab.alias}/tests"
    age, sex = lab.http.get(address).json()["covariates"]
    rows = list(csv.DictReader(io.StringIO(lab.http.get(address, headers={"Accept": "text/csv"}).text)))
    summary = lab.http.get(f"/v1/models/{lab.model}").json()["network_tests"]["covariates"]

    assert (age["covariate"], age["nodes"][0]["node"]) == ("age", "node_1")
    assert age["p_whole"] < 0.01
    whole = [float(row["p"]) for row in rows if row["level"] == "network"]
    assert whole == [age["p_whole"], sex["p_whole"]] == [each["p_whole"] for each in summary]


def test_a_cursor_serves_only_the_model_it_came_from(lab, http):
    cursor = lab.http.get(f"/v1/models/{lab.alias}/edges?limit=1").json()["next_cursor"]
    response = http.get(f"/v1/models/{imported(http, lab.export)}/edges", params={"cursor": cursor})
    assert problem(response, 422)["field"] == "cursor"


def test_tensors_are_the_same_as_json_and_npz(lab, item):
    arrays = loaded(lab.http.get(f"{item}/tensors", headers={"Accept": "application/x-npz"}))
    lists = lab.http.get(f"{item}/tensors").json()
    assert set(lists) == set(arrays) > {"p", "q", "p_fwer"}
    for name, values in lists.items():
        assert np.array_equal(np.array(values, arrays[name].dtype), arrays[name]), name


def test_communities_are_found_or_taken_from_another_model(lab):
    other = lab.http.get(f"/v1/permutations/{lab.permutation}").json()["model_ids"][0]
    own = lab.http.get(f"/v1/models/{lab.model}/communities?k=3").json()
    applied = lab.http.get(f"/v1/models/{other}/communities?k=3&labels_from={lab.alias}").json()
    assert set(own["labels"]) == {1, 2, 3}
    assert applied["labels"] == own["labels"]
    assert applied["connectivity"] != own["connectivity"]
    assert problem(lab.http.get(f"/v1/models/{lab.model}/communities?k=9"), 422)["field"] == "k"


def test_a_permutation_result_has_its_distributions_and_two_ordinary_models(lab):
    result = lab.http.get(f"/v1/permutations/{lab.permutation}").json()
    assert [(group["level"], group["n_subjects"]) for group in result["groups"]] == [("F", 20), ("M", 20)]
    subgraphs = lab.http.get(f"/v1/permutations/{lab.permutation}/subgraphs").json()["items"]
    assert len(subgraphs) == len(result["terms"]) == 2
    for row in subgraphs:
        # Where the groups' noise may differ, the p of the studentised distance counts if it is larger.
        assert (1 + np.sum(np.array(row["permuted"]) >= row["observed"])) / 21 - 1e-9 <= row["p"] <= 1
    first, second = (predict(lab.http, model, subjects=[{"age": 12}]) for model in result["model_ids"])
    assert first.json()["mu"] != second.json()["mu"]


def test_figures_come_as_svg_or_png(lab, item):
    names = [figure["name"] for figure in lab.http.get(f"{item}/figures").json()["items"]]
    svg, png = (lab.http.get(f"{item}/figures/{names[0]}?format={format}") for format in ("svg", "png"))
    assert (svg.headers["content-type"], png.headers["content-type"]) == ("image/svg+xml", "image/png")
    assert "<svg" in svg.text
    assert png.content.startswith(b"\x89PNG")
    assert names[0] in problem(lab.http.get(f"{item}/figures/portrait"), 404)["remedy"]


def test_effect_networks_are_drawn_at_chosen_times(lab):
    figures = f"/v1/models/{lab.model}/figures"
    name = next(
        figure["name"] for figure in lab.http.get(figures).json()["items"] if "circle" in figure["name"]
    )
    early, late = (lab.http.get(f"{figures}/{name}?times={time}").raise_for_status() for time in (0, 1))
    assert early.content != late.content
    assert problem(lab.http.get(f"{figures}/{name}?times=2"), 422)["field"] == "times.0"
