"""Reads the upload's node table, which may be no more than a list of names or of coordinates."""

import re
from itertools import dropwhile, pairwise
from xml.etree import ElementTree

from model_core.design.cells import name_key, parse_number, tidy
from service.dataset.notices import Notices, bad_data, reading
from service.ingest.archives import head
from service.ingest.tables.formats import typed_format
from service.ingest.tables.grids import Grid, read_grid
from service.ingest.tables.node_arrays import holds_arrays, read_node_arrays
from service.ingest.tables.node_columns import LABEL_COLUMNS, coordinate_axis
from service.ingest.tables.node_lists import with_coordinates
from service.ingest.tables.table import Table, table_from_grid
from service.ingest.tables.text import read_lines
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

HEADINGS = {*LABEL_COLUMNS, "index", "id", "x", "hemisphere", "lobe", "network"}
DEFAULT_HEADING = re.compile(r"(V|X|Var|coords?_?)?\d?")  # What R, MATLAB and pandas write over bare columns.
NUMERAL = re.compile(r"\W*\d[\W\d]*")


def read_node_file(part: Part, work: Workspace) -> Table:
    work.limits.check("max_table_bytes", part.path.stat().st_size, f"{part.name} has {{}} bytes")
    if holds_arrays(part):
        return read_node_arrays(part, work)
    if re.match(rb"(?s)(\xef\xbb\xbf)?\s*(<.*)?<atlas\b", head(part)):
        return _fsl_atlas(part)
    is_text = not (typed_format(head(part)) or head(part).startswith(b"PK"))
    lines = list(read_lines(part.path, part.name, Notices(), work.options.encoding)) if is_text else []
    lines = [line for line in lines if tidy(line) and not tidy(line).startswith("#")]
    grid = read_grid(part, work.options.model_copy(update={"sheet": None}), work.limits, work.notices)
    if table := _workbench(part.name, lines) or _brainnet(part.name, lines):
        return table
    is_spaced = is_text and not any(re.search(r"[\t;|]|,.*,", line) for line in lines)
    grid = _without_comments(grid)
    if grid[0] == ["", "0"]:  # A pandas Series.
        grid[0] = ["index", "label"]
    if len(grid) > 1 and all(map(DEFAULT_HEADING.fullmatch, grid[0])) and len(set(grid[0])) > 2:
        bare = with_coordinates(part.name, grid[1:], is_spaced)
        if bare and (not all(map(str.isdigit, grid[0])) or grid[0][:3] == ["0", "1", "2"]):
            return bare
    if _has_header(grid):
        return table_from_grid(part.name, grid, work.notices)
    rows = [row for row in grid if not row[0].startswith("#")] or grid
    numbers = [sum(parse_number(cell) is not None for cell in row) for row in rows]
    start = next((at for at, count in enumerate(numbers[:4]) if count > 1), 0)
    is_rectangular = len(set(map(len, rows))) == 1
    only_titles = not is_rectangular or all(sum(map(bool, row)) == 1 for row in rows[:start])
    if only_titles and (table := with_coordinates(part.name, rows[start:], is_spaced)):
        return table
    if numbers[0] == 0 < numbers[-1] and is_rectangular:
        return table_from_grid(part.name, rows, work.notices)
    return _names(part.name, rows, lines, is_spaced)


def _without_comments(grid: Grid) -> Grid:
    """The last comment above the rows is kept if it heads their columns, as numpy.savetxt's does."""
    rows = list(dropwhile(lambda row: row[0].startswith("#"), grid))
    if not rows or len(rows) == len(grid):
        return grid
    comment = grid[len(grid) - len(rows) - 1]
    header = [comment[0].lstrip("# ") or "#", *comment[1:]]
    header = header[1:] if header[0] == "#" and len(header) > len(rows[0]) else header
    heads = len(header) == len(rows[0]) and _has_header([header, rows[0]]) and not _has_header(rows)
    return [header, *rows] if heads else rows


def _has_header(grid: Grid) -> bool:
    """Lines such as `Region 1` also hold a heading's word, but then so does the next line."""
    return any(
        (name_key(cell) in HEADINGS or coordinate_axis(cell) == "x") and cell not in following
        for row, following in pairwise(grid[:5])
        for cell in row
    )


def _names(file: str, rows: Grid, lines: list[str], is_spaced: bool) -> Table:
    if all(len(row) > 1 and row[0].isdigit() for row in rows):  # A look-up table: index, name, colours.
        names = [" ".join(cell for cell in row[1:] if parse_number(cell) is None) or row[1] for row in rows]
        return Table(
            file, ["index", "label"], [[row[0], name] for row, name in zip(rows, names, strict=True)]
        )
    if len(rows) == 1 or max(map(len, rows)) == 1:
        return Table(file, ["label"], [[cell] for row in rows for cell in row])
    if not is_spaced and all(len(row) in (2, 3) and row[-1].isdigit() for row in rows):
        return Table(file, ["label", "index"], [row[-2:] for row in rows])  # AAL's: code, name, index.
    if 2 * sum(sum(bool(NUMERAL.fullmatch(cell)) for cell in row) > 1 for row in rows) > len(rows):
        odd = min(rows, key=lambda row: sum(parse_number(cell) is not None for cell in row))
        raise bad_data(
            f"{file} has rows of numbers, but no three columns of coordinates: see {' '.join(odd)[:60]!r}.",
            "Correct that row, or add a header that names the columns label, x, y and z.",
        )
    return Table(file, ["label"], [[tidy(line)] for line in lines or map(" ".join, rows)])


def _workbench(file: str, lines: list[str]) -> Table | None:
    """A line with the name, then one with the key and the colour. Parcels follow the order of their keys."""
    keys = [re.fullmatch(r"(\d{1,9})(?:[ ,;]\d+){4}", tidy(line)) for line in lines]
    if not lines or len(lines) % 2 or any(keys[::2]) or not all(keys[1::2]):
        return None
    rows = [[key[1], tidy(name).strip(",;")] for name, key in zip(lines[::2], keys[1::2], strict=True) if key]
    return Table(file, ["index", "label"], sorted(rows, key=lambda row: int(row[0])))


def _brainnet(file: str, lines: list[str]) -> Table | None:
    """x, y, z, colour, size and a label, which is `-` for none."""
    rows = [[*tidy(line).split(maxsplit=5), "-"][:6] for line in lines]
    are_nodes = all(len(row) == 6 and None not in map(parse_number, row[:5]) for row in rows)
    if not (file.lower().endswith(".node") and rows and are_nodes):
        return None
    width = 5 if all(row[5] == "-" for row in rows) else 6
    return Table(file, ["x", "y", "z", "color", "size", "label"][:width], [row[:width] for row in rows])


def _fsl_atlas(part: Part) -> Table:
    """FSL's and AAL's XML. FSL's coordinates count voxels, so they are left out."""
    with reading(part.name, "an atlas's XML file"):
        labels = list(ElementTree.parse(part.path).iter("label"))
    rows = [
        [
            tidy(label.findtext("index") or label.get("index", "")),
            tidy(label.findtext("name") or label.text or ""),
        ]
        for label in labels
    ]
    if not rows:
        raise bad_data(f"{part.name} lists no labels.", "Send a table with a row for each node.")
    # FSL's index can be one less than the image's value, so it must not be matched to the data's numbers.
    if "index" in labels[0].attrib:
        return Table(part.name, ["label"], [row[1:] for row in rows])
    return Table(part.name, ["index", "label"], rows)
