"""Which subjects an analysis takes."""

from collections.abc import Mapping, Sequence

import numpy as np

from model_core.arrays import Booleans
from model_core.design.variables import looks_like_ids
from model_core.wording import counted, listing
from service.analysis.requests.bodies import Interval, Value
from service.analysis.requests.values import matching
from service.dataset.covariates import Column, CovariateTable
from service.errors import InvalidInputError

Subset = Mapping[str, Value | list[Value] | Interval]


def in_subset(subset: Subset, table: CovariateTable, n_subjects: int) -> Booleans:
    """A subject without a value in one of the subset's columns is outside it."""
    keep = np.ones(n_subjects, dtype=bool)
    for name, wanted in subset.items():
        field = f"subset.{name}"
        column = table.column(name, field)
        if isinstance(wanted, Interval):
            keep &= _within(column, wanted, field)
        else:
            keep &= matching(
                column.values, wanted if isinstance(wanted, list) else [wanted], column.name, field
            )
    if not keep.any():
        raise InvalidInputError("No subject is in the subset.", field="subset", remedy="Widen it.")
    return keep


def without_missing(
    keep: Booleans, columns: Sequence[Column], ids: Sequence[str], drop: bool
) -> tuple[Booleans, list[str]]:
    """The subjects with a value in every column, and a warning of the rest that names none of them."""
    lacking = {column.name: keep & np.array([value is None for value in column.values]) for column in columns}
    lacking = {name: subjects for name, subjects in lacking.items() if subjects.any()}
    if not lacking:
        return keep, []
    complete = keep & ~np.any(list(lacking.values()), axis=0)
    if drop and complete.any():
        causes = ", ".join(f"{subjects.sum()} in {name!r}" for name, subjects in lacking.items())
        dropped = counted(int(keep.sum() - complete.sum()), "subject")
        return complete, [f"Left out {dropped} with missing values: {causes}."]
    causes = "; ".join(
        f"{name!r} is missing for {counted(int(subjects.sum()), 'subject')} "
        f"({listing((ids[subject] for subject in np.flatnonzero(subjects).tolist()), 20)})"
        for name, subjects in lacking.items()
    )
    raise InvalidInputError(
        f"{causes}.",
        field="drop_missing" if complete.any() else "covariates",
        remedy=f'Set {{"drop_missing": true}} to use the other {complete.sum()}, or fill in the values.'
        if complete.any()
        else "No subject has them all: use other columns, or check that the table's ids match the data's.",
    )


def without_identifiers(subset: Subset, table: CovariateTable) -> dict[str, Value | list[Value] | Interval]:
    """The subset as a result may show it: values that single subjects out are only counted."""
    shown = dict(subset)
    for name, wanted in subset.items():
        if not isinstance(wanted, Interval) and looks_like_ids(table.column(name).values):
            shown[name] = f"({counted(len(wanted) if isinstance(wanted, list) else 1, 'chosen value')})"
    return shown


def _within(column: Column, interval: Interval, field: str) -> Booleans:
    if column.kind != "numeric":
        raise InvalidInputError(
            f"{column.name!r} is not numeric, so it has no intervals.", field=field, remedy="List its levels."
        )
    values = np.array(column.values, dtype=float)
    low = -np.inf if interval.min is None else interval.min
    high = np.inf if interval.max is None else interval.max
    return (values >= low) & (values <= high)
