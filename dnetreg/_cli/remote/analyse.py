"""The steps of an analysis on a server, a command each."""

from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

from dnetreg import Job
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe
from dnetreg._cli.flags import (
    Connection,
    Design,
    Groups,
    NoWait,
    Overrides,
    Tables,
    Windows,
    numbers,
    parse_overrides,
)
from dnetreg._cli.local.serving import find_analysis, reach_model

Data = Annotated[
    Path, Argument(metavar="DATA", help="A folder of per-subject files, or one file or archive.")
]
DatasetId = Annotated[str, Argument(metavar="DATASET", help="A dataset's id.")]


def upload(
    data: Data,
    overrides: Overrides = None,
    no_wait: NoWait = False,
    *,
    tables: Tables,
    windows: Windows,
    connection: Connection,
    output: Output,
) -> None:
    """Send time series or networks to the server.

    \b
    Examples:
      dnetreg upload timeseries/ --covariates participants.tsv --window 30 --step 5 --tr 0.8
      dnetreg upload series.mat --covariates subjects.xlsx --set axes=node,time,subject
    """
    options = tables.options() | windows.options() | parse_overrides(overrides)
    with connection.client(output) as client:
        _follow(client.submit_upload(data, **options), no_wait, output)


def rebuild(
    dataset: DatasetId,
    overrides: Overrides = None,
    no_wait: NoWait = False,
    *,
    windows: Windows,
    connection: Connection,
    output: Output,
) -> None:
    """Make other networks from a dataset's series.

    \b
    Example:
      dnetreg rebuild DATASET --window 40 --threshold none
    """
    options = windows.options() | parse_overrides(overrides)
    with connection.client(output) as client:
        _follow(client.submit_rebuild(dataset, **options), no_wait, output)


def fit(
    dataset: DatasetId,
    overrides: Overrides = None,
    no_wait: NoWait = False,
    *,
    design: Design,
    connection: Connection,
    output: Output,
) -> None:
    """Fit a model to a dataset.

    \b
    Examples:
      dnetreg fit DATASET --use age,sex
      dnetreg fit DATASET --use age --subset sex=F --rank 2,3 --set n_basis=6
    """
    options = design.options() | parse_overrides(overrides)
    with connection.client(output) as client:
        _follow(client.submit_fit(dataset, **options), no_wait, output)


def permute(
    dataset: DatasetId,
    group: Annotated[str, Option(metavar="NAME", help="The column that splits the subjects in two.")],
    overrides: Overrides = None,
    no_wait: NoWait = False,
    *,
    groups: Groups,
    design: Design,
    connection: Connection,
    output: Output,
) -> None:
    """Compare two groups by permutation.

    \b
    Example:
      dnetreg permute DATASET --group sex --use age --permutations 200
    """
    options = {"group": group} | design.options() | groups.options() | parse_overrides(overrides)
    with connection.client(output) as client:
        _follow(client.submit_permute(dataset, **options), no_wait, output)


def report(
    result: Annotated[
        str, Argument(metavar="RESULT", help="A model (id, alias or exported file), or a comparison's id.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    edges: Annotated[Path | None, Option(metavar="FILE", help="Also write the edge table, as CSV.")] = None,
    figures: Annotated[Path | None, Option(metavar="DIR", help="Also write each figure here.")] = None,
    format: Annotated[Literal["png", "svg"], Option(help="The figures' format.")] = "png",
    times: Annotated[
        str | None,
        Option(metavar="T[,T]", help="When a model's effect networks are drawn: up to 3 in [0, 1]."),
    ] = None,
    *,
    connection: Connection,
    output: Output,
) -> None:
    """Save the report of a model or a comparison.

    \b
    Example:
      dnetreg report MODEL --out report.html --edges edges.csv --figures figures/ --format svg
    """
    moments = numbers(times, "--times") or []
    with reach_model(result, connection, output) as (client, name):
        analysis = find_analysis(client, name)
        files = [analysis.report(out, times=moments)]
        files += [analysis.save_edges(edges)] if edges else []
        files += analysis.figures(figures, format, times=moments) if figures else []
    output.result({"files": files}, "\n".join(f"Wrote {file}" for file in files))


def _follow(job: Job[Any], no_wait: bool, output: Output) -> None:
    item = job if no_wait else job._result_or_cancel()
    output.result(item.info, describe(item))
