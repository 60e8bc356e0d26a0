"""Numbers in a table that are not data: a header of atlas numbers, and columns that count, time or name."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from model_core.design.cells import as_text, name_key, parse_number
from service.dataset.notices import Notices, bad_data, listing
from service.ingest.tables.table import ID_NAMES

Numbers = NDArray[np.float64]

INDEX_WORDS = {
    *("", "unnamed", "index", "idx", "file", "subbrick", "volume", "vol", "frame", "scan", "sample"),
    *("time", "t", "tr", "timepoint", "timestamp", "datetime", "date", "second", "sec", "onset"),
}
RUN_NAMES = (
    "session",
    "session_id",
    "ses",
    "run",
    "run_id",
    "task",
    "condition",
    "trial_type",
    "site",
    "group",
)
LEAST_STEPS = 8
CHANCE = 1e-3


class Matrix(NamedTuple):
    header: list[str] | None
    row_labels: list[str] | None
    values: Numbers


# Every subject's file has the same header.
@lru_cache(maxsize=4096)
def names_an_index(title: str) -> bool:
    """`time`, `Time (s)`, `time_sec` and `Volume #` alike."""
    word = re.split(r"[\W_]", name_key(title).replace("sub_brick", "subbrick").lstrip("#_"))[0]
    return word in INDEX_WORDS or (len(word) > 3 and word.removesuffix("s") in INDEX_WORDS)


@lru_cache(maxsize=4096)
def names_a_run(title: str) -> bool:
    return name_key(title) in (*ID_NAMES, *RUN_NAMES)


def are_labels(line: Numbers, others: Numbers) -> bool:
    """Whether a row is distinct whole numbers that the other rows, of the same width, make implausible."""
    if len(line) < 2 or not _are_whole(line) or line.min() < 0 or len(np.unique(line)) < len(line):
        return False
    known = others[np.isfinite(others) & (others != 0)]
    whole_share = (np.count_nonzero(known == np.floor(known)) + 1) / (known.size + 1)
    if len(line) > 2 and whole_share ** np.count_nonzero(line) < CHANCE:
        return True
    if len(others) < 4 or not (np.diff(line) > 0).all():
        return False
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    margin = 10 * np.maximum(high - low, 1)
    # The first volumes of a run can be up to twice as bright as the rest.
    return bool(((line < low - margin) | (line > 2 * np.abs(high) + margin)).mean() >= 0.8)


def are_even_steps(line: Numbers) -> bool:
    if len(line) < LEAST_STEPS or not np.abs(line).max() < 1e100:
        return False
    step = (line[-1] - line[0]) / (len(line) - 1)
    return bool(np.abs(line - np.linspace(line[0], line[-1], len(line))).max() < 0.15 * step)


def are_times(header: list[str]) -> bool:
    """0, 2, 4 or 0.8, 1.6, 2.4 head volumes, whereas 0, 1, 2 and 10, 20, 30 may as well head regions."""
    if not header or parse_number(header[0]) is None:
        return False
    line = np.array([parse_number(title) for title in header], float)
    return are_even_steps(line) and (not _are_whole(line) or (line[0] == 0 and line[1] > 1))


def _are_whole(line: Numbers) -> bool:
    return bool(np.isfinite(line).all() and (line == np.floor(line)).all())


def without_label_columns(file: str, matrix: Matrix, rows_are_regions: bool, notices: Notices) -> Matrix:
    header, row_labels, values = matrix
    if values.shape[1] < 3 or (header is None and np.array_equal(values, values.T, equal_nan=True)):
        return matrix
    may_label = header is None or len(header) == len(values) + 1
    first = [as_text(value) for value in values[:, 0].tolist()] if may_label else []
    if header and header[1:] == first:
        return Matrix(first, first, values[:, 1:])
    if header is None and are_labels(values[:, 0], values[:, 1:].T):
        if rows_are_regions or row_labels or not (np.diff(values[:, 0]) > 0).all():
            notices.add("A first column of whole numbers was read as the regions' labels.")
            return Matrix(None, row_labels or first, values[:, 1:])
        (notices.add if np.ptp(np.diff(values[:, 0])) == 0 else notices.warn)(
            "A first column of rising whole numbers was left out. If it labels regions, use "
            '{"axes": ["node", "time"]}.'
        )
        values = values[:, 1:]
    dropped = _counting_columns(values, header) + _naming_columns(file, values, header or [], notices)
    if not dropped:
        return Matrix(header, row_labels, values)
    titles = (repr(header[column]) if header else f"number {column + 1}" for column in dropped)
    notices.add(f"These columns count, time or name the volumes, and are not regions: {listing(titles)}.")
    kept = [column for column in range(values.shape[1]) if column not in dropped]
    return Matrix(header and [header[column] for column in kept], row_labels, values[:, kept])


def _counting_columns(values: Numbers, header: list[str] | None) -> list[int]:
    """A column's name allows for the gaps of deleted volumes, and for a new start at each run."""
    rises = (values[1:] > values[:-1]).sum(axis=0)
    columns = [
        int(column)
        for column in np.flatnonzero(rises >= max(0.9 * (len(values) - 1), 3))
        if are_even_steps(values[:, column]) or (header and names_an_index(header[column]))
    ]
    return columns if 2 * len(columns) < values.shape[1] else []


def _naming_columns(file: str, values: Numbers, header: list[str], notices: Notices) -> list[int]:
    columns = [
        column
        for column, title in enumerate(header)
        if names_a_run(title) or (names_an_index(title) and (values[:, column] == values[0, column]).all())
        if title[:1].isalpha() and _are_whole(values[:, column])
    ]
    for column in columns:
        title, count = header[column], len(np.unique(values[:, column]))
        if 1 < count < len(values) and name_key(title) in ID_NAMES:
            raise bad_data(
                f"{file} holds the volumes of {count} subjects, to judge by its column {title!r}.",
                "Send an archive with a file for each subject.",
            )
        if 1 < count < len(values):
            notices.warn(f"The column {title!r} changes within a file, whose volumes were read as one run.")
    return columns
