"""Typed covariates, one value for each subject of a cohort."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from model_core.design.cells import is_missing, level_key, name_key, natural_key, parse_number
from service.dataset.notices import Notices, listing, setting
from service.dataset.summary import ColumnSummary
from service.errors import InvalidInputError

SENTINELS = {-9.0, -99.0, -999.0, -9999.0, -99999.0, -888.0, -777.0, 777.0, 888.0, 999.0, 9999.0, 99999.0}
# These can be levels (medication: none), so they count as missing only among numbers.
MISSING_AMONG_NUMBERS = {"none", "-", "--", "–", "\u2014", "?", "missing", "unknown", "nd", "#value!"}
SHOWN_LEVELS = 50


@dataclass(frozen=True)
class Column:
    """`values` are floats, or members of `levels`, with None for missing."""

    name: str
    kind: Literal["numeric", "categorical"]
    values: list[float | str | None]
    levels: tuple[str, ...] = ()

    def take(self, rows: Iterable[int]) -> "Column":
        """These subjects' values, without the levels that only others had."""
        values = [self.values[row] for row in rows]
        present = set(values)
        return Column(self.name, self.kind, values, tuple(level for level in self.levels if level in present))

    def summarise(self) -> ColumnSummary:
        summary = ColumnSummary(name=self.name, kind=self.kind, n_missing=self.values.count(None))
        if self.kind == "categorical":
            counts = Counter(self.values)
            summary.n_levels = len(self.levels)
            summary.levels = {level: counts[level] for level in self.levels[:SHOWN_LEVELS]}
        elif numbers := [value for value in self.values if isinstance(value, float)]:
            summary.minimum, summary.maximum = min(numbers), max(numbers)
            summary.mean = math.fsum(number / len(numbers) for number in numbers)
        return summary


@dataclass(frozen=True)
class CovariateTable:
    columns: tuple[Column, ...] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def column(self, name: str, field: str = "covariates") -> Column:
        """The column of that name, whatever its letter case. `field` is blamed if there is none."""
        exact = [column for column in self.columns if column.name == name]
        found = exact or [column for column in self.columns if name_key(column.name) == name_key(name)]
        if len(found) == 1:
            return found[0]
        remedy = f"Use one of: {listing(self.names, 40)}." if self.columns else "Upload a covariate table."
        raise InvalidInputError(f"The dataset has no covariate column {name!r}.", field=field, remedy=remedy)


def type_column(name: str, cells: Sequence[str], notices: Notices, categorical: bool = False) -> Column:
    """Numeric if every cell that is present is a number."""
    texts = [None if is_missing(cell) else cell for cell in cells]
    numbers = [parse_number(text) for text in texts]
    words = [text for text, number in zip(texts, numbers, strict=True) if text and number is None]
    present = [number for number in numbers if number is not None]
    if categorical:
        return _categorical(name, texts, notices)
    if words and not (present and {word.casefold() for word in words} <= MISSING_AMONG_NUMBERS):
        if len(present) > len(words):
            strays = list(dict.fromkeys(words))
            notices.warn(
                f"Column {name!r} is categorical, because it holds {listing(map(repr, strays), 4)} among its "
                f"numbers. Correct those cells, or use {setting('missing_values', strays[:4])}."
            )
        return _categorical(name, texts, notices)
    if words:
        notices.add(f"In column {name!r}, {listing(map(repr, dict.fromkeys(words)))} was read as missing.")
    return Column(name, "numeric", list(numbers))


def _categorical(name: str, texts: list[str | None], notices: Notices) -> Column:
    spellings: dict[str, list[str]] = {}
    for text, _ in sorted(Counter(filter(None, texts)).items(), key=lambda item: (-item[1], item[0])):
        spellings.setdefault(level_key(text), []).append(text)
    if merged := [" = ".join(forms) for forms in spellings.values() if len(forms) > 1]:
        notices.add(f"In column {name!r}, these spellings are one level: {listing(merged)}.")
    values: list[float | str | None] = [spellings[level_key(text)][0] if text else None for text in texts]
    levels = tuple(spellings[key][0] for key in sorted(spellings, key=lambda key: (natural_key(key), key)))
    return Column(name, "categorical", values, levels)


def sentinel_warnings(columns: Mapping[str, Iterable[object]]) -> list[str]:
    """One warning for all the columns that hold a code such as -9999, or none."""
    found = {name: held for name, values in columns.items() if (held := _sentinels(set(values)))}
    if not found:
        return []
    codes = sorted({int(code) for own in found.values() for code in own})
    holders = f"The column {next(iter(found))!r} holds"
    if len(found) > 1:
        holders = f"{len(found):,} columns ({listing(found, 5)}) hold"
    return [
        f"{holders} {' or '.join(map(str, codes))}, which looks like a code for a missing value. "
        f"If it is one, read the data with {setting('missing_values', codes)}."
    ]


def _sentinels(values: set[object]) -> set[float]:
    """Codes far outside the other numbers. Among levels only negative ones count, as 999 may name a site."""
    if any(isinstance(value, str) for value in values):
        return {code for code in SENTINELS if code < 0 and f"{code:g}" in values}
    codes = SENTINELS.intersection(values)
    ordinary = [value for value in values - codes if isinstance(value, float) and not math.isnan(value)]
    if not ordinary:
        return {code for code in codes if code < -9}
    low, high = min(ordinary), max(ordinary)
    return {
        code for code in codes if code < 0 <= low or not low - (high - low) <= code <= high + (high - low)
    }
