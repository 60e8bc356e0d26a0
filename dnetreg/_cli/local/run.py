"""`dnetreg run`: from a folder of series to a report, with no server to start."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Literal

from typer import BadParameter, Option

from dnetreg import Comparison, Model
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe
from dnetreg._cli.flags import Design, Groups, Overrides, Tables, Windows, parse_overrides
from dnetreg._cli.local.serving import private_client
from dnetreg._cli.remote.analyse import Data
from dnetreg._client.items import Item
from dnetreg._files import replacing
from dnetreg._packing import existing
from dnetreg._progress import progress_display
from dnetreg._values import Json

Figures = Literal["png", "svg", "none"]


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
    design: Design,
    windows: Windows,
    groups: Groups,
    output: Output,
) -> None:
    """Go from data to a report in one step, with no server.

    It writes report.html, edges.csv, figures/, and the model as model.npz for `dnetreg predict`.

    \b
    Examples:
      dnetreg run timeseries/ --covariates participants.tsv --use age,sex --out results/
      dnetreg run timeseries/ --covariates participants.tsv --use age --group sex --window 40
    """
    reading, fitting, comparing = _sort_overrides(parse_overrides(overrides))
    fitting, comparing = design.options() | fitting, groups.options() | comparing
    if comparing and not group:
        raise BadParameter(
            f"{min(comparing)} is an option of a comparison; name its groups.", param_hint="--group"
        )
    if tables.covariates and not (group or fitting["covariates"]):
        raise BadParameter("name the table's columns to fit on, as in --use age,sex.", param_hint="--use")
    _check_places(existing(data, "data"), out)
    with private_client(output, workers=1) as client:
        dataset = client.upload(data, **tables.options() | windows.options() | reading)
        # Both are submitted first, so that a mistake in either shows before the waiting.
        fit = client.submit_fit(dataset, **fitting)
        comparison = group and client.submit_permute(dataset, **_within_groups(fitting, group) | comparing)
        model = fit.result()
        items: dict[str, Item] = {"dataset": dataset, "model": model}
        _save_document(dataset, out / "dataset.json")
        model.export(out / "model.npz")
        reports = [_save_analysis(model, out, figures, output)]
        if comparison:
            items["comparison"] = compared = comparison.result()
            reports.append(_save_analysis(compared, out / "comparison", figures, output))
    lines = [
        *(describe(item, kept=False) for item in items.values()),
        "",
        *(f"Report: {report}" for report in reports),
    ]
    output.result({"reports": reports, **{name: item.info for name, item in items.items()}}, "\n".join(lines))


def _sort_overrides(overrides: Json) -> tuple[Json, Json, Json]:
    """Those for the upload, for the fit, and for the comparison alone."""
    from service.analysis.requests.bodies import FitRequest
    from service.analysis.requests.comparison import PermutationRequest
    from service.dataset.options import DatasetOptions

    def take(names: Collection[str]) -> Json:
        return {name: overrides.pop(name) for name in list(overrides) if name in names}

    steps = (
        take(DatasetOptions.model_fields),
        take(FitRequest.model_fields),
        take(PermutationRequest.model_fields),
    )
    if overrides:
        raise BadParameter(
            f"{min(overrides)} is no option of a dataset, a fit or a comparison.", param_hint="--set"
        )
    return steps


def _within_groups(fitting: Json, group: str) -> Json:
    """The grouping column is constant in each group, and `n_permutations` of a fit is the edge test's."""
    covariates = [name for name in fitting["covariates"] if name.casefold() != group.casefold()]
    shared = {name: value for name, value in fitting.items() if name != "n_permutations"}
    return shared | {"group": group, "covariates": covariates}


def _check_places(data: Path, out: Path) -> None:
    if out.resolve().is_relative_to(data.resolve()):
        raise BadParameter(
            f"{out} is inside {data}, where the next run would read it as data.", param_hint="--out"
        )
    if out.exists() and not out.is_dir():
        raise BadParameter(f"{out} is a file, not a folder.", param_hint="--out")
    out.parent.mkdir(parents=True, exist_ok=True)


def _save_analysis(analysis: Model | Comparison, folder: Path, figures: Figures, output: Output) -> Path:
    with progress_display("Report", not output.quiet) as show:
        show(0, "drawing the page")
        _save_document(analysis, folder / f"{type(analysis).__name__.lower()}.json")
        analysis.save_edges(folder / "edges.csv")
        report = analysis.report(folder / "report.html")
        if figures != "none":
            show(0.5, "saving the figures")
            analysis.figures(folder / "figures", figures)
        show(1, "done")
    return report


def _save_document(item: Item, file: Path) -> None:
    with replacing(file) as draft:
        draft.write_text(json.dumps(item.info, indent=1, ensure_ascii=False), encoding="utf-8")
