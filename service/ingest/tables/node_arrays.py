"""A node table from the variables of a MATLAB, R, NumPy or HDF5 file."""

import re

from model_core.design.cells import as_text, parse_number
from service.dataset.notices import bad_data, listing
from service.ingest.archives import head
from service.ingest.readers import native_format, read_file
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.readers.numpy_files import NPY_MAGIC
from service.ingest.tables.node_columns import COORDINATE_WORDS
from service.ingest.tables.node_lists import with_coordinates
from service.ingest.tables.table import Table, table_from_grid
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

Columns = dict[str, list[str]]

NAMING = re.compile(r"label|name|region|roi|node|parcel|nom_l", re.IGNORECASE)
PLACING = re.compile(f"{COORDINATE_WORDS}|xyz|loc", re.IGNORECASE)


def holds_arrays(part: Part) -> bool:
    return bool(native_format(part)) or head(part).startswith(NPY_MAGIC) or part.name.lower().endswith(".npz")


def read_node_arrays(part: Part, work: Workspace) -> Table:
    contents = read_file(part, work)
    if contents.tables:
        return table_from_grid(part.name, max(contents.tables.values(), key=len), work.notices)
    most = work.limits.max_nodes + 1
    columns = {name: cells for name, cells in _lists(contents, most).items() if len(cells) > 1}
    words = [name for name, cells in columns.items() if any(parse_number(cell) is None for cell in cells)]
    label = max(
        words, key=lambda name: (len(set(columns[name])), bool(NAMING.search(_title(name)))), default=""
    )
    places = _places(contents, most, len(columns.get(label, [])))
    count = len(columns.get(label) or places.get("x") or columns.get("x") or [])
    if not count:
        found = listing([*contents.arrays, *contents.cells, *contents.texts]) or "none that can be read"
        raise bad_data(
            f"{part.name} holds no names or coordinates of nodes. Its variables: {found}.",
            "Save the names as plain text (cellstr in MATLAB) and coordinates as n x 3, or send a CSV table.",
        )
    titled = {_title(name): cells for name, cells in columns.items() if len(cells) == count and name != label}
    table = {**titled, **places, **({"label": columns[label]} if label else {})}
    return Table(part.name, list(table), [list(row) for row in zip(*table.values(), strict=True)])


def _title(name: str) -> str:
    return re.split(r"[./]", name)[-1].lower()


def _lists(contents: Contents, most: int) -> Columns:
    lists = {
        name: [as_text(value) for value in array.load().ravel().tolist()]
        for name, array in contents.arrays.items()
        if array.is_vector and 0 < array.size <= most
    }
    for name, grid in contents.text_grids.items():
        if len(set(map(len, grid))) == 1:
            columns = grid if len(grid) < len(grid[0]) else list(map(list, zip(*grid, strict=True)))
            rows = list(map(list, zip(*columns, strict=True)))
            table = with_coordinates(name, rows, False)
            table = table or Table(name, [f"column_{at + 1}" for at in range(len(columns))], rows)
            lists |= {title: table.cells(at) for at, title in enumerate(table.columns)}
    return lists | contents.texts


def _places(contents: Contents, most: int, count: int) -> Columns:
    """From an n x 3 or 3 x n array, or from a cell of three numbers for each node."""
    found: dict[str, tuple[list[list[float]], DiskArray]] = {}
    for name, array in contents.arrays.items():
        if len(array.shape) == 2 and 3 in array.shape and 3 < array.size <= 3 * most:
            found[name] = (array.load() if array.shape[1] == 3 else array.load().T).tolist(), array
    for name, cells in contents.cells.items():
        if len(cells) <= most and all(cell.size == 3 for cell in cells):
            found[name] = [cell.load().ravel().tolist() for cell in cells], cells[0]
    fitting = [
        name
        for name, (points, _) in found.items()
        if count in (0, len(points)) and not re.search("colou?r|rgb", name, re.IGNORECASE)
    ]
    if not fitting:
        return {}
    points, array = found[max(fitting, key=lambda name: bool(PLACING.search(name)))]
    names = [labels for labels in array.labels.values() if len(labels) == len(points) != 3]
    places = {axis: [as_text(point[at]) for point in points] for at, axis in enumerate("xyz")}
    return places | ({"label": names[0]} if names else {})
