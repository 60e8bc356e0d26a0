from contextlib import nullcontext

import pytest

from service.ingest import pipeline
from service.ingest.readers.sandbox import Sandbox
from tests.service.ingest.lab import Lab


@pytest.fixture(scope="package", autouse=True)
def _one_sandbox():
    """The real reader process, started once instead of once an upload."""
    with Sandbox() as sandbox, pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "Sandbox", lambda: nullcontext(sandbox))
        yield


@pytest.fixture
def lab(tmp_path):
    return Lab(tmp_path)
