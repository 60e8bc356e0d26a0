"""From a table and a user's options to the numeric design that every fit and test works on."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.design.cells import as_text
from model_core.design.checks import (
    FEWEST_SUBJECTS,
    SmallGroup,
    can_fit,
    check_columns,
    family_warnings,
    refuse_constant,
    small_group_warnings,
    small_groups,
)
from model_core.design.coding import Design
from model_core.design.columns import ColumnGroups
from model_core.design.formula import Atom, Product, parse_terms, require_column
from model_core.design.frames import Frame, as_frame, is_table, lacking
from model_core.design.scaling import Scaling, check_design
from model_core.design.terms import DerivedTerm, build_term
from model_core.design.variables import CategoricalCovariate, NumericCovariate, Variable
from model_core.errors import InputError
from model_core.inference.permutations import Blocks
from model_core.wording import counted, quoted

_MOST_BLOCK_COLUMNS = 50
_ALIASED = 1e-6


@dataclass(frozen=True, eq=False)
class Study:
    """`X` (N, p) is coded but not scaled. `values` has what each variable read, and `frame` the table.

    `block_columns` names the columns that the `labels` and the `units` of the blocks came from.
    """

    design: Design
    X: Floats
    groups: ColumnGroups
    blocks: Blocks | None
    frame: Frame
    values: dict[str, Floats]
    block_columns: dict[str, str] = field(default_factory=dict)

    def scaling(self, standardize: bool = True) -> Scaling:
        """Adjusted columns are always standardised, so that the baseline is averaged over them."""
        full = Scaling.of(self.X)
        raw = (np.arange(self.X.shape[1]) < self.design.n_tested) & (not standardize)
        return Scaling(np.where(raw, 0.0, full.center), np.where(raw, 1.0, full.scale))

    @property
    def tested_names(self) -> list[str]:
        """Of `groups.tested`, each of which may join several terms."""
        owners = list(zip(self.design.covariates, self.design.groups.tested, strict=True))
        return [
            "+".join(term.name for term, own in owners if own[0] in group) for group in self.groups.tested
        ]

    @property
    def small_groups(self) -> list[SmallGroup]:
        column = self.frame.subject_column
        units = _codes(self.frame.columns[column]) if column else np.arange(len(self.X))
        return small_groups(self.design, self.values, self.X, units.astype(float))

    @property
    def warnings(self) -> list[str]:
        kin = family_warnings(self.frame, self.block_columns.values())
        return [*kin, *small_group_warnings(self.small_groups)]

    @property
    def notices(self) -> list[str]:
        return [
            f"{term.name!r} is categorical: {quoted(term.contrasts)} "
            f"against the reference level {term.reference!r}."
            for term in self.design.covariates
            if isinstance(term, CategoricalCovariate)
        ]

    def part(self, rows: Array) -> "Study":
        """Some of the subjects, coded as before but described by their own ranges and counts."""
        X, values = self.X[rows], {name: own[rows] for name, own in self.values.items()}
        blocks = self.blocks and _take(self.blocks, rows)
        design = self.design.among(values, X)
        return replace(self, design=design, X=X, blocks=blocks, frame=self.frame.take(rows), values=values)


def prepare(
    X: Any,
    n_subjects: int | None = None,
    *,
    covariates: Iterable[str | int] | str | None = None,
    adjust: Iterable[str | int] | str | None = None,
    reference: Mapping[Any, Any] | None = None,
    terms: Sequence[Sequence[int]] | None = None,
    blocks: Any = None,
    categorical: Collection[str] = (),
) -> Study:
    """`blocks` is a `Blocks`, a label a subject or a column's name.

    The fields of a `Blocks` may name columns too.
    `covariates=None` means every column that is not used otherwise.
    """
    frame = as_frame(X, n_subjects)
    if not is_table(X) and covariates is None:
        check_design(np.column_stack([np.empty((frame.n_rows, 0)), *frame.columns.values()]))
    blocks, block_columns = _resolve_blocks(blocks, frame)
    reserved = [*block_columns.values(), *filter(None, [frame.subject_column])]
    tested, adjusted = _choose_terms(frame, covariates, adjust, reserved)
    references = _references(frame, reference, categorical, used_columns(tested + adjusted))
    study = _code(frame, tested, adjusted, references, blocks)
    if blocks is not None and blocks.labels is not None and blocks.exchange == "within":
        study = _with_block_term(
            study, _codes(np.asarray(blocks.labels, dtype=object)), block_columns.get("labels")
        )
    if terms is not None:
        study = replace(study, groups=_joined(terms, study))
    return replace(study, block_columns=block_columns)


def used_columns(products: Iterable[Product]) -> list[str]:
    return list(dict.fromkeys(atom.column for product in products for atom in product))


def _choose_terms(
    frame: Frame, covariates: Any, adjust: Any, reserved: Collection[str]
) -> tuple[list[Product], list[Product]]:
    named = [
        _as_names(given, frame, option) for option, given in (("covariates", covariates), ("adjust", adjust))
    ]
    tested, adjusted = parse_terms(named[0], named[1], frame.names)
    if covariates is None:
        taken = {*used_columns(adjusted), *reserved}
        tested = [(Atom(name),) for name in frame.names if name not in taken]
    return tested, adjusted


def _as_names(given: Any, frame: Frame, option: str) -> list[str]:
    """A column may be given by its position."""
    if given is None or isinstance(given, str | int):
        given = [] if given is None else [given]
    if not isinstance(given, Iterable):
        raise InputError(f"{option} must be a list of column names, got {given!r}.", option)
    positions = {str(position): name for position, name in enumerate(frame.names)}
    names = []
    for name in given:
        by_position = isinstance(name, int | np.integer) or not frame.named
        names.append(positions.get(str(name), str(name)) if by_position else str(name))
    return names


def _references(
    frame: Frame, reference: Mapping[Any, Any] | None, categorical: Collection[str], used: list[str]
) -> dict[str, Any]:
    """The columns that are said to be categorical. Naming a reference level says so too."""
    if not isinstance(reference, Mapping | None):
        raise InputError(f'reference must be a dict such as {{"sex": "F"}}, got {reference!r}.', "reference")
    references = {}
    for option, levels in ("categorical", dict.fromkeys(categorical)), ("reference", reference or {}):
        for name, level in zip(_as_names(list(levels), frame, option), levels.values(), strict=True):
            if (column := require_column(name, frame.names, option)) not in used:
                raise InputError(
                    f"{name!r} is in `{option}` but is not one of the covariates.",
                    option,
                    "Add it to `covariates`, or leave it out.",
                )
            references[column] = level
    return references


def _code(
    frame: Frame,
    tested: list[Product],
    adjusted: list[Product],
    references: Mapping[str, Any],
    blocks: Blocks | None,
) -> Study:
    among, names = f"the {counted(frame.n_rows, 'subject')} in use", used_columns(tested + adjusted)
    for name in names:
        if (absent := lacking(frame.columns[name])).any():
            raise InputError(
                f"{name!r} is missing for {counted(int(absent.sum()), 'subject')}, "
                f"first in row {absent.argmax()} of X.",
                "covariates",
                "Drop those subjects, or fill in the values.",
            )
    refuse_constant([name for name in names if len(set(frame.columns[name].tolist())) < 2], among)
    variables = {name: _variable(frame, name, references) for name in names}
    values = {name: variable.read(frame.columns[name]) for name, variable in variables.items()}
    model = {frozenset(product) for product in tested + adjusted}
    covariates, adjust = (
        [build_term(product, model, variables, values) for product in products]
        for products in (tested, adjusted)
    )
    design = Design(list(variables.values()), covariates, adjust, [])
    X = design.encode(values, frame.n_rows)
    if frame.named or any(isinstance(term, DerivedTerm) for term in design.terms):
        check_columns(design.terms, X, among)
    design = replace(design, means=X.mean(axis=0).tolist())
    return Study(design, X, design.groups, blocks, frame, values)


def _variable(frame: Frame, name: str, references: Mapping[str, Any]) -> Variable:
    cells = frame.columns[name]
    if cells.dtype.kind == "f" and name not in references:
        return NumericCovariate.of(name, cells)
    return CategoricalCovariate.of(name, cells.tolist(), references.get(name), frame.orders.get(name, ()))


def _resolve_blocks(given: Any, frame: Frame) -> tuple[Blocks | None, dict[str, str]]:
    """The blocks with a label for each row, and the columns that these came from."""
    blocks = given if isinstance(given, Blocks) else Blocks(given)
    if frame.subject_column and blocks.units is None:
        blocks = replace(blocks, units=frame.subject_column)
    columns: dict[str, str] = {}
    for part in "labels", "units":
        if isinstance(name := getattr(blocks, part), str):
            columns[part] = require_column(name, frame.names, "blocks")
            cells = frame.columns[columns[part]]
            texts = [
                None if absent else as_text(cell)
                for cell, absent in zip(cells.tolist(), lacking(cells), strict=True)
            ]
            named: dict[str, Any] = {part: np.array(texts, dtype=object)}
            blocks = replace(blocks, **named)
    if blocks.labels is None and blocks.units is None:
        return None, {}
    # These refuse malformed blocks, also where no test will run.
    blocks.strata(frame.n_rows)
    blocks.clusters(frame.n_rows)
    return blocks, columns


def _with_block_term(study: Study, codes: Integers, column: str | None) -> Study:
    """Where subjects are permuted within blocks, effects must be estimated within them too.

    A few large blocks get a column each. Otherwise the blocks' means of the covariates stand in for them,
    which gives the same within-block slopes (Mundlak 1978) and keeps small blocks out of the saved model.
    """
    design, X, sizes = study.design, study.X, np.bincount(codes)
    if len(sizes) < 2 or not design.covariates:
        return study
    values, variables = dict(study.values), list(design.variables)
    large = len(sizes) <= _MOST_BLOCK_COLUMNS and sizes.min() >= FEWEST_SUBJECTS
    added = (codes[:, None] == np.arange(1, len(sizes))).astype(float) if large else X
    if not (large and can_fit(np.hstack([X, added]))):
        added, large = _between_blocks(X, codes, sizes), False
    if not added.shape[1]:
        return study
    term: Any
    if large and column and column not in values:
        cells = study.frame.columns[column].tolist()
        term = CategoricalCovariate.of(column, cells, order=study.frame.orders.get(column, ()))
        values[column] = term.read(cells)
        added = term.encode(values[column])
        variables.append(term)
    else:
        name = f"blocks({column})" if column else "blocks"
        term = DerivedTerm(name=name, columns=[f"{name}[{n + 1}]" for n in range(added.shape[1])], parts=[])
    X = np.hstack([X, added])
    design = Design(variables, design.covariates, [*design.adjust, term], X.mean(axis=0).tolist())
    return replace(study, design=design, X=X, groups=design.groups, values=values)


def _between_blocks(X: Floats, codes: Integers, sizes: Integers) -> Floats:
    """The blocks' means of X, less the directions that are the same in all blocks, or constant in each."""
    basis = np.linalg.qr((X - X.mean(axis=0)) / X.std(axis=0))[0]
    means = np.column_stack([np.bincount(codes, column) / sizes for column in basis.T])[codes]
    directions, shares, _ = np.linalg.svd(means, full_matrices=False)
    return np.asarray(directions[:, (shares > _ALIASED) & (shares < 1 - _ALIASED)] * np.sqrt(len(X)))


def _joined(terms: Sequence[Sequence[int]], study: Study) -> ColumnGroups:
    """`terms` joins columns that the caller has coded; each column that it leaves out stays as it is."""
    count = study.design.n_tested
    try:
        groups = [tuple(term) for term in terms]
    except TypeError:
        groups = [()]
    named = [column for group in groups for column in group]
    whole = all(isinstance(column, int | np.integer) and 0 <= column < count for column in named)
    others = [group for group in study.groups.tested if not set(group) <= set(named)] if whole else []
    if not (whole and all(groups)) or len(named) + sum(map(len, others)) != count:
        raise InputError(f"terms must be disjoint lists of the columns 0 to {count - 1}, got {terms!r}.")
    joined = sorted([tuple(map(int, group)) for group in groups] + others)
    return replace(study.groups, tested=tuple(joined))


def _codes(labels: Array) -> Integers:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels.tolist()], dtype=np.int64)


def _take(blocks: Blocks, rows: Array) -> Blocks:
    parts = {part: getattr(blocks, part) for part in ("labels", "units")}
    taken: dict[str, Any] = {part: np.asarray(own)[rows] for part, own in parts.items() if own is not None}
    return replace(blocks, **taken)
