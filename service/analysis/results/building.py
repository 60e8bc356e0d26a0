"""From a fitted estimator to the model that is stored."""

import re
from functools import cache
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from model_core.arrays import Array, Floats, Integers, Progress
from model_core.estimators.base import NetworkEstimator
from model_core.inference.edges.edgewise import EdgeTest
from model_core.results.predictor import Predictor
from service.analysis.requests.bodies import AnalysisRequest, FitRequest
from service.analysis.requests.sample import Sample
from service.analysis.requests.subjects import without_identifiers
from service.analysis.requests.values import quoted
from service.analysis.results.agreement import disagreement
from service.analysis.results.covariates import column_indices, column_names
from service.analysis.results.model import (
    TEST_ARRAYS,
    WALD_ARRAYS,
    StoredModel,
    mean_baseline,
    observed_prefix,
)
from service.analysis.results.observed import group_members, read_observed
from service.analysis.results.summaries import Candidate, EdgeTestSummary, ModelSummary
from service.dataset.stored import StoredCohort

_OBSERVED_EDGES = 6
_OF_SOME_METHODS = ("rank", "penalty", "ebic", "n_iter", "ridge")
_WALD_ATTRIBUTES = ("p_values_", "q_values_", "p_bonferroni_")

Options = TypeVar("Options", bound=AnalysisRequest)


def fill_in(request: Options, sample: Sample, cohort: StoredCohort) -> Options:
    """The request as a result records it."""
    subset = without_identifiers(request.subset, cohort.covariates)
    return request.model_copy(update={"family": sample.family, "directed": sample.directed, "subset": subset})


def result_fields(options: AnalysisRequest, sample: Sample, cohort: StoredCohort) -> dict[str, Any]:
    """What every `Result` says of its subjects, dataset and software."""
    dataset = cohort.summary
    return {
        "method": options.method,
        "family": sample.family,
        "directed": sample.directed,
        "n_subjects": len(sample.subjects),
        "n_nodes": dataset.n_nodes,
        "covariates": sample.covariates,
        "columns": column_names(sample.covariates),
        "dataset_hash": dataset.content_hash,
        "construction": dataset.construction,
        "tr": dataset.tr,
        "versions": _versions(),
        "options": options,
    }


def store_model(
    estimator: NetworkEstimator,
    test: EdgeTest | None,
    options: FitRequest,
    sample: Sample,
    cohort: StoredCohort,
    progress: Progress,
) -> StoredModel:
    model = estimator.predictor_
    settings, arrays = model.pack()
    warnings = sample.warnings + estimator.warnings_
    if test is not None:
        firsts = [columns[0] for columns in column_indices(sample.covariates)]
        arrays |= {name: model.edges.from_matrix(getattr(test, name)[firsts]) for name in TEST_ARRAYS}
        warnings += test.warnings + _disagreements(model, arrays, options, sample)
    if options.method == "edgereg":
        for name, attribute in zip(WALD_ARRAYS, _WALD_ATTRIBUTES, strict=True):
            arrays[name] = model.edges.from_matrix(np.moveaxis(getattr(estimator, attribute), -1, 1))
    arrays |= _observed_arrays(model, arrays, sample, cohort, progress)
    optional: dict[str, Any] = {name: getattr(estimator, f"{name}_", None) for name in _OF_SOME_METHODS}
    summary = ModelSummary(
        **result_fields(options, sample, cohort),
        **optional,
        n_edges=model.edges.count,
        n_times=len(model.times),
        n_basis=model.basis.size,
        n_selected=len(model.slope_values),
        converged=bool(estimator.converged_),
        edge_test=_test_summary(arrays["p_fwer"], options, sample) if test else None,
        warnings=[_with_names(warning, sample) for warning in dict.fromkeys(warnings)],
        notices=sample.notices + _method_notices(options, model),
        nodes=cohort.nodes,
        times=model.times.tolist(),
        seconds=None if cohort.seconds is None else cohort.seconds.tolist(),
        events=cohort.events,
        predictor=settings,
    )
    path = [Candidate.model_validate(row).model_dump() for row in getattr(estimator, "tuning_path_", [])]
    return StoredModel(summary, path, {name: np.ascontiguousarray(values) for name, values in arrays.items()})


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in ("dnetreg", "numpy", "scipy", "numba")}


