"""A matrix as text: `.tsv`, `.csv`, `.txt`, `.1D` and `.netts`, with or without labels."""

import math
import re
from itertools import dropwhile, pairwise

import numpy as np
import orjson
from numpy.typing import NDArray

from model_core.design.cells import as_text, is_missing, name_key, tidy
from service.dataset.notices import Notices, bad_data, reading
from service.ingest.readers.contents import Contents, DiskArray
from service.ingest.readers.numeric_labels import (
    LEAST_STEPS,
    Matrix,
    are_even_steps,
    are_labels,
    are_times,
    names_a_run,
    names_an_index,
    without_label_columns,
)
from service.ingest.tables.text import detect_separator, read_lines, split_lines
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

HEAD_LINES = 8
Rows = list[list[str]]


def read_delimited(part: Part, work: Workspace) -> Contents:
    notices = Notices()
    comments, lines = _lines(part, work)
    separator = detect_separator(lines[:12])
    matrix = _parse_plain(part, comments, lines, separator, notices) or _parse(
        part, comments, lines, separator, notices
    )
    is_netts = part.name.lower().endswith(".netts")  # AFNI's 3dNetCorr writes a row for each region.
    by_row = is_netts or work.options.axes == ["node", "time"]
    header, row_labels, values = without_label_columns(part.name, matrix, by_row, notices)
    work.reserve(part.name, values.nbytes)
    array = DiskArray.write(work.new_path(), [values], values.shape, values.dtype)
    if row_labels:
        array.roles, array.labels = {0: "node"}, {0: row_labels}
    if is_netts or (header and header != row_labels and are_times(header)):
        array.roles = {0: "node", 1: "time"}
    elif header and (not row_labels or header == row_labels):
        array.roles[1], array.labels[1] = "node", header
    return Contents(format="text", arrays={"array": array}, notices=notices.ordered())


def _parse(part: Part, comments: list[str], lines: list[str], separator: str, notices: Notices) -> Matrix:
    with reading(part.name, "a table of numbers"):
        rows = _without_empty_edges(list(split_lines(lines, separator)))
        header, rows = _split_header(rows, notices)
        if not rows:
            raise bad_data(f"{part.name} holds no rows of numbers.", "Send a row for each volume.")
        header = header or _comment_header(comments, len(rows[0]), separator)
    header, row_labels, rows = _split_row_labels(header, rows, notices)
    _number_the_words(header or [], rows)
    return Matrix(header, row_labels, _numbers(part, rows, header))


def _parse_plain(
    part: Part, comments: list[str], lines: list[str], separator: str, notices: Notices
) -> Matrix | None:
    """Most files are only numbers below their first lines, which can be read in bulk."""
    if (bulk := _plain_numbers(lines[HEAD_LINES:], separator)) is None:
        return None
    header, row_labels, values = _parse(part, comments, lines[: HEAD_LINES + 1], separator, notices)
    if row_labels or values.shape[1] != bulk.shape[1]:
        return None
    return Matrix(header, None, np.vstack([values[:-1], bulk]))


def _plain_numbers(lines: list[str], separator: str) -> NDArray[np.float64] | None:
    """Rows of equal length with only numbers and gaps. As JSON they parse exactly, and thrice as fast."""
    if separator == " ":
        lines, separator = ["\t".join(line.split()) + "\n" for line in lines], "\t"
    rows, mark = [line.encode() for line in lines], separator.encode()
    text, widths = b"".join(rows).lower().rstrip(b"\n"), {row.count(mark) + 1 for row in rows}
    if not text or len(widths) > 1 or text.translate(None, b"0123456789+-.e \nna/" + mark):
        return None
    text = text.replace(mark, b",").replace(b"\n", b",")
    if b"n" in text:
        text = text.replace(b"n/a", b"nan").replace(b"nan", b"null")
    try:
        numbers = orjson.loads(b"[%b]" % text)
    except ValueError:
        return None
    return np.fromiter(numbers, float, len(numbers)).reshape(-1, widths.pop())


