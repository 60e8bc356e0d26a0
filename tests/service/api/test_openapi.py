"""The OpenAPI file: current, with valid examples, and true of the server under fuzzing."""

import os
from itertools import count

import jsonschema
import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, settings
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.service.api.support import OPENAPI_FILE, openapi
from tests.support.waiting import PATIENCE

# Random cases for each route, beside the systematic ones. Raise it for a longer hunt.
EXAMPLES = int(os.environ.get("FUZZ_EXAMPLES", 5))
CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]

schema = schemathesis.openapi.from_path(OPENAPI_FILE, config=schemathesis.Config(seed=0))
schema.config.phases.coverage.unexpected_methods = {"patch"}
turns = count()


def test_the_file_is_current(http):
    assert http.get("/openapi.json").json() == openapi(), "Run: python openapi/generate.py"


def test_every_json_body_has_an_example_and_every_example_is_valid():
    document = openapi()
    schemas = document["components"]["schemas"]
    for operation in (operation for path in document["paths"].values() for operation in path.values()):
        if body := operation.get("requestBody", {}).get("content", {}).get("application/json"):
            assert schemas[body["schema"]["$ref"].rpartition("/")[2]]["examples"]
    for definition in schemas.values():
        validator = jsonschema.Draft202012Validator(definition | {"components": document["components"]})
        for example in definition.get("examples", []):
            validator.validate(example)


@pytest.fixture(scope="module")
def connection(replica):
    with requests.Session() as session:
        session.trust_env = False
        yield {"base_url": replica.url, "session": session, "timeout": PATIENCE}


def aim_at_real_items(case, lab):
    """Random ids stop at a 404, before the rest of a case is put to work."""
    ids = {"datasets": lab.dataset, "permutations": lab.permutation, "models": lab.model, "jobs": lab.job}
    ids["evaluations"] = lab.evaluation
    collection = [*case.path.split("/"), ""][2]
    if case.path_parameters and collection in ids:
        case.path_parameters["id" if "{id}" in case.path else "name"] = ids[collection]
        if "{version}" in case.path:
            case.path_parameters["version"] = lab.model
    if isinstance(case.body, dict):
        named = {"dataset_id": lab.dataset, "model_id": lab.model}
        case.body |= {field: item for field, item in named.items() if isinstance(case.body.get(field), str)}


@schema.parametrize()
@settings(
    max_examples=EXAMPLES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
def test_no_request_gets_a_server_error_or_an_answer_outside_the_schema(case, connection, lab):
    destructive_or_slow = case.method.upper() == "DELETE" or case.path.endswith(
        ("/report", "/figures/{name}")
    )
    if not destructive_or_slow and next(turns) % 5:
        aim_at_real_items(case, lab)
    case.call_and_validate(headers={"Authorization": f"Bearer {lab.key}"}, checks=CHECKS, **connection)
