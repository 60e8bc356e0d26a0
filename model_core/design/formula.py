"""The language of terms: `a`, `a:b`, `a*b`, `a^2` and `spline(a)`. Text is parsed, never evaluated."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from model_core.design.cells import name_key
from model_core.errors import InputError, unknown_name

MOST_POWER = 5
_MOST_OPERATORS = 12
_MOST_PARTS = 4
_POWER = re.compile(r"(.+?)\s*\^\s*([0-9]{1,3})", re.DOTALL)
_SPLINE = re.compile(r"spline\s*\((.+)\)", re.DOTALL | re.IGNORECASE)


class Atom(NamedTuple):
    """One column, or a power or a spline of it."""

    column: str
    power: int = 1
    spline: bool = False

    def __str__(self) -> str:
        if self.spline:
            return f"spline({self.column})"
        return self.column if self.power == 1 else f"{self.column}^{self.power}"


Product = tuple[Atom, ...]


def product_name(product: Product) -> str:
    return ":".join(map(str, product))


def find_column(name: str, columns: Sequence[str]) -> str | None:
    """The column of that very name, or else the only one that is spelled like it."""
    if name in columns:
        return name
    key = name_key(name)
    alike = [column for column in columns if name_key(column) == key]
    return alike[0] if len(alike) == 1 else None


def require_column(name: str, columns: Sequence[str], field: str) -> str:
    if (column := find_column(name, columns)) is None:
        raise unknown_name("covariate column", name, columns, field)
    return column


def parse_terms(
    covariates: Iterable[str], adjust: Iterable[str], columns: Sequence[str]
) -> tuple[list[Product], list[Product]]:
    """The tested and the adjusted terms.

    `a*b` also stands for `a` and for `b`. Where the other list names one of them, it goes there.
    """
    fields = {"covariates": covariates, "adjust": adjust}
    expanded = [(field, _expand(text, columns, field)) for field, texts in fields.items() for text in texts]
    homes: dict[frozenset[Atom], str] = {}
    for field, products in expanded:
        name, key = product_name(products[0]), frozenset(products[0])
        if len(products) > 1:
            continue
        if homes.get(key) == field:
            raise InputError(f"{name!r} is listed twice.", field, "List it once.")
        if key in homes:
            raise InputError(
                f"{name!r} is in both `covariates` and `adjust`.",
                field,
                "List it once: covariates are adjusted for each other too.",
            )
        homes[key] = field
    chosen: dict[str, dict[frozenset[Atom], Product]] = {field: {} for field in fields}
    for field, products in expanded:
        for product in products:
            if homes.setdefault(frozenset(product), field) == field:
                chosen[field].setdefault(frozenset(product), product)
    return list(chosen["covariates"].values()), list(chosen["adjust"].values())


def _expand(text: str, columns: Sequence[str], field: str) -> list[Product]:
    @cache
    def parse(piece: str) -> list[Product] | None:
        if column := find_column(piece, columns) or find_column(piece.strip(), columns):
            return [(Atom(column),)]
        # A column's own name may hold an operator, so every place to split is tried.
        for operator in "*:":
            for place in (place for place, sign in enumerate(piece) if sign == operator):
                if (left := parse(piece[:place])) and (right := parse(piece[place + 1 :])):
                    crossed = [_multiply(a, b, text, field) for a in left for b in right]
                    return left + right + crossed if operator == "*" else crossed
        return _transformed(piece.strip(), columns, field)

    short = sum(map(text.count, "*:")) <= _MOST_OPERATORS
    if products := parse(text) if short or text in columns else None:
        return sorted(products, key=len)
    names = re.split(r"[*:]|\^\s*\d+|spline\s*\(|\)", text)
    unknown = [name for name in map(str.strip, names) if name and not find_column(name, columns)]
    if unknown and re.fullmatch(r"[^+(/^]+", unknown[0]):
        raise unknown_name("covariate column", unknown[0], columns, field)
    raise InputError(
        f"{text[:200]!r} is neither a column nor a term.",
        field,
        "A term is a, a:b, a*b, a^2 or spline(a), where a and b are columns. List each term on its own.",
    )


def _transformed(piece: str, columns: Sequence[str], field: str) -> list[Product] | None:
    if (match := _SPLINE.fullmatch(piece)) and (column := find_column(match[1].strip(), columns)):
        return [(Atom(column, spline=True),)]
    if (match := _POWER.fullmatch(piece)) and (column := find_column(match[1], columns)):
        if not 1 <= int(match[2]) <= MOST_POWER:
            raise InputError(
                f"The power in {piece!r} is not from 1 to {MOST_POWER}.", field, f"Use spline({column})."
            )
        return [(Atom(column, int(match[2])),)]
    return None


def _multiply(left: Product, right: Product, text: str, field: str) -> Product:
    product = left + right
    if len({atom.column for atom in product}) < len(product):
        raise InputError(f"{text!r} multiplies a column by itself.", field, "Write a square as a^2.")
    if len(product) > _MOST_PARTS:
        raise InputError(f"{text!r} multiplies more than {_MOST_PARTS} columns.", field, "Use fewer.")
    return product
