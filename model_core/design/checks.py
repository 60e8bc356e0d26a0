"""What is wrong or doubtful about a design, said with the covariates' names."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats
from model_core.design.cells import name_key
from model_core.design.coding import Design
from model_core.design.frames import Frame, lacking
from model_core.design.scaling import check_design
from model_core.design.terms import Covariate, column_indices, column_names, variables_of
from model_core.design.variables import MOST_COLUMNS, CategoricalCovariate, Variable
from model_core.errors import InputError
from model_core.wording import counted, quoted

# The mean of fewer subjects would say too much about each of them.
FEWEST_SUBJECTS = 5

# A subject with this much leverage is all but reproduced by an unshrunk fit.
_REPRODUCED = 0.9
_KIN = r"(fam(ily)?|pedigree|kindred|household|twin(s|pair)?|sib(ling)?s?(hip)?|pair|mother|father|parent)"
_FAMILY_NAME = re.compile(rf"(\w+_)?{_KIN}(_?(pair|id|no|nr|num|number|code|index))*|fid")
_LARGEST_FAMILY = 8


class SmallGroup(NamedTuple):
    """Subjects who have coefficients to themselves, so that the model describes them."""

    size: int
    description: str


def refuse_constant(names: Sequence[str], among: str) -> None:
    if names:
        raise InputError(
            f"{quoted(names)} {'is' if len(names) == 1 else 'are'} constant among {among}.",
            "covariates",
            "A constant cannot be told apart from the baseline: leave it out.",
        )


def check_columns(terms: Sequence[Covariate], X: Floats, among: str) -> None:
    """`check_design`, with the terms' names."""
    n_subjects, n_columns = X.shape
    if n_columns > MOST_COLUMNS or n_subjects < n_columns + 1:
        raise InputError(
            f"The covariates make {counted(n_columns, 'column')}, too many for {among}.",
            "covariates",
            f"Use at most {min(MOST_COLUMNS, n_subjects - 1)} columns, or more subjects.",
        )
    if can_fit(X):
        return
    names = column_names(terms)
    refuse_constant([name for column, name in enumerate(names) if not can_fit(X[:, [column]])], among)
    # Drop every term that the dependence does not need, so that only its members are named.
    owned = dict(zip((term.name for term in terms), column_indices(terms), strict=True))
    for name in list(owned):
        others = [column for other, columns in owned.items() if other != name for column in columns]
        if not can_fit(X[:, others]):
            del owned[name]
    crossed = any(len(variables_of(term)) > 1 for term in terms if term.name in owned)
    raise InputError(
        f"{quoted(owned)} are collinear among {among}: their effects cannot be told apart.",
        "covariates",
        "Leave one of them out." + " An interaction needs subjects in every combination of levels." * crossed,
    )


def can_fit(X: Floats) -> bool:
    try:
        check_design(X)
    except InputError:
        return False
    return True


def small_groups(design: Design, values: Mapping[str, Floats], X: Floats, units: Floats) -> list[SmallGroup]:
    """The smallest group of each term that has groups. `units` numbers each row's subject."""
    found = [SmallGroup(len(np.unique(units)), "The sample")]
    for term in design.terms:
        names = variables_of(term)
        if discrete := [name for name in names if _is_discrete(design.by_name[name], values[name])]:
            cells, member = np.unique([values[name] for name in discrete], axis=1, return_inverse=True)
            sizes = np.bincount(np.unique([member.ravel(), units], axis=1)[0].astype(int))
            rarest = zip(discrete, cells[:, sizes.argmin()], strict=True)
            where = " with ".join(_level_name(design.by_name[name], value) for name, value in rarest)
            found.append(SmallGroup(int(sizes.min()), where[0].upper() + where[1:]))
    if X.shape[1] and min(group.size for group in found) > 1 and _most_leverage(X, units) > _REPRODUCED:
        found.append(SmallGroup(1, "An extreme value, or a rare combination of the covariates,"))
    return list(dict.fromkeys(found))


def small_group_warnings(groups: Sequence[SmallGroup]) -> Iterator[str]:
    for size, description in groups:
        if size < FEWEST_SUBJECTS:
            yield (
                f"{description} has only {counted(size, 'subject')}, whose networks can be recognised in the "
                "model and its predictions. Share it as you would their data, merge levels, or use a subset."
            )


def family_warnings(frame: Frame, used: Collection[str]) -> Iterator[str]:
    """Relatives resemble each other, so p-values that ignore families are too small."""
    for name, cells in frame.columns.items():
        if name in used or not _FAMILY_NAME.fullmatch(name_key(name)):
            continue
        present = cells[~lacking(cells)].tolist()
        n_families = len(set(present))
        if n_families > 4 and n_families < len(present) <= _LARGEST_FAMILY * n_families:
            yield (
                f"The column {name!r} looks like a family id, and some subjects share one, but the tests "
                "take all subjects to be unrelated. If they are relatives, give that column as `blocks`, "
                "with whole blocks exchanged."
            )


def _is_discrete(variable: Variable, values: Floats) -> bool:
    return isinstance(variable, CategoricalCovariate) or len(np.unique(values)) == 2


def _level_name(variable: Variable, value: float) -> str:
    if isinstance(variable, CategoricalCovariate):
        return f"level {variable.levels[int(value)]!r} of {variable.name!r}"
    return f"the value {value:g} of {variable.name!r}"


def _most_leverage(X: Floats, units: Floats) -> float:
    """The largest share of a prediction that can come from one subject's scans."""
    centred = X - X.mean(axis=0)
    basis = np.linalg.qr(np.column_stack([np.ones(len(X)), centred / np.maximum(X.std(axis=0), 1e-300)]))[0]
    codes = units.astype(int)
    sums = np.zeros((codes.max() + 1, basis.shape[1]))
    np.add.at(sums, codes, basis)
    return float(((sums**2).sum(axis=1) / np.maximum(np.bincount(codes), 1)).max())
