"""A model in the protocol's terms: an input tensor for each covariate, and the prediction as outputs."""

from collections.abc import Collection
from typing import Any

import numpy as np

from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.values import unknown_name
from service.analysis.results.model import Prediction, StoredModel
from service.api import encodings
from service.api.v2.protocol import InferenceRequest, Input, InputMetadata, Parameters, TensorMetadata
from service.api.v2.tensors import JSON_LENGTH_HEADER, write_output
from service.api.validation import validate
from service.errors import InvalidInputError

_AXES = {
    "times": InputMetadata(name="times", datatype="FP64", shape=[-1], optional=True),
    "seconds": InputMetadata(name="seconds", datatype="FP64", shape=[-1], optional=True),
    "edges": InputMetadata(name="edges", datatype="BYTES", shape=[-1, 2], optional=True),
}
_BOUNDS = ("lower", "upper")


def describe_inputs(model: StoredModel) -> list[InputMetadata]:
    """The raw columns, not the terms. One that is named `times`, `seconds` or `edges` takes that place."""
    design = model.design
    covariates = [
        InputMetadata(
            name=variable.name,
            datatype="FP64" if variable.kind == "numeric" else "BYTES",
            shape=[-1],
            optional=variable.name not in design.required,
            levels=None if variable.kind == "numeric" else variable.levels,
            parameters={"covariate": True},
        )
        for variable in design.variables
    ]
    return covariates + [axis for axis in _AXES.values() if axis.name not in design.by_name]


def describe_outputs(model: StoredModel) -> list[TensorMetadata]:
    n_nodes = model.summary.n_nodes
    networks = ["mu", *(_BOUNDS if model.summary.method == "adaptive" else ())]
    return [
        *(TensorMetadata(name=name, datatype="FP64", shape=[-1, -1, n_nodes, n_nodes]) for name in networks),
        TensorMetadata(name="times", datatype="FP64", shape=[-1]),
        TensorMetadata(name="nodes", datatype="BYTES", shape=[n_nodes]),
        TensorMetadata(name="warnings", datatype="BYTES", shape=[-1]),
    ]


def to_predict_request(request: InferenceRequest, model: StoredModel) -> PredictRequest:
    covariates = model.design.by_name
    inputs = _by_name(request.inputs, covariates | _AXES)
    columns = {name: _column(tensor) for name, tensor in inputs.items() if name in covariates}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        remedy = "Give each covariate one value for each subject."
        raise InvalidInputError(f"The covariates differ in length: {lengths}.", field="inputs", remedy=remedy)
    subjects = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    fields: dict[str, Any] = {name: _axis(tensor) for name, tensor in inputs.items() if name not in columns}
    if any(output.name in _BOUNDS for output in request.outputs or ()):
        fields["interval"] = (request.parameters or Parameters()).level
    return validate(PredictRequest, {"subjects": subjects if columns else [{}], **fields})


def _by_name(tensors: list[Input], known: Collection[str]) -> dict[str, Input]:
    inputs: dict[str, Input] = {}
    for tensor in tensors:
        if tensor.name not in known:
            raise unknown_name("input named", tensor.name[:100], known, "inputs")
        if tensor.name in inputs:
            detail = f"The input {tensor.name!r} was sent twice."
            raise InvalidInputError(detail, field="inputs", remedy="Send each input once.")
        inputs[tensor.name] = tensor
    return inputs


def _column(tensor: Input) -> list[Any]:
    if any(length != 1 for length in tensor.shape[1:]):
        raise _misshapen(tensor, "[subjects] or [subjects, 1]")
    return tensor.data or []


def _axis(tensor: Input) -> list[Any]:
    values = tensor.data or []
    if tensor.name == "edges":
        if tensor.shape[1:] != [2]:
            raise _misshapen(tensor, "[edges, 2], with a source and a target in each row")
        return [values[start : start + 2] for start in range(0, len(values), 2)]
    if sum(length != 1 for length in tensor.shape) > 1:
        raise _misshapen(tensor, "[times]: all subjects are predicted at the same times")
    return values


def _misshapen(tensor: Input, shape: str) -> InvalidInputError:
    detail = f"The input {tensor.name!r} has the shape {tensor.shape}."
    return InvalidInputError(detail, field=tensor.name, remedy=f"Send it as {shape}.")


def wanted_outputs(request: InferenceRequest) -> dict[str, bool]:
    """Each output that is asked for, and whether it goes as bytes."""
    default = bool(request.parameters and request.parameters.binary_data_output)
    if not request.outputs:
        return dict.fromkeys(("mu", "times", "nodes", "warnings"), default)
    asked = {output.name: output.parameters and output.parameters.binary_data for output in request.outputs}
    return {name: default if binary is None else bool(binary) for name, binary in asked.items()}


def to_response(
    identity: dict[str, str], wanted: dict[str, bool], prediction: Prediction
) -> encodings.BuffersResponse:
    values = prediction._asdict() | {"times": np.array(prediction.times, dtype=np.float64)}
    written = [write_output(name, values[name], binary) for name, binary in wanted.items()]
    text = encodings.json_pieces(identity | {"outputs": [entry for entry, _ in written]})
    if not any(wanted.values()):
        return encodings.BuffersResponse(text, "application/json", {})
    pieces = [*text, *(raw for _, raw in written)]
    headers = {JSON_LENGTH_HEADER: str(sum(map(len, text)))}
    return encodings.BuffersResponse(pieces, "application/octet-stream", headers)
