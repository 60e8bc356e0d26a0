"""How raw, named covariates become the columns of X, at the fit and at every prediction."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from model_core.arrays import Floats
from model_core.design.cells import as_text, is_missing, name_key, parse_number
from model_core.wording import counted
from service.analysis.requests.values import Raw, quoted, require_level, unknown_name
from service.errors import InvalidInputError

# Further from the mean than this many standard deviations, a prediction could overflow.
_MOST_DEVIATIONS = 1e9


class NumericCovariate(BaseModel):
    """One column, in the covariate's own units."""

    model_config = ConfigDict(allow_inf_nan=False)

    kind: Literal["numeric"] = "numeric"
    name: str
    mean: float
    sd: float = Field(gt=0)
    min: float
    max: float
    low: float = Field(description="The mean of the lower third of the subjects.")
    high: float = Field(description="The mean of the upper third of the subjects.")

    @property
    def columns(self) -> list[str]:
        return [self.name]

    def encode(self, value: Raw, field: str) -> list[float]:
        number = value if isinstance(value, float) else parse_number(value)
        if number is None or not abs(number - self.mean) <= _MOST_DEVIATIONS * self.sd:
            raise InvalidInputError(
                f"{self.name!r} needs a number of its usual size, not {as_text(value)!r}.",
                field=field,
                remedy=f"The model was fitted on values from {self.min:g} to {self.max:g}.",
            )
        return [number]


class CategoricalCovariate(BaseModel):
    """A 0/1 column for each level but the reference."""

    kind: Literal["categorical"] = "categorical"
    name: str
    levels: list[str] = Field(min_length=2)
    reference: str
    counts: list[int] = Field(description="Subjects at each level.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.levels.count(self.reference) != 1 or len(self.counts) != len(self.levels):
            raise ValueError("the reference and the counts must match the levels")
        return self

    @property
    def contrasts(self) -> list[str]:
        return [level for level in self.levels if level != self.reference]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.contrasts]

    def encode(self, value: Raw, field: str) -> list[float]:
        level = require_level(value, self.levels, self.name, field)
        return [float(level == contrast) for contrast in self.contrasts]


Covariate = Annotated[NumericCovariate | CategoricalCovariate, Field(discriminator="kind")]


def column_names(covariates: Sequence[Covariate]) -> list[str]:
    return [column for covariate in covariates for column in covariate.columns]


def column_indices(covariates: Sequence[Covariate]) -> list[list[int]]:
    """The columns of X that each covariate owns."""
    position = iter(range(len(column_names(covariates))))
    return [[next(position) for _ in covariate.columns] for covariate in covariates]


def design_matrix(covariates: Sequence[Covariate], subjects: Sequence[Mapping[str, Raw]]) -> Floats:
    """X, a row a subject, from each subject's values by name."""
    names = [covariate.name for covariate in covariates]
    rows = []
    for index, subject in enumerate(subjects):
        row = []
        for covariate, value in zip(covariates, _in_order(subject, names, f"subjects.{index}"), strict=True):
            row += covariate.encode(value, f"subjects.{index}.{covariate.name}")
        rows.append(row)
    return np.array(rows, dtype=np.float64)


def range_warnings(covariates: Sequence[Covariate], X: Floats) -> list[str]:
    warnings = []
    for covariate, (column, *_) in zip(covariates, column_indices(covariates), strict=True):
        if isinstance(covariate, CategoricalCovariate):
            continue
        outside = sum(not covariate.min <= value <= covariate.max for value in X[:, column].tolist())
        if outside:
            warnings.append(
                f"{covariate.name!r} is outside the fitted range, {covariate.min:g} to {covariate.max:g}, "
                f"for {counted(outside, 'subject')}: the prediction is an extrapolation."
            )
    return warnings


def _in_order(subject: Mapping[str, Raw], names: list[str], field: str) -> list[Raw]:
    values = {_match_name(name, names, field): value for name, value in subject.items()}
    if len(values) < len(subject):
        raise InvalidInputError(
            "A subject names one covariate twice.", field=field, remedy=f"Give only {quoted(names)}."
        )
    for name in names:
        value = values.get(name)
        if not isinstance(value, float) and is_missing(value):
            raise InvalidInputError(
                f"A subject has no value for {name!r}.",
                field=f"{field}.{name}",
                remedy=f"Give every subject {quoted(names)}.",
            )
    return [values[name] for name in names]


def _match_name(given: str, names: list[str], field: str) -> str:
    if given in names:
        return given
    for name in names:
        if name_key(name) == name_key(given):
            return name
    raise unknown_name("covariate of this model named", given, names, f"{field}.{as_text(given)[:200]}")
