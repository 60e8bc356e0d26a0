import json
import os
import subprocess
import sys
from contextlib import ExitStack

import psutil
import pytest
from typer.testing import CliRunner

from dnetreg._cli import build_app


class Command:
    """`dnetreg`, called in this process."""

    def __init__(self):
        self.app = build_app()

    def __call__(self, *words, code=0):
        result = CliRunner().invoke(self.app, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    def json(self, *words, code=0):
        return json.loads(self(*words, "--json", code=code).stdout)


@pytest.fixture
def offline(tmp_path, monkeypatch):
    """The command in an empty folder, with no server to talk to."""
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture
def dnetreg(offline, server, lab_key, monkeypatch):
    """The command, talking to the project of `dataset` and `model`."""
    monkeypatch.setenv("DNETREG_URL", server.url)
    monkeypatch.setenv("DNETREG_API_KEY", lab_key)
    return offline


@pytest.fixture
def launch(tmp_path):
    """Starts the real command in `tmp_path`, with its temporary files in `tmp_path / "tmp"`."""
    (tmp_path / "tmp").mkdir()

    def start(*words, **variables):
        process = psutil.Popen(
            [sys.executable, "-m", "dnetreg", *map(str, words)],
            cwd=tmp_path,
            env=os.environ | {"TMPDIR": str(tmp_path / "tmp"), **variables},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        running.enter_context(process)
        running.callback(lambda: process.poll() is None and process.kill())
        return process

    with ExitStack() as running:
        yield start
