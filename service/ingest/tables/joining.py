"""Joins a covariate table to the scans: by id wherever both have ids."""

from collections import Counter
from dataclasses import dataclass, field, replace

from model_core.design.cells import is_missing, level_key, name_key
from model_core.wording import counted
from service.dataset.covariates import Column, CovariateTable, sentinel_warnings, type_column
from service.dataset.notices import Notices, listing
from service.dataset.options import DatasetOptions
from service.dataset.summary import IdMatch
from service.errors import InvalidInputError
from service.ingest.scan_ids import LABELS, ScanId, from_ids, with_sessions
from service.ingest.tables.id_columns import Match, find_ids, named_column
from service.ingest.tables.identifiers import EXACTLY
from service.ingest.tables.sessions import label_column, narrow
from service.ingest.tables.table import ID_NAMES, UNNAMED, Table

SUBJECT_COLUMN = "subject"
BY_ORDER = "by row order"


@dataclass(frozen=True)
class Joined:
    ids: list[str]
    covariates: CovariateTable
    match: IdMatch | None
    subject_column: str | None = None


@dataclass(frozen=True)
class Roster:
    """Each scan, and its row of the table if it has one. `keys` are the columns that told which."""

    scans: list[ScanId]
    rows: list[int | None]
    table: Table | None = None
    column: int | None = None
    rule: str = BY_ORDER
    keys: dict[str, int] = field(default_factory=dict)

    def take(self, positions: list[int]) -> "Roster":
        return replace(
            self, scans=[self.scans[at] for at in positions], rows=[self.rows[at] for at in positions]
        )

    def cells(self, column: int) -> list[str]:
        rows = self.table.rows if self.table else []
        return ["" if row is None else rows[row][column] for row in self.rows]


def find_rows(
    table: Table | None, scans: list[ScanId] | None, count: int, options: DatasetOptions, notices: Notices
) -> Roster:
    """`scans` is None where the data have no ids."""
    numbered = from_ids([str(number) for number in range(1, count + 1)], repeated=False)
    if table is None:
        roster = Roster(scans or numbered, [None] * count)
    else:
        notices.add(*table.notices)
        for name in options.categorical:
            table.position(name, "categorical")
        if scans and (match := find_ids(table, scans, options, notices)):
            roster = _by_id(match, scans, options.repeated, notices)
        else:
            column = None if scans else named_column(table, options)
            _check_order(table, column, scans, count, options.repeated, notices)
            own = numbered if column is None else from_ids(table.cells(column), options.repeated)
            roster = Roster(scans or own, list(range(count)), table, column)
    return _with_individuals(roster) if options.repeated else roster


def _by_id(match: Match, scans: list[ScanId], repeated: bool, notices: Notices) -> Roster:
    table, rows, keys = match.table, match.rows, dict[str, int]()
    unlabelled = len({scan.name for scan in scans}) < len(scans)
    if (
        unlabelled
        and len(table.rows) == len(scans)
        and all(at in rows.get(at, ()) for at in range(len(scans)))
    ):
        rows = {at: [at] for at in rows}
    elif repeated or any(len(own) > 1 for own in rows.values()):
        rows, keys = narrow(match, scans)
    several = {table.rows[own[0]][match.column]: own for own in rows.values() if len(own) > 1}
    if differing := {name: own for name, own in several.items() if _differences(table, own)}:
        raise _repeated_ids(table, match.column, differing)
    if several:
        notices.add(f"{table.name} has the same row more than once for some ids; each was used once.")
    chosen = [rows[at][0] if at in rows else None for at in range(len(scans))]
    return Roster(scans, chosen, table, match.column, match.rule, keys)


def _differences(table: Table, rows: list[int]) -> list[int]:
    return [at for at in range(len(table.columns)) if len({table.rows[row][at] for row in rows}) > 1]


def _repeated_ids(table: Table, column: int, rows: dict[str, list[int]]) -> InvalidInputError:
    first = next(iter(rows.values()))
    differences, session = _differences(table, first), label_column(table, "session")
    detail = f"{table.name} has several rows for the repeated {table.columns[column]} {listing(rows)}"
    remedy = "Keep one row for each subject."
    if session in differences:
        sessions = listing(dict.fromkeys(table.rows[row][session] for row in first), 4)
        detail += f", one for each {table.columns[session]} ({sessions})"
        remedy = (
            "Keep one row for each subject, or name the sessions in the files' names as the table does "
            "(sub-01_ses-baseline), and each scan will get its own row."
        )
    elif differences:
        detail += f", which differ in {listing((table.columns[at] for at in differences), 4)}"
    return InvalidInputError(f"{detail}.", field="covariates", remedy=remedy)


