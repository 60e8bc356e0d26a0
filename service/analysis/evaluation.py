"""An evaluation job: a stored model held against another dataset, and the result to store."""

from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Integers, Progress
from model_core.design.formula import find_column
from model_core.design.frames import Frame
from model_core.results.evaluation import evaluate, spread_of
from model_core.results.sites import find_sites
from model_core.wording import counted, quoted
from service.analysis.requests.evaluation import EvaluationRequest, check_alike
from service.analysis.requests.sample import covariate_frame
from service.analysis.requests.subjects import in_subset, without_identifiers, without_missing
from service.analysis.requests.values import refusing
from service.analysis.results.evaluation import EvaluationSummary, StoredEvaluation, SubjectRow
from service.analysis.results.model import StoredModel
from service.dataset.nodes import NodeTable
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError

__all__ = [
    "EvaluationRequest",
    "EvaluationSummary",
    "StoredEvaluation",
    "SubjectRow",
    "check_evaluation",
    "run_evaluation",
]


class Evaluated(NamedTuple):
    """`subjects` are positions in the dataset; `table` and `controls` have a row for each."""

    subjects: Integers
    table: Frame
    controls: Booleans | None
    warnings: list[str]


@refusing()
def check_evaluation(request: EvaluationRequest, model: StoredModel, cohort: StoredCohort) -> Evaluated:
    """All that can be refused before the job is queued. Nothing here reads the networks."""
    spread_of(model)
    warnings, design, table = check_alike(model.summary, cohort), model.design, cohort.covariates
    found = {name: find_column(name, table.names) for name in design.by_name}
    if absent := [name for name in design.required if found[name] is None]:
        raise InvalidInputError(
            f"The model needs {quoted(absent)}, which the dataset's covariate table lacks.",
            field="dataset_id",
            remedy="Upload the dataset with a table that has these columns.",
        )
    if absent := [name for name, column in found.items() if column is None]:
        warnings.append(f"The dataset has no column {quoted(absent)}, so the model's average is used for it.")
    needed = [table.column(found[name] or name) for name in design.required]
    keep = in_subset(request.subset, table, cohort.summary.n_subjects)
    keep, dropped = without_missing(keep, needed, cohort.subject_ids, request.drop_missing)
    subjects, controls = np.flatnonzero(keep), _controls(request, cohort, keep)
    frame = covariate_frame(cohort).take(subjects)
    values, _ = design.read(frame, average_unseen=True)
    find_sites(design, frame, values, np.zeros(len(subjects), bool) if controls is None else controls)
    if model.summary.dataset_hash == cohort.summary.content_hash:
        warnings.append(
            "The model was fitted on this dataset. Any subject that the fit used looks more usual than a "
            "new one would."
        )
    return Evaluated(subjects, frame, controls, warnings + dropped)


@refusing()
def run_evaluation(
    request: EvaluationRequest, model: StoredModel, cohort: StoredCohort, progress: Progress | None = None
) -> StoredEvaluation:
    chosen, fitted = check_evaluation(request, model, cohort), model.summary
    networks = cohort.networks(chosen.subjects)
    result = evaluate(model, chosen.table, networks, controls=chosen.controls, progress=progress)
    scored = ~np.isnan(result.loss)
    if not scored.any():
        raise InvalidInputError(
            "Every cell of these subjects is missing.", field="subset", remedy="Choose other subjects."
        )
    empty = [f"No cell was observed in {counted(int((~scored).sum()), 'subject')}."] * (not scored.all())
    summary = EvaluationSummary(
        **fitted.model_dump(include={"method", "family", "directed", "n_nodes", "n_edges", "n_times"}),
        n_subjects=len(chosen.subjects),
        n_fitted_subjects=fitted.n_subjects,
        n_controls=int(result.control.sum()),
        mean_loss=float(result.loss[scored].mean()),
        n_above_95=int((result.centile > 95).sum()),
        terms=[term.name for term in model.design.terms if term.kind != "derived" or term.parts],
        warnings=chosen.warnings + empty + result.warnings,
        notices=result.notices,
        nodes=_with_communities(cohort.nodes, model),
        dataset_hash=cohort.summary.content_hash,
        versions=fitted.versions,
        options=_without_ids(request, cohort),
    )
    ids = np.array(cohort.subject_ids, dtype=object)[chosen.subjects].tolist()
    return StoredEvaluation.of(summary, result, ids, model)


def _controls(request: EvaluationRequest, cohort: StoredCohort, keep: Booleans) -> Booleans | None:
    ids, wanted = cohort.subject_ids, request.controls
    if wanted is None:
        return None
    if isinstance(wanted, dict):
        try:
            named = in_subset(wanted, cohort.covariates, len(ids))
        except InvalidInputError as error:
            detail = error.detail.replace("in the subset", "a control")
            raise InvalidInputError(detail, field="controls", remedy=error.remedy) from None
    else:
        people = getattr(cohort, "person_ids", ids)
        if unknown := sorted(set(wanted) - {*ids, *people}):
            raise InvalidInputError(
                f"The dataset has no subject {quoted(unknown)}.",
                field="controls",
                remedy=f"Spell the ids as the dataset does, such as {ids[0]!r}.",
            )
        named = np.isin(ids, wanted) | np.isin(people, wanted)
    if not named[keep].any():
        raise InvalidInputError(
            "None of the controls is among the evaluated subjects.",
            field="controls",
            remedy="Widen the subset, or name other controls.",
        )
    return named[keep]


def _without_ids(request: EvaluationRequest, cohort: StoredCohort) -> EvaluationRequest:
    controls = request.controls
    if isinstance(controls, dict):
        controls = without_identifiers(controls, cohort.covariates)
    elif controls:
        controls = [f"({counted(len(controls), 'named subject')})"]
    subset = without_identifiers(request.subset, cohort.covariates)
    return request.model_copy(update={"controls": controls, "subset": subset})


def _with_communities(nodes: NodeTable, model: StoredModel) -> NodeTable:
    """The report groups the nodes as the model's does."""
    attributes = model.summary.nodes.attributes | nodes.attributes
    if tests := model.summary.network_tests:
        attributes["community"] = [tests.communities[at] for at in model.arrays["community"]]
    return NodeTable(labels=nodes.labels, attributes=attributes, atlas=nodes.atlas)
