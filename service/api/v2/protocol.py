"""The protocol's messages."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

Datatype = Literal[
    "BOOL",
    "UINT8",
    "UINT16",
    "UINT32",
    "UINT64",
    "INT8",
    "INT16",
    "INT32",
    "INT64",
    "FP16",
    "FP32",
    "FP64",
    "BYTES",
]


class Parameters(BaseModel):
    """Clients add their own, such as `priority`; those are ignored."""

    binary_data_size: int | None = Field(
        default=None, ge=0, description="Of an input: its bytes after the JSON."
    )
    binary_data: bool | None = Field(
        default=None, description="Of an output: send it as bytes after the JSON."
    )
    binary_data_output: bool = Field(
        default=False, description="Of the request: the default of `binary_data`."
    )
    level: float = Field(
        default=0.95, gt=0, lt=1, description="Of the request: the level of the outputs `lower` and `upper`."
    )


class Message(BaseModel):
    """Fields that we do not use are ignored: KServe's client, for one, always sends `model_name`."""

    parameters: Parameters | None = None


class Input(Message):
    name: str
    shape: list[Annotated[int, Field(ge=0, le=2**31)]] = Field(max_length=4)
    datatype: Datatype
    data: list[Any] | None = Field(default=None, description="Row-major, flat or nested.")


class RequestedOutput(Message):
    name: Literal["mu", "lower", "upper", "times", "nodes", "warnings"]


class InferenceRequest(Message):
    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "inputs": [
                        {"name": "age", "shape": [1], "datatype": "FP64", "data": [12]},
                        {"name": "sex", "shape": [1], "datatype": "BYTES", "data": ["F"]},
                        {"name": "times", "shape": [2], "datatype": "FP64", "data": [0, 0.5]},
                    ]
                }
            ]
        }
    )

    id: str | None = None
    inputs: list[Input] = Field(max_length=200)
    outputs: list[RequestedOutput] | None = Field(
        default=None, max_length=6, description="Default: all but `lower` and `upper`."
    )


class TensorMetadata(BaseModel):
    name: str
    datatype: Datatype
    shape: list[int] = Field(description="-1 stands for any length.")


class InputMetadata(TensorMetadata):
    optional: bool = False
    levels: list[str] | None = Field(default=None, description="The values of a categorical covariate.")
    parameters: dict[str, bool] | None = Field(
        default=None, description="`covariate` is true for an input that has a value for each subject."
    )


class Output(TensorMetadata):
    data: list[float] | list[str] | None = None
    parameters: dict[str, int] | None = Field(default=None, description="`binary_data_size`, if binary.")


class InferenceResponse(BaseModel):
    model_name: str
    model_version: str = Field(description="The model's id, which shows what an alias stood for.")
    id: str | None = None
    outputs: list[Output]


class ServerMetadata(BaseModel):
    name: str
    version: str
    extensions: list[str]


class ModelMetadata(BaseModel):
    name: str
    versions: list[str]
    platform: str
    inputs: list[InputMetadata]
    outputs: list[TensorMetadata]
    parameters: dict[str, bool | str] = Field(
        description="The model's `family`, and whether it is `directed`."
    )


class ModelReadiness(BaseModel):
    name: str
    ready: bool
