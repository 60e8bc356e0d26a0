"""The Open Inference Protocol, through Triton's own client and by hand."""

import json
import struct

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from tests.service.api.support import GIRL, NPY, loaded, predict, problem

SUBJECTS = [GIRL, {"age": 40, "sex": "M"}]
AGE = {"name": "age", "shape": [1], "datatype": "FP64", "data": [12]}
SEX = {"name": "sex", "shape": [1], "datatype": "BYTES", "data": ["F"]}


@pytest.fixture(scope="module")
def client(server):
    with triton.InferenceServerClient(server.url.removeprefix("http://")) as connected:
        yield connected


@pytest.fixture
def key(server, lab):
    """New for each test, as the client writes into the headers that it is given."""
    return {"Authorization": f"Bearer {server.new_key(lab.project, ['predict'])}"}


def tensors(binary=True, **columns):
    arrays = {"age": np.array([12.0, 40.0]), "sex": np.array(["F", "M"], dtype=object)} | columns
    return [
        triton.InferInput(name, list(values.shape), np_to_triton_dtype(values.dtype)).set_data_from_numpy(
            values, binary
        )
        for name, values in arrays.items()
    ]


def test_health_and_metadata(client, key, lab):
    assert client.is_server_live()
    assert client.is_server_ready()
    assert lab.http.get("/v2/health/ready").json() == {"ready": True}
    assert client.get_server_metadata(key)["extensions"] == ["binary_tensor_data"]
    assert client.is_model_ready(lab.alias, headers=key)
    assert client.is_model_ready(lab.alias, lab.model, headers=key)
    assert not client.is_model_ready(lab.alias, "1", headers=key)
    assert not client.is_model_ready("absent", headers=key)
    metadata = client.get_model_metadata(lab.alias, headers=key)
    required = {entry["name"]: entry["datatype"] for entry in metadata["inputs"] if not entry["optional"]}
    assert required == {"age": "FP64", "sex": "BYTES"}
    assert metadata["versions"] == [lab.model]


@pytest.mark.parametrize("binary", [True, False])
def test_every_output_equals_the_v1_prediction(client, key, lab, binary):
    result = client.infer(lab.alias, tensors(binary), request_id="r-1", headers=key)
    expected = predict(lab.http, lab.model, subjects=SUBJECTS).json()
    assert np.array_equal(result.as_numpy("mu"), expected["mu"])
    assert result.as_numpy("times").tolist() == expected["times"]
    assert expected["warnings"]
    for name in "nodes", "warnings":
        assert [text.decode() for text in result.as_numpy(name)] == expected[name]
    assert {
        "id": "r-1",
        "model_name": lab.alias,
        "model_version": lab.model,
    }.items() <= result.get_response().items()


def test_times_edges_and_outputs_are_chosen(client, key, lab):
    edges = [["node_1", "node_2"], ["node_7", "node_3"]]
    inputs = tensors(times=np.array([0.25], dtype=np.float16), edges=np.array(edges, dtype=object))
    outputs = [triton.InferRequestedOutput("mu", binary_data=False), triton.InferRequestedOutput("times")]
    result = client.infer(lab.model, inputs, lab.model, outputs, headers=key)
    expected = loaded(predict(lab.http, lab.model, NPY, subjects=SUBJECTS, times=[0.25], edges=edges))
    assert np.array_equal(result.as_numpy("mu"), expected)
    assert result.as_numpy("times").tolist() == [0.25]
    assert ["data" in output for output in result.get_response()["outputs"]] == [True, False]


@pytest.mark.parametrize("dtype", [np.uint8, np.int32, np.int64, np.float32])
def test_a_covariate_may_be_a_column_of_any_number_type(client, key, lab, dtype):
    result = client.infer(lab.model, tensors(age=np.array([[12], [40]], dtype=dtype)), headers=key)
    assert np.array_equal(result.as_numpy("mu"), loaded(predict(lab.http, lab.model, NPY, subjects=SUBJECTS)))


def test_the_client_shows_our_errors(client, key, lab):
    with pytest.raises(InferenceServerException, match="no API key"):
        client.infer(lab.model, tensors())
    with pytest.raises(InferenceServerException, match="Its levels are 'F', 'M'"):
        client.infer(lab.model, tensors(sex=np.array(["F", "X"], dtype=object)), headers=key)


def test_plain_json_in_gives_plain_json_out(lab):
    inputs = [AGE | {"shape": [1, 1], "data": [[12]]}, SEX]
    response = lab.http.post(f"/v2/models/{lab.model}/infer", json={"inputs": inputs})
    assert response.headers["content-type"] == "application/json"
    mu, *_, warnings = response.json()["outputs"]
    assert np.array_equal(np.reshape(mu["data"], mu["shape"]), predict(lab.http, lab.model).json()["mu"])
    assert (warnings["shape"], warnings["data"]) == ([0], [])


def binary(tensor, size):
    return tensor | {"data": None, "parameters": {"binary_data_size": size}}


@pytest.mark.parametrize(
    ("inputs", "raw", "words"),
    [
        ([AGE], b"", "no value for 'sex'"),
        ([AGE, SEX, AGE], b"", "twice"),
        ([AGE | {"name": "agee"}, SEX], b"", "Did you mean 'age'?"),
        ([AGE | {"shape": [2]}, SEX], b"", "1 elements"),
        ([AGE | {"shape": [2], "data": [1, 2]}, SEX], b"", "differ in length"),
        ([AGE, SEX], b"abc", "3 bytes belong to no input"),
        ([binary(AGE, 8), SEX], b"abc", "fewer bytes"),
        ([binary(AGE, 3), SEX], b"abc", "FP64"),
        ([binary(AGE, 8), SEX], struct.pack("<d", np.nan), "finite"),
        ([AGE, binary(SEX, 5)], struct.pack("<I", 9) + b"F", "BYTES"),
        ([AGE, binary(SEX, 5)], struct.pack("<I", 1) + b"\xff", "UTF-8"),
    ],
)
def test_malformed_tensors_are_refused(lab, inputs, raw, words):
    text = json.dumps({"inputs": inputs}).encode()
    headers = {"Inference-Header-Content-Length": str(len(text))}
    response = lab.http.post(f"/v2/models/{lab.model}/infer", content=text + raw, headers=headers)
    assert words in problem(response, 422)["error"]
