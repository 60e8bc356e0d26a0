"""How raw, named covariates become the columns of X, at the fit and at every prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from model_core.arrays import Floats
from model_core.design.cells import as_text, is_missing
from model_core.design.columns import ColumnGroups
from model_core.design.formula import find_column
from model_core.design.frames import Frame, as_frame, is_table
from model_core.design.scaling import as_covariates
from model_core.design.terms import Covariate, DerivedTerm, column_indices, column_names, variables_of
from model_core.design.variables import CategoricalCovariate, NumericCovariate, Variable
from model_core.errors import InputError, unknown_name
from model_core.wording import counted, quoted


@dataclass(frozen=True, eq=False)
class Design:
    """X has the columns of `covariates`, then those of `adjust`. Both are made from the raw `variables`.

    `means` are the columns' means over the fitted subjects, which stand in for what is averaged over.
    """

    variables: list[Variable]
    covariates: list[Covariate]
    adjust: list[Covariate]
    means: list[float]

    @property
    def terms(self) -> list[Covariate]:
        return self.covariates + self.adjust

    @cached_property
    def groups(self) -> ColumnGroups:
        owned = tuple(map(tuple, column_indices(self.terms)))
        return ColumnGroups(owned[: len(self.covariates)], owned[len(self.covariates) :])

    @cached_property
    def n_tested(self) -> int:
        """How many columns the covariates have."""
        return len(column_names(self.covariates))

    @cached_property
    def by_name(self) -> dict[str, Variable]:
        return {variable.name: variable for variable in self.variables}

    @cached_property
    def required(self) -> list[str]:
        """The variables that every new subject needs. The others are only adjusted for."""
        needed = {name for term in self.covariates for name in variables_of(term)}
        return [name for name in self.by_name if name in needed]

    @cached_property
    def steps(self) -> Floats:
        """The change in each column that its effect is given for: one standard deviation, or one level."""
        steps = [[term.sd if term.kind == "numeric" else 1.0] * len(term.columns) for term in self.terms]
        return np.array([step for own in steps for step in own])

    @property
    def typical(self) -> dict[str, float | str]:
        """A subject at the means and the reference levels."""
        return {own.name: own.mean if own.kind == "numeric" else own.reference for own in self.variables}

    def encode(self, values: Mapping[str, Floats], n_rows: int) -> Floats:
        """X from what the variables `read`, with NaN in the terms of a value that is missing."""
        blocks = [
            term.encode(self.by_name, values, n_rows)
            if isinstance(term, DerivedTerm)
            else term.encode(values[term.name])
            for term in self.terms
        ]
        return np.hstack([np.empty((n_rows, 0)), *blocks])

    def matrix(self, X: Any, fitted_names: Sequence[str] = (), average_unseen: bool = False) -> Floats:
        """The coded X of new subjects, from a table matched by name or an array matched by position."""
        return self.filled(*self.read(X, fitted_names, average_unseen))

    def filled(self, values: Mapping[str, Floats], n_rows: int) -> Floats:
        X = self.encode(values, n_rows)
        return np.where(np.isnan(X), self.means, X)

    def read(
        self, X: Any, fitted_names: Sequence[str] = (), average_unseen: bool = False
    ) -> tuple[dict[str, Floats], int]:
        """Each variable's values, and their number. `fitted_names` are all columns of the fitted table."""
        columns, n_rows = self._match(X, list(fitted_names or self.by_name))
        return self._read(columns, n_rows, average_unseen), n_rows

    def read_records(self, subjects: Sequence[Mapping[str, Any]]) -> dict[str, Floats]:
        """Like `read`, for a request: a name that the model does not know is refused, as likely a slip."""
        names = list(self.by_name)
        columns: dict[str, list[Any]] = {name: [None] * len(subjects) for name in names}
        for row, subject in enumerate(subjects):
            matched = [find_column(given, names) for given in subject]
            for name, (given, cell) in zip(matched, subject.items(), strict=True):
                if name is None:
                    field = f"subjects.{row}.{as_text(given)[:200]}"
                    raise unknown_name("covariate of this model named", given, names, field)
                columns[name][row] = cell
            if len(set(matched)) < len(matched):
                remedy = f"Give only {quoted(names)}."
                raise InputError("A subject names one covariate twice.", f"subjects.{row}", remedy)
        return self._read(columns, len(subjects))

    def range_warnings(self, values: Mapping[str, Floats]) -> list[str]:
        return [
            f"{variable.name!r} is outside the fitted range, {variable.min:g} to {variable.max:g}, "
            f"for {counted(outside, 'subject')}: the prediction is an extrapolation."
            for variable in self.variables
            if isinstance(variable, NumericCovariate)
            and (outside := _count_outside(values[variable.name], variable))
        ]

    def among(self, values: Mapping[str, Floats], X: Floats) -> "Design":
        """The same coding, described by the ranges and counts of some of the subjects."""
        described = {name: _describe(variable, values[name]) for name, variable in self.by_name.items()}
        covariates, adjust = (
            [term if isinstance(term, DerivedTerm) else described[term.name] for term in terms]
            for terms in (self.covariates, self.adjust)
        )
        update: dict[str, Any] = {"covariates": covariates, "adjust": adjust}
        return replace(self, variables=list(described.values()), means=X.mean(axis=0).tolist(), **update)

    def _match(self, X: Any, fitted_names: list[str]) -> tuple[Mapping[str, Any], int]:
        frame = as_frame(X, known=fitted_names) if is_table(X) else None
        if frame is not None and frame.named and not self._only_positions(frame):
            found = {name: find_column(name, frame.names) for name in self.by_name}
            # A column that is another variable's by its very name is not a spelling of this one.
            own = {name: at for name, at in found.items() if at and (at == name or at not in fitted_names)}
            if absent := [name for name in self.required if name not in own]:
                remedy = f"Give every subject {quoted(self.required)}."
                raise InputError(f"X has no column {quoted(absent)}.", "subjects", remedy)
            return {name: frame.columns[column] for name, column in own.items()}, frame.n_rows
        orders = {len(names): names for names in (self.required, list(self.by_name), fitted_names)}
        if frame is None:
            values = as_covariates(X)
            if np.ndim(X) == 1 and 1 not in orders:
                values = values.T
            frame = as_frame(values)
        if len(frame.columns) not in orders:
            raise InputError(
                f"X has {len(frame.columns)} columns, but the model was fitted on {len(fitted_names)}."
            )
        return dict(zip(orders[len(frame.columns)], frame.columns.values(), strict=True)), frame.n_rows

    def _only_positions(self, frame: Frame) -> bool:
        """A model that was fitted on an array has no names to match."""
        unnamed = all(name[:1] == "x" and name[1:].isdigit() for name in self.required)
        return bool(self.required) and unnamed and not any(name in frame.columns for name in self.required)

    def _read(
        self, columns: Mapping[str, Any], n_rows: int, average_unseen: bool = False
    ) -> dict[str, Floats]:
        values = {}
        for name, variable in self.by_name.items():
            if name not in columns:
                values[name] = np.full(n_rows, np.nan)
            elif isinstance(variable, CategoricalCovariate):
                values[name] = variable.read(columns[name], average_unseen)
            else:
                values[name] = variable.read(columns[name])
        for name in self.required:
            for row in np.flatnonzero(np.isnan(values[name])):
                if is_missing(columns[name][row]):
                    remedy = f"Give every subject {quoted(self.required)}."
                    raise InputError(
                        f"A subject has no value for {name!r}.", f"subjects.{row}.{name}", remedy
                    )
        return values


def _count_outside(values: Floats, variable: NumericCovariate) -> int:
    return int(np.count_nonzero((values < variable.min) | (values > variable.max)))


def _describe(variable: Variable, values: Floats) -> Variable:
    if isinstance(variable, CategoricalCovariate):
        counts = np.bincount(values.astype(int), minlength=len(variable.levels))
        return variable.model_copy(update={"counts": counts.tolist()})
    if np.ptp(values) == 0:
        return variable.model_copy(update=dict.fromkeys(("mean", "min", "max", "low", "high"), values[0]))
    # Effects are given per `sd`, and must be comparable between the parts.
    return NumericCovariate.of(variable.name, values).model_copy(update={"sd": variable.sd})
