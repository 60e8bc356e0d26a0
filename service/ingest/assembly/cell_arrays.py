"""What the cells of a MATLAB cell array or an R list stand for: subjects, windows or conditions."""

import re
from typing import TypeVar

import numpy as np

from service.dataset.notices import bad_data, dimensions, listing, needs_option
from service.errors import InvalidInputError
from service.ingest.assembly.axes import Evidence
from service.ingest.readers.contents import CellGrid, Contents, DiskArray
from service.ingest.workspace import Workspace

Item = TypeVar("Item")

INDEXED = re.compile(r"(.+?)\s*[{(]\s*(\d{1,9}|:)\s*(?:,\s*(\d{1,9}|:)\s*)?[})]")


def without_index(variable: str) -> str:
    return found[1] if (found := INDEXED.fullmatch(variable)) else variable


def take_indexed(file: str, contents: Contents, name: str, variable: str) -> None:
    """Keep only the cells that `signals{:,2}`, `signals{2,:}` or `signals{2}` names."""
    if not (found := INDEXED.fullmatch(variable)):
        return
    is_grid = name in contents.grids
    grid: CellGrid = contents.grids.pop(name, []) or [[cell] for cell in contents.cells.pop(name, [])]
    row, column = found[2], found[3] or (":" if is_grid else "1")
    if not is_grid and row == "1":
        row, column = column, row
    taken = [cell for cells in _at(grid, row) for cell in _at(cells, column)]
    if not taken or (is_grid and row == column == ":"):
        raise needs_option(
            "variable",
            f"In {file}, {name} is {describe_grid(grid) if grid else 'no cell array'}, so {variable} is no "
            "row, column or cell of it.",
            "Name one column, one row or one cell in the option variable, counting from 1.",
        )
    contents.cells[name] = _filled(file, variable, taken)
    if row != ":":
        contents.cell_names.pop(name, None)


def _at(items: list[Item], index: str) -> list[Item]:
    return items if index == ":" else items[max(int(index) - 1, 0) : int(index)]


def describe_grid(grid: CellGrid) -> str:
    return f"a {len(grid)} x {max(map(len, grid))} cell array"


def _filled(file: str, name: str, cells: list[DiskArray | None]) -> list[DiskArray]:
    if empty := [number for number, cell in enumerate(cells, 1) if cell is None or not cell.size]:
        raise bad_data(
            f"In {file}, {name} has no numbers in the cells {listing(empty)}.",
            "Remove those cells, or fill them with NaN.",
        )
    return [cell for cell in cells if cell is not None]


def subject_array(file: str, contents: Contents, name: str, work: Workspace) -> DiskArray:
    """One subject's data. Cells that each hold a network are its windows."""
    if name in contents.arrays:
        return contents.arrays[name]
    if name in contents.grids:
        raise _ask_for_column(file, name, contents.grids[name], "one column of windows, or one cell")
    cells = contents.cells[name]
    if len(cells) == 1:
        return cells[0]
    if not are_networks(cells, work):
        raise needs_option(
            "variable",
            f"In {file}, {name} has {len(cells)} cells, and they are not networks of one size: the first is "
            f"{dimensions(cells[0].shape)}.",
            f'If they are runs or conditions, choose one, as in {{"variable": "{name}{{1}}"}}.',
        )
    return _stacked(file, cells, work)


def subject_cells(
    file: str, contents: Contents, name: str, evidence: Evidence, work: Workspace
) -> list[DiskArray]:
    """An array for each subject. A grid of networks is subject by window, or window by subject."""
    if name in contents.cells:
        return contents.cells[name]
    grid = contents.grids[name]
    if not are_networks([cell for row in grid for cell in row if cell and cell.size], work):
        raise _ask_for_column(file, name, grid, "the column or row with one cell for each subject")
    axes, counts = work.options.axes or [], evidence.lengths.get("subject", set())
    if "subject" in axes and "time" in axes:
        by_column = axes.index("time") < axes.index("subject")
    else:
        by_column = len(grid[0]) in counts and len(grid) not in counts
    is_rectangular = len(set(map(len, grid))) == 1
    by_column = by_column and is_rectangular
    (work.notices.warn if by_column and not axes else work.notices.add)(
        f"In {name}, {describe_grid(grid)}, each {'column' if by_column else 'row'} is one subject's "
        f'networks over time. For one condition, use {{"variable": "{name}{{:,1}}"}}.'
    )
    rows = [list(column) for column in zip(*grid, strict=True)] if by_column else grid
    return [
        _stacked(file, _filled(file, f"{name} of subject {number}", _without_padding(row)), work)
        for number, row in enumerate(rows, 1)
    ]


def _without_padding(cells: list[DiskArray | None]) -> list[DiskArray | None]:
    """MATLAB leaves the last cells of a shorter run empty."""
    return cells[: max((at for at, cell in enumerate(cells, 1) if cell and cell.size), default=len(cells))]


def are_networks(cells: list[DiskArray], work: Workspace) -> bool:
    if len({cell.shape for cell in cells}) != 1:
        return False
    shape = cells[0].shape
    return cells[0].is_vector if work.options.edge_order else len(shape) == 2 and shape[0] == shape[1] > 1


def _stacked(file: str, cells: list[DiskArray], work: Workspace) -> DiskArray:
    first, are_vectors = cells[0], work.options.edge_order is not None
    shape = (len(cells), first.size) if are_vectors else (len(cells), *first.shape)
    dtype = np.result_type(*{cell.dtype for cell in cells}, *(["f4"] if first.missing is not None else []))
    work.reserve(file, len(cells) * first.size * dtype.itemsize)
    array = DiskArray.write(work.new_path(), (cell.load() for cell in cells), shape, dtype)
    array.roles = {0: "time", 1: "edge"} if are_vectors else {0: "time", 1: "node", 2: "node"}
    array.labels = {} if are_vectors else {axis + 1: labels for axis, labels in first.labels.items()}
    return array


def _ask_for_column(file: str, name: str, grid: CellGrid, wanted: str) -> InvalidInputError:
    shape = next((dimensions(cell.shape) for row in grid for cell in row if cell and cell.size), "empty")
    return needs_option(
        "variable",
        f"In {file}, {name} is {describe_grid(grid)}, such as of subjects by conditions; its first cell is "
        f"{shape}.",
        f'Choose {wanted}, as in {{"variable": "{name}{{:,1}}"}} or {{"variable": "{name}{{1,:}}"}}.',
    )
