"""The columns of X as plain data, from which the page codes the covariates that a reader enters."""

from itertools import product
from typing import Any

from model_core.design.coding import Design
from model_core.design.terms import Covariate, Part, variables_of

Recipe = dict[str, Any]


def column_recipes(design: Design) -> list[Recipe]:
    """A column is its `constant` times its `factors`. One that the reader cannot set is its mean."""
    factors = [own for term in design.terms for own in _factors(term, design)]
    return [
        {"factors": own, "constant": 1.0 if own else mean}
        for own, mean in zip(factors, design.means, strict=True)
    ]


def _factors(term: Covariate, design: Design) -> list[tuple[Recipe, ...]]:
    if not set(variables_of(term)) <= set(design.required):
        return [()] * len(term.columns)
    if term.kind == "categorical":
        kept = [term.levels.index(level) for level in term.contrasts]
        parts = [Part(variable=term.name, kept=kept, center=[0.0] * len(kept))]
    else:
        parts = term.parts if term.kind == "derived" else [Part(variable=term.name)]
    columns = list(product(*(_functions(part, design) for part in parts)))
    return columns[: len(term.columns)] if parts else [()] * len(term.columns)


def _functions(part: Part, design: Design) -> list[Recipe]:
    """`kept` is a factor's level, or which of a spline's functions."""
    shared: Recipe = {"input": design.required.index(part.variable)}
    if design.by_name[part.variable].kind == "numeric":
        shared |= part.model_dump(include={"power", "knots", "shift", "scale"})
    return [
        shared | {"kept": kept, "center": center} for kept, center in zip(part.kept, part.center, strict=True)
    ]
