"""Covariate tables of every kind as named columns. pandas is recognised without being imported."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from model_core.arrays import Array
from model_core.design.cells import as_text, parse_number
from model_core.design.scaling import as_covariates
from model_core.design.variables import looks_like_ids
from model_core.errors import InputError
from model_core.wording import quoted


@dataclass(frozen=True, eq=False)
class Frame:
    """A column of numbers is floats, NaN where missing. Any other is objects, None where missing.

    `named` is false where the names are only positions. `orders` has the levels that a table declares.
    `subject_column` names the subject of each row, where rows are repeated scans.
    """

    n_rows: int
    columns: dict[str, Array]
    named: bool = True
    orders: dict[str, list[str]] = field(default_factory=dict)
    subject_column: str | None = None

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def take(self, rows: Array) -> "Frame":
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        n_rows = len(np.arange(self.n_rows)[rows])
        return Frame(n_rows, columns, self.named, self.orders, self.subject_column)


def positional_names(count: int) -> list[str]:
    return [f"x{position}" for position in range(count)]


def is_table(X: Any) -> bool:
    """Whether X may have names and text, unlike an array."""
    records = isinstance(X, Sequence) and len(X) > 0 and isinstance(X[0], Mapping)
    return records or hasattr(X, "iloc") or isinstance(X, Frame | Mapping)


def as_frame(X: Any, n_subjects: int | None = None, known: Collection[str] = ()) -> Frame:
    """From a DataFrame, a Series, a dict, a list of dicts or an array.

    A Series whose index has `known` names is one subject.
    """
    if not is_table(X):
        values = as_covariates(X, n_subjects)
        return Frame(len(values), dict(zip(positional_names(values.shape[1]), values.T, strict=True)), False)
    if hasattr(X, "to_frame"):
        one_subject = any(isinstance(label, str) and label in known for label in X.index)
        X = X.to_dict() if one_subject else X.to_frame()
    frame = X if isinstance(X, Frame) else _from_pandas(X) if hasattr(X, "iloc") else _from_dicts(X)
    if n_subjects is not None and frame.n_rows != n_subjects:
        raise InputError(f"X has {frame.n_rows} rows, but Y has {n_subjects} subjects.")
    return frame


def lacking(cells: Array) -> Array:
    return np.isnan(cells) if cells.dtype.kind == "f" else np.array([cell is None for cell in cells], bool)


def _from_pandas(table: Any) -> Frame:
    labels = list(table.columns)
    named = any(isinstance(label, str) for label in labels)
    names = list(map(str, labels)) if named else positional_names(len(labels))
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"X has more than one column named {quoted(repeated)}.", remedy="Rename them.")
    columns, orders = {}, {}
    for position, name in enumerate(names):
        series = table.iloc[:, position]
        if series.dtype.kind in "iuf":
            columns[name] = series.to_numpy(dtype=float, na_value=np.nan)
            continue
        cells = [None if absent else cell for cell, absent in zip(series, series.isna(), strict=True)]
        if hasattr(series.dtype, "categories"):
            orders[name] = list(dict.fromkeys(map(as_text, series.dtype.categories)))
        columns[name] = _as_texts(cells) if name in orders else _typed(cells)
    subjects = table.attrs.get("subject_column")
    return Frame(len(table), columns, named, orders, subjects if subjects in columns else None)


def _from_dicts(X: Any) -> Frame:
    if isinstance(X, Mapping) and any(map(np.ndim, X.values())):
        n_rows = max(np.size(cells) for cells in X.values())
        if any(np.shape(cells) not in ((), (n_rows,)) for cells in X.values()):
            raise InputError("The columns of X differ in length.")
        cells = {name: list(values) if np.ndim(values) else [values] * n_rows for name, values in X.items()}
    else:
        rows = [X] if isinstance(X, Mapping) else X
        names = dict.fromkeys(name for row in rows for name in row)
        n_rows, cells = len(rows), {name: [row.get(name) for row in rows] for name in names}
    return Frame(n_rows, {str(name): _typed(values) for name, values in cells.items()})


def _typed(cells: Sequence[Any]) -> Array:
    """Text is categorical, unless it spells measurements: numbers with decimals, or nearly all unlike."""
    cells = [None if cell is None or (isinstance(cell, Real) and cell != cell) else cell for cell in cells]
    present = [cell for cell in cells if cell is not None]
    if all(isinstance(cell, Real) and not isinstance(cell, bool) for cell in present):
        return np.array(cells, dtype=float)
    numbers = [parse_number(cell) for cell in present]
    if None not in numbers and (looks_like_ids(numbers) or any(number and number % 1 for number in numbers)):
        return np.array([parse_number(cell) for cell in cells], dtype=float)
    return _as_texts(cells)


def _as_texts(cells: Sequence[Any]) -> Array:
    plain = (cell.item() if isinstance(cell, np.bool_) else cell for cell in cells)
    return np.array([as_text(cell) or None for cell in plain], dtype=object)
