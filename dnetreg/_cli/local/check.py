"""`dnetreg check`: how the data would be read, or all that is wrong with them."""

from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe_document
from dnetreg._cli.flags import Data, Overrides, Reading, Tables, Windows, parse_overrides
from dnetreg._cli.local.steps import document, opened_cohort


def check(
    data: Data,
    overrides: Overrides = None,
    *,
    tables: Tables,
    reading: Reading,
    windows: Windows,
    output: Output,
) -> None:
    """Read the data and list every problem, with no server and without storing anything.

    It takes the options of `dnetreg upload`, and exits with 3 if the upload would be refused.

    \b
    Examples:
      dnetreg check timeseries/ --covariates participants.tsv
      dnetreg check xcpd/ --covariates participants.tsv --repeated --skip-unreadable
    """
    options = tables.options() | reading.options() | windows.options() | parse_overrides(overrides)
    with opened_cohort(data, options, output) as cohort:
        dataset = document(cohort.summary)
    output.result(dataset, describe_document("dataset", dataset))
