"""Reads the upload's node table, which may be no more than a list of names."""

from itertools import pairwise

from model_core.design.cells import is_missing, name_key, parse_number, tidy
from service.dataset.atlases import SIDES
from service.dataset.notices import Notices
from service.errors import InvalidInputError
from service.ingest.tables.grids import Grid, read_grid
from service.ingest.tables.table import Table, table_from_grid
from service.ingest.tables.text import read_lines
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

LABEL_COLUMNS = (
    *("label", "labels", "name", "names", "node_label", "roi_name", "region_name", "label_name"),
    *("region", "roi", "parcel", "node"),
)
HEADINGS = {*LABEL_COLUMNS, "index", "id", "x", "hemisphere", "lobe", "network"}


def read_node_file(part: Part, work: Workspace) -> Table:
    grid = read_grid(part, work.options.model_copy(update={"sheet": None}), work.limits, work.notices)
    if _has_header(grid):
        return table_from_grid(part.name, grid, work.notices)
    rows = [row for row in grid if not row[0].startswith("#")] or grid
    numbers = [sum(parse_number(cell) is not None for cell in row) for row in rows]
    if numbers[0] == 0 < numbers[-1] and len(set(map(len, rows))) == 1:
        return table_from_grid(part.name, rows, work.notices)
    if all(len(row) > 1 and row[0].isdigit() for row in rows):  # A look-up table: index, name, colours.
        names = [" ".join(cell for cell in row[1:] if parse_number(cell) is None) or row[1] for row in rows]
        return Table(
            part.name, ["index", "label"], [[row[0], name] for row, name in zip(rows, names, strict=True)]
        )
    if len(rows) == 1 or max(map(len, rows)) == 1:
        return Table(part.name, ["label"], [[cell] for row in rows for cell in row])
    lines = [tidy(line) for line in read_lines(part.path, part.name, Notices(), work.options.encoding)]
    return Table(part.name, ["label"], [[line] for line in lines if line and not line.startswith("#")])


def _has_header(grid: Grid) -> bool:
    """Lines such as `Region 1` also hold a heading's word, but then so does the next line."""
    return any(
        name_key(cell) in HEADINGS and cell not in following
        for row, following in pairwise(grid[:5])
        for cell in row
    )


def label_column(table: Table) -> list[str]:
    """The names of the nodes: the first column of names in which they differ, given their hemisphere."""
    named = [index for name in LABEL_COLUMNS if (index := table.find(name)) is not None]
    columns = [table.cells(index) for index in dict.fromkeys([*named, *range(len(table.columns))])]
    words = [cells for cells in columns if any(parse_number(cell) is None for cell in cells)]
    side = table.find("hemisphere", "hemi")
    for cells in words or columns:
        sided = cells if side is None else [f"{h}_{c}" for h, c in zip(table.cells(side), cells, strict=True)]
        for labels in cells, sided:
            if len(set(labels)) == len(labels) and all(labels):
                return labels
    return columns[0]


def attribute_columns(table: Table, labels: list[str]) -> dict[str, list[float | str | None]]:
    attributes: dict[str, list[float | str | None]] = {}
    for index, title in enumerate(table.columns):
        name, cells = {"hemi": "hemisphere"}.get(title.lower(), title.lower()), table.cells(index)
        values: list[float | str | None] = [None if is_missing(cell) else cell for cell in cells]
        numbers = [parse_number(value) for value in values]
        if name == "hemisphere":
            values = [SIDES.get(str(value).casefold(), value) for value in values]
        elif numbers.count(None) == values.count(None):
            values = list(numbers)
        elif name in ("x", "y", "z"):
            word = next(value for value in values if value and parse_number(value) is None)
            raise InvalidInputError(
                f"In {table.name}, the coordinate {name} is {word!r}, not a number.",
                field="nodes",
                remedy="Give coordinates in millimetres, or write n/a.",
            )
        if cells != labels:
            attributes[name] = values
    return attributes
