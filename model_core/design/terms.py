"""Terms that are made from the raw columns: products, powers and splines."""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import product as combinations
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from model_core.arrays import Floats
from model_core.design.formula import MOST_POWER, Atom, Product, product_name
from model_core.design.variables import (
    MOST_COLUMNS,
    CategoricalCovariate,
    NumericCovariate,
    Stored,
    Variable,
)
from model_core.errors import InputError

# Harrell's placement of four knots, in Regression Modeling Strategies.
_KNOT_QUANTILES = (0.05, 0.35, 0.65, 0.95)


class Part(Stored):
    """One factor of a product. Its columns are f((value - shift) / scale) - center."""

    variable: str
    power: int = Field(default=1, ge=1, le=MOST_POWER)
    knots: list[float] = Field(default=[], description="Of a natural cubic spline; else empty.")
    shift: float = 0.0
    scale: float = Field(default=1.0, gt=0)
    kept: list[int] = Field(default=[0], description="The levels, or spline functions, with a column.")
    center: list[float] = Field(default=[0.0])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.kept) != len(self.center) or (np.diff(self.knots) <= 0).any() or len(self.knots) == 1:
            raise ValueError("a term's knots or centres are damaged")
        return self

    def functions(self, variable: Variable, values: Floats) -> Floats:
        if isinstance(variable, CategoricalCovariate):
            return variable.indicators(values)
        z = (values[:, None] - self.shift) / self.scale
        return _natural_spline(z, np.array(self.knots)) if self.knots else z**self.power


class DerivedTerm(Stored):
    """An interaction, a power or a spline. A numeric part counts in standard deviations."""

    kind: Literal["derived"] = "derived"
    name: str
    columns: list[str] = Field(min_length=1, max_length=MOST_COLUMNS)
    parts: list[Part] = Field(
        max_length=4, description="Empty for the adjustment for blocks, which no new subject supplies."
    )

    def encode(self, variables: Mapping[str, Variable], values: Mapping[str, Floats], n_rows: int) -> Floats:
        """NaN in a row that lacks one of the variables."""
        if not self.parts:
            return np.full((n_rows, len(self.columns)), np.nan)
        columns = np.ones((n_rows, 1))
        for part in self.parts:
            own = part.functions(variables[part.variable], values[part.variable])[:, part.kept] - part.center
            columns = (columns[:, :, None] * own[:, None, :]).reshape(n_rows, -1)
        return columns[:, : len(self.columns)]


Covariate = Annotated[NumericCovariate | CategoricalCovariate | DerivedTerm, Field(discriminator="kind")]


def variables_of(term: Covariate) -> list[str]:
    return [part.variable for part in term.parts] if isinstance(term, DerivedTerm) else [term.name]


def column_names(terms: Sequence[Covariate]) -> list[str]:
    return [column for term in terms for column in term.columns]


def column_indices(terms: Sequence[Covariate]) -> list[list[int]]:
    """The columns of X that each term owns."""
    position = iter(range(len(column_names(terms))))
    return [[next(position) for _ in term.columns] for term in terms]


def build_term(
    product: Product,
    model: Collection[frozenset[Atom]],
    variables: Mapping[str, Variable],
    values: Mapping[str, Floats],
) -> Covariate:
    """The columns of one of the `model`'s terms.

    A part is centred where the rest of the product is a term too. That leaves the fitted means as they are,
    makes the lower terms average effects, and frees each term from the choice of reference levels.
    """
    if product == (Atom(product[0].column),):
        return variables[product[0].column]
    parts, labels, whole_factors = [], [], True
    for atom in product:
        rest, variable = frozenset(product) - {atom}, variables[atom.column]
        centred = not rest or rest in model
        if isinstance(variable, CategoricalCovariate):
            part, names = _factor_part(atom, variable, centred)
        else:
            lower = [rest | {Atom(atom.column, power)} in model for power in range(1, MOST_POWER)]
            part, names = _numeric_part(atom, variable, values[atom.column], centred, lower)
        means = part.functions(variable, values[atom.column]).mean(axis=0)[part.kept]
        parts.append(part.model_copy(update={"center": (means * centred).tolist()}))
        labels.append(names)
        whole_factors &= isinstance(variable, CategoricalCovariate) and not centred
    name = product_name(product)
    if math.prod(map(len, labels)) > MOST_COLUMNS:
        raise InputError(f"{name!r} makes more than {MOST_COLUMNS} columns.", "covariates", "Merge levels.")
    columns = [":".join(names) for names in combinations(*labels)]
    # The cells of whole factors add up to the baseline, so one of them needs no column.
    return DerivedTerm(name=name, columns=columns[: len(columns) - whole_factors], parts=parts)


def _factor_part(atom: Atom, variable: CategoricalCovariate, centred: bool) -> tuple[Part, list[str]]:
    if atom != Atom(atom.column):
        raise InputError(
            f"{atom.column!r} is categorical, so {atom} has no meaning.", "covariates", "Use it as it is."
        )
    levels = variable.contrasts if centred else variable.levels
    kept = [variable.levels.index(level) for level in levels]
    part = Part(variable=atom.column, kept=kept, center=[0.0] * len(kept))
    return part, [f"{atom.column}={level}" for level in levels]


def _numeric_part(
    atom: Atom, variable: NumericCovariate, values: Floats, centred: bool, lower: list[bool]
) -> tuple[Part, list[str]]:
    """`lower` tells, for each power from 1 up, whether the model has that term too."""
    shift = variable.mean if centred and (atom.spline or all(lower[: atom.power - 1])) else 0.0
    part = Part(variable=atom.column, power=atom.power, shift=shift, scale=variable.sd)
    if not atom.spline:
        return part, [str(atom)]
    z = (values - shift) / variable.sd
    knots = np.unique(np.quantile(z, _KNOT_QUANTILES))
    distinct = np.unique(z)
    if len(distinct) < 3:
        raise InputError(
            f"{atom.column!r} has only two values, too few for a spline.", "covariates", "Use it as it is."
        )
    if len(knots) < 3 or len(knots) > len(distinct):
        knots = np.quantile(distinct, [0, 0.5, 1])
    kept = list(range(lower[0], len(knots) - 1))  # The first function is the straight line.
    update = {"knots": knots.tolist(), "kept": kept, "center": [0.0] * len(kept)}
    return part.model_copy(update=update), [f"{atom}[{function + 1}]" for function in kept]


def _natural_spline(z: Floats, knots: Floats) -> Floats:
    """The line, and cubic functions that are straight beyond the outer knots."""
    cubes = np.maximum(z - knots, 0.0) ** 3
    slopes = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([z, (slopes[:, :-1] - slopes[:, -1:]) / (knots[-1] - knots[0])])
