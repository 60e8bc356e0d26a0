"""Folders, arrays and DataFrames as files that the server reads."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dnetreg._errors import InvalidInputError
from dnetreg._syntax import phrase
from dnetreg._values import Json, as_names

if TYPE_CHECKING:
    from numpy.typing import NDArray

# A pipeline's output folder is mostly images and reports, a thousand times the size of its series.
_NEVER_DATA = (".nii", ".nii.gz", ".gii", ".mgz", ".dcm", ".html", ".svg", ".png", ".jpg", ".gif", ".pdf")
_PARCELLATED = (".ptseries.nii", ".pconn.nii")


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def existing(path: Any, field: str) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        raise InvalidInputError(f"There is no file or folder {found}.", field=field)
    return found


def pack_upload(data: Any, given: Json, scratch: Path) -> tuple[dict[str, Path], Json]:
    """The file of each part, and the options that are left of those `given`."""
    options = dict(given)
    tables = {part: options.pop(part, None) for part in ("covariates", "nodes", "events", "censor")}
    labels = {name: options.pop(name, None) for name in ("subject_ids", "node_labels")}
    if categories := _category_columns(tables["covariates"]):
        options["categorical"] = [*as_names(options.get("categorical", ())), *categories]
    files = {part: pack_table(table, part, scratch) for part, table in tables.items() if table is not None}
    packed = pack_data(data, scratch, files.values(), bool(options.get("skip_unreadable")), **labels)
    return files | {"data": packed}, options


def pack_data(
    data: Any,
    scratch: Path,
    others: Collection[Path],
    skip_unreadable: bool = False,
    **labels: Sequence[Any] | None,
) -> Path:
    """`others` travel as parts of their own. `labels` are `subject_ids` and `node_labels`."""
    given = {name: values for name, values in labels.items() if values is not None}
    if is_path(data):
        path = existing(data, "data")
        packed = _zip_folder(path, scratch, others, skip_unreadable) if path.is_dir() else path
    elif isinstance(data, list | tuple) and data and all(map(is_path, data)):
        files = [Path(os.path.abspath(existing(path, "data"))) for path in data]
        if folder := next((file for file in files if not file.is_file()), None):
            raise InvalidInputError(
                f"{folder} is not a file.", field="data", remedy="List files, or give one folder."
            )
        packed = _zip_files(files, Path(os.path.commonpath([file.parent for file in files])), scratch)
    elif hasattr(data, "columns"):
        packed = pack_table(data, "edges", scratch)
    elif isinstance(data, Mapping):
        packed = _zip_subjects(data, scratch / "subjects.zip")
    else:
        return _save_array(data, given, scratch / "array.npz")
    if given:
        raise InvalidInputError(
            f"{' and '.join(given)} go with an array only.", remedy="Other data carry their own names."
        )
    return packed


def _category_columns(table: Any) -> list[str]:
    """The columns that a DataFrame marks as categories, which CSV would turn into plain numbers."""
    dtypes = table.dtypes.items() if hasattr(table, "columns") else ()
    return [str(name) for name, dtype in dtypes if dtype.name == "category"]


def pack_table(table: Any, part: str, scratch: Path) -> Path:
    """A file as it is, or whatever makes a DataFrame as CSV. An index that names the rows is kept."""
    if is_path(table):
        path = existing(table, part)
        return _zip_folder(path, scratch / part, ()) if path.is_dir() else path

    import pandas as pd

    frame, file = pd.DataFrame(table), scratch / f"{part}.csv"
    names = [name for name in frame.index.names if name is not None]
    labelled = bool(names) or not pd.api.types.is_integer_dtype(frame.index)
    keep_index = labelled and not set(names or ["id"]) & set(frame.columns)
    frame.to_csv(file, index=keep_index, index_label=names or "id")
    return file


def _zip_folder(folder: Path, scratch: Path, others: Collection[Path], skip_unreadable: bool = False) -> Path:
    left_out = {path.resolve() for path in others}
    files = [file for file in _walk(folder, set()) if _may_be_data(file) and file.resolve() not in left_out]
    if not files:
        raise InvalidInputError(
            f"{folder} holds no time series or networks.",
            field="data",
            remedy="Give a folder of regional series, such as a .tsv or .npy file for each subject.",
        )
    broken = [str(file.relative_to(folder)) for file in files if not file.is_file()]
    if broken and not skip_unreadable:
        rest = f" and {len(broken) - 8:,} more" if len(broken) > 8 else ""
        verb = "are broken links, or not files" if broken[1:] else "is a broken link, or not a file"
        raise InvalidInputError(
            f"In {folder}, {', '.join(broken[:8])}{rest} {verb}.",
            field="data",
            remedy=phrase('Fetch them (`datalad get`), or leave them out with {"skip_unreadable": true}.'),
        )
    return _zip_files(files, folder, scratch)


def _zip_files(files: list[Path], folder: Path, scratch: Path) -> Path:
    scratch.mkdir(exist_ok=True)
    name = Path(os.path.abspath(folder)).name or "data"  # It may be the only place that names the subject.
    target = scratch / f"{name}.zip"
    with zipfile.ZipFile(target, "w", strict_timestamps=False) as archive:
        for file in files:
            if file.is_file():
                archive.write(file, name / file.relative_to(folder))
            else:  # An empty file makes the reader name its subject as left out.
                archive.writestr((name / file.relative_to(folder)).as_posix(), b"")
    return target


def _walk(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """Follows links once. Hidden folders, and a server's own with its key, stay on this machine."""
    visited.add(folder.resolve())
    for path in sorted(folder.iterdir()):
        if not path.is_dir():
            yield path
        elif not (path.name.startswith(".") or (path / "dnetreg.db").exists() or path.resolve() in visited):
            yield from _walk(path, visited)


def _may_be_data(file: Path) -> bool:
    name = file.name.lower()
    if name.startswith("."):
        return name in (".zarray", ".zattrs", ".zgroup")
    return name.endswith(_PARCELLATED) or not name.endswith(_NEVER_DATA)


def _zip_subjects(subjects: Mapping[Any, Any], target: Path) -> Path:
    """A file a subject. A DataFrame's columns name the regions."""
    import numpy as np

    with zipfile.ZipFile(target, "w") as archive:
        for subject, values in subjects.items():
            if "/" in str(subject) or "\\" in str(subject):
                raise InvalidInputError(f"The subject id {subject!r} holds a slash.", field="data")
            if hasattr(values, "columns") and all(isinstance(label, str) for label in values.columns):
                archive.writestr(f"{subject}.tsv", values.to_csv(sep="\t", index=False, na_rep="n/a"))
            else:
                with archive.open(f"{subject}.npy", "w", force_zip64=True) as member:
                    np.save(member, _numbers(values))
    return target


def _save_array(data: Any, labels: Mapping[str, Sequence[Any]], target: Path) -> Path:
    import numpy as np

    names = {key: np.array([str(name) for name in values]) for key, values in labels.items()}
    np.savez(target, allow_pickle=False, data=_numbers(data), **names)
    return target


def _numbers(values: Any) -> NDArray[Any]:
    """Masked cells become NaN."""
    import numpy as np

    try:
        array = np.ma.asarray(values)
        if np.ma.is_masked(array) or array.dtype.kind not in "biuf":
            return np.asarray(np.ma.filled(array.astype(np.float32), np.nan))
        return np.asarray(array)
    except (TypeError, ValueError):
        raise InvalidInputError(
            "The data are not a rectangular array of numbers.",
            field="data",
            remedy="For runs of different lengths, give a dict from each subject's id to its array.",
        ) from None
