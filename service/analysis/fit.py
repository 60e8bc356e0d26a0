"""A fit job, from the stored dataset to the model to store. For workers: this imports the solver."""

from collections.abc import Callable
from typing import Any

from model_core.arrays import Progress, progress_between
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.checks import check_fit
from service.analysis.requests.methods import build_estimator, spline_options
from service.analysis.results.building import fill_in, store_model
from service.analysis.results.communities import requested_communities
from service.analysis.results.model import StoredModel
from service.dataset.stored import StoredCohort


def run_fit(
    request: FitRequest,
    cohort: StoredCohort,
    progress: Progress | None = None,
    preview: Callable[[StoredModel], object] | None = None,
) -> StoredModel:
    """A fit that is cross-validated gives `preview` the model as soon as it lacks only that."""
    sample = check_fit(request, cohort)
    options = fill_in(request, sample, cohort)
    networks = cohort.networks(sample.subjects)

    def stored(fitted: Any, progress: Progress) -> StoredModel:
        return store_model(fitted._as_record(options.alpha), options, sample, cohort, progress)

    estimator = build_estimator(options)._fit_study(
        sample.study,
        networks,
        cohort.times,
        edge_test=options.edge_test,
        splines=spline_options(options),
        communities=requested_communities(options.communities, cohort.nodes),
        progress=progress_between(progress, 0, 0.95),
        preview=preview and (lambda early: preview(stored(early, lambda *_: None))),
    )
    return stored(estimator, progress_between(progress, 0.95, 1))
