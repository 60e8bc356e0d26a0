"""The OpenAPI document: FastAPI's, with what it cannot infer."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from service.analysis.requests.bodies import PredictRequest
from service.api.access import SCHEME
from service.api.problems import Problem
from service.api.v2.protocol import InferenceRequest
from service.dataset.options import DatasetOptions

_INTRODUCTION = """\
Dynamic network regression: how a subject's covariates shape a network that changes over time.

1. Upload a cohort with `POST /v1/datasets`.
2. Follow the job with `GET /v1/jobs/{id}?wait=30`; its `result_id` is the dataset.
3. Fit with `POST /v1/fits`, and follow that job to the model.
4. Predict with `POST /v1/models/{id}/predict`, or read the model's `/edges` and `/report`.

Errors are `application/problem+json`, and name the `field` and the `remedy`.
"""
_TAGS = {
    "datasets": "Cohorts, as networks with covariates.",
    "jobs": "Uploads, fits, comparisons and evaluations run as jobs, which survive a restart.",
    "models": "Fits, their results and their predictions.",
    "permutations": "Comparisons of two groups.",
    "evaluations": "New subjects, held against a model.",
    "aliases": "Movable names for models.",
    "inference": "The Open Inference Protocol, with binary tensors.",
    "health": "For load balancers and monitoring.",
}
_KEY = {
    "type": "http",
    "scheme": "bearer",
    "description": "An API key, which sees one project. Each of the scopes predict, read, write and admin "
    "includes those before it.",
}
# FastAPI would drop the nulls from an example in the class.
_JOB_EXAMPLE = {
    "id": "job_0123456789abcdef0123",
    "created_at": "2026-01-15T09:30:00Z",
    "kind": "fit",
    "status": "succeeded",
    "progress": 1.0,
    "result_id": "model_0123456789abcdef0123",
    "error": None,
    "queue_position": None,
    "stage": None,
    "done": None,
    "total": None,
    "seconds_left": None,
    "dataset_id": "ds_0123456789abcdef0123",
    "request": {"dataset_id": "ds_0123456789abcdef0123", "covariates": ["age", "sex"]},
    "attempt": 1,
    "started_at": "2026-01-15T09:30:00Z",
    "finished_at": "2026-01-15T09:30:04Z",
}
# Routes name these by reference, since they read or write them without FastAPI.
_REFERENCED = (Problem, DatasetOptions, PredictRequest, InferenceRequest)


def describe(app: FastAPI) -> dict[str, Any]:
    document = get_openapi(
        title=app.title,
        version=app.version,
        description=_INTRODUCTION,
        routes=app.routes,
        tags=[{"name": name, "description": text} for name, text in _TAGS.items()],
    )
    _, referenced = models_json_schema(
        [(model, "validation") for model in _REFERENCED], ref_template="#/components/schemas/{model}"
    )
    components = document["components"]
    components["schemas"] = dict(sorted((referenced["$defs"] | components["schemas"]).items()))
    components["schemas"]["Job"]["examples"] = [_JOB_EXAMPLE]
    components["securitySchemes"] = {SCHEME: _KEY}
    return document
