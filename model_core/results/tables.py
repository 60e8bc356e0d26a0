"""A table of edges, kept as columns, that can be filtered, paged and written as CSV."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from model_core.arrays import Array
from model_core.errors import unknown_name

if TYPE_CHECKING:
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_CSV_ROWS = 10_000


@dataclass(frozen=True)
class Table:
    """Arrays of one length. NaN stands for an empty cell."""

    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, rows: Array | slice) -> "Table":
        return Table({name: values[rows] for name, values in self.columns.items()})

    def where(
        self, covariate: str | None = None, selected: bool | None = None, max_p_fwer: float | None = None
    ) -> "Table":
        """`covariate` may also name one column. In a comparison, `selected` means that S marks the edge."""
        keep = np.ones(len(self), dtype=bool)
        if covariate is not None:
            keep &= (self.columns["covariate"] == covariate) | (self.columns["column"] == covariate)
            if not keep.any():
                known = list(dict.fromkeys(self.columns["covariate"]))
                raise unknown_name("covariate", covariate, known, "covariate")
        if selected is not None:
            keep &= self.columns["selected" if "selected" in self.columns else "significant"] == selected
        if max_p_fwer is not None:
            keep &= self.columns["p_fwer"] <= max_p_fwer
        return self.take(keep)

    def rows(self, start: int = 0, stop: int | None = None) -> list[dict[str, Any]]:
        cells = [_cells(values[start:stop]) for values in self.columns.values()]
        return [dict(zip(self.columns, row, strict=True)) for row in zip(*cells, strict=True)]

    def frame(self) -> "pd.DataFrame":
        import pandas as pd  # Slow to import, and the service does without it.

        return pd.DataFrame(self.columns).infer_objects()

    def csv(self) -> Iterator[str]:
        """The file, a piece at a time. Text that a spreadsheet would run as a formula gets a leading '."""
        yield ",".join(self.columns) + "\r\n"
        for start in range(0, len(self), _CSV_ROWS):
            text = io.StringIO()
            rows = self.rows(start, start + _CSV_ROWS)
            csv.writer(text).writerows(map(as_inert_text, row.values()) for row in rows)
            yield text.getvalue()


def edge_labels(terms: list[tuple[str, str]], sources: Array, targets: Array) -> dict[str, Array]:
    """The leading columns of a table with a row for each (covariate, column) and edge."""
    names = np.array(terms, dtype=object).reshape(-1, 2).repeat(len(sources), axis=0)
    return {
        "covariate": names[:, 0],
        "column": names[:, 1],
        "source": np.tile(sources, len(terms)),
        "target": np.tile(targets, len(terms)),
    }


def order_within_terms(*keys: Array) -> Array:
    """The order of the rows: term by term, ascending in the first (terms, E) key and then in the next."""
    order = np.lexsort(keys[::-1], axis=-1)
    return np.asarray(order + order.shape[1] * np.arange(len(order))[:, None]).ravel()


def _cells(values: Array) -> list[Any]:
    if values.dtype.kind == "f" and np.isnan(values).any():
        values = np.where(np.isnan(values), np.array(None), values)
    return list(values.tolist())


def as_inert_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
