"""Finds the coordinates, the names and the index among columns that have no header."""

from itertools import groupby

from model_core.design.cells import is_missing, parse_number
from service.ingest.tables.grids import Grid
from service.ingest.tables.table import Table

MOST_MODULES = 20


def with_coordinates(file: str, rows: Grid, is_spaced: bool) -> Table | None:
    rows = [_words_joined(row) for row in rows] if is_spaced else rows
    if len(set(map(len, rows))) > 1:
        return None
    columns = [list(column) for column in zip(*rows, strict=True) if any(column)]
    if len(rows) == 3 and len(columns) > 4 and all(map(_numbers, columns)):
        columns = list(map(list, zip(*columns, strict=True)))
    numbers = {at: values for at, column in enumerate(columns) if (values := _numbers(column))}
    titles = {}
    if len(numbers) > 3 and _is_index(columns[first := min(numbers)]):
        titles[first] = "index"
        del numbers[first]
    words = [at for at in range(len(columns)) if at not in numbers and at not in titles]
    if (start := _first_coordinate(numbers, bool(words))) is None:
        return None
    titles |= dict(enumerate("xyz", start))
    if words and set(columns[words[0]]) != {"-"}:
        titles[max(words, key=lambda at: len(set(columns[at])))] = "label"
    rows = list(map(list, zip(*columns, strict=True)))
    return Table(file, [titles.get(at, f"extra_{at + 1}") for at in range(len(columns))], rows)


def _words_joined(row: list[str]) -> list[str]:
    """Spaces part the numbers, and also the words of one name."""
    runs = groupby(row, lambda cell: parse_number(cell) is None and not is_missing(cell))
    return [cell for are_words, run in runs for cell in ([" ".join(run)] if are_words else run)]


def _numbers(column: list[str]) -> list[float]:
    parsed = [parse_number(cell) for cell in column if not is_missing(cell)]
    return [] if None in parsed else [number for number in parsed if number is not None]


def _is_index(column: list[str]) -> bool:
    return all(map(str.isdigit, column)) and len(set(column)) == len(column)


def _first_coordinate(numbers: dict[int, list[float]], has_names: bool) -> int | None:
    """Beside names, three numbers could be a colour: whole numbers from 0, or fractions up to 1."""
    triples = {
        at: numbers[at] + numbers[at + 1] + numbers[at + 2]
        for at in numbers
        if {at + 1, at + 2} <= numbers.keys()
    }
    starts = [
        at
        for at, values in triples.items()
        if min(values) < 0
        or (max(values) > 1 and not all(map(float.is_integer, values)))
        or (len(numbers) == 3 and not has_names)
    ]
    beyond_modules = [
        at
        for at in starts
        if not all(value.is_integer() and 0 <= value <= MOST_MODULES for value in numbers[at])
    ]
    return next(iter(beyond_modules or starts), None)
