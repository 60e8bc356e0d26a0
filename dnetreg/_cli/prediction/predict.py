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
from dnetreg._cli.flags import Connection, Overrides, numbers, parse_overrides, split
from dnetreg._cli.local.serving import reach_model
from dnetreg._client.prediction import Predictor
from dnetreg._packing import existing
from dnetreg._progress import progress_display
from dnetreg._values import Json

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from dnetreg._cli.prediction.writers import Axes
    from service.ingest.tables.table import Table

BATCH_CELLS = 2**23


def predict(
    model: Annotated[str, Argument(metavar="MODEL", help="An id, an alias, or an exported .npz file.")],
    subjects: Annotated[
        Path,
        Argument(metavar="SUBJECTS", help="A table with the model's covariates: CSV, TSV, xlsx or JSON."),
    ],
    out: Annotated[Path, Option(metavar="FILE", help="Ends in .npy, .mat, .zarr or .csv.")],
    times: Annotated[str | None, Option(metavar="T[,T]", help="In [0, 1]. [the fitted times]")] = None,
    seconds: Annotated[
        str | None, Option(metavar="S[,S]", help="Instead of --times, if the TR is known.")
    ] = None,
    edge: Annotated[
        list[str] | None, Option(metavar="NODE,NODE", help="Only this edge. Repeatable. [all]")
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
      dnetreg predict results/model.npz new.csv --times 0,0.5,1 --out mu.csv
    """
    from dnetreg._cli.prediction import writers

    write = writers.writer_for(out, subjects)
    edges = [_edge(pair) for pair in edge] if edge else None
    clock = {"times": numbers(times, "--times"), "seconds": numbers(seconds, "--seconds")}
    table = _read_subjects(subjects, parse_overrides(overrides))
    with reach_model(model, connection, output) as (client, name):
        predictor = Predictor(client._session, name, edges=edges, **clock)
        rows = predictor.covariates_of(table.records())
        with _naming_rows(table):
            outline = predictor.outline(rows)
        ids = [name or str(row) for row, name in enumerate(table.ids or [""] * len(rows), start=1)]
        axes = writers.Axes(ids, outline["times"], outline["nodes"], edges, predictor.directed)
        write(axes, _batches(predictor, rows, axes, output))
    remarks = {"notices": table.notices, "warnings": outline["warnings"]}
    lines = [f"Wrote {out}: {' x '.join(map(str, axes.shape))} ({', '.join(axes.names)})", *table.notices]
    lines += [f"Warning: {warning}" for warning in outline["warnings"]]
    output.result({"file": out, "shape": axes.shape, "axes": axes.names, **remarks}, "\n  ".join(lines))


@contextmanager
def _naming_rows(table: "Table") -> Iterator[None]:
    """The server blames a position in a list, but the user has a file."""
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
    predictor: Predictor, rows: list[Json], axes: "Axes", output: Output
) -> Iterator["NDArray[Any]"]:
    size = max(1, BATCH_CELLS // math.prod(axes.shape[1:]))
    with progress_display("Predict", not output.quiet and len(rows) > size) as show:
        for start in range(0, len(rows), size):
            yield predictor.mu(rows[start : start + size])
            show(min(1, (start + size) / len(rows)), "predicting")
