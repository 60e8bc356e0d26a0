"""In a table with a row for each session or run, the row that belongs to each scan."""

import re

from model_core.design.cells import is_missing, name_key
from service.dataset.notices import listing
from service.errors import InvalidInputError
from service.ingest.scan_ids import LABELS, ScanId, label_key
from service.ingest.tables.id_columns import Match
from service.ingest.tables.table import Table

SESSION_WORDS = "ses|sess|session|visit|wave|time_?point|time|tp|event_?name|redcap_event_name|event"


def label_column(table: Table, kind: str) -> int | None:
    """The column that is named for sessions, runs or another kind of label."""
    words = SESSION_WORDS if kind == "session" else kind
    names = (f"{word}(_?(id|no|nr|num|number|name|label))?" for word in words.split("|"))
    keys = [name_key(name) for name in table.columns]
    return next((at for name in names for at, key in enumerate(keys) if re.fullmatch(name, key)), None)


def narrow(match: Match, scans: list[ScanId]) -> tuple[dict[int, list[int]], dict[str, int]]:
    """The rows left to each scan once its labels are compared, and the column that held each kind."""
    table, rows, columns = match.table, match.rows, {}
    for kind in LABELS:
        labels = {scan: scans[scan].labels[kind] for scan in rows if kind in scans[scan].labels}
        column = _column_holding(match, kind, set(labels.values())) if labels else None
        if column is None:
            continue
        columns[kind] = column
        keys = [None if is_missing(cell) else label_key(cell) for cell in table.cells(column)]
        rows = rows | {
            scan: [row for row in rows[scan] if keys[row] == label_key(label)]
            or [row for row in rows[scan] if keys[row] is None]
            for scan, label in labels.items()
        }
    return {scan: own for scan, own in rows.items() if own}, columns


def _column_holding(match: Match, kind: str, labels: set[str]) -> int | None:
    """Any column can show itself by `ses-01` or `baseline`; one of bare numbers needs a telling name."""
    table, named = match.table, label_column(match.table, kind)
    wanted = set(map(label_key, labels))
    for column in sorted(set(range(len(table.columns))) - {match.column}, key=lambda at: (at != named, at)):
        cells = {cell for cell in set(table.cells(column)) if not is_missing(cell)}
        keys = set(map(label_key, cells))
        if column != named:
            spelled = {label.casefold() for label in labels} & {cell.casefold() for cell in cells}
            if any(not text.isdigit() for text in spelled | (wanted & keys)):
                return column
        elif wanted & keys:
            # With sessions 0, 1 on one side and 1, 2 on the other, the two 1s are different visits.
            if wanted - keys and any(key.isdigit() and key < min(wanted) for key in keys - wanted):
                raise InvalidInputError(
                    f"The data have the {kind}s {listing(sorted(labels))}, but the column "
                    f"{table.columns[column]!r} of {table.name} has {listing(sorted(cells))}.",
                    field="covariates",
                    remedy=f"Number the {kind}s alike in both.",
                )
            return column
    return None
