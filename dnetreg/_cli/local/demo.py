"""`dnetreg demo`: the service at work on a simulated cohort."""

import json
import shlex
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from dnetreg import Client, Evaluation, Model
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
TIMES = 0, 0.5, 1


def demo(
    stop: Annotated[bool, Option("--exit", help="Stop at the end, instead of serving on.")] = False,
    out: Annotated[
        Path, Option(metavar="DIR", help="For the cohort, the server's data and the report.")
    ] = Path("dnetreg-demo"),
    port: Annotated[int | None, Option(metavar="N", help="The server's port. [8000, or a free one]")] = None,
    *,
    output: Output,
) -> None:
    """See it work: start a server, upload, fit, predict and evaluate.

    \b
    Examples:
      dnetreg demo
      dnetreg demo --exit --out /tmp/demo
    """
    from dnetreg._cli.local.cohorts import NEW, PARTICIPANTS, SERIES, write_series

    settings = load_settings(
        **STANDALONE, data_dir=out / "server", api_key=None, workers=1, **given(port=port)
    )
    with _serving(settings, any_port=port is None) as server:
        output.note(f"The service is at {server.url}. Simulating a study at three sites.")
        true_edges = write_series(out, n_subjects=100, n_nodes=68)
        with Client(server.url, server.api_key, progress=not output.quiet) as client:
            dataset, new = (
                client.upload(each / SERIES, each / PARTICIPANTS, tr=2) for each in (out, out / NEW)
            )
            model = client.fit(dataset, ["age", "diagnosis"], adjust=["site", "motion"], method="adaptive")
            findings = _findings(model, true_edges) | _farthest(client.evaluate(model, new))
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
    of_age = model.edges().query("covariate == 'age'")
    marked = of_age.query("p_fwer <= 0.05")
    found = true_edges.intersection(zip(marked["source"], marked["target"], strict=True))
    edge = tuple(of_age.iloc[0][["source", "target"]])
    subjects = [{"age": age, "diagnosis": "control"} for age in AGES]
    band = model.predict(subjects, times=TIMES, edges=[edge], interval=0.95)
    curves = {
        name: values[:, :, 0].tolist() for name, values in zip(("mu", "lower", "upper"), band, strict=True)
    }
    pair = model.tests().query("covariate == 'diagnosis' and level == 'communities'").iloc[0]
    counts = {"n_true": len(true_edges), "n_found": len(found), "n_false": len(marked) - len(found)}
    return {**counts, "edge": edge, **curves, "lobes": pair[["source", "target", "p"]].to_dict()}


def _farthest(evaluation: Evaluation) -> Json:
    subjects = evaluation.subjects()
    return {
        "farthest": subjects["subject"][subjects["deviation"].idxmax()],
        "injured": subjects["subject"].iloc[-1],
    }


def _narrate(findings: Json) -> list[str]:
    from dnetreg._cli.local.study import AFFECTED_LOBE

    curves = zip(AGES, findings["mu"], findings["lower"], findings["upper"], strict=True)
    cell = "{:6.2f} ({:.2f}-{:.2f})"
    return [
        "The test marks {n_found} of the {n_true} edges that age acts on, and {n_false} others.".format(
            **findings
        ),
        f"Diagnosis acts within the {AFFECTED_LOBE} lobe. "
        + "Its strongest pair of lobes is {source} - {target} (p = {p:.2g}).".format(**findings["lobes"]),
        "Among the new subjects, {injured} has an injury. The farthest from the model is {farthest}.".format(
            **findings
        ),
        "Predicted probability of the edge {} - {} in a control, with its 95% band:".format(
            *findings["edge"]
        ),
        "  time    " + "".join(f"{time:6.2f}".ljust(18) for time in TIMES).rstrip(),
        *(f"  age {age:<4}" + "".join(map(cell.format, *band)) for age, *band in curves),
    ]


def _curl_line(url: str, key_file: Path, model: Model, edge: tuple[str, str]) -> str:
    body = json.dumps(
        {"subjects": [{"age": 12, "diagnosis": "control"}], "times": [0, 0.5, 1], "edges": [edge]}
    )
    key = f'"Authorization: Bearer $(cat {shlex.quote(str(key_file))})"'
    return f"curl {url}/v1/models/{model.id}/predict -H {key} -d {shlex.quote(body)}"
