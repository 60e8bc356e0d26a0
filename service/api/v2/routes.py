"""The Open Inference Protocol. A model's name is its id or an alias, and its one version is its id."""

from functools import partial
from typing import Annotated, NamedTuple

from fastapi import Depends, Header, Request, Response

from service.analysis.results.model import StoredModel
from service.api.access import guarded_router, needs
from service.api.bodies import read_body
from service.api.context import Call, ModelReference
from service.api.encodings import BINARY
from service.api.predicting import answer_prediction
from service.api.v2 import mapping, protocol
from service.api.v2.tensors import JSON_LENGTH_HEADER, read_request
from service.errors import NotFoundError

_BYTES = {"application/octet-stream": BINARY}
_REQUEST = {"application/json": {"schema": {"$ref": "#/components/schemas/InferenceRequest"}}} | _BYTES

router = guarded_router("/v2", "inference")


class Served(NamedTuple):
    name: str
    id: str
    model: StoredModel


async def _served(call: Call, name: ModelReference, request: Request) -> Served:
    model_id, model = await call.model(name)
    if request.path_params.get("version", model_id) != model_id:
        raise NotFoundError(
            f"{name!r} is served only in the version {model_id!r}.",
            field="version",
            remedy="Ask for that version, or for none.",
        )
    return Served(name, model_id, model)


async def _declare_version(version: str) -> None:
    """Puts the parameter, which `_served` reads, into the OpenAPI file."""


Model = Annotated[Served, Depends(_served)]
_VERSIONED = [Depends(_declare_version)]
_LOOKS_UP = partial(needs, "predict", 404)
_INFERS = partial(needs, "predict", 404, 413, takes=_REQUEST, answers=_BYTES)


@router.get("", **needs("predict"))
async def inference_server_metadata(request: Request) -> protocol.ServerMetadata:
    """The server's name, version and extensions."""
    return protocol.ServerMetadata(
        name="dnetreg", version=request.app.version, extensions=["binary_tensor_data"]
    )


@router.get("/models/{name}", response_model_exclude_none=True, **_LOOKS_UP())
@router.get(
    "/models/{name}/versions/{version}",
    name="inference_version_metadata",
    dependencies=_VERSIONED,
    response_model_exclude_none=True,
    **_LOOKS_UP(),
)
async def inference_model_metadata(served: Model) -> protocol.ModelMetadata:
    """An input for each covariate, with a value for each subject."""
    summary = served.model.summary
    return protocol.ModelMetadata(
        name=served.name,
        versions=[served.id],
        platform="dnetreg",
        inputs=mapping.describe_inputs(served.model),
        outputs=mapping.describe_outputs(served.model),
        parameters={"family": summary.family, "directed": summary.directed},
    )


@router.get("/models/{name}/ready", **_LOOKS_UP())
@router.get(
    "/models/{name}/versions/{version}/ready",
    name="inference_version_ready",
    dependencies=_VERSIONED,
    **_LOOKS_UP(),
)
async def inference_model_ready(served: Model) -> protocol.ModelReadiness:
    """Loads the model, if this process has not yet."""
    return protocol.ModelReadiness(name=served.name, ready=True)


@router.post("/models/{name}/infer", response_model=protocol.InferenceResponse, **_INFERS())
@router.post(
    "/models/{name}/versions/{version}/infer",
    name="infer_version",
    dependencies=_VERSIONED,
    response_model=protocol.InferenceResponse,
    **_INFERS(),
)
async def infer(
    call: Call,
    served: Model,
    request: Request,
    json_length: Annotated[
        int | None, Header(alias=JSON_LENGTH_HEADER, ge=0, description="Where binary inputs begin.")
    ] = None,
) -> Response:
    """The same prediction as under /v1, with tensors as JSON or as bytes."""
    inference = read_request(await read_body(request), json_length)
    wanted = mapping.wanted_outputs(inference)
    identity = {"model_name": served.name, "model_version": served.id}
    if inference.id is not None:
        identity["id"] = inference.id
    asked = mapping.to_predict_request(inference, served.model)
    return await answer_prediction(
        call.resources,
        served.model,
        asked,
        partial(mapping.to_response, identity, wanted),
        binary=all(wanted.get(name, True) for name in ("mu", "lower", "upper")),
    )
