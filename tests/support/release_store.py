"""Builds a small store with this release, as a backup beside the answers that it gave."""

import json
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from service.storage.backup import backup
from tests.support.jobs import accepted, cohort_files, result_of, upload_cohort
from tests.support.servers import Server

RELEASES = Path(__file__).parents[1] / "releases"
KEY = "release-store-test-key"
SUBJECTS = {"subjects": [{"age": 12, "sex": "F"}], "times": [0, 0.4, 1]}


def answers(http, ids):
    """What a later release must still say about the store."""

    def get(path, *fields):
        item = http.get(f"/v1/{path}").raise_for_status().json()
        return {field: item[field] for field in fields}

    return _since_0_2_0(http, ids) | {
        "dataset": get(f"datasets/{ids['dataset']}", "content_hash", "n_subjects", "density"),
        "model": get("models/released", "id", "rank", "ebic", "tuning_path"),
        "permutation": get(f"permutations/{ids['permutation']}", "model_ids"),
        "p": get(f"permutations/{ids['permutation']}/tensors", "p")["p"],
        "mu": http.post("/v1/models/released/predict", json=SUBJECTS).raise_for_status().json()["mu"],
    }


def _since_0_2_0(http, ids):
    if "adaptive" not in ids:
        return {}
    paths = f"models/{ids['adaptive']}/tests", f"evaluations/{ids['evaluation']}/subjects"
    tests, subjects = (http.get(f"/v1/{path}").raise_for_status().json() for path in paths)
    model = http.get(f"/v1/models/{ids['adaptive']}").raise_for_status().json()
    return {
        "p_whole": [own["p_whole"] for own in tests["covariates"]],
        "centiles": [own["centile"] for own in subjects["items"]],
        "held_out_loss": model["validation"]["loss"],
        "bands": bands(http, ids["adaptive"]),
    }


def bands(http, model_id):
    request = SUBJECTS | {"interval": 0.9}
    answer = http.post(f"/v1/models/{model_id}/predict", json=request).raise_for_status().json()
    return [answer[name] for name in ("lower", "mu", "upper")]


def build(folder):
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch:
        with Server(Path(scratch), api_key=KEY) as server, server.client() as http:
            ids = _add_results(http)
            expected = answers(http, ids)
            exported = http.get(f"/v1/models/{ids['adaptive']}/export").raise_for_status().content
            (folder / "model.npz").write_bytes(exported)
        with Server(Path(scratch), api_key=KEY, workers=0) as server, server.client() as http:
            ids["queued"] = _add_queued_jobs(http, ids["dataset"])
            backup(server.settings, folder / "backup.zip")
    (folder / "answers.json").write_text(json.dumps({"ids": ids, "answers": expected}) + "\n")


def _add_results(http):
    dataset_id = upload_cohort(http)
    request = {"dataset_id": dataset_id, "covariates": ["age", "sex"], "n_basis": 5, "rank": [1, 2]}
    model_id = result_of(http, http.post("/v1/fits", json=request))
    http.put("/v1/aliases/released", json={"model_id": model_id}).raise_for_status()
    adaptive = {
        "dataset_id": dataset_id,
        "covariates": ["age*sex"],
        "adjust": ["age^2"],
        "method": "adaptive",
    }
    adaptive_id = result_of(http, http.post("/v1/fits", json=adaptive))
    evaluation = http.post("/v1/evaluations", json={"model_id": adaptive_id, "dataset_id": dataset_id})
    request |= {"covariates": ["age"], "group": "sex", "n_permutations": 20}
    return {
        "dataset": dataset_id,
        "adaptive": adaptive_id,
        "evaluation": result_of(http, evaluation),
        "permutation": result_of(http, http.post("/v1/permutations", json=request)),
    }


def _add_queued_jobs(http, dataset_id):
    upload = http.post("/v1/datasets", files=cohort_files())
    fit = http.post("/v1/fits", json={"dataset_id": dataset_id, "covariates": ["age"], "rank": 1})
    return [accepted(response)["id"] for response in (upload, fit)]


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else RELEASES / version("dnetreg")
    if target.exists():
        sys.exit(f"{target} exists. The store of a published release is never rebuilt.")
    build(target)
    print(f"Wrote {target}")
