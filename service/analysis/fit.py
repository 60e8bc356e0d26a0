"""A fit job, from the stored dataset to the model to store. For workers: this imports the solver."""

from collections.abc import Callable
from dataclasses import replace

from model_core.arrays import Progress, progress_between
from model_core.estimators.validation import SHARE_BEFORE_VALIDATION
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.checks import check_fit
from service.analysis.requests.methods import build_method, spline_options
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
    stored = SHARE_BEFORE_VALIDATION if options.validated else 1.0
    method = build_method(options)
    validate = method._fit_study(
        sample.study,
        cohort.networks(sample.subjects),
        cohort.times,
        edge_test=options.edge_test,
        splines=spline_options(options),
        communities=requested_communities(options.communities, cohort.nodes),
        progress=progress_between(progress, 0, 0.95 * stored),
    )
    storing = progress_between(progress, 0.95 * stored, stored)
    model = store_model(method._as_record(options.alpha), options, sample, cohort, storing)
    if not options.validated:
        return model
    if preview:
        preview(model)
    validation, warnings = validate(progress_between(progress, stored, 1))
    added = {"validation": validation and validation.summary(), "warnings": model.summary.warnings + warnings}
    return replace(model, summary=model.summary.model_copy(update=added))
