"""The Open Inference Protocol, through KServe's own client."""

import asyncio
import sys
from importlib import import_module
from importlib.util import find_spec, module_from_spec

import httpx
import numpy as np
import pytest

from tests.service.api.support import GIRL, predict


@pytest.fixture(scope="module")
def kserve():
    """KServe's pins conflict with ours, so scripts/install leaves out its dependencies.

    Its `__init__` imports Kubernetes and a whole server, which the client does not need, so it is not run.
    """
    sys.modules.setdefault("kserve", module_from_spec(find_spec("kserve")))
    return import_module("kserve.inference_client"), import_module("kserve.protocol.infer_type")


@pytest.fixture
def call(kserve, server, lab):
    async def called(method, *arguments, **options):
        async with kserve[0].InferenceRESTClient(kserve[0].RESTConfig(protocol="v2")) as client:
            headers = {"Authorization": f"Bearer {lab.key}"}
            return await getattr(client, method)(server.url, *arguments, headers=headers, **options)

    return lambda *arguments, **options: asyncio.run(called(*arguments, **options))


def request_for(messages, name, sex="M", binary=False):
    age, sexes = messages.InferInput("age", [2], "FP64"), messages.InferInput("sex", [2], "BYTES")
    age.set_data_from_numpy(np.array([12.0, 14.0]), binary)
    sexes.set_data_from_numpy(np.array(["F", sex], dtype=object), binary)
    return messages.InferRequest(name, [age, sexes], parameters={"binary_data_output": binary})


def test_health(call, lab):
    assert call("is_server_live")
    assert call("is_server_ready")
    assert call("is_model_ready", lab.alias)


@pytest.mark.parametrize("binary", [False, True])
def test_the_answer_equals_the_v1_prediction(kserve, call, lab, binary):
    answer = call("infer", request_for(kserve[1], lab.alias, binary=binary), model_name=lab.alias)
    expected = predict(lab.http, lab.model, subjects=[GIRL, {"age": 14, "sex": "M"}]).json()
    assert np.array_equal(answer.get_output_by_name("mu").as_numpy(), expected["mu"])
    assert answer.get_output_by_name("nodes").shape == [len(expected["nodes"])]
    assert answer.model_name == lab.alias


def test_a_refusal_reaches_the_caller(kserve, call, lab):
    with pytest.raises(httpx.HTTPStatusError, match="422") as refusal:
        call("infer", request_for(kserve[1], lab.alias, sex="X"), model_name=lab.alias)
    assert "Its levels are 'F', 'M'" in refusal.value.response.json()["error"]
