"""Joins a covariate table to the subjects: by id wherever both have ids."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from model_core.design.cells import is_missing, level_key, parse_number
from model_core.wording import counted
from service.dataset.covariates import CovariateTable, type_column
from service.dataset.notices import Notices, listing, needs_option
from service.dataset.options import DatasetOptions
from service.dataset.summary import IdMatch
from service.errors import InvalidInputError
from service.ingest.tables.identifiers import match_ids
from service.ingest.tables.table import ID_NAMES, UNNAMED, Table

Row = list[str] | None


@dataclass(frozen=True)
class Joined:
    ids: list[str]
    covariates: CovariateTable
    match: IdMatch | None


def join(
    table: Table | None, ids: list[str] | None, count: int, options: DatasetOptions, notices: Notices
) -> Joined:
    numbered = [str(number) for number in range(1, count + 1)]
    if table is None:
        return Joined(ids or numbered, CovariateTable(), None)
    notices.add(*table.notices)
    column = _id_column(table, ids, options)
    if ids is not None and column is not None:
        rows, match = _by_id(table, column, ids, notices)
    else:
        rows, match = _by_order(table, column, ids, count, notices)
        ids = ids or (numbered if column is None else table.cells(column))
    return Joined(ids, _typed(table, column, rows, options, notices), match)


def _position(table: Table, name: str, option: str) -> int:
    position = table.columns.index(name) if name in table.columns else table.find(name)
    if position is None:
        raise needs_option(
            option, f"{table.name} has no column {name!r}.", f"Use one of: {listing(table.columns, 40)}."
        )
    return position


def _id_column(table: Table, ids: list[str] | None, options: DatasetOptions) -> int | None:
    if options.id_column is not None:
        return _position(table, options.id_column, "id_column")
    known = list(dict.fromkeys(index for name in ID_NAMES if (index := table.find(name)) is not None))
    if ids is None:
        return known[0] if known else None
    distinct = [
        index
        for index in range(min(len(table.columns), 50))
        if len(set(table.cells(index))) > 0.9 * len(table.rows)
    ]
    likely = known or [index for index in distinct if _looks_like_ids(table, index)]
    # A measurement or a row counter can match numeric ids by chance, so numbers count only in first place.
    leading = [0] if not likely and 0 in distinct and not table.columns[0].startswith(UNNAMED) else []
    words = [index for index in distinct if any(parse_number(cell) is None for cell in table.cells(index))]
    for candidates, least in (likely, 1), (words, len(ids) / 2), (leading, 0.8 * len(ids)):
        scores = {index: len(match_ids(ids, table.cells(index))[0]) for index in candidates}
        if scores and max(scores.values()) >= least:
            return max(scores, key=scores.__getitem__)
    return likely[0] if likely else None


def _looks_like_ids(table: Table, index: int) -> bool:
    """A name such as `scan_id` or `PatientID`, or a first column of words with digits in them."""
    coded = all(parse_number(cell) is None and any(map(str.isdigit, cell)) for cell in table.cells(index))
    return bool(re.search(r"[ _.]id$|I[Dd]$", table.columns[index])) or (index == 0 and coded)


def _by_id(table: Table, column: int, ids: list[str], notices: Notices) -> tuple[list[Row], IdMatch]:
    name = table.columns[column]
    rows: dict[str, list[list[str]]] = defaultdict(list)
    for row in table.rows:
        if not is_missing(row[column]):
            rows[row[column]].append(row)
    matches, rule = match_ids(ids, list(rows))
    if not matches:
        raise needs_option(
            "id_column",
            f"No subject of the data ({listing(ids, 3)}) is in the column {name!r} of {table.name} "
            f"({listing(rows, 3)}).",
            "Make the ids agree, or name the right column in the option id_column.",
        )
    repeated = [other for other in matches.values() if len(rows[other]) > 1]
    if conflicting := [other for other in repeated if any(row != rows[other][0] for row in rows[other])]:
        raise _repeated_ids(table, conflicting)
    if repeated:
        notices.add(f"{table.name} repeats the rows of {listing(repeated)}; each was used once.")
    used = set(matches.values())
    unused = [other for other in rows if other not in used]
    if absent := [subject for subject in ids if subject not in matches]:
        notices.warn(f"{table.name} has no row for {listing(absent)}, so their covariates are missing.")
    notices.add(
        f"{counted(len(matches), 'subject')} matched the column {name!r} of {table.name} {rule}"
        + (f"; {counted(len(unused), 'row')} had no data." if unused else ".")
    )
    match = IdMatch(
        column=name,
        rule=rule,
        n_matched=len(matches),
        without_row=absent,
        n_unused_rows=len(unused),
        unused_rows=unused[:20],
    )
    return [rows[matches[subject]][0] if subject in matches else None for subject in ids], match


def _repeated_ids(table: Table, ids: list[str]) -> InvalidInputError:
    return InvalidInputError(
        f"{table.name} has several rows for the repeated id {listing(ids)}.",
        field="covariates",
        remedy="Keep one row for each subject.",
    )


def _by_order(
    table: Table, column: int | None, ids: list[str] | None, count: int, notices: Notices
) -> tuple[list[Row], IdMatch]:
    lacking = "the table has no id column" if column is None else "the data have no subject ids"
    if len(table.rows) != count:
        raise InvalidInputError(
            f"{table.name} has {counted(len(table.rows), 'row')} for {counted(count, 'subject')}, "
            f"and {lacking}.",
            field="covariates",
            remedy="Give both sides ids (subject_ids in the data, participant_id in the table, or the option "
            "id_column), or give exactly one row for each subject, in order.",
        )
    cells = [] if column is None else sorted(table.cells(column))
    if repeated := [cell for cell, following in pairwise(cells) if cell == following]:
        raise _repeated_ids(table, list(dict.fromkeys(repeated)))
    joined = f"The covariates of {table.name} were joined by row order, because {lacking}."
    if ids is None or not table.is_separate:
        notices.add(joined)
    else:
        notices.warn(
            f"{joined} Its rows were given to {listing(ids, 5)}; a participant_id column makes this certain."
        )
    name = None if column is None else table.columns[column]
    match = IdMatch(
        column=name, rule="by row order", n_matched=count, without_row=[], n_unused_rows=0, unused_rows=[]
    )
    return list(table.rows), match


def _typed(
    table: Table, ids: int | None, rows: list[Row], options: DatasetOptions, notices: Notices
) -> CovariateTable:
    categorical = {_position(table, name, "categorical") for name in options.categorical}
    missing = {level_key(mark) for mark in options.missing_values}
    columns = []
    for index, name in enumerate(table.columns):
        cells = [
            "" if row is None or (missing and level_key(row[index]) in missing) else row[index]
            for row in rows
        ]
        if name.startswith((UNNAMED, "Unnamed: ")) and index != ids:
            notices.add(f"Column {index + 1} of {table.name} has no name, and was dropped.")
        elif index != ids:
            columns.append(type_column(name, cells, notices, index in categorical))
    return CovariateTable(tuple(columns))
