"""The cells of a text file, a workbook, a JSON file or a statistics file, as rows of text."""

import json
import os
import re
import warnings
import zipfile
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import Any

from model_core.design.cells import as_text, tidy
from service.dataset.limits import Limits
from service.dataset.notices import Notices, bad_data, listing, needs_option, reading
from service.dataset.options import DatasetOptions
from service.ingest.tables.decimals import standardise_numbers
from service.ingest.tables.formats import refuse_other_zip, require_reader, typed_format
from service.ingest.tables.text import detect_separator, read_lines, split_lines
from service.ingest.upload import Part

Grid = list[list[str]]


def read_grid(part: Part, options: DatasetOptions, limits: Limits, notices: Notices) -> Grid:
    """The rows that are not empty, with a point as the decimal mark."""
    limits.check("max_table_bytes", part.path.stat().st_size, f"{part.name} has {{}} bytes")
    with part.path.open("rb") as file:
        start = file.read(16)
    if form := typed_format(start):
        grid, separator = _typed(form, part, limits, notices), None
    elif start.startswith(b"PK\x03\x04"):
        with reading(part.name, "an xlsx workbook"), warnings.catch_warnings(action="ignore"):
            refuse_other_zip(part.name, part.path)
            grid, separator = _workbook(part, options.sheet, limits, notices), None
    else:
        grid, separator = _text(part, options.encoding, limits, notices)
    grid = [row for row in grid if any(row)]
    if not grid:
        raise bad_data(f"{part.name} is empty.", "Send a table with a header and a row for each entry.")
    limits.check("max_covariates", max(map(len, grid)) - 1, f"{part.name} has {{}} columns besides its ids")
    if form is None:
        standardise_numbers(grid, part.name, options.decimal, separator, notices)
    return grid


def _typed(form: str, part: Part, limits: Limits, notices: Notices) -> Grid:
    from service.ingest.readers.sandbox import Sandbox  # The readers of data import this module.

    require_reader(form, part.name)
    with Sandbox() as sandbox:
        contents = sandbox.read(form, part, Path(os.devnull), limits)
    notices.add(*contents.notices)
    _check_rows(part, len(contents.tables["table"]), limits)
    return contents.tables["table"]


def _text(part: Part, encoding: str | None, limits: Limits, notices: Notices) -> tuple[Grid, str | None]:
    lines = list(islice(read_lines(part.path, part.name, notices, encoding), 10 * limits.max_subjects + 1))
    _check_rows(part, len(lines), limits)
    text = "".join(lines).strip()
    if re.match(r'\{\s*"|\[\s*[\[{"]', text) or (text and part.name.lower().endswith(".json")):
        with reading(part.name, "JSON"):
            return _json(text, part, limits), None
    separator = ";" if _is_one_column(lines) else detect_separator(lines)
    with reading(part.name, "a table"):
        grid = [[tidy(cell) for cell in row] for row in split_lines(lines, separator)]
        _refuse_open_quote(part, lines, separator)
    return grid, separator


def _is_one_column(lines: list[str]) -> bool:
    """Under a header without commas, the commas of lone numbers are decimal marks."""
    lone_numbers = all(re.fullmatch(r'"?(-?\d+(,\d+)?)?"?', line.strip()) for line in lines[1:])
    return lone_numbers and "," not in "".join(lines[:1])


def _refuse_open_quote(part: Part, lines: list[str], separator: str) -> None:
    """An unclosed quote would silently swallow every row after it."""
    *_, last = split_lines([*lines, "end\n"], separator)
    if last != ["end"]:
        raise bad_data(
            f"{part.name} has a quotation mark that is never closed, at {last[-1][:30]!r}.",
            "Close or remove it.",
        )


def _check_rows(part: Part, count: int, limits: Limits) -> None:
    if count > 10 * limits.max_subjects:  # Tables may list many more people than were scanned.
        limits.check("max_subjects", count, f"{part.name} has at least {{}} rows")


