"""The reports: one HTML file each, with everything inside."""

import base64
import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from functools import partial
from importlib.resources import files
from itertools import chain, zip_longest
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from model_core.options import DEFAULT_THRESHOLD
from model_core.wording import counted
from service.analysis.results.comparison import StoredComparison
from service.analysis.results.evaluation import EXTREME_Z, EvaluationSummary, StoredEvaluation
from service.analysis.results.model import StoredModel
from service.analysis.results.summaries import Result
from service.report import wording
from service.report.charts import Charts
from service.report.comparison_charts import compared_terms
from service.report.evaluation_charts import EvaluationView
from service.report.explorer import Explorer
from service.report.findings import CovariateFinding, baseline_finding
from service.report.layout import community_name
from service.report.model_charts import baseline_charts, covariate_charts
from service.report.tables import comparison_table, model_table, subject_table
from service.report.terms import covariate_value
from service.report.tuning_charts import tuning_charts
from service.report.view import ModelView

_PAGE_BYTES = 9_500_000  # leaves room for the captions within 10 MB
_MOST_PICTURES = 48

# Figures that the caller has drawn already, as SVG by name.
Images = Mapping[str, bytes]

_TEMPLATES = Environment(loader=PackageLoader("service.report"), autoescape=True, undefined=StrictUndefined)
_TEMPLATES.filters.update(
    number=wording.number,
    p_value=wording.p_value,
    two_places=wording.two_places,
    signed=wording.signed,
    centile=wording.centile,
    community_name=community_name,
    percent=wording.percent,
    joined=wording.joined,
    sentence_case=wording.sentence_case,
    covariate_value=covariate_value,
    condition=wording.condition,
    json=partial(json.dumps, ensure_ascii=False),
    counted=counted,
    count="{:,}".format,
    plain="{:g}".format,
)
_TEMPLATES.tests.update(finite=math.isfinite)
_TEMPLATES.globals.update(cluster_z=DEFAULT_THRESHOLD, extreme_z=EXTREME_Z)


def model_report(
    model: StoredModel,
    times: Sequence[float] | None = None,
    *,
    images: Images | None = None,
    unreadable: Sequence[str] = (),
) -> str:
    """The report of one fit. `times` in [0, 1] are the moments at which effects are drawn.

    A model only counts the subjects whose files were `unreadable`. A caller with the dataset can name them.
    """
    view = ModelView(model, times)
    indices = range(len(model.summary.covariates))
    baseline, tuning = baseline_charts(view), tuning_charts(view)
    effects = [covariate_charts(view, index) for index in indices]
    return _render(
        "model.html",
        model.summary,
        images,
        scripts=("downloads", "table", "predictor", "explorer"),
        sections=[baseline, tuning, *effects],
        view=view,
        baseline=baseline_finding(view),
        findings=[CovariateFinding(view, index) for index in indices],
        baseline_charts=baseline,
        effect_charts=effects,
        tuning_charts=tuning,
        unreadable=unreadable,
        explorer=Explorer(view),
        table=model_table(view),
    )


def comparison_report(
    comparison: StoredComparison, models: Sequence[StoredModel], *, images: Images | None = None
) -> str:
    """The report of a permutation job. `models` are its two group fits, or none if they were deleted."""
    parts = compared_terms(comparison, models)
    return _render(
        "comparison.html",
        comparison.summary,
        images,
        scripts=("downloads", "table"),
        sections=[part.charts for part in parts],
        compared=parts,
        unreadable=(),
        view=next(iter(parts[0].views), None),
        table=comparison_table(comparison),
    )


def evaluation_report(evaluation: StoredEvaluation, *, images: Images | None = None) -> str:
    """The report of new subjects held against a model. Unlike the others, it is about single subjects."""
    view = EvaluationView(evaluation)
    return _render(
        "evaluation.html",
        evaluation.summary,
        images,
        scripts=("downloads", "table"),
        sections=[view.charts],
        view=view,
        table=subject_table(evaluation),
    )


def warm_up() -> None:
    """Compile the templates, for a process that waits for its first result."""
    for name in _TEMPLATES.list_templates():
        _TEMPLATES.get_template(name)


def _pictures(sections: Sequence[Charts], images: Images) -> dict[str, str]:
    """SVGs in base64. Sections take turns, so that each keeps its first figures if some must go."""
    in_turn = filter(None, chain.from_iterable(zip_longest(*(section.items() for section in sections))))
    charts = [(name, chart) for name, chart in in_turn if not chart.on_request][:_MOST_PICTURES]
    return {
        name: base64.b64encode(images.get(name) or chart.render("svg")).decode() for name, chart in charts
    }


def _fitting(pictures: dict[str, str], room: int) -> dict[str, str]:
    kept = {}
    for name, picture in pictures.items():
        if len(picture) <= room:
            kept[name] = picture
            room -= len(picture)
    return kept


def _render(
    template: str,
    summary: Result | EvaluationSummary,
    images: Images | None,
    scripts: Sequence[str],
    sections: Sequence[Charts],
    **context: Any,
) -> str:
    script = "\n".join(_static(f"{name}.js") for name in scripts)
    page = partial(
        _TEMPLATES.get_template(template).render,
        summary=summary,
        method=wording.METHOD_NAMES[summary.method],
        units=wording.UNITS[summary.family],
        style=_static("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **context,
    )
    pictures = _pictures(sections, images or {})
    if len((whole := page(pictures=pictures)).encode()) <= _PAGE_BYTES:
        return whole
    return page(pictures=_fitting(pictures, _PAGE_BYTES - len(page(pictures={}).encode())))


def _static(name: str) -> str:
    return (files("service.report") / "static" / name).read_text(encoding="utf-8")
