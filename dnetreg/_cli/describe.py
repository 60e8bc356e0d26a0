"""Datasets, results and jobs in a few lines each."""

from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any

from dnetreg._client.items import Item
from dnetreg._syntax import phrase
from dnetreg._values import Json
from model_core.wording import counted

# The API's description of an item, with its fields as attributes.
Fields = SimpleNamespace


def describe(item: Item, notices: bool = True) -> str:
    return describe_document(type(item).__name__.lower(), item.info, notices)


def describe_document(kind: str, info: Json, notices: bool = True) -> str:
    headline, *details = _DESCRIPTIONS[kind](Fields(**info))
    remarks = [phrase(notice) for notice in info.get("notices", [])]
    cautions = [remark for remark in remarks if remark.startswith("Warning: ")]
    details += [remark for remark in remarks if notices and remark not in cautions]
    details += [*cautions, *(f"Warning: {phrase(warning)}" for warning in info.get("warnings", []))]
    name = " ".join(filter(None, (kind.capitalize(), info["id"])))
    return "\n  ".join([f"{name}: {headline}", *details])


def describe_holders(holders: list[Json]) -> str:
    if not holders:
        return "Nothing in this project draws on these subjects."
    rows = table(("kind", "id", "match"), ([each["kind"], each["id"], each["match"]] for each in holders))
    return f"These still draw on the subjects, or may:\n{rows}"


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


def _dataset(dataset: Fields) -> list[str]:
    missing = counted(dataset.n_missing, "missing cell")
    if dataset.n_censored_volumes:
        missing += f", {counted(dataset.n_censored_volumes, 'censored volume')}"
    return [
        f"{_sample(dataset)}, {counted(dataset.n_times, 'time')}, {counted(dataset.n_nodes, 'node')}",
        f"{_edge_kind(dataset)}{_figures(density=dataset.density)}, {missing}",
        f"Covariates: {', '.join(column['name'] for column in dataset.covariates) or 'none'}",
    ]


def _model(model: Fields) -> list[str]:
    terms = " + ".join(term["name"] for term in model.covariates) or "no covariate"
    lines = [
        f"{model.method} on {terms}{_adjustment(model)}, {_sample(model)}",
        _edge_kind(model) + _figures(rank=model.rank, penalty=model.penalty, eBIC=model.ebic),
    ]
    if model.method != "adaptive" and model.columns:  # its effects lie on every edge
        lines.append(f"Selected slopes: {model.n_selected:,} of {model.n_edges * len(model.columns):,}")
    if test := model.edge_test:
        lines += _tests(test, model.network_tests)
    if validation := model.validation:
        gains = ", ".join(
            f"{each['covariate']} {each['gain']:.2g} (SE {each['se']:.1g})"
            for each in validation["covariates"]
        )
        lines.append(f"Held-out loss {validation['loss']:.4f}" + (f"; gain from {gains}" if gains else ""))
    return lines


def _adjustment(analysis: Fields) -> str:
    names = ", ".join(term["name"] for term in analysis.adjust)
    return names and f", adjusted for {names}"


def _sample(analysis: Fields) -> str:
    if analysis.n_individuals:
        return f"{counted(analysis.n_subjects, 'scan')} of {counted(analysis.n_individuals, 'subject')}"
    return counted(analysis.n_subjects, "subject")


def _tests(edges: Json, network: Json | None) -> list[str]:
    """A table from wide to narrow. A model that release 0.1.0 fitted has the edge test alone."""
    rows: dict[str, Json] = {name: {"covariate": name} for name in edges["n_marked"]}
    for own in network["covariates"] if network else ():
        rows[own["covariate"]] |= {
            "whole network": f"p = {own['p_whole']:.2g}",
            "community pairs": own["n_pairs"],
            "nodes": own["n_nodes"],
            "clusters": own["n_clusters"],
        }
    for heading, counts in ("edges", edges["n_marked"]), ("varying edges", edges["n_varying"] or {}):
        for name, count in counts.items():
            rows[name][heading] = count
    tested = [row for name, row in rows.items() if name not in edges["untested"]]
    lines = (
        [f"Not tested, as the design allows no test: {', '.join(edges['untested'])}"]
        if edges["untested"]
        else []
    )
    if not tested:
        return lines
    counts = table(list(tested[0]), (list(row.values()) for row in tested)).splitlines()
    return [f"Counts are of findings with family-wise p <= {edges['alpha']:g}:", *counts, *lines]


def _comparison(comparison: Fields) -> list[str]:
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


def _evaluation(evaluation: Fields) -> list[str]:
    controls = f", with {counted(evaluation.n_controls, 'local control')}" if evaluation.n_controls else ""
    return [
        f"{counted(evaluation.n_subjects, 'subject')}{controls}, mean loss {evaluation.mean_loss:.4g}",
        f"Above the 95th centile of the model's own subjects: {evaluation.n_above_95:,}",
    ]


def _job(job: Fields) -> list[str]:
    lines = [f"{job.kind}, {job.status}" + (f", {job.progress:.0%}" if job.status == "running" else "")]
    if place := getattr(job, "queue_position", None):
        lines[0] += f", number {place:,} in line"
    if job.result_id:
        lines.append(f"Result: {job.result_id}")
    if job.error:
        lines += filter(None, (job.error["detail"], job.error["remedy"]))
    return lines


def _edge_kind(item: Fields) -> str:
    return f"{item.family.capitalize()} edges, {'directed' if item.directed else 'undirected'}"


def _figures(**figures: float | None) -> str:
    known = {name: value for name, value in figures.items() if value is not None}
    return "".join(
        f", {name} {value:{',.0f' if abs(value) >= 1000 else '.4g'}}" for name, value in known.items()
    )


_DESCRIPTIONS: dict[str, Callable[[Fields], list[str]]] = {
    "dataset": _dataset,
    "model": _model,
    "comparison": _comparison,
    "evaluation": _evaluation,
    "job": _job,
}
