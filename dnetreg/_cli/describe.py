"""Datasets, models, comparisons and jobs in a few lines each."""

from collections.abc import Iterable, Sequence
from typing import Any

from dnetreg import Comparison, Dataset, Job, Model
from dnetreg._client.items import Item
from model_core.wording import counted


def describe(item: Item, notices: bool = True, kept: bool = True) -> str:
    """What is not `kept` on a server has no id worth showing."""
    headline, *details = _DESCRIPTIONS[type(item)](item)
    cautions = [f"Warning: {warning}" for warning in item._warnings()]
    details += [notice for notice in item.info.get("notices", []) if notices and notice not in cautions]
    name = f"{type(item).__name__} {item.id}" if kept else type(item).__name__
    return "\n  ".join([f"{name}: {headline}", *details, *cautions])


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [[name.upper() for name in header], *([_cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(entry["name"] if isinstance(entry, dict) else str(entry) for entry in value) or "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    return "-" if value is None or value == "" else str(value)


def _dataset(dataset: Dataset) -> list[str]:
    missing = counted(dataset.n_missing, "missing cell")
    return [
        ", ".join(counted(dataset.info[f"n_{axis}s"], axis) for axis in ("subject", "time", "node")),
        f"{_edge_kind(dataset)}{_figures(density=dataset.density)}, {missing}",
        f"Covariates: {', '.join(column['name'] for column in dataset.covariates) or 'none'}",
    ]


def _model(model: Model) -> list[str]:
    lines = [
        f"{model.method} on {' + '.join(model.columns) or 'no covariate'}, {model.n_subjects:,} subjects",
        _edge_kind(model) + _figures(rank=model.rank, penalty=model.penalty, eBIC=model.ebic),
        f"Selected slopes: {model.n_selected:,} of {model.n_edges * len(model.columns):,}",
    ]
    if test := model.edge_test:
        marked = ", ".join(f"{name} {count:,}" for name, count in test["n_marked"].items())
        lines.append(f"Edges with family-wise p <= {test['alpha']:g}: {marked}")
    return lines


def _comparison(comparison: Comparison) -> list[str]:
    first, second = (f"{group['level']} ({group['n_subjects']:,} subjects)" for group in comparison.groups)
    lines = [f"{comparison.group} {first} against {second}, {comparison.n_permutations:,} permutations"]
    counts = [
        (term["term"], term["n_significant"], term["n_fdr"], term["n_fwer"]) for term in comparison.terms
    ]
    lines += table(("edges that differ in", "uncorrected", "fdr", "family-wise"), counts).splitlines()
    fields = "name", "term", "observed", "permuted_mean", "p"
    tests = [[subgraph[field] for field in fields] for subgraph in comparison.subgraphs]
    lines += table(("subgraph", "term", "distance", "permuted", "p"), tests).splitlines() if tests else []
    return lines


def _job(job: Job[Any]) -> list[str]:
    lines = [f"{job.kind}, {job.status}" + (f", {job.progress:.0%}" if job.status == "running" else "")]
    if job.result_id:
        lines.append(f"Result: {job.result_id}")
    if job.error:
        lines += filter(None, (job.error["detail"], job.error["remedy"]))
    return lines


def _edge_kind(item: Item) -> str:
    return f"{item.family.capitalize()} edges, {'directed' if item.directed else 'undirected'}"


def _figures(**figures: float | None) -> str:
    known = {name: value for name, value in figures.items() if value is not None}
    return "".join(
        f", {name} {value:{',.0f' if abs(value) >= 1000 else '.4g'}}" for name, value in known.items()
    )


_DESCRIPTIONS: dict[type[Item], Any] = {Dataset: _dataset, Model: _model, Comparison: _comparison, Job: _job}
