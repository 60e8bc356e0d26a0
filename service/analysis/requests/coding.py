"""Choosing how each covariate column is coded, and refusing a design that cannot be fitted."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from model_core.arrays import Floats
from model_core.design.cells import as_text
from model_core.design.scaling import check_design
from model_core.errors import InputError
from model_core.wording import counted
from service.analysis.requests.bodies import Value
from service.analysis.requests.subjects import looks_like_ids
from service.analysis.requests.values import distinct_levels, quoted, require_level
from service.analysis.results.covariates import (
    CategoricalCovariate,
    Covariate,
    NumericCovariate,
    column_indices,
)
from service.analysis.results.observed import FEWEST_SUBJECTS, thirds
from service.dataset.covariates import type_column
from service.dataset.notices import WARNING, Notices
from service.errors import InvalidInputError

_MOST_COLUMNS = 200
_LARGEST_VALUE = 1e50


def code_numeric(name: str, values: Floats) -> NumericCovariate:
    if not (np.abs(values).max() < _LARGEST_VALUE and np.ptp(values) > 1 / _LARGEST_VALUE):
        raise InvalidInputError(
            f"The values of {name!r} are too large or too small to compute with.",
            field="covariates",
            remedy="Rescale the column.",
        )
    lower, upper = thirds(values)
    return NumericCovariate(
        name=name,
        mean=values.mean(),
        sd=values.std(ddof=1),
        min=values.min(),
        max=values.max(),
        low=values[lower].mean(),
        high=values[upper].mean(),
    )


def code_categorical(
    name: str, values: Sequence[float | str | None], reference: Value | None
) -> CategoricalCovariate:
    levels = distinct_levels(values)
    if looks_like_ids(values) or len(levels) > _MOST_COLUMNS:
        raise InvalidInputError(
            f"{name!r} has {len(levels)} levels among {len(values)} subjects ({quoted(levels)}).",
            field="covariates",
            remedy="If it should be numeric, correct the cells that are not numbers. "
            "If it names families, give it as `blocks` instead.",
        )
    counts = Counter(map(as_text, values))
    return CategoricalCovariate(
        name=name,
        levels=levels,
        reference=require_level(levels[0] if reference is None else reference, levels, name, "reference"),
        counts=[counts[level] for level in levels],
    )


def refuse_constant(names: Sequence[str], among: str) -> None:
    if names:
        raise InvalidInputError(
            f"{quoted(names)} {'is' if len(names) == 1 else 'are'} constant among {among}.",
            field="covariates",
            remedy="A constant cannot be told apart from the baseline: leave it out.",
        )


def check_columns(covariates: Sequence[Covariate], X: Floats, among: str) -> None:
    """`check_design`, with the covariates' names."""
    n_subjects, n_columns = X.shape
    if n_columns > _MOST_COLUMNS or n_subjects < n_columns + 1:
        raise InvalidInputError(
            f"The covariates make {counted(n_columns, 'column')}, too many for {among}.",
            field="covariates",
            remedy=f"Use at most {min(_MOST_COLUMNS, n_subjects - 1)} columns, or more subjects.",
        )
    names = [column for covariate in covariates for column in covariate.columns]
    refuse_constant([name for column, name in enumerate(names) if not _can_fit(X[:, [column]])], among)
    if _can_fit(X):
        return
    # Drop every covariate that the dependence does not need, so that only its members are named.
    owned = dict(zip((covariate.name for covariate in covariates), column_indices(covariates), strict=True))
    for name in list(owned):
        others = [column for other, columns in owned.items() if other != name for column in columns]
        if not _can_fit(X[:, others]):
            del owned[name]
    raise InvalidInputError(
        f"{quoted(owned)} are collinear among {among}: their effects cannot be told apart.",
        field="covariates",
        remedy="Leave one of them out.",
    )


def coding_warnings(covariates: Sequence[Covariate], X: Floats) -> list[str]:
    notices = Notices()
    for covariate, (column, *_) in zip(covariates, column_indices(covariates), strict=True):
        if isinstance(covariate, NumericCovariate):
            # The upload's check for codes such as -9999, on the subjects in use.
            type_column(covariate.name, [as_text(value) for value in X[:, column].tolist()], notices)
        elif (rarest := min(covariate.counts)) < FEWEST_SUBJECTS:
            level = covariate.levels[covariate.counts.index(rarest)]
            notices.warn(
                f"Level {level!r} of {covariate.name!r} has only {counted(rarest, 'subject')}, whom its "
                "effect describes more than it does a population. Merge levels, or use a subset."
            )
    return [notice.removeprefix(WARNING) for notice in notices.ordered()]


def coding_notices(covariates: Sequence[Covariate]) -> list[str]:
    return [
        f"{covariate.name!r} is categorical: {quoted(covariate.contrasts)} "
        f"against the reference level {covariate.reference!r}."
        for covariate in covariates
        if isinstance(covariate, CategoricalCovariate)
    ]


def _can_fit(X: Floats) -> bool:
    try:
        check_design(X)
    except InputError:
        return False
    return True