def _with_names(warning: str, sample: Sample) -> str:
    """The library knows the columns of X only by number."""
    names = column_names(sample.covariates)

    def named(match: re.Match[str]) -> str:
        return f"The column(s) {quoted(names[int(column)] for column in match[1].split(','))}"

    return re.sub(r"^Covariate column\(s\) \[([\d, ]+)\]", named, warning)


def _test_summary(p_fwer: Floats, options: FitRequest, sample: Sample) -> EdgeTestSummary:
    counts = (p_fwer <= options.alpha).sum(axis=1).tolist()
    return EdgeTestSummary(
        n_permutations=options.n_permutations,
        alpha=options.alpha,
        blocks=options.exchangeability,
        n_marked={covariate.name: count for covariate, count in zip(sample.covariates, counts, strict=True)},
    )


def _disagreements(
    model: Predictor, test: dict[str, Array], options: FitRequest, sample: Sample
) -> list[str]:
    could_mark = options.alpha * (1 + options.n_permutations) >= 1
    if options.method != "dnetreg" or options.selection != "ebic" or not could_mark:
        return []
    warnings = []
    for index, columns in enumerate(column_indices(sample.covariates)):
        marked, discovered = (test[name][index] <= options.alpha for name in ("p_fwer", "q"))
        selected = model.selected[columns].max(axis=0)
        warnings += disagreement(sample.covariates[index].name, selected, marked, discovered)
    return warnings


def _method_notices(options: FitRequest, model: Predictor) -> list[str]:
    if options.method == "edgereg":
        return [
            "EdgeReg selects nothing, so every edge has slopes. Its Wald p-values are model-based, "
            "and unreliable in small samples; the edge test's are not."
        ]
    if options.method == "dedgereg":
        return ["DEdgeReg selects nothing, so every edge has slopes. The edge test tells which to believe."]
    if options.method == "glsnet" and len(model.times) > 1:
        return [
            "GLSNet is static: it pools each subject's networks. For one network from each whole run, "
            'rebuild the dataset with window="whole".'
        ]
    return []


def _observed_arrays(
    model: Predictor, test: dict[str, Array], sample: Sample, cohort: StoredCohort, progress: Progress
) -> dict[str, Array]:
    baseline = model.edges.from_matrix(mean_baseline(model))
    wanted = [
        (np.ones((1, len(sample.X)), dtype=bool), np.argsort(-baseline, kind="stable")[:_OBSERVED_EDGES])
    ]
    for index, columns in enumerate(column_indices(sample.covariates)):
        evidence = test["statistic"][index] if "statistic" in test else np.zeros(model.edges.count)
        members = group_members(sample.covariates[index], sample.X[:, columns])
        wanted.append((members, _strongest_edges(model, columns, evidence)))
    observed = read_observed(cohort.networks(sample.subjects), sample.X, model.edges, wanted, progress)
    arrays: dict[str, Array] = {}
    for covariate, means in zip((None, *range(len(sample.covariates))), observed, strict=True):
        arrays |= means.pack(observed_prefix(covariate))
    return arrays


def _strongest_edges(model: Predictor, columns: list[int], evidence: Floats) -> Integers:
    """Selected edges first; then by the test's statistic; then by size."""
    own = np.isin(model.slope_index[:, 0], columns)
    curves = model.slope_values[own] @ model.basis.evaluate(model.times).T
    size = np.bincount(model.slope_index[own, 1], (curves**2).sum(axis=1), model.edges.count)
    return np.lexsort((-size, -evidence, size == 0))[:_OBSERVED_EDGES]