def _lines(part: Part, work: Workspace) -> tuple[list[str], list[str]]:
    """The `#` comments above the numbers, and the other lines that are not blank."""
    comments: list[str] = []
    lines: list[str] = []
    size, most_bytes, most_lines = 0, work.limits.max_reader_bytes, work.limits.max_times + HEAD_LINES
    for line in read_lines(part.path, part.name, work.notices, work.options.encoding):
        size += len(line)
        if 32 * size > most_bytes:  # Each cell becomes a Python string.
            work.limits.check("max_reader_bytes", 32 * size, f"{part.name} needs over {{}} bytes of memory")
        if line.lstrip().startswith("#") and not is_missing(re.split(r"[\s,;]", line)[0] or "#"):
            if not lines:
                comments = [*comments[-20:], line]
        elif line.strip(" \n"):
            lines.append(line)
            if len(lines) > most_lines:
                work.limits.check("max_times", len(lines) - HEAD_LINES, f"{part.name} has at least {{}} rows")
    return comments, lines


def _without_empty_edges(rows: Rows) -> Rows:
    """Drop the empty rows at the end, and the empty cell that a separator at the end of each line makes."""
    while rows and not "".join(rows[-1]).strip():
        rows.pop()
    if all(len(row) < 2 or not row[-1].strip() for row in rows[:1] + rows[-2:]) and all(
        not row[-1].strip() for row in rows if len(row) == len(rows[-1])
    ):
        return [row[:-1] if row and not row[-1].strip() else row for row in rows]
    return rows


def _number(cell: str) -> float | None:
    text = cell if cell.isascii() else tidy(cell).replace("\u2212", "-")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return np.nan if is_missing(text) else None


def _counts_up(cells: list[str]) -> bool:
    first = cells[0].strip() if cells else ""
    return first in ("0", "1") and [cell.strip() for cell in cells] == [
        str(number) for number in range(int(first), int(first) + len(cells))
    ]


def _split_header(rows: Rows, notices: Notices) -> tuple[list[str] | None, Rows]:
    header, body = _split_words(rows, notices)
    if not _is_numbered_header(body):
        return header, body
    notices.add("A first row of numbers that label the columns was read as a header.")
    cells = [(tidy(cell), _number(cell)) for cell in body[0]]
    numbers = [text if number is None or math.isnan(number) else as_text(number) for text, number in cells]
    return header or numbers, body[1:]


def _is_numbered_header(rows: Rows) -> bool:
    """Atlas numbers or times, perhaps after the heading of an index."""
    if len(rows) < 3 or not rows[0]:
        return False
    corner = _number(rows[0][0])
    if corner is None and _number([*rows[1], ""][0]) is None and len(rows[0]) < LEAST_STEPS:
        return False  # It may be a region's name and its few volumes.
    cells = rows[0][1:] if corner is None or math.isnan(corner) else rows[0]
    below = [row[-len(cells) :] for row in rows[1 : HEAD_LINES + 1] if len(row) >= len(cells)]
    if not (cells and below):
        return False
    line = np.array([_number(cell) for cell in cells], float)
    if not (are_even_steps(line) or (line == np.floor(line)).all()):
        return False
    others = np.array([[_number(cell) for cell in row] for row in below], float)
    return are_labels(line, others) or (are_even_steps(line) and not any(map(are_even_steps, others)))


def _split_words(rows: Rows, notices: Notices) -> tuple[list[str] | None, Rows]:
    """The header is the fullest row of words above the numbers."""
    has_fractions = len(rows) > 1 and len(rows[0]) > 2 and not all(cell.strip().isdigit() for cell in rows[1])
    if has_fractions and _counts_up(rows[0] if rows[0][0] else rows[0][1:]):
        notices.add("A first row that only counts the columns was read as a header.")
        return [tidy(cell) for cell in rows[0]], rows[1:]
    worded = _rows_of_words(rows)
    if not worded:
        return None, rows
    header = max(([tidy(cell) for cell in rows[position]] for position in reversed(worded)), key=_names_in)
    body = rows[worded[-1] + 1 :]
    if len(worded) > 1:
        notices.add("Rows of words other than the header were skipped above the numbers.")
    if _names_in(header) == 1 and body and len(body[-1]) > 2:  # A title, not a header.
        return None, list(dropwhile(lambda row: not "".join(row).strip(), body))
    return header, body


