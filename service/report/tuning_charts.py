"""The figure of the search for a model's rank and sparsity."""

from functools import partial

from model_core.results.summary import Candidate
from service.report.charts import Chart, Charts
from service.report.plots.tuning import Search, draw_searches
from service.report.view import ModelView


def tuning_charts(view: ModelView) -> Charts:
    searches = _searches(view)
    if not searches:
        return {}
    caption = (
        "The extended Bayesian information criterion of the candidates that were tried; lower is better."
    )
    return {"tuning": Chart("The eBIC path", caption, partial(draw_searches, searches=searches))}


def _searches(view: ModelView) -> list[Search]:
    """The best candidate of each rank, and the candidates at the rank where sparsity was searched."""
    summary = view.summary
    by_rank: dict[int, list[Candidate]] = {}
    for row in view.model.tuning_path:
        by_rank.setdefault(row["rank"], []).append(Candidate(**row))
    if not by_rank:
        return []
    best = [min(candidates, key=lambda candidate: candidate.ebic) for candidates in by_rank.values()]
    own = by_rank.get(summary.rank or 0, [])
    path = own if len(own) > 1 else max(by_rank.values(), key=len)
    title = f"at rank {path[0].rank}"
    searches = [Search("rank", "Rank of the baseline", "Rank", best, summary.rank)]
    if all(candidate.penalty is not None for candidate in path):
        searches.append(Search("penalty", "Penalty λ", f"λ {title}", path, summary.penalty))
    searches.append(Search("n_selected", "Selected slopes", f"Size {title}", path, summary.n_selected))
    return [search for search in searches if len(search.candidates) > 1]
