"""`dnetreg report`: a result's page, and its table and figures as files."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from dnetreg import Client, Comparison, Evaluation, InvalidInputError, Model, NotFoundError
from dnetreg._cli.command import Output
from dnetreg._cli.fitted.model_file import ModelFile, names_a_file
from dnetreg._cli.flags import Connection, ImageFormat, numbers
from dnetreg._files import write_whole


def report(
    result: Annotated[
        str,
        Argument(
            metavar="RESULT",
            help="A model (id, alias or exported file), or a comparison's or evaluation's id.",
        ),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    edges: Annotated[Path | None, Option(metavar="FILE", help="Also write the edge table, as CSV.")] = None,
    tests: Annotated[
        Path | None, Option(metavar="FILE", help="Also write a model's network tests, as CSV.")
    ] = None,
    figures: Annotated[Path | None, Option(metavar="DIR", help="Also write each figure here.")] = None,
    format: Annotated[ImageFormat, Option(help="The figures' format.")] = "png",
    times: Annotated[
        str | None,
        Option(metavar="T[,T]", help="When a model's effect networks are drawn: up to 3 in [0, 1]."),
    ] = None,
    *,
    connection: Connection,
    output: Output,
) -> None:
    """Save the report of a model, a comparison or an evaluation.

    An exported model needs no server.

    \b
    Example:
      dnetreg report MODEL --out report.html --edges edges.csv --figures figures/ --format svg
    """
    moments = numbers(times, "--times") or []
    if len(moments) > 3 or not all(0 <= moment <= 1 for moment in moments):
        raise InvalidInputError("The times must be up to three numbers from 0 to 1.", field="times")
    if names_a_file(result):
        from dnetreg._cli.local.drawing import drawer

        with drawer(not output.quiet) as drawing:
            model = ModelFile(result).model
            tables = [write_whole(edges, model.edge_table().csv())] if edges else []
            tables += [write_whole(tests, model.tests().table().csv())] if tests else []
            page, *images = drawing.draw("model", (model, moments or None), out, figures, format)
    else:
        with connection.client(output) as client:
            found = _find(client, result)
            tables = [_having(found, "save_edges", "--edges")(edges)] if edges else []
            tables += [_having(found, "save_tests", "--tests")(tests)] if tests else []
            page = found.report(out, times=moments)
            images = found.figures(figures, format, times=moments) if figures else []
    files = [page, *tables, *images]
    output.result({"files": files}, "\n".join(f"Wrote {file}" for file in files))


def _find(client: Client, name: str) -> Model | Comparison | Evaluation:
    for fetch in client.model, client.comparison, client.evaluation:
        with suppress(NotFoundError):
            return fetch(name)
    raise NotFoundError(
        f"There is no model, comparison or evaluation {name!r} in this key's project.",
        remedy="`dnetreg models`, `dnetreg comparisons` and `dnetreg evaluations` list those that there are.",
        status=404,
    )


def _having(result: Model | Comparison | Evaluation, saver: str, flag: str) -> Callable[[Path], Path]:
    if not hasattr(result, saver):
        raise BadParameter(f"this {type(result).__name__.lower()} has no such table.", param_hint=flag)
    return getattr(result, saver)  # type: ignore[no-any-return]
