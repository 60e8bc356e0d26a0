"""A model as one file, to move between servers: an .npz of its arrays, with the rest as JSON inside."""

import io
import json
import math
import re
import zipfile
import zlib
from tokenize import TokenError

import numpy as np
from pydantic import ValidationError

from model_core.arrays import Array
from model_core.results.factors import Factors
from service.analysis.results.covariates import column_names
from service.analysis.results.model import TEST_ARRAYS, WALD_ARRAYS, StoredModel, observed_prefix
from service.analysis.results.observed import group_names
from service.errors import InvalidInputError, TooLargeError

MAX_MODEL_BYTES = 2**30

_FORMAT = "dnetreg-model"
_FORMAT_VERSION = 1
_DOCUMENT = "model.json"
_MAX_DOCUMENT_BYTES = 2**25
_MAX_MEMBERS = 1000
_MAX_NODES = 5000
# A few factors can stand for more tubes than memory holds.
_MAX_EXPANDED_CELLS = 2**28
_LARGEST_VALUE = 1e100
_MEMBER = re.compile(r"[a-z0-9_]{1,60}\.npy")
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, OverflowError, SyntaxError, TokenError),
)


def export_model(model: StoredModel) -> bytes:
    document = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "summary": model.summary.model_dump(mode="json"),
        "tuning_path": model.tuning_path,
    }
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document), zipfile.ZIP_DEFLATED)
        for name, values in sorted(model.arrays.items()):
            member = io.BytesIO()
            np.save(member, np.ascontiguousarray(values), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED, 1)
    return file.getvalue()


def import_model(content: bytes, max_bytes: int = MAX_MODEL_BYTES) -> StoredModel:
    """The file may come from anyone, so every part is checked against the others before it is served."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            model = _read(archive, max_bytes)
        _check_summary(model)
        _check_arrays(model)
    except ValidationError as error:
        problem = error.errors()[0]
        raise _refusal(f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}") from None
    except _DAMAGE as error:
        raise _refusal(f"it lacks {error}" if isinstance(error, KeyError) else str(error)) from None
    return model


def _refusal(cause: str) -> InvalidInputError:
    return InvalidInputError(
        f"The file is not an intact exported model ({ascii(cause[:200])[1:-1]}).",
        remedy="Send the file that a model's export gave, unchanged.",
    )


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def _read(archive: zipfile.ZipFile, max_bytes: int) -> StoredModel:
    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    if unpacked > max_bytes or len(members) > _MAX_MEMBERS:
        raise TooLargeError(
            f"The file unpacks to {unpacked:,} bytes in {len(members):,} parts.",
            remedy=f"A model may have {max_bytes:,} bytes in {_MAX_MEMBERS:,} parts.",
        )
    _require(_DOCUMENT in archive.namelist(), f"it has no {_DOCUMENT}")
    _require(archive.getinfo(_DOCUMENT).file_size <= _MAX_DOCUMENT_BYTES, f"{_DOCUMENT} is too long")
    document = json.loads(_member_bytes(archive, archive.getinfo(_DOCUMENT)))
    # Refuses NaN, NUL and broken text, which a database or a response could not hold.
    text = json.dumps(document, allow_nan=False, ensure_ascii=False).encode()
    _require(document["format"] == _FORMAT and rb"\u0000" not in text, "it has another format")
    if document["format_version"] > _FORMAT_VERSION:
        raise InvalidInputError(
            f"The model has a newer format than this release, which reads up to {_FORMAT_VERSION}.",
            remedy="Upgrade dnetreg on this server.",
        )
    arrays = {}
    for member in members:
        if member.filename != _DOCUMENT:
            _require(_MEMBER.fullmatch(member.filename), f"it holds {member.filename}")
            arrays[member.filename.removesuffix(".npy")] = _array(_member_bytes(archive, member))
    return StoredModel.load(document["summary"], document["tuning_path"], arrays)


def _member_bytes(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Only for these two methods does `zipfile` unpack no more than it is asked to."""
    _require(member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), "unknown compression")
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def _array(content: bytes) -> Array:
    """Unlike `numpy.load`, this allocates nothing on a header's word."""
    file = io.BytesIO(content)
    _require(np.lib.format.read_magic(file) == (1, 0), "an array has an unknown header")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    _require(dtype.str in ("<f4", "<f8", "<i8") and not fortran_order, "an array is not plain numbers")
    _require(math.prod(shape) * dtype.itemsize == len(content) - file.tell(), "an array has another size")
    values = np.frombuffer(content, dtype, offset=file.tell()).reshape(shape).copy()
    _require(not (np.abs(values.astype(float)) > _LARGEST_VALUE).any(), "an array has infinite values")
    return values


