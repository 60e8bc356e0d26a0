"""A fitted model in a few lines, for a terminal or a notebook."""

from html import escape
from typing import Any

from model_core.wording import counted


def summary_rows(model: Any) -> list[tuple[str, str]]:
    predictor, design = model.predictor_, model.design_
    edges = predictor.edges
    networks = [
        counted(edges.n_nodes, "node"),
        counted(len(predictor.times), "time"),
        f"{'directed' if edges.directed else 'undirected'} {predictor.family.name} edges",
    ]
    rows = [] if design is None else [("Subjects", f"{model.n_subjects_:,}")]
    rows.append(("Networks", ", ".join(networks)))
    if design is not None:
        rows.append(("Covariates", ", ".join(term.name for term in design.covariates) or "none"))
        if design.adjust:
            rows.append(("Adjusted for", ", ".join(term.name for term in design.adjust)))
    if getattr(model, "rank_", None):
        rows.append(("Baseline", f"rank {model.rank_}"))
    if getattr(model, "penalty_", None) is not None:
        rows.append(("Selected", counted(model.n_selected_, "effect curve")))
    if design is not None and model._has_results():
        rows += _result_rows(model._as_record().summary)
    return rows + [("Warning", warning) for warning in model.warnings_]


def as_text(title: str, rows: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in rows) + 1
    return "\n".join([title, *(f"  {label + ':':<{width}} {text}" for label, text in rows)])


def as_html(title: str, rows: list[tuple[str, str]]) -> str:
    cell = ' style="text-align: left"'
    body = "".join(f"<tr><th{cell}>{label}</th><td{cell}>{escape(text)}</td></tr>" for label, text in rows)
    return f"<table><caption{cell}><code>{escape(title)}</code></caption>{body}</table>"


def _result_rows(summary: Any) -> list[tuple[str, str]]:
    rows = []
    if network := summary.network_tests:
        tested = (own for own in network.covariates if own.covariate not in summary.edge_test.untested)
        rows.append(("Whole network", ", ".join(f"{own.covariate} p = {own.p_whole:.2g}" for own in tested)))
    if test := summary.edge_test:
        marked = (
            f"{name} {'not tested' if name in test.untested else count}"
            for name, count in test.n_marked.items()
        )
        rows.append(("Edge test", f"edges with family-wise p <= {test.alpha:g}: {', '.join(marked)}"))
    if held_out := summary.validation:
        gain = f"{held_out.gain:.2g} ± {held_out.gain_se:.2g}"
        rows.append(("Validation", f"held-out loss {held_out.loss:.4g}; the covariates lower it by {gain}"))
    return rows
