"""A model in the protocol's terms: an input tensor for each covariate, and the prediction as outputs."""

from typing import Any

import numpy as np

from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.values import unknown_name
from service.analysis.results.model import Prediction
from service.analysis.results.summaries import ModelSummary
from service.api import encodings
from service.api.v2.protocol import InferenceRequest, Input, InputMetadata, TensorMetadata
from service.api.v2.tensors import JSON_LENGTH_HEADER, write_output
from service.api.validation import validate
from service.errors import InvalidInputError

_OPTIONAL_INPUTS = [
    InputMetadata(name="times", datatype="FP64", shape=[-1], optional=True),
    InputMetadata(name="seconds", datatype="FP64", shape=[-1], optional=True),
    InputMetadata(name="edges", datatype="BYTES", shape=[-1, 2], optional=True),
]


def describe_inputs(summary: ModelSummary) -> list[InputMetadata]:
    """A covariate that is itself named `times`, `seconds` or `edges` takes that input's place."""
    covariates = [
        InputMetadata(name=covariate.name, datatype="FP64", shape=[-1])
        if covariate.kind == "numeric"
        else InputMetadata(name=covariate.name, datatype="BYTES", shape=[-1], levels=covariate.levels)
        for covariate in summary.covariates
    ]
    taken = {covariate.name for covariate in covariates}
    return covariates + [optional for optional in _OPTIONAL_INPUTS if optional.name not in taken]


def describe_outputs(summary: ModelSummary) -> list[TensorMetadata]:
    return [
        TensorMetadata(name="mu", datatype="FP64", shape=[-1, -1, summary.n_nodes, summary.n_nodes]),
        TensorMetadata(name="times", datatype="FP64", shape=[-1]),
        TensorMetadata(name="nodes", datatype="BYTES", shape=[summary.n_nodes]),
        TensorMetadata(name="warnings", datatype="BYTES", shape=[-1]),
    ]


def to_predict_request(request: InferenceRequest, summary: ModelSummary) -> PredictRequest:
    inputs = _by_name(request.inputs, [described.name for described in describe_inputs(summary)])
    names = [covariate.name for covariate in summary.covariates]
    columns = {name: inputs.pop(name) for name in names if name in inputs}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        remedy = "Give each covariate one value for each subject."
        raise InvalidInputError(f"The covariates differ in length: {lengths}.", field="inputs", remedy=remedy)
    subjects = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    if labels := inputs.get("edges"):
        inputs["edges"] = [labels[start : start + 2] for start in range(0, len(labels), 2)]
    return validate(PredictRequest, {"subjects": subjects if columns else [{}], **inputs})


def _by_name(tensors: list[Input], known: list[str]) -> dict[str, list[Any]]:
    inputs: dict[str, list[Any]] = {}
    for tensor in tensors:
        if tensor.name not in known:
            raise unknown_name("input named", tensor.name[:100], known, "inputs")
        if tensor.name in inputs:
            detail = f"The input {tensor.name!r} was sent twice."
            raise InvalidInputError(detail, field="inputs", remedy="Send each input once.")
        inputs[tensor.name] = tensor.data or []
    return inputs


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
    text = encodings.to_json(identity | {"outputs": [entry for entry, _ in written]})
    if not any(wanted.values()):
        return encodings.BuffersResponse([text], "application/json", {})
    pieces = [text, *(raw for _, raw in written)]
    return encodings.BuffersResponse(pieces, "application/octet-stream", {JSON_LENGTH_HEADER: str(len(text))})
