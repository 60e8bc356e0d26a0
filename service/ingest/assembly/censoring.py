"""Censoring masks: which volumes of each series to leave out."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.notices import bad_data, blaming, dimensions, listing, needs_option
from service.errors import InvalidInputError
from service.ingest.archives import gunzip, is_archive, unpack
from service.ingest.assembly import variables
from service.ingest.assembly.naming import SUFFIX, entities, scan_ids, selected, stem
from service.ingest.assembly.scans import Scan
from service.ingest.readers import read_file
from service.ingest.readers.contents import DiskArray
from service.ingest.scan_ids import ScanId, label_key
from service.ingest.tables.identifiers import match_ids
from service.ingest.upload import Part
from service.ingest.workspace import Workspace

# XCP-D marks the volumes to drop; C-PAC and DPABI mark those to keep.
FLAG_BY_NAME = {"drop": re.compile("outlier", re.I), "keep": re.compile("censor.*1d$|t(emporal)?mask", re.I)}
MASK_STEM = re.compile(r"(^|_)(outliers|censors?|tmask|temporalmask)$", re.I)


@dataclass(frozen=True)
class Mask:
    name: str
    load: Callable[[], NDArray[Any]]


def masks_among(members: list[Part]) -> list[Part]:
    return [
        member for member in members if SUFFIX.search(member.name) and MASK_STEM.search(stem(member.name))
    ]


def censor(
    scans: list[Scan], ids: list[ScanId], part: Part | None, companions: list[Part], work: Workspace
) -> list[Scan]:
    """The scans with NaN at their censored volumes. Masks come from `part`, or lie beside the series."""
    files = masks_among(companions)
    if part is not None:
        part = gunzip(part, work)
        members = unpack(part, work) if is_archive(part) and not part.name.lower().endswith(".npz") else []
        files = masks_among(members) or [member for member in members if SUFFIX.search(member.name)]
    elif not files:
        return scans
    masks = _from_files(files, scans, ids, work) if files or part is None else _from_matrix(part, ids, work)
    names = [own.name for own in ids]
    if not masks:
        raise bad_data(
            f"No censoring mask belongs to a subject ({listing(names, 3)}).", "Name masks like the series."
        )
    if absent := [name for name, scan in zip(names, scans, strict=True) if not (name in masks or scan.fault)]:
        work.notices.warn(f"There is no censoring mask for {listing(absent)}; all their volumes were kept.")
    flag = _flag(list(masks.values()), work)
    if work.options.censor_flag is None:
        work.notices.add(f"In the censoring masks 1 was taken to mean {flag}, from their names.")
    censored = []
    for name, scan in zip(names, scans, strict=True):
        try:
            with blaming("censor"):
                mask = None if scan.fault else masks.get(name)
                censored.append(_censored(scan, mask.name, _kept(mask, flag), work) if mask else scan)
        except InvalidInputError as fault:
            censored.append(Scan.unreadable(scan.name, fault))
    return censored


def _from_files(files: list[Part], scans: list[Scan], ids: list[ScanId], work: Workspace) -> dict[str, Mask]:
    by_owner = defaultdict(list)
    for file, owner in zip(
        files, scan_ids([file.name for file in files], work.options.repeated), strict=True
    ):
        by_owner[owner.subject].append((file, owner))
    subjects = list(dict.fromkeys(own.subject for own in ids))
    owners, _ = match_ids(subjects, list(by_owner), work.options.match_by_number)
    masks = {}
    for scan, own in zip(scans, ids, strict=True):
        wanted = _traits(scan.name, own)
        fitting = [
            file
            for file, owner in by_owner.get(owners.get(own.subject, ""), [])
            if all(wanted.get(key, value) == value for key, value in _traits(file.name, owner).items())
        ]
        fitting = selected(fitting, work.options.select) or fitting
        if len(fitting) > 1:
            raise needs_option(
                "select",
                f"{own.name} has several censoring masks: {listing(file.name for file in fitting)}.",
                "Choose one run with the option select.",
            )
        if fitting:
            masks[own.name] = Mask(fitting[0].name, partial(_vector, fitting[0], work))
    if len({mask.name for mask in masks.values()}) < len(masks):
        raise bad_data("One censoring mask fits several scans of a subject.", "Name masks like the series.")
    return masks


def _traits(name: str, scan: ScanId) -> dict[str, str]:
    """What a series and its mask must not disagree on."""
    stated = {key: value for key, value in entities(name).items() if key not in ("desc", "sub")}
    return {key: label_key(value) for key, value in (stated | scan.labels).items()}


def _mask_array(part: Part, work: Workspace) -> tuple[DiskArray, list[str] | None]:
    contents = read_file(part, work)
    arrays = [
        array
        for name, array in contents.arrays.items()
        if variables.short_name(name) not in variables.SUBJECT_NAMES
    ]
    array = max(arrays, key=lambda array: array.size, default=None)
    if array is None or len(array.shape) > 2 or not array.size:
        raise bad_data(f"{part.name} holds no censoring mask.", "Send a 0 or 1 for each volume.")
    work.limits.check("max_subject_cells", array.size, f"{part.name} has {{}} flags")
    return array, variables.named(
        variables.vectors(contents, work.limits.max_subjects), variables.SUBJECT_NAMES
    )


def _vector(file: Part, work: Workspace) -> NDArray[Any]:
    array, _ = _mask_array(file, work)
    if array.is_vector:
        return array.load().ravel()
    if "framewise_displacement" not in array.labels.get(1, []):
        raise bad_data(
            f"{file.name} is {dimensions(array.shape)}, not one flag a volume.", "Keep one column."
        )
    return array.load()[:, array.labels[1].index("framewise_displacement")]


def _from_matrix(part: Part, scans: list[ScanId], work: Workspace) -> dict[str, Mask]:
    """A row or a column for each subject, by id where it has ids; or one mask for all."""
    ids, (array, owners) = [scan.name for scan in scans], _mask_array(part, work)
    if array.is_vector:
        return dict.fromkeys(ids, Mask(part.name, array.load().ravel))
    axis = next(iter(array.labels), int(array.shape[0] != len(owners or ids)))
    flags, owners = np.moveaxis(array.load(), axis, 0), array.labels.get(axis, owners)
    if len(flags) != len(owners or ids):
        raise bad_data(
            f"{part.name} is {dimensions(array.shape)}, but there are {len(owners or ids)} subjects.",
            "Send a row of flags for each subject, or an archive with a file for each.",
        )
    rows = dict(zip(owners or ids, flags, strict=True))
    pairs, _ = match_ids(ids, list(rows), work.options.match_by_number)
    return {subject: Mask(part.name, rows[owner].ravel) for subject, owner in pairs.items()}


def _flag(masks: list[Mask], work: Workspace) -> str:
    told = [flag for flag, name in FLAG_BY_NAME.items() if all(name.search(mask.name) for mask in masks)]
    if work.options.censor_flag is None and len(told) != 1:
        raise needs_option(
            "censor_flag",
            f"In {masks[0].name}, 1 could mark the volumes to drop (as in XCP-D) or to keep (C-PAC, DPABI).",
            'Use {"censor_flag": "drop"} or {"censor_flag": "keep"}.',
        )
    return work.options.censor_flag or told[0]


def _kept(mask: Mask, flag: str) -> NDArray[np.bool_]:
    flags = mask.load()
    if flags.dtype.kind == "f" and np.isfinite(flags).any():  # A matrix pads its shorter runs.
        flags = flags[: np.flatnonzero(np.isfinite(flags))[-1] + 1]
    if (odd := flags[(flags != 0) & (flags != 1)]).size:
        raise bad_data(f"The censoring mask {mask.name} holds {odd[0]:g}.", "Send a 0 or 1 for each volume.")
    return np.asarray(flags == (flag == "keep"))


def _censored(scan: Scan, name: str, keep: NDArray[np.bool_], work: Workspace) -> Scan:
    deleted = scan.n_times != len(keep)
    if deleted and scan.n_times != keep.sum():
        raise InvalidInputError(
            f"{scan.name} has {scan.n_times} volumes, but its mask {name} has {len(keep)} and "
            f"keeps {keep.sum()}.",
            field="censor",
            remedy="Send the mask of this run, and check the option censor_flag.",
        )
    if deleted:
        work.notices.add("Censored volumes had been deleted from some series; the gaps were restored.")

    def load() -> NDArray[Any]:
        values = np.full((len(keep), scan.n_nodes), np.nan)
        values[keep] = scan.load() if deleted else scan.load()[keep]
        return values

    return replace(scan, n_times=len(keep), load=load)
