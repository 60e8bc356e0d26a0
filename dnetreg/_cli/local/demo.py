"""`dnetreg demo`: the service at work on a simulated cohort."""

import json
import shlex
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dnetreg import Client, Model
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe
from dnetreg._cli.flags import given
from dnetreg._cli.server import load_settings
from dnetreg._values import Json
from service.errors import UnavailableError as CannotListenError

if TYPE_CHECKING:
    from service.server import RunningServer
    from service.settings import Settings

# Whatever the environment says of a shared service, this one must not join it and take its jobs.
STANDALONE = {
    "host": "127.0.0.1",
    "root_path": "",
    "database_url": None,
    "store_url": None,
    "dask_address": None,
}
AGES = 9, 15
TIMES = 0, 0.25, 0.5, 0.75, 1


def demo(
    stop: Annotated[bool, Option("--exit", help="Stop at the end, instead of serving on.")] = False,
    out: Annotated[
        Path, Option(metavar="DIR", help="For the cohort, the server's data and the report.")
    ] = Path("dnetreg-demo"),
    port: Annotated[int | None, Option(metavar="N", help="The server's port. [8000, or a free one]")] = None,
    *,
    output: Output,
) -> None:
    """See it work: start a server, upload, fit and predict.

    \b
    Examples:
      dnetreg demo
      dnetreg demo --exit --out /tmp/demo
    """
    from dnetreg._cli.local.cohorts import NETWORKS, PARTICIPANTS, write_networks

    settings = load_settings(
        **STANDALONE, data_dir=out / "server", api_key=None, workers=1, **given(port=port)
    )
    with _serving(settings, any_port=port is None) as server:
        output.note(f"The service is at {server.url}. Simulating a cohort in which age acts on a few edges.")
        true_edges = write_networks(out, n_subjects=100, n_nodes=68, rank=3)
        with Client(server.url, server.api_key, progress=not output.quiet) as client:
            dataset = client.upload(out / NETWORKS, out / PARTICIPANTS)
            model = client.fit(dataset, ["age"])
            findings = _findings(model, true_edges)
            report = model.report(out / "report.html").resolve()
        curl = _curl_line(server.url, settings.api_key_file, model, findings["edge"])
        invitation = "With `dnetreg demo` still serving, try:" if stop else "Try this in another terminal:"
        lines = [
            "",
            *(describe(item, notices=False) for item in (dataset, model)),
            "",
            *_narrate(findings),
            "",
            invitation,
            f"  {curl}",
        ]
        lines += [] if stop else [f"API docs: {server.url}/docs (Ctrl-C stops the service)"]
        document = {"url": server.url, "dataset_id": dataset.id, "model_id": model.id, **findings}
        output.result(
            {**document, "curl": curl, "report": report}, "\n".join([*lines, "", f"Report: {report}"])
        )
        with suppress(KeyboardInterrupt):
            while not stop:
                time.sleep(1)


@contextmanager
def _serving(settings: "Settings", any_port: bool) -> Iterator["RunningServer"]:
    from service.server import embedded_server

    with ExitStack() as stack:
        try:
            server = stack.enter_context(embedded_server(settings))
        except CannotListenError:
            if not any_port:
                raise
            server = stack.enter_context(embedded_server(settings.model_copy(update={"port": 0})))
        yield server


def _findings(model: Model, true_edges: set[tuple[str, str]]) -> Json:
    table = model.edges()
    chosen = table[table["selected"]]
    found = true_edges.intersection(zip(chosen["source"], chosen["target"], strict=True))
    strongest = table.loc[table["effect"].idxmax()]
    edge = strongest["source"], strongest["target"]
    mu = model.predict([{"age": age} for age in AGES], times=TIMES, edges=[edge])
    counts = {"n_true": len(true_edges), "n_found": len(found), "n_false": len(chosen) - len(found)}
    return {**counts, "edge": edge, "mu": mu[:, :, 0].tolist()}


def _narrate(findings: Json) -> list[str]:
    curves = zip(AGES, findings["mu"], strict=True)
    return [
        "The fit found {n_found} of the {n_true} edges that age acts on, and {n_false} false ones.".format(
            **findings
        ),
        "Predicted probability of the edge {} - {}, for a new subject:".format(*findings["edge"]),
        "  time    " + "".join(f"{time:6.2f}" for time in TIMES),
        *(f"  age {age:<4}" + "".join(f"{value:6.2f}" for value in curve) for age, curve in curves),
    ]


def _curl_line(url: str, key_file: Path, model: Model, edge: tuple[str, str]) -> str:
    body = json.dumps({"subjects": [{"age": 12}], "times": [0, 0.5, 1], "edges": [edge]})
    key = f'"Authorization: Bearer $(cat {shlex.quote(str(key_file))})"'
    return f"curl {url}/v1/models/{model.id}/predict -H {key} -d {shlex.quote(body)}"
