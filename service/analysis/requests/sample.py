"""A request resolved against a dataset: its subjects, their design matrix, and the model's family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.design.cells import as_text
from model_core.inference.permutations import Blocks
from model_core.wording import counted
from service.analysis.requests import coding
from service.analysis.requests.bodies import AnalysisRequest
from service.analysis.requests.subjects import in_subset, without_missing
from service.analysis.results.covariates import CategoricalCovariate, Covariate, column_indices, design_matrix
from service.analysis.results.observed import FEWEST_SUBJECTS, group_members
from service.dataset.covariates import Column, CovariateTable
from service.dataset.options import Family
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError


@dataclass(frozen=True, eq=False)
class Sample:
    """`subjects` are positions in the dataset; `X` has their raw covariates, with 0/1 for levels."""

    subjects: Integers
    X: Floats
    covariates: list[Covariate]
    blocks: Blocks | None
    family: Family
    directed: bool
    warnings: list[str]
    notices: list[str]

    def part(self, members: Booleans) -> "Sample":
        """Some of the subjects, coded as before but described by their own ranges and counts."""
        X, blocks = self.X[members], self.blocks
        covariates = [
            _describe(covariate, X[:, columns])
            for covariate, columns in zip(self.covariates, column_indices(self.covariates), strict=True)
        ]
        return replace(
            self,
            subjects=self.subjects[members],
            X=X,
            covariates=covariates,
            blocks=blocks and Blocks(np.asarray(blocks.labels)[members], blocks.exchange),
            warnings=coding.coding_warnings(covariates, X),
        )


def resolve_sample(
    request: AnalysisRequest,
    cohort: StoredCohort,
    *,
    among: Booleans | None = None,
    also_needed: Sequence[Column] = (),
) -> Sample:
    """`among` narrows the subset, and `also_needed` are more columns in which a subject needs a value."""
    table, n_subjects = cohort.covariates, cohort.summary.n_subjects
    columns = _covariate_columns(request, table)
    exchange = request.exchangeability
    block_columns = [table.column(exchange.column, "blocks")] if exchange else []
    keep = in_subset(request.subset, table, n_subjects) & (True if among is None else among)
    needed = [*columns, *block_columns, *also_needed]
    keep, warnings = without_missing(keep, needed, cohort.subject_ids, request.drop_missing)
    subjects = np.flatnonzero(keep)
    covariates, X = _code(request, table, columns, subjects)
    family, directed, notices = _family_and_direction(request, cohort)
    if len(subjects) < n_subjects:
        notices.append(f"{len(subjects):,} of the dataset's {n_subjects:,} subjects are used.")
    if len(subjects) < FEWEST_SUBJECTS:
        warnings.append("So few subjects can be recognised in the model. Share it as you would their data.")
    return Sample(
        subjects=subjects,
        X=X,
        covariates=covariates,
        blocks=Blocks(texts_of(block_columns[0], subjects), exchange.mode) if exchange else None,
        family=family,
        directed=directed,
        warnings=warnings + coding.coding_warnings(covariates, X),
        notices=notices + coding.coding_notices(covariates),
    )


def texts_of(column: Column, subjects: Integers) -> Array:
    return np.array([as_text(column.values[subject]) for subject in subjects], dtype=object)


def _covariate_columns(request: AnalysisRequest, table: CovariateTable) -> list[Column]:
    columns = [table.column(name) for name in request.covariates]
    names = [column.name for column in columns]
    for name in names:
        if names.count(name) > 1:
            raise InvalidInputError(f"{name!r} is listed twice.", field="covariates", remedy="List it once.")
    for field, mentioned in ("categorical", request.categorical), ("reference", request.reference):
        for name in mentioned:
            if table.column(name, field).name not in names:
                raise InvalidInputError(
                    f"{name!r} is in `{field}` but is not one of the covariates.",
                    field=field,
                    remedy="Add it to `covariates`, or leave it out.",
                )
    return columns


def _code(
    request: AnalysisRequest, table: CovariateTable, columns: list[Column], subjects: Integers
) -> tuple[list[Covariate], Floats]:
    among = f"the {counted(len(subjects), 'subject')} in use"
    values = {column.name: [column.values[subject] for subject in subjects] for column in columns}
    coding.refuse_constant([name for name in values if len(set(values[name])) < 2], among)
    references = {table.column(name).name: level for name, level in request.reference.items()}
    # Only a categorical covariate has a reference level, so naming one says that it is.
    codes = {table.column(name).name for name in request.categorical} | set(references)
    covariates: list[Covariate] = [
        coding.code_categorical(column.name, values[column.name], references.get(column.name))
        if column.kind == "categorical" or column.name in codes
        else coding.code_numeric(column.name, np.array(values[column.name]))
        for column in columns
    ]
    rows = [{name: values[name][place] for name in values} for place in range(len(subjects))]
    X = design_matrix(covariates, rows)
    coding.check_columns(covariates, X, among)
    return covariates, X


def _family_and_direction(request: AnalysisRequest, cohort: StoredCohort) -> tuple[Family, bool, list[str]]:
    found = cohort.summary
    family = request.family or found.family
    cohort.check_family(family)
    if found.directed and request.directed is False:
        raise InvalidInputError(
            "The dataset's networks are directed, so an undirected model would ignore half of them.",
            field="directed",
            remedy="Leave `directed` out, or upload symmetric networks.",
        )
    directed = bool(request.directed or found.directed)

    def reason(given: Any, option: str) -> str:
        return f"as in the dataset (`{option}` overrides this)" if given is None else "as requested"

    notices = [
        f"The family is {family}, {reason(request.family, 'family')}.",
        f"The edges are {'directed' if directed else 'undirected'}, {reason(request.directed, 'directed')}.",
    ]
    return family, directed, notices


def _describe(covariate: Covariate, columns: Floats) -> Covariate:
    if isinstance(covariate, CategoricalCovariate):
        return covariate.model_copy(update={"counts": group_members(covariate, columns).sum(axis=1).tolist()})
    # Effects are given per `sd`, and must be comparable between the parts.
    return coding.code_numeric(covariate.name, columns[:, 0]).model_copy(update={"sd": covariate.sd})
