"""A fit job, from the stored dataset to the model to store. For workers: this imports the solver."""

import warnings
from typing import Any

from model_core.arrays import Progress, progress_between
from model_core.data.layout import Layout
from model_core.errors import FitWarning
from model_core.inference.edges.edgewise import EdgeTest, edge_test_layout
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.checks import check_fit
from service.analysis.requests.methods import build_estimator, spline_options
from service.analysis.requests.sample import Sample
from service.analysis.results.building import fill_in, store_model
from service.analysis.results.covariates import column_indices
from service.analysis.results.model import StoredModel
from service.dataset.stored import StoredCohort


def run_fit(request: FitRequest, cohort: StoredCohort, progress: Progress | None = None) -> StoredModel:
    sample = check_fit(request, cohort)
    options = fill_in(request, sample, cohort)
    estimator, networks = build_estimator(options), cohort.networks(sample.subjects)
    tested, test = options.edge_test and bool(sample.covariates), None
    with warnings.catch_warnings():
        # The stored model keeps them.
        warnings.simplefilter("ignore", FitWarning)
        if options.method == "dnetreg":
            estimator.set_params(n_permutations=options.n_permutations).fit(
                sample.X,
                networks,
                cohort.times,
                blocks=sample.blocks,
                terms=column_indices(sample.covariates),
                edge_test=tested,
                progress=progress_between(progress, 0, 0.95),
            )
            test = estimator.edge_test_ if tested else None
        else:
            estimator.fit(sample.X, networks, cohort.times, progress=progress_between(progress, 0, 0.6))
            if tested:
                test = run_edge_test(options, sample, cohort, progress_between(progress, 0.6, 0.95))
    return store_model(estimator, test, options, sample, cohort, progress_between(progress, 0.95, 1))


def run_edge_test(options: FitRequest, sample: Sample, cohort: StoredCohort, progress: Progress) -> EdgeTest:
    """The same test for every method, on the spline basis, in a pass of its own."""
    networks = cohort.networks(sample.subjects)
    layout = Layout.of(
        networks, cohort.times, family=sample.family, directed=sample.directed, **spline_options(options)
    )
    return edge_test_layout(
        sample.X, networks, layout, progress=progress, **edge_test_options(options, sample)
    )


def edge_test_options(options: FitRequest, sample: Sample) -> dict[str, Any]:
    return {
        "n_permutations": options.n_permutations,
        "blocks": sample.blocks,
        "terms": column_indices(sample.covariates),
        "seed": options.seed,
    }
