"""Which column of a table holds the subjects' ids. Every column that could is weighed."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from model_core.design.cells import is_missing, name_key, parse_number
from service.dataset.notices import Notices, listing, needs_option, setting
from service.dataset.options import DatasetOptions
from service.errors import InvalidInputError
from service.ingest.scan_ids import ScanId, from_ids
from service.ingest.tables.identifiers import BY_NUMBER, BY_PADDING, STRICTEST_FIRST, match_ids
from service.ingest.tables.table import ID_NAMES, UNNAMED, Table

ID_ENDING = re.compile(r"[ _.]id$|I[Dd]$")
ID_WORD = re.compile(
    r"^(code|number|pid)$|(^|_)(id|(scan|mri|record|patient|case|subj(ect)?|participant)_?(id|no|nr|num(ber)?|code)?)$"
)
# These usually hold the ids of other people in the study, or of groups, so they are the last resort.
SOMEONE_ELSE = re.compile(r"twin|sib|mother|father|parent|partner|spouse|famil|matched|(^|_)(fam|pair|site)")
SAMPLE = 50


@dataclass(frozen=True)
class Match:
    """One column against the scans. `rows` has the rows that name a scan, by that scan's position."""

    table: Table
    column: int
    rule: str
    rows: dict[int, list[int]]

    @property
    def name(self) -> str:
        return self.table.columns[self.column]

    @cached_property
    def is_coded(self) -> bool:
        return all(_is_code(self.table.rows[rows[0]][self.column]) for rows in self.rows.values())

    @cached_property
    def counts_rows(self) -> bool:
        cells = self.table.cells(self.column)
        return any(cells == [str(first + row) for row in range(len(cells))] for first in (0, 1))

    @property
    def names_subjects(self) -> bool:
        """A column called `id` is as often a row counter."""
        key = name_key(self.name)
        return key in ID_NAMES and not (key == "id" and self.counts_rows)

    @property
    def looseness(self) -> int:
        """Small numbers are equal by chance, so it counts for nothing that they are spelled alike."""
        return max(
            STRICTEST_FIRST.index(self.rule), 0 if self.is_coded else STRICTEST_FIRST.index(BY_PADDING)
        )

    def conflicts(self, other: "Match") -> list[int]:
        """The scans to which the two columns give different rows, or whose row the other gives away."""
        theirs = {row for rows in other.rows.values() for row in rows}
        return [
            scan
            for scan, rows in self.rows.items()
            if (set(rows).isdisjoint(other.rows[scan]) if scan in other.rows else theirs.issuperset(rows))
        ]


def named_column(table: Table, options: DatasetOptions) -> int | None:
    if options.id_column is not None:
        return table.position(options.id_column, "id_column")
    return table.find(*ID_NAMES)


def find_ids(table: Table, scans: list[ScanId], options: DatasetOptions, notices: Notices) -> Match | None:
    """None if the table has no ids at all."""
    named = named_column(table, options)
    if named is not None and options.id_column is not None:
        columns = [named]
    else:
        columns = [column for column in range(len(table.columns)) if _may_hold_ids(table, column)]
    matches = [_match(table, column, scans, options.match_by_number) for column in columns]
    found = [
        match for match in matches if match.rows and (options.id_column or _convinces(match, len(scans)))
    ]
    found = _without_relatives(found, scans)
    foreign = [match.column for match in matches if not match.rows and _looks_like_ids(table, match.column)]
    if not found:
        if named is None and not foreign:
            return None
        raise _no_match(table, foreign[0] if named is None else named, scans)
    best = _best(found, scans, notices)
    if foreign and not (best.is_coded or best.names_subjects):
        if named in foreign and name_key(best.name) not in ID_NAMES:
            raise _no_match(table, named, scans)
        if best.counts_rows:
            notices.warn(
                f"Subjects were matched to {best.name!r} of {table.name}, which may only count its rows; "
                f"{table.columns[foreign[0]]!r} matches nobody. The option id_column settles this."
            )
    return best


def _is_code(cell: str) -> bool:
    """Unlike a small number, `P7`, `007` or `50002` does not equal an id by chance."""
    return parse_number(cell) is None or bool(re.match(r"0\d|\d{4}", cell))


def _is_called_id(name: str) -> bool:
    key = name_key(name)
    return key in ID_NAMES or bool(ID_ENDING.search(name) or ID_WORD.search(key))


