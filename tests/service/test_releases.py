"""The stores that `scripts/make-release-store` built with each release must open in this one."""

import json
from importlib.metadata import version

import numpy as np
import pytest

from service.settings import Settings
from service.storage.backup import restore
from tests.support.jobs import result_of
from tests.support.release_store import KEY, RELEASES, answers, bands


@pytest.mark.parametrize(
    "release", sorted({version("dnetreg"), *(path.name for path in RELEASES.glob("[0-9]*"))})
)
def test_a_released_store_gives_its_answers_and_finishes_its_jobs(release, tmp_path, start_server):
    recorded = json.loads((RELEASES / release / "answers.json").read_text())
    restore(Settings(data_dir=tmp_path / "data"), RELEASES / release / "backup.zip")

    with start_server().client(KEY) as http:
        given, expected = answers(http, recorded["ids"]), recorded["answers"]
        if (exported := RELEASES / release / "model.npz").exists():
            imported = http.post("/v1/models/import", content=exported.read_bytes()).raise_for_status().json()
            np.testing.assert_allclose(bands(http, imported["id"]), expected["bands"], rtol=1e-9)
        for name in {"mu", "bands"} & expected.keys():
            np.testing.assert_allclose(given.pop(name), expected.pop(name), rtol=1e-9)
        assert given == expected
        assert all(result_of(http, {"id": job_id}) for job_id in recorded["ids"]["queued"])