def _check_summary(model: StoredModel) -> None:
    summary, predictor = model.summary, model.predictor
    edges, nodes = predictor.edges, summary.nodes
    rank = predictor.baseline.rank if isinstance(predictor.baseline, Factors) else 0
    width = max((1 + predictor.n_covariates) * predictor.basis.size, len(predictor.times), rank)
    cells = max(edges.count, predictor.basis.size) * width
    _require(edges.n_nodes <= _MAX_NODES and cells <= _MAX_EXPANDED_CELLS, "it is too large")
    agreements: dict[str, list[object]] = {
        "family": [summary.family, predictor.family.name],
        "direction": [summary.directed, edges.directed],
        "edges": [summary.n_edges, edges.count],
        "nodes": [summary.n_nodes, edges.n_nodes, len(nodes.labels), len(set(nodes.labels))],
        "node attributes": [summary.n_nodes, *map(len, nodes.attributes.values())],
        "times": [summary.times, predictor.times.tolist()],
        "number of times": [summary.n_times, len(summary.times)],
        "seconds": [summary.n_times, len(summary.times if summary.seconds is None else summary.seconds)],
        "basis": [summary.n_basis, predictor.basis.size],
        "columns": [summary.columns, column_names(summary.covariates)],
        "number of columns": [len(summary.columns), predictor.n_covariates],
        "covariates": [len(summary.covariates), len({covariate.name for covariate in summary.covariates})],
    }
    if summary.edge_test:
        names = {covariate.name for covariate in summary.covariates}
        agreements["edge test"] = [set(summary.edge_test.n_marked), names]
    for subject, (first, *others) in agreements.items():
        _require(all(other == first for other in others), f"its parts disagree on the {subject}")
    _require((predictor.scaling.scale > 1 / _LARGEST_VALUE).all(), "a covariate's scale is zero")


def _check_arrays(model: StoredModel) -> None:
    summary = model.summary
    shapes: dict[str, tuple[int, ...]] = {}
    if summary.edge_test:
        shapes |= dict.fromkeys(TEST_ARRAYS, (len(summary.covariates), summary.n_edges))
    if summary.method == "edgereg":
        shapes |= dict.fromkeys(WALD_ARRAYS, (len(summary.columns), summary.n_times, summary.n_edges))
    for name in shapes:
        values = model.arrays[name]
        valid = np.isfinite(values) if name == "statistic" else (values >= 0) & (values <= 1)
        _require(valid.all(), f"{name} is out of range")
    for covariate in None, *range(len(summary.covariates)):
        shapes |= _observed_shapes(model, covariate)
    for name, shape in shapes.items():
        _require(model.arrays[name].shape == shape, f"{name} has the wrong shape")
    unknown = set(model.arrays) - set(shapes) - set(model.predictor.pack()[1])
    _require(not unknown, f"it holds {', '.join(sorted(unknown))}")


def _observed_shapes(model: StoredModel, covariate: int | None) -> dict[str, tuple[int, ...]]:
    summary, observed = model.summary, model.observed(covariate)
    names = group_names(None if covariate is None else summary.covariates[covariate])
    for positions, count in (observed.edges, summary.n_edges), (observed.groups, len(names)):
        inside = positions.dtype.kind == "i" and ((positions >= 0) & (positions < count)).all()
        _require(inside and positions.size <= count, "its observed means belong to no edge or group")
    _require(np.isfinite(observed.design).all(), "its observed groups have no covariates")
    n_groups, n_edges = observed.groups.size, observed.edges.size
    shapes = {
        "edges": (n_edges,),
        "groups": (n_groups,),
        "sizes": (n_groups,),
        "design": (n_groups, len(summary.columns)),
        "means": (n_groups, n_edges, summary.n_times),
    }
    return {observed_prefix(covariate) + name: shape for name, shape in shapes.items()}
