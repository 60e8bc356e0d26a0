"""All that can be refused of a comparison before it is queued. Nothing here reads the networks."""

from dataclasses import dataclass

import numpy as np

from model_core.arrays import Booleans
from model_core.data.edges import Edges
from model_core.design.variables import distinct_levels, require_level
from model_core.inference.groups.rules import check_groups
from model_core.wording import counted, quoted
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.requests.methods import check_options
from service.analysis.requests.sample import Sample, columns_in_use, resolve_sample, texts_of
from service.analysis.requests.subgraphs import check_subgraphs
from service.analysis.requests.subjects import in_subset
from service.analysis.requests.values import matching, refusing
from service.dataset.covariates import Column
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError

_MOST_SAVED_DISTANCES = 2**32


@dataclass(frozen=True, eq=False)
class Split:
    """`second` marks the sample's subjects that are at the second of the two levels."""

    sample: Sample
    column: str
    levels: list[str]
    second: Booleans


@refusing()
def check_permutation(request: PermutationRequest, cohort: StoredCohort, min_level_size: int = 1) -> Split:
    check_options(request)
    if request.selection == "permutation":
        raise InvalidInputError(
            "Groups cannot be compared under selection by permutation: every refit would need its own test.",
            field="selection",
            remedy="Leave `selection` out.",
        )
    column = cohort.covariates.column(request.group, "group")
    if column.name in columns_in_use(request, cohort.covariates):
        raise InvalidInputError(
            f"{column.name!r} is both the group and a covariate, so it is constant within each group.",
            field="group",
            remedy="Leave it out of `covariates` and `adjust`.",
        )
    levels = _two_levels(request, column, cohort)
    unlabelled = np.array([value is None for value in column.values])
    among = matching(column.values, levels, column.name, "levels") | unlabelled
    sample = resolve_sample(request, cohort, among=among, also_needed=[column])
    split = Split(sample, column.name, levels, texts_of(column, sample.subjects) == levels[1])
    check_groups(sample.study, split.second, levels)
    for members in split.second, ~split.second:
        sample.part(members).refuse_small_groups(min_level_size)
    edges = Edges(cohort.summary.n_nodes, sample.directed)
    check_subgraphs(request, cohort.nodes, edges)
    _check_size(request, (1 + sample.study.design.n_tested) * max(edges.count, len(request.subgraphs)))
    return split


def _two_levels(request: PermutationRequest, column: Column, cohort: StoredCohort) -> list[str]:
    keep = in_subset(request.subset, cohort.covariates, cohort.summary.n_subjects)
    present = distinct_levels(column.values[subject] for subject in np.flatnonzero(keep))
    if request.levels:
        chosen = [require_level(level, present, column.name, "levels") for level in request.levels]
        if chosen[0] == chosen[1]:
            raise InvalidInputError(f"Both levels are {chosen[0]!r}.", field="levels", remedy="Name two.")
        return chosen
    if len(present) != 2:
        raise InvalidInputError(
            f"{column.name!r} has {counted(len(present), 'level')} among these subjects "
            f"({quoted(present)}), and a comparison needs two.",
            field="group",
            remedy=f"Pick two with `levels`, such as [{quoted(present[:2])}]."
            if len(present) > 2
            else "Choose another column, or widen the subset.",
        )
    return present


def _check_size(request: PermutationRequest, distances: int) -> None:
    if request.n_permutations * distances > _MOST_SAVED_DISTANCES:
        raise InvalidInputError(
            f"{request.n_permutations:,} permutations of {distances:,} distances are too many to save.",
            field="n_permutations",
            remedy=f"Ask for at most {_MOST_SAVED_DISTANCES // distances:,}.",
        )
