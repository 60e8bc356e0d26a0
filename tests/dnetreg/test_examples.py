"""The files in examples/, run as a reader would."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from dnetreg import Client

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(server, cohort, tmp_path):
    shutil.copytree(cohort, tmp_path, dirs_exist_ok=True)
    key = server.new_key()
    variables = os.environ | {"DNETREG_URL": server.url, "DNETREG_API_KEY": key, "no_proxy": "127.0.0.1"}

    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        with Client(server.url, key) as client:
            (model,) = client.models()
            return done.stdout, model.predict({"age": 12, "sex": "F"}, times=[0.5])

    return run


def test_python(run_example, tmp_path):
    printed, _ = run_example(sys.executable, EXAMPLES / "quickstart.py")

    assert printed.startswith("(1, 15, 8, 8)")
    assert "node_5" in (tmp_path / "report.html").read_text()


@pytest.mark.skipif(not (shutil.which("curl") and shutil.which("zip")), reason="needs curl and zip")
def test_curl(run_example):
    printed, expected = run_example(EXAMPLES / "quickstart.sh")

    np.testing.assert_array_equal(json.loads(printed)["mu"], expected)
