"""`dnetreg predict`: a table of new subjects in, their mean networks out."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

from dnetreg import InvalidInputError
from dnetreg._cli.command import Output
from dnetreg._cli.fitted.model_file import ModelFile, names_a_file
from dnetreg._cli.flags import Connection, Overrides, given, numbers, parse_overrides, split
from dnetreg._client.prediction import ServedModel, only_variables
from dnetreg._packing import existing
from dnetreg._progress import progress_display
from dnetreg._syntax import phrase
from dnetreg._values import Json

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from dnetreg._cli.fitted.writers import Axes
    from service.ingest.tables.table import Table

BATCH_CELLS = 2**23


def predict(
    model: Annotated[str, Argument(metavar="MODEL", help="An id, an alias, or an exported .npz file.")],
    subjects: Annotated[
        Path,
        Argument(metavar="SUBJECTS", help="A table with the model's covariates: CSV, TSV, Excel and more."),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .npy, .mat, .zarr or .csv.")],
    times: Annotated[str | None, Option(metavar="T[,T]", help="In [0, 1]. [the fitted times]")] = None,
    seconds: Annotated[
        str | None, Option(metavar="S[,S]", help="Instead of --times, if the TR is known.")
    ] = None,
    edge: Annotated[
        list[str] | None, Option(metavar="NODE,NODE", help="Only this edge. Repeatable. [all]")
    ] = None,
    interval: Annotated[
        float | None, Option(metavar="LEVEL", help="Add the lower and upper ends of a band, such as 0.95.")
    ] = None,
    overrides: Overrides = None,
    *,
    connection: Connection,
    output: Output,
) -> None:
    """Predict the mean networks of new subjects.

    An exported model needs no server. --set takes the table's options: sheet, encoding and decimal.

    \b
    Examples:
      dnetreg predict MODEL new.csv --out mu.npy
      dnetreg predict results/model.npz new.csv --times 0,0.5,1 --interval 0.95 --out mu.csv
    """
    from dnetreg._cli.fitted import writers

    write = writers.writer_for(out, subjects)
    edges = [_edge(pair) for pair in edge] if edge else None
    clock = {"times": numbers(times, "--times"), "seconds": numbers(seconds, "--seconds")}
    table = _read_subjects(subjects, parse_overrides(overrides))
    with _opened(model, connection, output) as fitted:
        rows = only_variables(table.records(), fitted.variables)
        request = given(**clock, edges=edges, interval=interval)
        with _naming_rows(table):
            outline = _outline(fitted, request | {"subjects": rows})
        ids = [name or str(row) for row, name in enumerate(table.ids or [""] * len(rows), start=1)]
        arrays = ("mu",) if interval is None else ("mu", "lower", "upper")
        axes = writers.Axes(arrays, ids, outline["times"], outline["nodes"], edges, fitted.directed)
        write(axes, _batches(fitted, request, rows, axes, output))
    remarks = {"notices": table.notices, "warnings": outline["warnings"]}
    size = f"{' x '.join(map(str, axes.shape))} ({', '.join(axes.names)})"
    lines = [
        f"Wrote {out}: {size}" + (" for each of mu, lower and upper" if interval else ""),
        *map(phrase, table.notices),
    ]
    lines += [f"Warning: {warning}" for warning in outline["warnings"]]
    output.result({"file": out, "shape": axes.shape, "axes": axes.names, **remarks}, "\n  ".join(lines))


@contextmanager
def _opened(name: str, connection: Connection, output: Output) -> Iterator[ModelFile | ServedModel]:
    if names_a_file(name):
        yield ModelFile(name)
    else:
        with connection.client(output) as client:
            yield ServedModel(client._session, name)


def _outline(model: ModelFile | ServedModel, request: Json) -> Json:
    """The `times`, `nodes` and `warnings` of a prediction. It checks every subject, on one edge only."""
    nodes = model.answer({"subjects": request["subjects"][:1], "times": [0]})["nodes"]
    return model.answer(request | {"edges": [nodes[:2]]})


@contextmanager
def _naming_rows(table: "Table") -> Iterator[None]:
    """An error blames a position in a list, but the user has a file."""
    try:
        yield
    except InvalidInputError as error:
        if blamed := re.match(r"subjects\.(\d+)", error.field or ""):
            row = int(blamed[1])
            subject = f" ({table.ids[row]})" if table.ids and table.ids[row] else ""
            error.detail = f"Row {row + 1} of {table.name}{subject}: {error.detail}"
        raise


def _edge(pair: str) -> tuple[str, str]:
    nodes = split(pair)
    if len(nodes) != 2:
        raise BadParameter(f"{pair!r} is not two node labels with a comma between.", param_hint="--edge")
    return nodes[0], nodes[1]


def _read_subjects(file: Path, overrides: Json) -> "Table":
    from pydantic import ValidationError

    from service.dataset.options import DatasetOptions
    from service.ingest.tables.table import read_table

    if unknown := set(overrides) - {"sheet", "encoding", "decimal"}:
        raise BadParameter(f"{min(unknown)} is not one of sheet, encoding and decimal.", param_hint="--set")
    try:
        options = DatasetOptions.model_validate({name: str(value) for name, value in overrides.items()})
    except ValidationError as error:
        raise BadParameter(error.errors()[0]["msg"], param_hint="--set") from None
    return read_table(existing(file, "subjects"), file.name, options)


def _batches(
    model: ModelFile | ServedModel, request: Json, rows: list[Json], axes: "Axes", output: Output
) -> Iterator["NDArray[Any]"]:
    size = max(1, BATCH_CELLS // (len(axes.arrays) * math.prod(axes.shape[1:])))
    with progress_display("Predict", not output.quiet and len(rows) > size) as show:
        for start in range(0, len(rows), size):
            yield model.arrays(request | {"subjects": rows[start : start + size]})
            show(min(1, (start + size) / len(rows)), "predicting")
