"""Predicting the networks of new subjects."""

import json

from fastapi import APIRouter, Request, Response
from pydantic import BaseModel, ConfigDict, Field

from service.analysis.requests.bodies import PredictRequest
from service.analysis.results import model
from service.api import encodings
from service.api.access import BareRoute, needs
from service.api.bodies import parse_json, read_body
from service.api.context import Caller
from service.api.predicting import answer_prediction
from service.api.stencils import for_json
from service.api.validation import validate

_NPY = {encodings.MEDIA_TYPES["npy"]: encodings.BINARY}
_BODY = {"application/json": {"schema": {"$ref": "#/components/schemas/PredictRequest"}}}
_ROUTE = needs("predict", 404, 413, answers=_NPY, takes=_BODY)
_ROUTE["openapi_extra"]["parameters"] = [
    {
        "name": "id",
        "in": "path",
        "required": True,
        "schema": {"type": "string"},
        "description": "A model's id or alias.",
    }
]
# Proxies refuse a response whose headers pass 4 kB.
_MAX_HEADER_LENGTH = 3000

Means = list[list[list[list[float]]]] | list[list[list[float]]]


class Prediction(BaseModel):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "times": [0, 1],
                    "nodes": ["a", "b"],
                    "mu": [[[[0, 0.31], [0.31, 0]], [[0, 0.42], [0.42, 0]]]],
                    "warnings": [],
                }
            ]
        }
    )

    times: list[float]
    nodes: list[str]
    mu: Means = Field(
        description="(subject, time, node, node), or (subject, time, edge) where `edges` were given."
    )
    warnings: list[str]
    lower: Means | None = Field(None, description="With `interval`: the band's lower end, shaped like `mu`.")
    upper: Means | None = Field(None, description="With `interval`: its upper end.")


def add_route(router: APIRouter) -> None:
    """To the app's own router: an included one is matched twice and adds calls, which a prediction feels."""
    router.add_api_route(
        "/v1/models/{id}/predict",
        predict,
        methods=["POST"],
        tags=["models"],
        response_model=Prediction,
        route_class_override=BareRoute,
        **_ROUTE,
    )
    router.routes.insert(0, router.routes.pop())  # they are tried in turn


async def predict(request: Request) -> Response:
    """The mean network μ(t) of each subject.

    With `Accept: application/x-npy` the answer is `mu` alone, and the header `DNetReg-Warnings` has the
    warnings as a JSON list. With `interval`, that array has a first axis more: `mu`, `lower` and `upper`.
    `DNetReg-Model` always has the id of the model that answered.
    """
    # These are not declared as parameters, since FastAPI takes as long to solve those as we do to predict.
    call: Caller = request.state.caller
    body = validate(PredictRequest, parse_json(await read_body(request)))
    model_id, fitted = await call.model(request.path_params["id"])
    binary = encodings.preferred(request.headers.get("accept", ""), "json", "npy") == "npy"
    encode = _as_npy if binary else _as_json
    response = await answer_prediction(call.resources, fitted, body, encode, binary=binary)
    response.headers["DNetReg-Model"] = model_id
    return response


def _as_json(prediction: model.Prediction) -> Response:
    parts = {name: part for name, part in prediction._asdict().items() if part is not None}
    return encodings.json_response(parts | {"mu": for_json(prediction.mu, flat=False)})


def _as_npy(prediction: model.Prediction) -> Response:
    arrays = [part for part in (prediction.mu, prediction.lower, prediction.upper) if part is not None]
    return encodings.npy_response(arrays, {"DNetReg-Warnings": warnings_header(prediction.warnings)})


def warnings_header(warnings: list[str]) -> str:
    shown = len(warnings)
    text = json.dumps(warnings)
    while len(text) > _MAX_HEADER_LENGTH:
        shown -= 1
        text = json.dumps([*warnings[:shown], f"The JSON answer has {len(warnings) - shown} more warnings."])
    return text
