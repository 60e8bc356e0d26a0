"""`dnetreg evaluate`: how far new subjects lie from what a model predicts for them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from dnetreg import Client
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe_document
from dnetreg._cli.fitted.model_file import ModelFile, names_a_file
from dnetreg._cli.flags import (
    Connection,
    Figures,
    Overrides,
    Reading,
    Sample,
    Tables,
    Windows,
    given,
    parse_overrides,
    parse_subset,
    split,
)
from dnetreg._cli.local.steps import check_places, compute, document, opened_cohort, save_document
from dnetreg._files import write_whole
from dnetreg._values import Json

_OF_THE_EVALUATION = ("controls", "subset", "drop_missing")
_PAGE, _TABLE, _DOCUMENT = "report.html", "subjects.csv", "evaluation.json"


def evaluate(
    model: Annotated[str, Argument(metavar="MODEL", help="An id, an alias, or an exported .npz file.")],
    data: Annotated[
        Path, Argument(metavar="DATA", help="The new subjects' folder or file, or a dataset's id.")
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("evaluation"),
    controls: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUES|IDS",
            help="At a site that the model has not seen, the subjects who set its offset. Repeatable.",
        ),
    ] = None,
    figures: Annotated[Figures, Option(help="The format of the figures as files.")] = "none",
    overrides: Overrides = None,
    *,
    tables: Tables,
    reading: Reading,
    sample: Sample,
    windows: Windows,
    connection: Connection,
    output: Output,
) -> None:
    """Score how far new subjects lie from a model.

    It writes subjects.csv and report.html. Series become networks as the model's did. An exported model
    needs no server; with a model on a server, the files are uploaded and stay there as a dataset.

    \b
    Examples:
      dnetreg evaluate results/model.npz new/timeseries/ --covariates new/participants.tsv
      dnetreg evaluate MODEL DATASET --controls diagnosis=control --out evaluation/
    """
    options = tables.options() | reading.options() | windows.options() | parse_overrides(overrides)
    request = sample.options() | given(controls=_controls(controls or []))
    request |= {name: options.pop(name) for name in _OF_THE_EVALUATION if name in options}
    if names_a_file(model):
        check_places(data, out)
        info = _here(model, data, options, request, out, figures, output)
    else:
        with connection.client(output) as client:
            evaluation = client.evaluate(model, _dataset(client, model, data, options, out), **request)
            evaluation.save_subjects(out / _TABLE)
            evaluation.report(out / _PAGE)
            if figures != "none":
                evaluation.figures(out / "figures", figures)
        info = evaluation.info
    save_document(out / _DOCUMENT, info)
    lines = [describe_document("evaluation", info), "", f"Subjects: {out / _TABLE}", f"Report: {out / _PAGE}"]
    output.result(info | {"files": [out / _TABLE, out / _PAGE]}, "\n".join(lines))


def _controls(entries: list[str]) -> Json | list[str] | None:
    if any("=" in entry for entry in entries):
        return parse_subset(entries, "--controls")
    return [subject for entry in entries for subject in split(entry)] or None


def _built_alike(construction: Json | None) -> Json:
    """The options that make a model's networks from other series."""
    options = dict(construction or {})
    if options.pop("whole_run", False):
        options |= {"window": "whole", "step": None}
    return {name: value for name, value in options.items() if value is not None or name == "threshold"}


def _dataset(client: Client, model: str, data: Path, options: Json, out: Path) -> str:
    if data.exists() or not str(data).startswith("ds_"):
        check_places(data, out)
        return client.upload(data, **_built_alike(client.model(model).construction) | options).id
    if options:
        raise BadParameter(
            f"{min(options)} is for files, and this dataset is already read.", param_hint="DATA"
        )
    return str(data)


def _here(
    file: str, data: Path, options: Json, request: Json, out: Path, figures: Figures, output: Output
) -> Json:
    from dnetreg._cli.local.drawing import drawer

    with drawer(not output.quiet) as drawing:
        from service.analysis.evaluation import EvaluationRequest, run_evaluation
        from service.analysis.results.summaries import NO_DATASET
        from service.api.validation import validate

        asked = validate(EvaluationRequest, request | {"model_id": Path(file).name, "dataset_id": NO_DATASET})
        model = ModelFile(file).model
        construction = model.summary.model_dump(include={"construction"})["construction"]
        with opened_cohort(data, _built_alike(construction) | options, output) as cohort:
            result = compute("Evaluate", output, run_evaluation, asked, model, cohort)
            output.note(describe_document("dataset", document(cohort.summary)))
        write_whole(out / _TABLE, result.subject_table().csv())
        drawing.draw_into(out, "evaluation", (result,), figures)
    return document(result.summary, model_id=None, dataset_id=None)
