"""Which column of a node table holds the labels, and what attributes the others are."""

import re

from model_core.design.cells import is_missing, name_key, parse_number
from service.dataset.atlases import SIDES
from service.errors import InvalidInputError
from service.ingest.tables.table import Table

Attributes = dict[str, list[float | str | None]]

LABEL_COLUMNS = (
    *("label", "labels", "name", "names", "node_label", "roi_name", "region_name", "label_name"),
    *("region", "roi", "parcel", "node"),
)
NOT_LABELS = re.compile(r"colou?r|size|radius|extra_\d+", re.IGNORECASE)
COORDINATE_WORDS = r"mni|mni152|mm|coord|coords|coordinates?|centroids?|cent(er|re)s?|cog|pos|position|tal"


def coordinate_axis(title: str) -> str | None:
    """`x`, `X (mm)`, `x.mni` and `MNI_X` alike."""
    rest = re.sub(rf"{COORDINATE_WORDS}|[\W_]", "", title.casefold())
    return rest if rest in ("x", "y", "z") else None


def _coordinates(table: Table) -> dict[int, tuple[str, int]]:
    """For each column of coordinates, its axis and the sign that makes it run right, forward or up."""
    keys = [name_key(title) for title in table.columns]
    axes = [coordinate_axis(title) for title in table.columns]
    found = {
        keys.index(axis) if axis in keys else axes.index(axis): (axis, 1)
        for axis in "xyz"
        if axis in keys or {"x", "y", "z"} <= set(axes)
    }
    for letters, signs in ("ras", (1, 1, 1)), ("lps", (-1, -1, 1)):
        if not found and set(letters) <= set(keys):
            return dict(zip(map(keys.index, letters), zip("xyz", signs, strict=True), strict=True))
    return found


def name_column(table: Table) -> list[str] | None:
    """The column of words whose heading says that it names the nodes. They may repeat."""
    columns = (table.cells(index) for name in LABEL_COLUMNS if (index := table.find(name)) is not None)
    return next(filter(_has_words, columns), None)


def label_column(table: Table) -> list[str] | None:
    """The first column of words in which the nodes differ, given their hemisphere; else one of numbers."""
    named = [index for name in LABEL_COLUMNS if (index := table.find(name)) is not None]
    others = [index for index, title in enumerate(table.columns) if NOT_LABELS.fullmatch(title)]
    others += places if len(places := _coordinates(table)) > 1 else []  # R heads a lone column x.
    columns = [
        cells
        for index in dict.fromkeys([*named, *range(len(table.columns))])
        if index not in others and not _are_points(cells := table.cells(index))
    ]
    side = table.find("hemisphere", "hemi")
    for cells in filter(_has_words, columns):
        sided = cells if side is None else [f"{h}_{c}" for h, c in zip(table.cells(side), cells, strict=True)]
        for labels in cells, sided:
            if _are_distinct(labels):
                return labels
    return next((cells for cells in columns if _are_distinct(cells) and all(map(str.isdigit, cells))), None)


def _has_words(cells: list[str]) -> bool:
    return any(parse_number(cell) is None for cell in cells)


def _are_distinct(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(cells)


def _point(cell: str) -> list[float | None]:
    return [parse_number(number) for number in re.split(r"[,;\s]+", cell.strip("c()[] "))]


def _are_points(cells: list[str]) -> bool:
    """Cells such as `(-30, 4, 12)`. A colour has three numbers too, but none below 0."""
    points = [
        [number for number in point if number is not None] for point in map(_point, cells) if len(point) == 3
    ]
    return (
        len(points) == len(cells) and all(len(point) == 3 for point in points) and min(map(min, points)) < 0
    )


def attribute_columns(table: Table, labels: list[str]) -> Attributes:
    attributes: Attributes = {}
    coordinates = _coordinates(table)
    for index, title in enumerate(table.columns):
        name, cells = {"hemi": "hemisphere"}.get(title.lower(), title.lower()), table.cells(index)
        if cells == labels and (index not in coordinates or _has_words(cells)):
            continue
        values: list[float | str | None] = [None if is_missing(cell) else cell for cell in cells]
        numbers = [parse_number(value) for value in values]
        if name == "hemisphere":
            attributes[name] = [SIDES.get(str(value).casefold(), value) for value in values]
        elif numbers.count(None) == values.count(None):
            name, sign = coordinates.get(index, (name, 1))
            attributes[name] = [number and sign * number for number in numbers]
        elif index in coordinates:
            word = next(value for value in values if value and parse_number(value) is None)
            raise InvalidInputError(
                f"In {table.name}, the coordinate {name} is {word!r}, not a number.",
                field="nodes",
                remedy="Give coordinates in millimetres, or write n/a.",
            )
        elif not coordinates and _are_points(cells):
            attributes |= {axis: [_point(cell)[at] for cell in cells] for at, axis in enumerate("xyz")}
        else:
            attributes[name] = values
    if "label" in attributes and "name" not in attributes and not _are_distinct(name_column(table) or labels):
        attributes["name"] = attributes.pop("label")
    return attributes
