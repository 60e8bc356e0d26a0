"""A request resolved against a dataset: its subjects, their design, and the model's family."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.design.cells import as_text
from model_core.design.formula import parse_terms
from model_core.design.frames import Frame
from model_core.design.study import Study, prepare, used_columns
from model_core.design.terms import Covariate
from model_core.errors import InputError
from model_core.inference.permutations import Blocks
from model_core.wording import counted
from service.analysis.requests.bodies import AnalysisRequest
from service.analysis.requests.subjects import in_subset, without_missing
from service.dataset.covariates import Column, CovariateTable, sentinel_warnings
from service.dataset.options import Family
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError


@dataclass(frozen=True, eq=False)
class Sample:
    """`subjects` are positions in the dataset. `doubts` are the warnings that only the service can give."""

    subjects: Integers
    study: Study
    family: Family
    directed: bool
    doubts: list[str]
    notices: list[str]
    n_dropped: int = 0

    @property
    def X(self) -> Floats:
        return self.study.X

    @property
    def covariates(self) -> list[Covariate]:
        return self.study.design.covariates

    @property
    def blocks(self) -> Blocks | None:
        return self.study.blocks

    @property
    def warnings(self) -> list[str]:
        return self.doubts + self.study.warnings

    def part(self, members: Booleans) -> "Sample":
        """Some of the subjects, coded as before but described by their own ranges and counts."""
        study = self.study.part(members)
        return Sample(
            self.subjects[members], study, self.family, self.directed, _sentinel_warnings(study), self.notices
        )

    def refuse_small_groups(self, fewest: int) -> None:
        """A model gives away the networks of subjects who have coefficients to themselves."""
        for size, description in self.study.small_groups if fewest > 1 else ():
            if size < fewest:
                raise InvalidInputError(
                    f"{description} has only {counted(size, 'subject')}. This server needs {fewest}, so that "
                    "nobody's networks can be read from a model.",
                    field="covariates",
                    remedy="Merge rare levels, leave their subjects out with `subset`, or drop the column.",
                )


def resolve_sample(
    request: AnalysisRequest,
    cohort: StoredCohort,
    *,
    among: Booleans | None = None,
    also_needed: Sequence[Column] = (),
) -> Sample:
    """`among` narrows the subset, and `also_needed` are more columns in which a subject needs a value."""
    table, n_subjects, exchange = cohort.covariates, cohort.summary.n_subjects, request.exchangeability
    needed = [table.column(name) for name in columns_in_use(request, table)]
    blocks = None
    if exchange:
        needed += [table.column(name, "blocks") for name in (exchange.column, exchange.units) if name]
        blocks = Blocks(exchange.column, exchange.mode, exchange.units)
    wanted = in_subset(request.subset, table, n_subjects) & (True if among is None else among)
    keep, doubts = without_missing(wanted, [*needed, *also_needed], cohort.subject_ids, request.drop_missing)
    subjects = np.flatnonzero(keep)
    study = prepare(
        covariate_frame(cohort).take(subjects),
        covariates=request.covariates,
        adjust=request.adjust,
        reference=request.reference,
        categorical=request.categorical,
        blocks=blocks,
    )
    family, directed, notices = _family_and_direction(request, cohort)
    if len(subjects) < n_subjects:
        notices.append(f"{len(subjects):,} of the dataset's {n_subjects:,} subjects are used.")
    doubts += _sentinel_warnings(study)
    return Sample(
        subjects, study, family, directed, doubts, notices + study.notices, int((wanted & ~keep).sum())
    )


def covariate_frame(cohort: StoredCohort) -> Frame:
    """The dataset's table as the library takes it."""
    columns = {
        column.name: np.array(column.values, dtype=float if column.kind == "numeric" else object)
        for column in cohort.covariates.columns
    }
    return Frame(cohort.summary.n_subjects, columns, subject_column=cohort.summary.subject_column)


def columns_in_use(request: AnalysisRequest, table: CovariateTable) -> list[str]:
    if not table.columns and (request.covariates or request.adjust):
        raise InputError("The dataset has no covariate columns.", "covariates", "Upload a covariate table.")
    tested, adjusted = parse_terms(request.covariates, request.adjust, table.names)
    return used_columns(tested + adjusted)


def texts_of(column: Column, subjects: Integers) -> Array:
    return np.array([as_text(column.values[subject]) for subject in subjects], dtype=object)


def _sentinel_warnings(study: Study) -> list[str]:
    """The upload's check for codes such as -9999, again on the columns and subjects in use."""
    return sentinel_warnings({each.name: study.values[each.name].tolist() for each in study.design.variables})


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
