"""Decimal commas and thousands separators, settled from the whole table."""

import re

from model_core.design.cells import MISSING
from service.dataset.notices import Notices, needs_option

NUMERAL = re.compile(r"[+\u2212-]?[\d.,][\d.,'’ ]*([eE][+-]?\d+)?", re.ASCII)
STYLES = {
    mark: re.compile(
        rf"[+\u2212-]?(\d*|[1-9]\d{{0,2}}([{group}'’ ]\d{{3}})+)([{mark}]\d+)?([eE][+-]?\d+)?", re.ASCII
    )
    for mark, group in ((".", ","), (",", "."))
}


def standardise_numbers(
    grid: list[list[str]], name: str, decimal: str | None, separator: str | None, notices: Notices
) -> None:
    """Rewrite `1.234,5` and `1,234.5` as `1234.5`, in the columns that hold numbers."""
    columns = _numerals_by_column(grid)
    evidence = {index: _proven_marks(cells) for index, cells in columns.items()}
    table_marks = set().union(*evidence.values())
    for index, cells in columns.items():
        marks = {decimal} if decimal else evidence[index] or table_marks
        if len(marks) == 1:
            (mark,) = marks
        else:
            mark = _default_mark(cells, name, separator, bool(evidence[index]))
        rewritten = {cell: _rewrite(cell, mark) for cell in cells}
        if mark == "," and any("," in cell for cell in cells):
            notices.add(f"The commas in the numbers of {name} were read as decimal marks.")
        # Semicolons come from the countries where a point separates thousands.
        if separator == ";" and mark == "." and not (decimal or evidence[index]) and "." in cells[0]:
            notices.warn_once(
                "points",
                f"In {name}, {cells[0]} was read with a decimal point. If the point separates thousands, "
                'use {"decimal": ","}.',
            )
        for row in grid:
            if index < len(row):
                row[index] = rewritten.get(row[index], row[index])


def _numerals_by_column(grid: list[list[str]]) -> dict[int, list[str]]:
    """The numerals with some mark in them, from the columns where numerals are not the exception."""
    columns = {}
    for index in range(max(map(len, grid))):
        cells = [row[index] for row in grid if index < len(row) and row[index].casefold() not in MISSING]
        numerals = [
            cell
            for cell in cells
            if NUMERAL.fullmatch(cell) and any(style.fullmatch(cell) for style in STYLES.values())
        ]
        marked = [cell for cell in numerals if not cell.lstrip("+-").isdigit()]
        if marked and 2 * len(numerals) >= len(cells) - 1:
            columns[index] = marked
    return columns


def _proven_marks(cells: list[str]) -> set[str]:
    readings = {tuple(mark for mark, style in STYLES.items() if style.fullmatch(cell)) for cell in cells}
    return {marks[0] for marks in readings if len(marks) == 1}


def _default_mark(cells: list[str], name: str, separator: str | None, mixed: bool) -> str:
    doubtful = [cell for cell in cells if "," in cell and len(_proven_marks([cell])) == 0]
    if not doubtful:
        return "."
    if separator == ";" and not mixed:
        return ","
    raise needs_option(
        "decimal",
        f"In {name}, the comma in {doubtful[0]!r} could be a decimal mark or a thousands separator.",
        'Use {"decimal": ","} or {"decimal": "."}, or save the table without thousands separators.',
    )


def _rewrite(cell: str, mark: str) -> str:
    if not STYLES[mark].fullmatch(cell):  # It can only be read the other way.
        mark = "," if mark == "." else "."
    return re.sub(rf"[^\deE+{mark}-]", "", cell.replace("\u2212", "-")).replace(mark, ".")
