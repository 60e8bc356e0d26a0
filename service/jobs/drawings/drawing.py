"""What a drawing process does. It reads the result for itself, so that the server need not."""

import json
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any, Literal

from service.jobs.executors.base import Context
from service.settings import Settings
from service.storage.facade import Storage

Part = Literal["report", "figures", "figure"]


def warm_up() -> Iterator[object]:
    yield (report := import_module("service.report"))
    yield report.warm_up()


def draw(
    context: Context,
    settings: Settings,
    project: str,
    kind: str,
    item_id: str,
    part: Part,
    options: dict[str, Any],
) -> bytes:
    from service import report

    page: Callable[..., str]
    figures: Callable[..., Any]
    with Storage(settings) as storage:
        if kind == "model":
            page, figures = report.model_report, report.model_figures
            shown: tuple[Any, ...] = _model(storage, project, item_id), options.get("times")
        elif kind == "permutation":
            page, figures = report.comparison_report, report.comparison_figures
            shown = _comparison(storage, project, item_id)
        else:
            page, figures = report.evaluation_report, report.evaluation_figures
            shown = (_evaluation(storage, project, item_id),)
    if part == "report":
        return page(*shown).encode()
    charts = figures(*shown)
    if part == "figure":
        return report.render_figure(charts, options["name"], options.get("format", "svg"))
    listed = [
        {"name": name, "title": chart.title, "caption": chart.caption} for name, chart in charts.items()
    ]
    return json.dumps(listed).encode()


def _model(storage: Storage, project: str, item_id: str) -> Any:
    from service.analysis.results.model import StoredModel

    content = storage.models.load(project, item_id)
    return StoredModel.load(content.summary, content.tuning_path, content.arrays)


def _comparison(storage: Storage, project: str, item_id: str) -> tuple[Any, ...]:
    from service.analysis.results.comparison import StoredComparison

    with storage.reading(storage.permutations, project, item_id) as record:
        comparison = StoredComparison.load(record.summary, storage.permutations.arrays(record))
    return comparison, [_model(storage, project, model_id) for model_id in record.model_ids]


def _evaluation(storage: Storage, project: str, item_id: str) -> Any:
    from service.analysis.evaluation import StoredEvaluation

    with storage.reading(storage.evaluations, project, item_id) as record:
        return StoredEvaluation.load(record.summary, storage.evaluations.arrays(record))