def _check_order(
    table: Table, column: int | None, scans: list[ScanId] | None, count: int, repeated: bool, notices: Notices
) -> None:
    lacking = "the table has no id column" if column is None else "the data have no subject ids"
    if len(table.rows) != count:
        raise InvalidInputError(
            f"{table.name} has {counted(len(table.rows), 'row')} for {counted(count, 'subject')}, "
            f"and {lacking}.",
            field="covariates",
            remedy="Give both sides ids (subject_ids in the data, participant_id in the table, or the option "
            "id_column), or give exactly one row for each subject, in order.",
        )
    counts = Counter([] if column is None else table.cells(column))
    if not repeated and (twice := [cell for cell, times in counts.items() if times > 1]):
        raise InvalidInputError(
            f"{table.name} has several rows for the repeated id {listing(twice)}.",
            field="covariates",
            remedy='Give each subject its own id, or use {"repeated": true} if the rows are repeated scans.',
        )
    joined = f"{table.name} was joined by row order, because {lacking}."
    if scans and table.is_separate:
        names = listing((scan.name for scan in scans), 5)
        notices.warn(f"{joined} Its rows were given to {names}; a participant_id column makes this certain.")
    elif table.is_separate:
        notices.add(joined)


def _with_individuals(roster: Roster) -> Roster:
    """The table says whose scans these are where the data do not, and which session each is."""
    table, scans, keys = roster.table, roster.scans, dict(roster.keys)
    if table and len({scan.subject for scan in scans}) == len(scans):
        columns = (table.find(name) for name in ID_NAMES)
        if (column := next((at for at in columns if at not in (None, roster.column)), None)) is not None:
            keys[SUBJECT_COLUMN] = column
            scans = [
                scan if is_missing(cell) else replace(scan, subject=cell)
                for scan, cell in zip(scans, roster.cells(column), strict=True)
            ]
    if len({scan.name for scan in scans}) < len(scans):
        session = label_column(table, "session") if table else None
        sessions = None if session is None else roster.cells(session)
        scans = with_sessions(scans, sessions)
        if session is not None and sessions == [scan.labels["session"] for scan in scans]:
            keys["session"] = session
    return replace(roster, scans=scans, keys=keys)


def join(roster: Roster, options: DatasetOptions, notices: Notices) -> Joined:
    """The typed covariates. With repeated scans, the subject and its session and run come first."""
    columns = _scan_columns(roster.scans, notices) if options.repeated else []
    match = None
    if roster.table is not None:
        columns += _table_columns(roster.table, roster, [column.name for column in columns], options, notices)
        match = _report(roster.table, roster, notices)
    for warning in sentinel_warnings({column.name: column.values for column in columns}):
        notices.warn(warning)
    ids = [scan.name for scan in roster.scans]
    return Joined(ids, CovariateTable(tuple(columns)), match, SUBJECT_COLUMN if options.repeated else None)


def _scan_columns(scans: list[ScanId], notices: Notices) -> list[Column]:
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    if len(subjects) == len(scans):
        notices.warn(
            "No subject has more than one scan. Name the files like sub-01_ses-02, or give the table a "
            "participant_id column beside the column that names the scans."
        )
    # Not typed as other columns are, since ids that differ only in letter case are different people.
    people = Column(SUBJECT_COLUMN, "categorical", [scan.subject for scan in scans], tuple(subjects))
    labels = {kind: [scan.labels.get(kind, "") for scan in scans] for kind in LABELS}
    return [people, *(type_column(kind, own, notices, True) for kind, own in labels.items() if any(own))]


def _table_columns(
    table: Table, roster: Roster, taken: list[str], options: DatasetOptions, notices: Notices
) -> list[Column]:
    categorical = {table.position(name, "categorical") for name in options.categorical}
    missing = {level_key(mark) for mark in options.missing_values}
    columns = []
    for index, name in enumerate(table.columns):
        clashes = name_key(name) in taken
        if index == roster.column or (clashes and roster.keys.get(name_key(name)) == index):
            continue
        if name.startswith((UNNAMED, "Unnamed: ")):
            if not all(map(str.isdigit, table.cells(index))):  # Nobody misses a row counter.
                notices.add(f"Column {index + 1} of {table.name} has no name, and was dropped.")
            continue
        if clashes:
            notices.add(f"The column {name!r} of {table.name} was renamed '{name}_in_table'.")
            name = f"{name}_in_table"
        cells = ["" if missing and level_key(cell) in missing else cell for cell in roster.cells(index)]
        columns.append(type_column(name, cells, notices, index in categorical))
    return columns


def _report(table: Table, roster: Roster, notices: Notices) -> IdMatch:
    absent = [scan.name for scan, row in zip(roster.scans, roster.rows, strict=True) if row is None]
    name, unused = None, list[str]()
    if roster.column is not None:
        name, used = table.columns[roster.column], set(roster.cells(roster.column))
        unused = [
            cell
            for cell in dict.fromkeys(table.cells(roster.column))
            if not (cell in used or is_missing(cell))
        ]
    if absent:
        notices.warn(f"{table.name} has no row for {listing(absent)}, so their covariates are missing.")
    if roster.rule != BY_ORDER and (roster.rule != EXACTLY or name_key(name or "") not in ID_NAMES):
        notices.add(f"The ids matched the column {name!r} of {table.name} {roster.rule}.")
    return IdMatch(
        column=name,
        rule=roster.rule,
        n_matched=len(roster.scans) - len(absent),
        without_row=absent,
        n_unused_rows=len(unused),
        unused_rows=unused[:20],
    )
