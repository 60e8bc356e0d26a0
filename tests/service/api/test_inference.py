"""The Open Inference Protocol, through Triton's own client and by hand."""

import json
import struct

import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

from tests.service.api.support import GIRL, NPY, loaded, predict, problem
from tests.support.jobs import result_of

SUBJECTS = [GIRL, {"age": 40, "sex": "M"}]
AGE = {"name": "age", "shape": [1], "datatype": "FP64", "data": [12]}
SEX = {"name": "sex", "shape": [1], "datatype": "BYTES", "data": ["F"]}
NODES = [f"node_{number}" for number in range(1, 7)]
EDGES = {"name": "edges", "shape": [3, 2], "datatype": "BYTES", "data": NODES}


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


def test_fields_that_are_not_used_are_ignored(lab):
    unused = {"model_name": "other", "parameters": {"content_type": "np"}}
    body = {"inputs": [AGE | unused, SEX], "outputs": [{"name": "times", "shape": [-1]}]} | unused
    answer = lab.http.post(f"/v2/models/{lab.model}/infer", json=body).raise_for_status().json()
    assert (answer["model_name"], len(answer["outputs"])) == (lab.model, 1)


def test_inputs_are_raw_columns_and_an_adjusted_one_is_optional(client, key, lab):
    terms = {"covariates": ["age", "age^2"], "adjust": ["sex"], "method": "dedgereg", "edge_test": False}
    model = result_of(lab.http, lab.http.post("/v1/fits", json={"dataset_id": lab.dataset} | terms))
    inputs = client.get_model_metadata(model, headers=key)["inputs"]
    optional = {entry["name"]: entry["optional"] for entry in inputs if "parameters" in entry}
    assert optional == {"age": False, "sex": True}
    ages = [{"age": subject["age"]} for subject in SUBJECTS]
    for sent, subjects in (tensors(), SUBJECTS), (tensors()[:1], ages):
        expected = loaded(predict(lab.http, model, NPY, subjects=subjects))
        assert np.array_equal(client.infer(model, sent, headers=key).as_numpy("mu"), expected)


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
        ([AGE | {"shape": [2, 2], "data": [9, 10, 11, 12]}, SEX], b"", "'age' has the shape [2, 2]"),
        ([AGE | {"shape": [1, 2], "data": [9, 10]}, SEX], b"", "'age' has the shape [1, 2]"),
        ([AGE, SEX, EDGES | {"shape": [2, 3]}], b"", "'edges' has the shape [2, 3]"),
        ([AGE, SEX, EDGES | {"shape": [6]}], b"", "'edges' has the shape [6]"),
        ([AGE, SEX, EDGES | {"data": [NODES[:3], NODES[3:]]}], b"", "not nested as its shape [3, 2]"),
        ([AGE | {"data": [[12]]}, SEX], b"", "nested deeper"),
        ([AGE, SEX, AGE | {"name": "times", "shape": [2, 2], "data": [0] * 4}], b"", "the same times"),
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
