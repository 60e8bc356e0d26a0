"""A raw column of the covariate table as the model knows it: a number, or a factor with its levels."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from model_core.arrays import Array, Floats
from model_core.design.cells import as_text, is_missing, level_key, natural_key, parse_number
from model_core.errors import InputError
from model_core.wording import quoted

Raw: TypeAlias = str | float | bool | None

MOST_COLUMNS = 200
_LARGEST_VALUE = 1e50
# Further from the mean than this many standard deviations, a prediction could overflow.
_MOST_DEVIATIONS = 1e9
_TRUTH_VALUES = {"false": "0", "true": "1"}


class Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class NumericCovariate(Stored):
    """One column, in the covariate's own units."""

    kind: Literal["numeric"] = "numeric"
    name: str
    mean: float
    sd: float = Field(gt=0)
    min: float
    max: float
    low: float = Field(description="The mean of the lower third of the subjects.")
    high: float = Field(description="The mean of the upper third of the subjects.")

    @classmethod
    def of(cls, name: str, values: Floats) -> Self:
        if not (np.abs(values).max() < _LARGEST_VALUE and np.ptp(values) > 1 / _LARGEST_VALUE):
            raise InputError(
                f"The values of {name!r} are too large or too small to compute with.",
                "covariates",
                "Rescale the column.",
            )
        low, high = (values[third].mean() for third in thirds(values))
        spread = {"sd": values.std(ddof=1), "min": values.min(), "max": values.max()}
        return cls(name=name, mean=values.mean(), low=low, high=high, **spread)

    @property
    def columns(self) -> list[str]:
        return [self.name]

    def read(self, cells: Sequence[Any] | Array) -> Floats:
        """The numbers, with NaN for a missing cell."""
        if isinstance(cells, np.ndarray) and cells.dtype.kind == "f":
            numbers = cells
        else:
            numbers = np.array([_as_number(cell) for cell in cells], dtype=float)
        if (wrong := np.abs(numbers - self.mean) > _MOST_DEVIATIONS * self.sd).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{self.name!r} needs a number of its usual size, not {as_text(cells[row])!r}.",
                f"subjects.{row}.{self.name}",
                f"The model was fitted on values from {self.min:g} to {self.max:g}.",
            )
        return numbers

    def encode(self, numbers: Floats) -> Floats:
        return numbers[:, None]


class CategoricalCovariate(Stored):
    """A 0/1 column for each level but the reference."""

    kind: Literal["categorical"] = "categorical"
    name: str
    levels: list[str] = Field(min_length=2)
    reference: str
    counts: list[Annotated[int, Field(ge=0)]] = Field(description="Subjects at each level.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.levels.count(self.reference) != 1 or len(self.counts) != len(self.levels):
            raise ValueError("the reference and the counts must match the levels")
        return self

    @classmethod
    def of(cls, name: str, cells: Sequence[Raw], reference: Raw = None, order: Sequence[str] = ()) -> Self:
        """The reference is the first level, in the `order` that the table declares or the natural one."""
        counts = Counter(map(as_text, cells))
        levels = [level for level in order if level in counts] or distinct_levels(counts)
        if looks_like_ids(cells) or len(levels) > MOST_COLUMNS:
            raise InputError(
                f"{name!r} has {len(levels)} levels among {len(cells)} subjects ({quoted(levels)}).",
                "covariates",
                "If it should be numeric, correct the cells that are not numbers. "
                "If it names families, give it as `blocks` instead. If it names subjects, leave it out.",
            )
        chosen = require_level(levels[0] if reference is None else reference, levels, name, "reference")
        return cls(name=name, levels=levels, reference=chosen, counts=[counts[level] for level in levels])

    @property
    def contrasts(self) -> list[str]:
        return [level for level in self.levels if level != self.reference]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.contrasts]

    def read(self, cells: Sequence[Any] | Array, unseen_as_missing: bool = False) -> Floats:
        """Each cell's position in `levels`, with NaN for a missing cell."""
        positions = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            position = self._positions.get(cell) if isinstance(cell, str) else None
            if position is None:
                position = self._positions.get(level_key(cell))
            if position is not None:
                positions[row] = position
            elif not (unseen_as_missing or is_missing(cell)):
                raise _unknown_level(cell, self.levels, self.name, f"subjects.{row}.{self.name}")
        return positions

    def encode(self, positions: Floats) -> Floats:
        indicators = np.delete(self.indicators(positions), self.levels.index(self.reference), axis=1)
        return np.asarray(indicators)

    def indicators(self, positions: Floats) -> Floats:
        """A column for every level, the reference included."""
        chosen = positions[:, None]
        return np.where(np.isnan(chosen), np.nan, chosen == np.arange(len(self.levels)))

    @cached_property
    def _positions(self) -> dict[str, int]:
        exact = {level: position for position, level in enumerate(self.levels)}
        loose = {level_key(level): position for level, position in exact.items()}
        if loose.keys() == _TRUTH_VALUES.keys():
            loose |= {number: loose[word] for word, number in _TRUTH_VALUES.items()}
        return loose | exact


Variable = Annotated[NumericCovariate | CategoricalCovariate, Field(discriminator="kind")]


def thirds(values: Floats) -> Array:
    """(2, N): who is in the lower third and who in the upper, with ties kept together."""
    low, high = np.quantile(values, [1 / 3, 2 / 3])
    if low < high:
        return np.array([values <= low, values >= high])
    upper = values > low if (values > low).any() else values >= low
    return np.array([~upper, upper])


def looks_like_ids(cells: Iterable[Any]) -> bool:
    """Whether there are many levels with about a family's worth of subjects each, or fewer."""
    present = [cell for cell in cells if cell is not None]
    n_levels = len(set(present))
    return n_levels > 4 and len(present) < 2.5 * n_levels


def distinct_levels(values: Iterable[Raw]) -> list[str]:
    """The distinct values as text: numbers in their order, then words in theirs."""

    def position(level: str) -> tuple[bool, float, list[tuple[int, str]], str]:
        number = parse_number(level)
        return number is None, number or 0.0, natural_key(level), level

    return sorted({as_text(value) for value in values if value is not None}, key=position)


def require_level(value: Raw, levels: Collection[str], column: str, field: str) -> str:
    """The level of `column` that `value` spells."""
    if isinstance(value, str) and value in levels:
        return value
    key = level_key(value)
    for level in levels:
        if level_key(level) == key:
            return level
    raise _unknown_level(value, levels, column, field)


def _unknown_level(value: Raw, levels: Collection[str], column: str, field: str) -> InputError:
    detail = f"{column!r} has no level {as_text(value)!r}."
    return InputError(detail, field, f"Its levels are {quoted(levels)}.")


def _as_number(cell: Any) -> float:
    """NaN for a missing cell, and infinity for one that is no number."""
    if isinstance(cell, float):
        return cell
    number = parse_number(cell)
    return (np.nan if is_missing(cell) else np.inf) if number is None else number
