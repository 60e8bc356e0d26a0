"""`dnetreg run`: from a folder of series to a report, with no server to start."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe_document
from dnetreg._cli.flags import (
    Data,
    Design,
    Figures,
    Groups,
    Overrides,
    Reading,
    Sample,
    Tables,
    Windows,
    parse_overrides,
)
from dnetreg._cli.local.steps import check_places, compute, document, opened_cohort, save_document
from dnetreg._files import write_whole
from dnetreg._values import Json

if TYPE_CHECKING:
    from service.analysis.requests.bodies import FitRequest
    from service.analysis.requests.comparison import PermutationRequest
    from service.analysis.results.model import StoredModel

# `n_permutations` of a fit is that of its tests.
_OF_THE_FIT_ALONE = ("n_permutations", "validate")


def run(
    data: Data,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")] = Path("results"),
    group: Annotated[
        str | None, Option(metavar="NAME", help="Also compare the two groups that this column makes.")
    ] = None,
    figures: Annotated[Figures, Option(help="The format of the figures as files.")] = "png",
    overrides: Overrides = None,
    *,
    tables: Tables,
    reading: Reading,
    design: Design,
    sample: Sample,
    windows: Windows,
    groups: Groups,
    output: Output,
) -> None:
    """Go from data to a report in one step, with no server.

    It writes report.html, edges.csv, the network tests as tests.csv, figures/, and the model as model.npz
    for `dnetreg predict` and `dnetreg evaluate`.

    \b
    Examples:
      dnetreg run timeseries/ --covariates participants.tsv --use age,sex --out results/
      dnetreg run timeseries/ --covariates participants.tsv --use age --group sex --window 40
      dnetreg run timeseries/ --covariates participants.tsv --use 'age*sex' --adjust site --method adaptive
    """
    from dnetreg._cli.local.drawing import drawer

    check_places(data, out)
    options, fitting, comparing = _sort_overrides(parse_overrides(overrides))
    fitting, comparing = design.options() | sample.options() | fitting, groups.options() | comparing
    if tables.covariates and not (group or fitting["covariates"] or fitting.get("adjust")):
        raise BadParameter("name the table's columns to fit on, as in --use age,sex.", param_hint="--use")
    fit, comparison = _requests(fitting, comparing, group)
    with (
        drawer(not output.quiet) as drawing,
        opened_cohort(
            data, tables.options() | reading.options() | windows.options() | options, output
        ) as cohort,
    ):
        from service.analysis.fit import run_fit
        from service.analysis.requests.groups import check_permutation

        if comparison:  # a mistake in it shows before the fit is waited for
            check_permutation(comparison, cohort)
        fit_and_draw = partial(run_fit, preview=lambda early: drawing.start_on("model", (early,), figures))
        model = compute("Fit", output, fit_and_draw, fit, cohort)
        documents = {
            "dataset": document(cohort.summary),
            "model": document(model.summary, dataset_id=None, tuning_path=model.tuning_path),
        }
        with ThreadPoolExecutor(1) as side:  # it waits, so the model is saved even if drawing fails
            saving = side.submit(_save_model, model, documents, out)
            unreadable = list(cohort.summary.left_out)
            reports = [drawing.draw_into(out, "model", (model,), figures, unreadable=unreadable)]
        saving.result()
        if comparison:
            from service.analysis.groups.steps import run_comparison

            compared, models = compute("Permute", output, run_comparison, comparison, cohort)
            documents["comparison"] = document(compared.summary, dataset_id=None, model_ids=[])
            save_document(out / "comparison" / "comparison.json", documents["comparison"])
            write_whole(out / "comparison" / "edges.csv", compared.edge_table().csv())
            reports.append(drawing.draw_into(out / "comparison", "comparison", (compared, models), figures))
    lines = [describe_document(kind, content) for kind, content in documents.items()]
    lines += ["", *(f"Report: {report}" for report in reports)]
    output.result({"reports": reports, **documents}, "\n".join(lines))


def _sort_overrides(overrides: Json) -> tuple[Json, Json, Json]:
    """Those for the upload, for the fit, and for the comparison alone."""
    from service.analysis.requests.bodies import FitRequest
    from service.analysis.requests.comparison import PermutationRequest
    from service.dataset.options import DatasetOptions

    def take(names: Collection[str]) -> Json:
        return {name: overrides.pop(name) for name in list(overrides) if name in names}

    steps = (
        take(DatasetOptions.model_fields),
        take([field.alias or name for name, field in FitRequest.model_fields.items()]),
        take(PermutationRequest.model_fields),
    )
    if overrides:
        raise BadParameter(
            f"{min(overrides)} is no option of a dataset, a fit or a comparison.", param_hint="--set"
        )
    return steps


def _requests(
    fitting: Json, comparing: Json, group: str | None
) -> tuple["FitRequest", "PermutationRequest | None"]:
    from service.analysis.requests.bodies import FitRequest
    from service.analysis.requests.comparison import PermutationRequest
    from service.analysis.results.summaries import NO_DATASET
    from service.api.validation import validate

    fitting = fitting | {"dataset_id": NO_DATASET}
    fit = validate(FitRequest, fitting)
    if group:
        return fit, validate(PermutationRequest, _within_groups(fitting, group) | comparing)
    if comparing:
        raise BadParameter(
            f"{min(comparing)} is an option of a comparison; name its groups.", param_hint="--group"
        )
    return fit, None


def _within_groups(fitting: Json, group: str) -> Json:
    """The grouping column is constant in each group, so it leaves every term: `age*sex` becomes `age`."""
    shared = {name: value for name, value in fitting.items() if name not in _OF_THE_FIT_ALONE}
    for role in {"covariates", "adjust"} & shared.keys():
        terms = (_without(term, group) for term in shared[role])
        shared[role] = list(dict.fromkeys(filter(None, terms)))
    return shared | {"group": group}


def _without(term: str, column: str) -> str:
    def names_it(text: str) -> bool:
        return text.strip().casefold() == column.casefold()

    factors = [factor for factor in term.split("*") if not any(map(names_it, (factor, *factor.split(":"))))]
    return "" if names_it(term) else "*".join(factors)


def _save_model(model: "StoredModel", documents: dict[str, Json], out: Path) -> None:
    from service.analysis.results.model import export_model

    for name, content in documents.items():
        save_document(out / f"{name}.json", content)
    write_whole(out / "model.npz", export_model(model))
    write_whole(out / "edges.csv", model.edge_table().csv())
    if model.summary.network_tests:
        write_whole(out / "tests.csv", model.tests().table().csv())