def _workbook(part: Part, sheet: str | None, limits: Limits, notices: Notices) -> Grid:
    import openpyxl

    with zipfile.ZipFile(part.path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    # XML spends several bytes on each byte of a cell.
    limits.check("max_table_bytes", unpacked // 4, f"{part.name} holds about {{}} bytes of cells")
    with part.path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise needs_option(
                "sheet", f"{part.name} has no sheet {sheet!r}.", f"Use one of: {listing(book.sheetnames)}."
            )
        grids = {
            page.title: _sheet(part, page, limits) for page in book.worksheets if sheet in (None, page.title)
        }
    tables = [title for title, grid in grids.items() if sum(len(row) > 1 for row in grid) > 1]
    title = next(iter(tables or grids))
    if len(grids) > 1:
        notices.add(f"The sheet {title!r} of {part.name} was read; the option sheet chooses another.")
    return grids[title]


def _sheet(part: Part, page: Any, limits: Limits) -> Grid:
    page.reset_dimensions()  # Many writers state a wrong size.
    grid = []
    for count, values in enumerate(page.iter_rows(values_only=True)):
        row = [_workbook_cell(value) for value in values]
        while row and not row[-1]:
            row.pop()
        if row:
            _check_rows(part, count, limits)
            limits.check("max_covariates", len(row) - 1, f"{part.name} has {{}} columns besides its ids")
            grid.append(row)
        elif count > 2**20:
            break
    return _padded(grid)


def _workbook_cell(value: object) -> str:
    return value.isoformat(" ").removesuffix(" 00:00:00") if isinstance(value, datetime) else as_text(value)


def _padded(grid: Grid) -> Grid:
    width = max(map(len, grid), default=0)
    return [row + [""] * (width - len(row)) for row in grid] if width > 1 else grid


def _json(text: str, part: Part, limits: Limits) -> Grid:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise bad_data(
                f"{part.name} is not valid JSON at line {error.lineno}, near "
                f"{text[max(0, error.pos - 20) : error.pos + 20]!r}.",
                "Check that it is complete, and has no comment and no comma after a last item.",
            ) from None
        document = [json.loads(line) for line in text.split("\n") if line.strip()]
    records = _records(document)
    if not records or any(isinstance(value, dict | list) for row in records for value in row.values()):
        raise bad_data(
            f"{part.name} does not hold a table.",
            'Send a list of objects, such as [{"participant_id": "sub-01", "age": 12}].',
        )
    if all("Description" in record for record in records) or any(
        record.get("") == "Description" for record in records
    ):
        raise bad_data(f"{part.name} describes the columns of a table.", "Send the .tsv file beside it.")
    names = list(dict.fromkeys(name for record in records for name in record))
    limits.check("max_covariates", len(names) - 1, f"{part.name} has {{}} columns besides its ids")
    limits.check("max_table_bytes", len(names) * len(records), f"{part.name} has {{}} cells")
    return [list(map(as_text, names)), *([as_text(record.get(name)) for name in names] for record in records)]


def _records(document: Any) -> list[dict[str, Any]]:
    """A list of objects, from the shapes in which pandas, R and people write tables."""
    if isinstance(document, list):
        if document and all(isinstance(row, list) for row in document):
            return [dict(zip(document[0], row, strict=True)) for row in document[1:]]
        return document if all(isinstance(row, dict) for row in document) else []
    if not isinstance(document, dict) or not document:
        return []
    if {"columns", "data"} <= document.keys():
        return _records([document["columns"], *document["data"]])
    values = list(document.values())
    nested = [value for value in values if isinstance(value, list) and value and isinstance(value[0], dict)]
    if len(nested) == 1:
        return _records(nested[0])
    if all(isinstance(value, list) for value in values):
        return [dict(zip(document, row, strict=True)) for row in zip(*values, strict=True)]
    if not all(isinstance(value, dict) for value in values):
        return [document]
    inner = list(dict.fromkeys(key for value in values for key in value))
    if _numbered(inner) and not _numbered(list(document)):
        return [{"": key} | {name: cells.get(key) for name, cells in document.items()} for key in inner]
    return [{"": key} | record for key, record in document.items()]


def _numbered(keys: list[str]) -> bool:
    """Ids nearly always hold a digit, and some column's name nearly always has none."""
    return all(re.search(r"\d", key) for key in keys)
