"""The columns of X, as a reader would name them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from model_core.design.terms import Covariate, column_names
from model_core.design.variables import NumericCovariate
from service.report.plots.style import shorten
from service.report.wording import number, slugs


class Term(NamedTuple):
    """`step` is the change of the covariate that an effect is given for."""

    column: int
    covariate: int
    slug: str
    name: str
    step: str

    @property
    def title(self) -> str:
        return f"{self.name} ({self.step})"

    def unit(self, scale: str) -> str:
        return f"Change in {scale}: {shorten(self.name)}, {shorten(self.step, 40)}"


def terms_of(covariates: Sequence[Covariate]) -> list[Term]:
    steps = [(index, step) for index, covariate in enumerate(covariates) for step in _steps(covariate)]
    named = zip(slugs(column_names(covariates)), steps, strict=True)
    return [
        Term(column, index, slug, covariates[index].name, step)
        for column, (slug, (index, step)) in enumerate(named)
    ]


def covariate_value(covariate: NumericCovariate, value: float) -> float:
    """Rounded to the digits that the covariate's spread makes meaningful, and kept within its range."""
    rounded = round(value, 1 - math.floor(math.log10(covariate.sd or 1.0)))
    return min(max(rounded, covariate.min), covariate.max)


def _steps(covariate: Covariate) -> list[str]:
    if covariate.kind == "categorical":
        return [f"{level} against {covariate.reference}" for level in covariate.contrasts]
    return [f"per SD of {number(covariate.sd)}"]
