"""The stores that `scripts/make-release-store` built with each release must open in this one."""

import json
from importlib.metadata import version

import numpy as np
import pytest

from service.settings import Settings
from service.storage.backup import restore
from tests.support.jobs import result_of
from tests.support.release_store import KEY, RELEASES, answers


@pytest.mark.parametrize(
    "release", sorted({version("dnetreg"), *(path.name for path in RELEASES.glob("[0-9]*"))})
)
def test_a_released_store_gives_its_answers_and_finishes_its_jobs(release, tmp_path, start_server):
    recorded = json.loads((RELEASES / release / "answers.json").read_text())
    restore(Settings(data_dir=tmp_path / "data"), RELEASES / release / "backup.zip")

    with start_server().client(KEY) as http:
        given, expected = answers(http, recorded["ids"]), recorded["answers"]
        np.testing.assert_allclose(given.pop("mu"), expected.pop("mu"), rtol=1e-9)
        assert given == expected
        assert all(result_of(http, {"id": job_id}) for job_id in recorded["ids"]["queued"])
