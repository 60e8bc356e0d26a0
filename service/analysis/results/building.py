"""From the library's record of a fit to the model that is stored: the dataset's facts are added."""

from typing import Any, TypeVar

import numpy as np

from model_core.arrays import Array, Floats, Integers, Networks, Progress
from model_core.design.study import Study
from model_core.design.terms import column_indices
from model_core.estimators.recording import describe_study
from model_core.options import DEFAULT_N_BASIS
from model_core.results.predictor import Predictor
from model_core.results.record import ModelRecord
from service.analysis.requests.bodies import AnalysisRequest, FitRequest
from service.analysis.requests.sample import Sample
from service.analysis.requests.subjects import without_identifiers
from service.analysis.results.model import StoredModel
from service.analysis.results.observed import group_members, observed_prefix, read_observed
from service.dataset.stored import StoredCohort

_OBSERVED_EDGES = 6

Options = TypeVar("Options", bound=AnalysisRequest)


def fill_in(request: Options, sample: Sample, cohort: StoredCohort) -> Options:
    """The request as a result records it."""
    adaptive = request.method == "adaptive"
    filled = {
        "family": sample.family,
        "directed": sample.directed,
        "subset": without_identifiers(request.subset, cohort.covariates),
        "n_basis": request.n_basis or (None if adaptive else DEFAULT_N_BASIS),
        "validated": adaptive if request.validated is None else request.validated,
    }
    return request.model_copy(update=filled)


def dataset_facts(cohort: StoredCohort) -> dict[str, Any]:
    """What a result says of its dataset. It counts subjects, and never names one."""
    dataset = cohort.summary
    counts = "n_withdrawn", "n_censored_volumes", "n_censored_subjects"
    return dataset.model_dump(include={"n_nodes", "construction", "tr", *counts}) | {
        "dataset_hash": dataset.content_hash,
        "n_dataset_subjects": dataset.n_subjects,
        "n_unreadable": len(dataset.left_out),
        "nodes": cohort.nodes,
        "seconds": None if cohort.seconds is None else cohort.seconds.tolist(),
        "events": cohort.events,
    }


def result_fields(options: AnalysisRequest, sample: Sample, cohort: StoredCohort) -> dict[str, Any]:
    """What every `Result` says of its subjects, dataset and software."""
    facts = dataset_facts(cohort)
    return (
        describe_study(sample.study)
        | {name: facts[name] for name in facts.keys() - {"nodes", "seconds", "events"}}
        | {
            "method": options.method,
            "family": sample.family,
            "directed": sample.directed,
            "n_dropped": sample.n_dropped,
            "options": options,
        }
    )


def store_model(
    record: ModelRecord, options: FitRequest, sample: Sample, cohort: StoredCohort, progress: Progress
) -> StoredModel:
    own = record.summary
    summary = dict(own) | dataset_facts(cohort) | result_fields(options, sample, cohort)
    summary |= {
        "warnings": list(dict.fromkeys(sample.doubts + own.warnings)),
        "notices": list(dict.fromkeys(sample.notices + own.notices)),
    }
    observed = observed_arrays(record, sample.study, cohort.networks(sample.subjects), progress)
    return StoredModel.load(summary, record.tuning_path, record.arrays | observed)


def observed_arrays(
    record: ModelRecord, study: Study, networks: Networks, progress: Progress
) -> dict[str, Array]:
    """The subjects' mean curves on each covariate's strongest edges, for the report."""
    model, covariates = record.predictor, study.design.covariates
    baseline = model.edges.from_matrix(record.mean_baseline)
    everyone = np.ones((1, len(study.X)), dtype=bool)
    wanted = [(everyone, np.argsort(-baseline, kind="stable")[:_OBSERVED_EDGES])]
    for index, columns in enumerate(column_indices(covariates)):
        tested = "statistic" in record.arrays
        evidence = record.arrays["statistic"][index] if tested else np.zeros(model.edges.count)
        wanted.append((group_members(study, index), _strongest_edges(model, columns, evidence)))
    observed = read_observed(networks, study.X, model.edges, wanted, progress)
    arrays: dict[str, Array] = {}
    for covariate, means in zip((None, *range(len(covariates))), observed, strict=True):
        arrays |= means.pack(observed_prefix(covariate))
    return {name: np.ascontiguousarray(values) for name, values in arrays.items()}


def _strongest_edges(model: Predictor, columns: list[int], evidence: Floats) -> Integers:
    """By the test's statistic, and without a test by the size of the fitted effect."""
    phi = model.basis.evaluate(model.times)
    size = np.sum([((model.effect_tubes(column) @ phi.T) ** 2).sum(axis=1) for column in columns], axis=0)
    return np.lexsort((-size, -evidence))[:_OBSERVED_EDGES]
