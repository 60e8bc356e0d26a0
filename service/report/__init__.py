"""Offline HTML reports of models, comparisons and evaluations, and their figures by name."""

from service.report.charts import MEDIA_TYPES, Chart, render_figure
from service.report.comparison_charts import comparison_figures
from service.report.evaluation_charts import evaluation_figures
from service.report.model_charts import model_figures
from service.report.pages import comparison_report, evaluation_report, model_report, warm_up

__all__ = [
    "MEDIA_TYPES",
    "Chart",
    "comparison_figures",
    "comparison_report",
    "evaluation_figures",
    "evaluation_report",
    "model_figures",
    "model_report",
    "render_figure",
    "warm_up",
]
