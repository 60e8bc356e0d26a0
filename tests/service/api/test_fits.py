"""Every family, direction and method, from an upload to a prediction that is near the truth."""

import io
from functools import cache

import numpy as np
import pytest

from tests.service.api.support import NPY, loaded, predict, problem
from tests.support.jobs import result_of

N_SUBJECTS, N_TIMES, N_NODES = 120, 6, 5
OFF_DIAGONAL = ~np.eye(N_NODES, dtype=bool)
MEANS = {"bernoulli": lambda eta: 1 / (1 + np.exp(-eta)), "gaussian": lambda eta: eta, "poisson": np.exp}


def true_means(family, directed, x):
    """A baseline of rank one that is constant in time, and an effect of x on the edge from 0 to 1."""
    loading = np.linspace(-0.8, 0.8, N_NODES)
    slopes = np.zeros((N_NODES, N_NODES))
    slopes[0, 1], slopes[1, 0] = 1.0, 0.0 if directed else 1.0
    eta = np.outer(loading, loading[::-1] if directed else loading) + np.multiply.outer(x, slopes)
    return MEANS[family](eta) * OFF_DIAGONAL


def cohort(family, directed, n_times):
    random = np.random.default_rng(2)
    x = np.linspace(-1.5, 1.5, N_SUBJECTS)
    means = true_means(family, directed, x)[:, None].repeat(n_times, axis=1)
    draw = {
        "bernoulli": lambda p: random.binomial(1, p),
        "gaussian": random.normal,
        "poisson": random.poisson,
    }
    networks = draw[family](means) * OFF_DIAGONAL
    if not directed:
        networks = np.triu(networks) + np.triu(networks).swapaxes(2, 3)
    file = io.BytesIO()
    np.savez(file, networks=networks, covariates=x[:, None], covariate_names=["x"])
    return {"data": ("cohort.npz", file.getvalue())}


@pytest.fixture(scope="module")
def datasets(lab):
    return cache(lambda *kind: result_of(lab.http, lab.http.post("/v1/datasets", files=cohort(*kind))))


@pytest.mark.parametrize("method", ["dnetreg", "dedgereg", "edgereg", "glsnet"])
@pytest.mark.parametrize("directed", [False, True], ids=["undirected", "directed"])
@pytest.mark.parametrize("family", MEANS)
def test_a_fit_finds_the_planted_effect(lab, datasets, family, directed, method):
    n_times = 1 if method == "glsnet" else N_TIMES
    body = {"dataset_id": datasets(family, directed, n_times), "covariates": ["x"], "method": method}
    body |= {"n_basis": 2} if method in ("dnetreg", "dedgereg") else {}
    model_id = result_of(lab.http, lab.http.post("/v1/fits", json=body))
    model = lab.http.get(f"/v1/models/{model_id}").json()
    assert (model["family"], model["directed"], model["method"]) == (family, directed, method)

    mu = loaded(predict(lab.http, model_id, NPY, subjects=[{"x": -1}, {"x": 1}]))
    assert mu.shape == (2, n_times, N_NODES, N_NODES)
    assert np.array_equal(mu, mu.swapaxes(2, 3)) != directed
    truth, found = true_means(family, directed, np.array([-1, 1])), mu.mean(axis=1)
    spread = truth[:, OFF_DIAGONAL].std()
    assert np.abs(found - truth)[:, OFF_DIAGONAL].mean() < spread / 2
    assert np.diff(found[:, 0, 1]) == pytest.approx(np.diff(truth[:, 0, 1]), rel=0.5)

    strongest = lab.http.get(f"/v1/models/{model_id}/edges?limit=1").json()["items"][0]
    assert [strongest["source"], strongest["target"]] == model["nodes"]["labels"][:2]
    assert (strongest["sign"], strongest["p_fwer"] < 0.05) == (1, True)


def test_a_prediction_that_would_overflow_is_refused(lab, datasets):
    body = {"dataset_id": datasets("gaussian", False, N_TIMES), "covariates": ["x"], "n_basis": 2}
    model_id = result_of(lab.http, lab.http.post("/v1/fits", json=body))
    assert problem(predict(lab.http, model_id, subjects=[{"x": 1.79e308}]), 422)["field"] == "subjects.0.x"


def test_options_reach_the_fit(lab):
    options = {"subset": {"sex": "F"}, "rank": [1, 2], "selection": "permutation", "n_permutations": 99}
    body = {"dataset_id": lab.dataset, "covariates": ["age"], "n_basis": 4, "slopes": "refit"} | options
    model = lab.http.get(f"/v1/models/{result_of(lab.http, lab.http.post('/v1/fits', json=body))}").json()
    assert body.items() <= model["options"].items()
    assert model["n_subjects"] == 20
    assert {candidate["rank"] for candidate in model["tuning_path"]} == {1, 2}
    assert model["n_selected"] == model["edge_test"]["n_marked"]["age"] > 0


@pytest.mark.parametrize(
    ("path", "change", "field", "words"),
    [
        ("fits", {"covariates": ["agee"]}, "covariates", "'age', 'sex'"),
        ("fits", {"covariate": ["age"]}, "covariate", "Did you mean 'covariates'?"),
        ("fits", {"rank": 0}, "rank", "greater than or equal to 1"),
        ("fits", {"rank": [1, 0]}, "rank.1", "greater than or equal to 1"),
        ("fits", {"blocks": {"colum": "site"}}, "blocks.column", "'blocks.colum' is not a known field"),
        ("fits", {"method": "lasso"}, "method", "'glsnet'"),
        ("permutations", {}, "group", "required"),
        ("permutations", {"group": "age"}, "group", "levels"),
        ("permutations", {"group": "sex", "covariates": ["sex"]}, "group", "covariate"),
    ],
)
def test_a_bad_request_is_refused_before_it_is_queued(lab, path, change, field, words):
    newest = lab.http.get("/v1/jobs?limit=1").json()["items"][0]["id"]
    refusal = problem(lab.http.post(f"/v1/{path}", json={"dataset_id": lab.dataset} | change), 422)
    assert refusal["field"] == field
    assert words in f"{refusal['detail']} {refusal['remedy']}"
    assert lab.http.get("/v1/jobs?limit=1").json()["items"][0]["id"] == newest