def _may_hold_ids(table: Table, column: int) -> bool:
    name = table.columns[column]
    if _is_called_id(name) or (column == 0 and not name.startswith((UNNAMED, "Unnamed: "))):
        return True
    cells = [
        cell for row in table.rows[:: 1 + len(table.rows) // SAMPLE] if not is_missing(cell := row[column])
    ]
    return not cells or any(
        _is_code(cell) and not re.fullmatch(r"-?\d*\.\d*[1-9]\d*", cell) for cell in cells
    )


def _looks_like_ids(table: Table, column: int) -> bool:
    """Distinct values under a name such as `scan_id`, or a first column of words with digits in them."""
    name, cells = table.columns[column], table.cells(column)
    coded = column == 0 and all(parse_number(cell) is None and re.search(r"\d", cell) for cell in cells)
    distinct = len(set(cells)) > 0.9 * len(cells)
    if SOMEONE_ELSE.search(name_key(name)) and column > 0:
        return False
    return name_key(name) in ID_NAMES or (distinct and bool(coded or ID_ENDING.search(name)))


def _match(table: Table, column: int, scans: list[ScanId], by_number: bool) -> Match:
    rows = defaultdict(list)
    for row, cell in enumerate(table.cells(column)):
        if not is_missing(cell):
            rows[cell].append(row)
    options: list[Match] = []
    for spellings in dict.fromkeys(zip(*(scan.spellings() for scan in scans), strict=True)):
        pairs, rule = match_ids(list(dict.fromkeys(spellings)), list(rows), by_number)
        found = {scan: rows[pairs[name]] for scan, name in enumerate(spellings) if name in pairs}
        if not options or rule != BY_NUMBER:  # The number within might be the session's.
            options.append(Match(table, column, rule, found))
    return max(options, key=lambda match: len(match.rows))


def _convinces(match: Match, n_scans: int) -> bool:
    """A measurement, a site's code or a row counter can match a few ids by chance."""
    share = len(match.rows) / n_scans
    single = 2 * sum(len(rows) == 1 for rows in match.rows.values()) > len(match.rows)
    telling = match.is_coded and match.rule != BY_NUMBER
    if name_key(match.name) in ID_NAMES:
        return True
    if _is_called_id(match.name) or _looks_like_ids(match.table, match.column):
        return single or telling or share >= 0.8
    if match.is_coded:
        return share >= 0.5 and (single or telling)
    return match.column == 0 and single and share >= 0.8


def _without_relatives(found: list[Match], scans: list[ScanId]) -> list[Match]:
    """`twin_id` may be the co-twin's id or the twin's own, and a mere row counter does not settle which."""
    own = [match for match in found if not SOMEONE_ELSE.search(name_key(match.name))]
    if own and all(match.counts_rows and name_key(match.name) not in ID_NAMES for match in own):
        for rival in found:
            if rival.is_coded and rival.conflicts(own[0]):
                raise _undecided(own[0], rival, scans)
    return own or found


def _disagreement(one: Match, other: Match, scans: list[ScanId]) -> str:
    names = listing((scans[scan].name for scan in one.conflicts(other) or other.conflicts(one)), 3)
    return (
        f"The columns {one.name!r} and {other.name!r} of {one.table.name} both match the subjects' ids, "
        f"but give different rows to {names}."
    )


def _undecided(one: Match, other: Match, scans: list[ScanId]) -> InvalidInputError:
    choices = " or ".join(setting("id_column", match.name) for match in (one, other))
    return needs_option("id_column", _disagreement(one, other, scans), f"Name the right one: {choices}.")


def _best(found: list[Match], scans: list[ScanId], notices: Notices) -> Match:
    def merit(match: Match) -> tuple[int, bool]:
        return -match.looseness, match.names_subjects

    most = max(len(match.rows) for match in found)
    # A row counter matches everyone, so it does not outnumber a column that knows only some.
    fair = max((len(match.rows) for match in found if not match.counts_rows), default=most)
    contenders = [match for match in found if 2 * len(match.rows) >= fair]
    best = max(contenders, key=lambda match: (merit(match), len(match.rows)))
    for rival in contenders:
        if not best.conflicts(rival):
            continue
        if merit(rival) == merit(best) or 2 * len(best.rows) < len(rival.rows):
            raise _undecided(best, rival, scans)
        if rival.names_subjects or (rival.looseness == best.looseness and not rival.counts_rows):
            both = _disagreement(best, rival, scans)
            notices.warn(f"{both} {best.name!r} was used; the option id_column overrides this.")
    agreeing = [match for match in contenders if not best.conflicts(match) and not _overreaches(match, best)]
    return min(agreeing, key=lambda match: (-len(match.rows), _precedence(match)))


def _overreaches(match: Match, best: Match) -> bool:
    """Whether a row counter gives a scan the row that the better column says is someone else's."""
    extra = (rows[0] for scan, rows in match.rows.items() if scan not in best.rows)
    return match.counts_rows and not all(is_missing(best.table.rows[row][best.column]) for row in extra)


def _precedence(match: Match) -> tuple[int, bool, bool, int]:
    """Among columns that agree, the most usual one is the id, and the others stay covariates."""
    key = name_key(match.name)
    usual = ID_NAMES.index(key) if key in ID_NAMES else len(ID_NAMES)
    numeric = all(parse_number(cell) is not None for cell in match.table.cells(match.column))
    unlikely = not _looks_like_ids(match.table, match.column)
    return usual, unlikely, unlikely and numeric, match.column


def _no_match(table: Table, column: int, scans: list[ScanId]) -> InvalidInputError:
    ids, cells = list(dict.fromkeys(scan.subject for scan in scans)), list(dict.fromkeys(table.cells(column)))
    remedy = "Make the ids agree, or name the right column in the option id_column."
    if match_ids([scan.subject for scan in from_ids(ids, repeated=True)], cells)[0]:
        remedy = 'The ids seem to name sessions or runs: keep each as a row with {"repeated": true}.'
    elif pairs := match_ids(ids, cells, by_number=True)[0]:
        one, other = next(iter(pairs.items()))
        remedy += f' If {other} is {one}, use {{"match_by_number": true}}.'
    return needs_option(
        "id_column",
        f"No subject of the data ({listing(ids, 3)}) is in the column {table.columns[column]!r} of "
        f"{table.name} ({listing(filter(None, cells), 3) or 'which is empty'}).",
        remedy,
    )
