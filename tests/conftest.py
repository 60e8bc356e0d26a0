"""Real servers and databases for every test."""

import os
from contextlib import ExitStack

import pytest

from service.settings import Settings
from service.storage.facade import Storage
from tests.support.servers import Server, Worker


@pytest.fixture(scope="session", autouse=True)
def _no_outside_settings():
    """A developer's own database or store must never be the one under test."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("DNETREG_", "AWS_"))]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        yield


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


@pytest.fixture
def http(server):
    """A client of the shared server, in a project of its own."""
    with server.client(server.new_key()) as client:
        yield client


@pytest.fixture
def start_server(tmp_path):
    """Starts servers that last for one test. They share a data directory unless given another."""
    with ExitStack() as running:
        yield lambda **settings: running.enter_context(Server(tmp_path, **settings))


@pytest.fixture
def start_worker(tmp_path):
    with ExitStack() as running:
        yield lambda **settings: running.enter_context(Worker(tmp_path, **settings))


@pytest.fixture(scope="session")
def postgres():
    from tests.support.postgres import Postgres

    with Postgres() as running:
        yield running


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    return request.getfixturevalue("postgres").new_database() if request.param == "postgresql" else None


@pytest.fixture
def storage(tmp_path, database_url):
    with Storage.open(Settings(data_dir=tmp_path / "data", database_url=database_url)) as opened:
        yield opened
