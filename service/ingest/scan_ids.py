"""Whose scan a row of the dataset is, and which of that subject's sessions and runs."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z0-9-])({pattern})(?![a-z0-9])", re.I)


LABELS = {
    "session": _word(r"ses-[a-z0-9]+|ses(s|sion)?[-_]?\d+"),
    "task": _word(r"task-[a-z0-9]+"),
    "acq": _word(r"acq-[a-z0-9]+"),
    "dir": _word(r"dir-[a-z0-9]+"),
    "condition": _word(r"condition[-_]?\d+"),
    "run": _word(r"run-[a-z0-9]+|run_?\d+"),
}
# These could be part of a subject's id, so they count only where the user says that scans are repeated.
INFORMAL_LABELS = {
    "session": _word(
        r"(visit|wave|time(point)?|tp|day|week|month|year|fu)[-_]?\d+|[tv]\d"
        r"|pre|post|baseline|follow-?up\d*|(re)?test"
    ),
    "dir": _word("lr|rl|ap|pa"),
    "run": _word(r"(scan|rest)[-_]?\d\d?"),
}


@dataclass(frozen=True)
class ScanId:
    """`name` is the row's id. `labels` are such as {"session": "ses-01", "run": "run-2"}."""

    name: str
    subject: str
    labels: dict[str, str] = field(default_factory=dict)

    def spellings(self) -> tuple[str, str, str]:
        """The ways in which a table's one column may name this scan."""
        session = [self.labels["session"]] if "session" in self.labels else []
        return (
            self.subject,
            "_".join([self.subject, *session]),
            "_".join([self.subject, *self.labels.values()]),
        )


def labels_in(name: str, patterns: dict[str, re.Pattern[str]] = LABELS) -> dict[str, str]:
    found = {kind: list(pattern.finditer(name)) for kind, pattern in patterns.items()}
    return {kind: matches[-1][0] for kind, matches in found.items() if matches}


def label_key(label: str) -> str:
    """Equal for `ses-01`, `Session 1` and `1`; or for `ses-baselineYear1` and `baseline_year_1`."""
    plain = re.sub(r"[\W_]+", "", re.sub(r"\.0*$", "", label.casefold()))
    bare = re.sub(r"^(session|sess?|run|task|acq|dir|condition)(?=.)", "", plain)
    bare = re.sub(r"^(visit|wave|time(point)?|tp|scan|rest|[tv])(?=\d+$)", "", bare)
    return re.sub(r"(?<!\d)0+(?=\d)", "", bare)


def split_labels(names: list[str]) -> tuple[list[str], list[dict[str, str]]]:
    """The names of repeated scans without their labels, and those labels."""
    patterns = dict(LABELS)
    for kind, informal in INFORMAL_LABELS.items():
        if not any(map(LABELS[kind].search, names)) and all(map(informal.search, names)):
            trial = patterns | {kind: informal}
            if len({_without(name, trial) for name in names}) > 1:  # Otherwise it is what tells the subjects.
                patterns = trial
    return [_without(name, patterns) for name in names], [labels_in(name, patterns) for name in names]


def _without(name: str, patterns: dict[str, re.Pattern[str]]) -> str:
    for pattern in patterns.values():
        name = pattern.sub("", name)
    return re.sub("__+", "_", name).strip("_-. ")


def as_rows(subjects: list[str], labels: list[dict[str, str]]) -> list[ScanId]:
    """Each scan named by its subject, its session and run, and any other label that differs between scans."""
    kinds = [
        kind for kind in LABELS if kind in ("session", "run") or len({own.get(kind) for own in labels}) > 1
    ]
    kept = [{kind: own[kind] for kind in kinds if kind in own} for own in labels]
    return [
        ScanId("_".join([subject, *own.values()]), subject, own)
        for subject, own in zip(subjects, kept, strict=True)
    ]


def from_ids(ids: list[str], repeated: bool) -> list[ScanId]:
    """For ids that a file lists, which may be such as `sub-01_ses-02`."""
    if not repeated:
        return [ScanId(name, name) for name in ids]
    subjects, labels = split_labels(ids)
    rows = as_rows([subject or name for subject, name in zip(subjects, ids, strict=True)], labels)
    return [replace(row, name=name) for row, name in zip(rows, ids, strict=True)]


def with_sessions(scans: list[ScanId], sessions: list[str] | None) -> list[ScanId]:
    """Scans that share an id are told apart by these sessions, or else by their order."""
    pairs = {(scan.name, session) for scan, session in zip(scans, sessions or [], strict=False) if session}
    if sessions is None or len(pairs) < len(scans):
        seen, sessions = Counter[str](), []
        for scan in scans:
            seen[scan.name] += 1
            sessions.append(str(seen[scan.name]))
    kind = "run" if any("session" in scan.labels for scan in scans) else "session"
    return [
        ScanId(f"{scan.name}_{session}", scan.subject, scan.labels | {kind: session})
        for scan, session in zip(scans, sessions, strict=True)
    ]