def _names_in(row: list[str]) -> int:
    return len(set(row) - {""})


def _rows_of_words(rows: Rows) -> list[int]:
    """The positions of titles and headers. Words that only lead a row of numbers are its labels."""
    positions = []
    for position, row in enumerate(rows[:20]):
        numbers = [number for number in map(_number, row) if number is None or not math.isnan(number)]
        words = numbers.count(None)
        leading = next((index for index, number in enumerate(numbers) if number is not None), words)
        if words and (words == len(numbers) or (words > leading and 2 * words > len(numbers))):
            positions.append(position)
        elif numbers:
            break
    return positions


def _comment_header(comments: list[str], width: int, separator: str) -> list[str] | None:
    """AFNI and C-PAC put the labels in a comment, with `#` before the first or before each."""
    for line in reversed(comments):
        for splitter in dict.fromkeys((separator, "\t", ",")):
            cells = next(split_lines([line.lstrip("# \t")], splitter), [])
            labels = [tidy(cell).lstrip("# ") for cell in cells if tidy(cell).lstrip("# ")]
            if len(labels) == width and not re.search(r"[:=] ", line):
                return labels
    return None


def _split_row_labels(
    header: list[str] | None, rows: Rows, notices: Notices
) -> tuple[list[str] | None, list[str] | None, Rows]:
    """Leading columns either name regions, or only count the volumes and are dropped."""
    if header and len(header) == len(rows[0]) - 1:
        header = ["", *header]  # R writes no heading over its row names.
    first = [tidy(row[0]) if row else "" for row in rows]
    are_words = all(_number(cell) is None and any(map(str.isalpha, cell)) for cell in first)
    if are_words and len(set(first)) == len(first) and not (header and _names_volumes(header, first)):
        return header and header[1:], first, [row[1:] for row in rows]
    while header and names_an_index(header[0]) and _is_index(rows):
        notices.add(f"The column {header[0]!r} counts or names the volumes, and was not read as a region.")
        header, rows = header[1:], [row[1:] for row in rows]
    return header, None, rows


def _names_volumes(header: list[str], first: list[str]) -> bool:
    heads_rows = name_key(header[0]) in ("", "index", "unnamed:_0") or are_times(header[1:])
    return names_an_index(header[0]) and not heads_rows and header[1:] != first


def _number_the_words(header: list[str], rows: Rows) -> None:
    """A column of subject ids, run names or clock times is then dropped as one of numbers would be."""
    for column, title in enumerate(header):
        if title[:1].isalpha() and (names_a_run(title) or names_an_index(title)):
            codes: dict[str, int] = {}
            if all(column < len(row) and _number(row[column]) is None for row in rows):
                for row in rows:
                    row[column] = str(codes.setdefault(row[column], len(codes)))


def _is_index(rows: Rows) -> bool:
    numbers = [_number(row[0]) for row in rows if row]
    present = [number for number in numbers if number is not None]
    return not present or (len(present) == len(rows) and all(a < b for a, b in pairwise(present)))


def _numbers(part: Part, rows: Rows, header: list[str] | None) -> NDArray[np.float64]:
    width = len(header or rows[0])
    values = np.empty((len(rows), width))
    for position, row in enumerate(rows):
        if len(row) != width:
            raise bad_data(
                f"In {part.name}, row {position + 1} of the numbers has {len(row)} cells, "
                f"but the {'header' if header else 'first'} has {width}.",
                "Check that the file is complete, and that missing values are written as n/a.",
            )
        try:
            values[position] = list(map(float, row))
        except ValueError:
            numbers = [_number(cell) for cell in row]
            if None in numbers:
                column = numbers.index(None)
                raise bad_data(
                    f"In {part.name}, row {position + 1}, column {column + 1} is {row[column][:40]!r}, "
                    "not a number.",
                    "Correct it, or write n/a. A covariate table belongs in the upload's covariates part.",
                ) from None
            values[position] = numbers
    return values
