"""What the paths in an archive say: which files are data, and whose they are."""

import re
from collections import defaultdict
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import PurePosixPath

from model_core.wording import counted
from service.dataset.notices import Notices, bad_data, listing, needs_option, setting
from service.ingest.readers import BINARY_SUFFIXES, HDF5_SUFFIXES, TEXT_SUFFIXES
from service.ingest.readers.unread import unread_format
from service.ingest.scan_ids import ScanId, as_rows, labels_in, split_labels
from service.ingest.upload import Part

SUFFIX = re.compile("(" + "|".join(map(re.escape, TEXT_SUFFIXES + BINARY_SUFFIXES)) + r")(\.gz)?$", re.I)
BIDS_SUBJECT = re.compile(r"(?<![A-Za-z0-9])sub-[A-Za-z0-9]+")
RUN = re.compile(r"(run|ses|sess|session|condition|scan)-?\d+|(run|ses|task)-\w+", re.I)
COMPANION = re.compile(
    r"desc-confounds|desc-coverage|_xfm$|^rp_|^roi_?(orderkey|center)|^(readme|license|changes)"
    r"|(^|_)(confounds|regressors|motion|outliers|events|dseg|scans|sessions|coverage|design|qc|linc|physio"
    r"|participants|covariates|phenotypes?|demographics|labels|nodes|regions|censors?|tmask|temporalmask)$",
    re.I,
)
EXPECTED = re.compile(r"\.(json|md)$|(^|/)(readme|license|changes|participants)[^/]*$", re.I)


def stem(name: str) -> str:
    return SUFFIX.sub("", PurePosixPath(name).name)


def entities(name: str) -> dict[str, str]:
    return dict(re.findall(r"([a-z]+)-([A-Za-z0-9]+)", stem(name)))


def selected(members: list[Part], pattern: str | None) -> list[Part]:
    if pattern is None:
        return members
    if re.search(r"[*?\[]", pattern):
        return [member for member in members if fnmatchcase(member.name, f"*{pattern}")]
    text = re.escape(pattern) + (r"(?!\d)" if pattern[-1].isdigit() else "")  # run-1 is not run-10.
    return [member for member in members if re.search(text, member.name)]


def data_files(archive: str, members: list[Part], pattern: str | None, notices: Notices) -> list[Part]:
    readable = [member for member in members if SUFFIX.search(member.name)]
    files = [member for member in readable if not COMPANION.search(stem(member.name))]
    if not files:
        others = (member.name for member in members if not EXPECTED.search(member.name))
        if refusal := next(filter(None, map(unread_format, others)), None):
            raise bad_data(f"{archive} holds no series or networks: {refusal.detail}", refusal.remedy or "")
        raise bad_data(
            f"{archive} holds no series or networks, only {listing(member.name for member in members)}.",
            f"Pack a Zarr store, or a file for each subject: {', '.join(TEXT_SUFFIXES + BINARY_SUFFIXES)}.",
        )
    if not (chosen := selected(files, pattern)):
        raise needs_option(
            "select",
            f"No data file of {archive} fits {pattern!r}.",
            f"It holds {listing(file.name for file in files)}.",
        )
    for marker in BIDS_SUBJECT, re.compile(r"(timeseries|ROISignals)[^/]*$|ptseries"):
        chosen = [file for file in chosen if marker.search(file.name)] or chosen
    chosen = _one_format(chosen)
    wanted = {member.name for member in selected(members, pattern) if not EXPECTED.search(member.name)}
    if ignored := sorted(wanted - {file.name for file in chosen}):
        names = (PurePosixPath(name).name for name in ignored)
        notices.add(f"{counted(len(ignored), 'file')} of {archive} not read as data: {listing(names, 4)}.")
    return chosen


def _one_format(files: list[Part]) -> list[Part]:
    """DPABI writes every series twice, as .mat and as .txt. Pipelines keep other things in HDF5."""
    rare = {file.name for file in files if file.name.lower().endswith((*HDF5_SUFFIXES, ".netts"))}
    files = [file for file in files if (file.name in rare) == (2 * len(rare) > len(files))]
    matlab = {SUFFIX.sub("", file.name) for file in files if file.name.endswith(".mat")}
    return [
        file for file in files if not (file.name.endswith(".txt") and SUFFIX.sub("", file.name) in matlab)
    ]


def subject_ids(names: list[str]) -> list[str]:
    """`sub-...` where paths have it; else the part of the file's name, or of its folder's, that varies."""
    if all(BIDS_SUBJECT.search(name) for name in names):
        return [BIDS_SUBJECT.findall(name)[-1] for name in names]
    stems = _varying([stem(name) for name in names])
    folders = _varying([str(PurePosixPath(name).parent) for name in names])
    if len(set(stems)) >= len(set(folders)) and all(stems):
        return stems
    return folders if all(folders) else [_without_runs(stem(name)) or "1" for name in names]


def _without_runs(text: str) -> str:
    return "_".join(word for word in re.split(r"[/_]", text) if word and not RUN.fullmatch(word))


def _varying(texts: list[str]) -> list[str]:
    words = [_without_runs(text).split("_") for text in texts]
    start = _shared_start(words)
    end = _shared_start([row[start:][::-1] for row in words])
    if start and words[0][start - 1].lower() in ("sub", "subj", "subject"):
        start -= 1
    return ["_".join(dict.fromkeys(row[start : len(row) - end])) for row in words]


def _shared_start(rows: list[list[str]]) -> int:
    return len(list(takewhile(lambda words: len(set(words)) == 1, zip(*rows, strict=False))))


def scan_ids(names: list[str], repeated: bool) -> list[ScanId]:
    """Without `repeated`, a scan goes by its subject's id alone."""
    if not repeated:
        return [
            ScanId(own, own, labels_in(name)) for own, name in zip(subject_ids(names), names, strict=True)
        ]
    plain, labels = split_labels([SUFFIX.sub("", name) for name in names])
    subjects = subject_ids(plain)
    if not any(labels) and len(set(subjects)) < len(subjects):
        labels = [{"session": own} if own else {} for own in _unexplained(plain, subjects)]
    return as_rows(subjects, labels)


def _unexplained(names: list[str], subjects: list[str]) -> list[str]:
    """The words that tell one subject's files apart. A BIDS entity here names an atlas or the like."""
    words = [re.split(r"[/_]", name) for name in names]
    shared = set(words[0]).intersection(*words)
    return [
        "_".join(dict.fromkeys(w for w in own if w not in {*shared, *subject.split("_")} and not entities(w)))
        for own, subject in zip(words, subjects, strict=True)
    ]


def refuse_repeats(files: list[Part], scans: list[ScanId], repeated: bool) -> None:
    by_name = defaultdict(list)
    for file, scan in zip(files, scans, strict=True):
        by_name[scan.name].append(file.name)
    if several := {name: own for name, own in by_name.items() if len(own) > 1}:
        first, second, *_ = next(iter(several.values()))
        own = [word for word in re.split(r"[/_.]", first) if word not in re.split(r"[/_.]", second)]
        choice = setting("select", [*own, "run-1"][0])
        raise needs_option(
            "select",
            f"There are several files for {listing(several)}, such as {first} and {second}.",
            f"They are not named as sessions or runs (ses-01, run-2), so choose one kind, as in {choice}."
            if repeated
            else f"Choose one run, session or atlas, as in {choice}, or keep every session and run as a row "
            'with {"repeated": true}.',
        )
