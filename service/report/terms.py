"""The columns of X, as a reader would name them."""

import math
from itertools import product
from typing import NamedTuple

from model_core.design.coding import Design
from model_core.design.formula import Atom
from model_core.design.terms import Covariate, Part, column_names
from model_core.design.variables import NumericCovariate, Variable
from service.report.plots.style import shorten
from service.report.wording import joined, number, slugs

_MOST_DRAWN_COLUMNS = 3


class Term(NamedTuple):
    """`step` is the change of the covariate that an effect is given for.

    A `minor` column is one of too many for a page, or a spline's, which means nothing alone.
    """

    column: int
    covariate: int
    slug: str
    name: str
    step: str
    minor: bool

    @property
    def title(self) -> str:
        return f"{self.name} ({self.step})"

    def unit(self, scale: str) -> str:
        return f"Change in {scale}: {shorten(self.name)}, {shorten(self.step, 56)}"


def terms_of(design: Design) -> list[Term]:
    covariates = design.covariates
    steps = [
        (index, own.name, step, len(own.columns) > _MOST_DRAWN_COLUMNS or is_spline(own))
        for index, own in enumerate(covariates)
        for step in _steps(own, design)
    ]
    named = zip(slugs(column_names(covariates)), steps, strict=True)
    return [
        Term(column, index, slug, name, step, minor)
        for column, (slug, (index, name, step, minor)) in enumerate(named)
    ]


def is_spline(covariate: Covariate) -> bool:
    return covariate.kind == "derived" and any(part.knots for part in covariate.parts)


def meaning_beside_others(covariate: Covariate, design: Design) -> list[str]:
    """What an effect is, where other terms are made from the same variables."""
    own, others = _atoms(covariate), [_atoms(term) for term in design.terms if term != covariate]
    partners = dict.fromkeys(atom.column for atoms in others if own < atoms for atom in sorted(atoms - own))
    notes = [f"averaged over {joined(partners)}"] * bool(partners)
    (atom, *rest), lone = own, [min(atoms) for atoms in others if len(atoms) == 1]
    kin = [] if rest else [other for other in lone if other.column == atom.column]
    if atom.spline and Atom(atom.column) in kin:
        notes.append("the departure from a straight line")
    elif covariate.kind == "numeric" and any(other.spline for other in kin):
        notes.append("the slope at the lowest values, where the spline is straight")
    elif covariate.kind == "numeric" and Atom(atom.column, 2) in kin:
        notes.append("the slope at the mean")
    return notes


def _atoms(term: Covariate) -> set[Atom]:
    if term.kind == "derived" and term.parts:
        return {Atom(part.variable, part.power, bool(part.knots)) for part in term.parts}
    return {Atom(term.name)}


def covariate_value(covariate: NumericCovariate, value: float) -> float:
    """Rounded to the digits that the covariate's spread makes meaningful, and kept within its range."""
    rounded = round(value, 1 - math.floor(math.log10(covariate.sd or 1.0)))
    return min(max(rounded, covariate.min), covariate.max)


def _steps(covariate: Covariate, design: Design) -> list[str]:
    if covariate.kind == "categorical":
        return [f"{level} against {covariate.reference}" for level in covariate.contrasts]
    if covariate.kind == "numeric":
        return [f"per SD of {number(covariate.sd)}"]
    if not covariate.parts:
        return covariate.columns
    parts = [_part_steps(part, design.by_name[part.variable]) for part in covariate.parts]
    return [", ".join(steps) for steps in product(*parts)][: len(covariate.columns)]


def _part_steps(part: Part, variable: Variable) -> list[str]:
    if variable.kind == "categorical":
        if len(part.kept) == len(variable.levels):
            return [f"in {level}" for level in variable.levels]
        return [f"{variable.levels[level]} against {variable.reference}" for level in part.kept]
    if part.knots:
        return [f"spline {function + 1} of {variable.name}" for function in part.kept]
    return [f"per SD{f'^{part.power}' * (part.power > 1)} of {variable.name}"]
