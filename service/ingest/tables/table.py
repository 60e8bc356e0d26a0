"""One reader for every table that a user sends: covariates, new subjects, nodes and events."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from model_core.design.cells import name_key, parse_number
from model_core.wording import counted
from service.dataset.covariates import type_column
from service.dataset.limits import Limits
from service.dataset.notices import Notices, bad_data, listing, needs_option
from service.dataset.options import DatasetOptions
from service.ingest.tables.grids import Grid, read_grid
from service.ingest.upload import Part

ID_NAMES = (
    *("participant_id", "subject_id", "subject_ids", "sub_id", "subj_id", "subjectid", "participantid"),
    *(
        "subid",
        "subjid",
        "participant",
        "subject",
        "subj",
        "sub",
        "src_subject_id",
        "subjectkey",
        "eid",
        "id",
    ),
)
UNNAMED = "unnamed_"


@dataclass(frozen=True)
class Table:
    """Cells are trimmed text, and every row is as long as `columns`. A separate table has its own file."""

    name: str
    columns: list[str]
    rows: list[list[str]]
    notices: list[str] = field(default_factory=list)
    is_separate: bool = True

    def find(self, *names: str) -> int | None:
        """The position of the first of these columns that the table has, in any letter case."""
        keys = [name_key(column) for column in self.columns]
        return next((keys.index(name_key(name)) for name in names if name_key(name) in keys), None)

    def position(self, name: str, option: str) -> int:
        """The column that an option names."""
        position = self.columns.index(name) if name in self.columns else self.find(name)
        if position is None:
            raise needs_option(
                option, f"{self.name} has no column {name!r}.", f"Use one of: {listing(self.columns, 40)}."
            )
        return position

    def cells(self, index: int) -> list[str]:
        return [row[index] for row in self.rows]

    @property
    def ids(self) -> list[str] | None:
        index = self.find(*ID_NAMES)
        return None if index is None else self.cells(index)

    def records(self) -> list[dict[str, float | str | None]]:
        """A row each: numbers as floats, missing cells as None, and ids and zero-padded codes as text."""
        ids = self.find(*ID_NAMES)
        columns = []
        for index, name in enumerate(self.columns):
            cells = self.cells(index)
            padded = any(len(cell) > 1 and cell.isdigit() and cell[0] == "0" for cell in cells)
            columns.append(type_column(name, cells, Notices(), categorical=padded or index == ids))
        return [{column.name: column.values[row] for column in columns} for row in range(len(self.rows))]


def read_table(
    path: Path, name: str, options: DatasetOptions | None = None, limits: Limits | None = None
) -> Table:
    """Read CSV, TSV, xlsx or JSON. `name` is the user's name for the file."""
    notices = Notices()
    grid = read_grid(Part(path, name), options or DatasetOptions(), limits or Limits(), notices)
    return table_from_grid(name, grid, notices)


def table_from_grid(name: str, grid: Grid, notices: Notices) -> Table:
    width = _width(grid)
    start = _header_position(grid, width)
    header, body = grid[start], grid[start + 1 :]
    if start:
        notices.add(f"{counted(start, 'row')} above the header of {name} skipped: {grid[0][0][:60]!r}.")
    body = [row for row in body if row != header and not _is_comment(row, width)]
    if len(header) == width - 1 and any(len(row) == width and row[-1] for row in body):
        header = ["", *header]  # R writes no heading over its row names.
    if not body:
        raise bad_data(f"{name} has a header but no rows.", "Send a header and a row for each entry.")
    rows = _rectangular(name, body, len(header), notices)
    used = [index for index, title in enumerate(header) if title or any(row[index] for row in rows)]
    columns = [header[index] or f"{UNNAMED}{index + 1}" for index in used]
    if repeated := [title for title, count in Counter(columns).items() if count > 1]:
        raise bad_data(
            f"{name} has several columns named {listing(map(repr, repeated))}.",
            "Make the first row a header in which every name differs.",
        )
    return Table(name, columns, [[row[index] for index in used] for row in rows], notices.ordered())


def _width(grid: Grid) -> int:
    """The usual number of cells in a row."""
    counts = Counter(map(len, grid))
    return max(counts, key=lambda width: (counts[width], width))


def _has_number(row: list[str]) -> bool:
    return any(parse_number(cell) is not None for cell in row)


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith("# ") and len(row) != width


def _header_position(grid: Grid, width: int) -> int:
    """The first row that names most of the columns in use; titles and notes fill only a few."""
    used = {index for row in grid for index, cell in enumerate(row[:width]) if cell}
    for position, row in enumerate(grid[:-1]):
        named = sum(map(bool, row))
        following = grid[position + 1]
        if row[0].startswith(("#", "sep=")) and not _has_number(following):
            continue
        outdone = not row[-1] and sum(map(bool, following)) > named and not _has_number(following)
        full = named > len(used) / 2 and len(row) >= len(used) and not outdone
        all_but_row_names = named == len(used) - 1 > 0 and not _has_number(row) and _has_number(following)
        if full or all_but_row_names:
            return position
    return 0


def _rectangular(name: str, body: Grid, width: int, notices: Notices) -> Grid:
    for row in body:
        if any(row[width:]):
            raise bad_data(
                f"In {name}, the row that starts with {row[0][:40]!r} has {len(row)} cells, "
                f"but the header has {width}.",
                "Put quotes round any cell that holds the separator, such as a number with a decimal comma.",
            )
    if short := [repr(row[0][:40]) for row in body if len(row) < width]:
        notices.warn(f"In {name}, the rows of {listing(short)} end early; their last cells are missing.")
    return [row[:width] + [""] * (width - len(row)) for row in body]
