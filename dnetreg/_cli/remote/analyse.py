"""The steps of an analysis on a server, a command each."""

from typing import Annotated, Any

from typer import Argument, Option

from dnetreg import Job
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe, describe_holders
from dnetreg._cli.flags import (
    Connection,
    Data,
    Design,
    Groups,
    NoWait,
    Overrides,
    Reading,
    Sample,
    SubjectIds,
    Tables,
    Windows,
    parse_overrides,
)

DatasetId = Annotated[str, Argument(metavar="DATASET", help="A dataset's id.")]


def upload(
    data: Data,
    overrides: Overrides = None,
    no_wait: NoWait = False,
    *,
    tables: Tables,
    reading: Reading,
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
    options = tables.options() | reading.options() | windows.options() | parse_overrides(overrides)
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
    sample: Sample,
    connection: Connection,
    output: Output,
) -> None:
    """Fit a model to a dataset.

    \b
    Examples:
      dnetreg fit DATASET --use age,sex
      dnetreg fit DATASET --use 'age*diagnosis' --adjust site,motion --method adaptive
      dnetreg fit DATASET --use age --subset sex=F --rank 2,3 --set n_basis=6
    """
    options = design.options() | sample.options() | parse_overrides(overrides)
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
    sample: Sample,
    connection: Connection,
    output: Output,
) -> None:
    """Compare two groups by permutation.

    \b
    Example:
      dnetreg permute DATASET --group sex --use age --permutations 200
    """
    options = (
        {"group": group} | design.options() | sample.options() | groups.options() | parse_overrides(overrides)
    )
    with connection.client(output) as client:
        _follow(client.submit_permute(dataset, **options), no_wait, output)


def withdraw(dataset: DatasetId, subjects: SubjectIds, *, connection: Connection, output: Output) -> None:
    """Make a dataset without subjects who withdrew.

    It lists all that still draws on them, and deletes nothing. `dnetreg datasets holders` lists it again.

    \b
    Example:
      dnetreg withdraw DATASET sub-007 sub-012
    """
    with connection.client(output) as client:
        smaller, holders = client.withdraw(dataset, subjects)
    output.result(smaller.info | {"holders": holders}, f"{describe(smaller)}\n{describe_holders(holders)}")


def _follow(job: Job[Any], no_wait: bool, output: Output) -> None:
    item = job if no_wait else job._result_or_cancel()
    output.result(item.info, describe(item))
