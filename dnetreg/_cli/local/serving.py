"""A private server inside the command, for work that needs no running one."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dnetreg import Client, Comparison, Model, NotFoundError
from dnetreg._cli.command import Output
from dnetreg._cli.flags import Connection
from dnetreg._cli.server import load_settings

# Whatever the environment says of a shared service, this one must not join it and take its jobs.
STANDALONE = {
    "host": "127.0.0.1",
    "root_path": "",
    "database_url": None,
    "store_url": None,
    "dask_address": None,
}


@contextmanager
def private_client(output: Output, workers: int) -> Iterator[Client]:
    from service.server import embedded_server

    with tempfile.TemporaryDirectory(prefix="dnetreg-") as folder:
        settings = load_settings(
            **STANDALONE,
            data_dir=folder,
            port=0,
            api_key=None,
            workers=workers,
            niceness=0,
            shutdown_seconds=0,
        )
        with (
            embedded_server(settings) as server,
            Client(server.url, server.api_key, progress=not output.quiet) as client,
        ):
            yield client


@contextmanager
def reach_model(name: str, connection: Connection, output: Output) -> Iterator[tuple[Client, str]]:
    """A client that has the model, and its name there. An exported file is served privately."""
    if name.lower().endswith(".npz") or Path(name).name != name or ("." in name and Path(name).is_file()):
        with private_client(output, workers=0) as client:
            yield client, client.import_model(name).id
    else:
        with connection.client(output) as client:
            yield client, name


def find_analysis(client: Client, name: str) -> Model | Comparison:
    try:
        return client.model(name)
    except NotFoundError as no_model:
        try:
            return client.comparison(name)
        except NotFoundError:
            raise no_model from None
