"""Which axis is which. Evidence decides; without any, the documented order is taken and the user is told."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from service.dataset.notices import bad_data, dimensions, needs_option
from service.dataset.options import Axis
from service.ingest.assembly.symmetry import Filling, filling
from service.ingest.readers.contents import BLOCK_BYTES, DiskArray
from service.ingest.workspace import Workspace

Axes = tuple[Axis, ...]

LETTERS: dict[str, Axis] = {"s": "subject", "t": "time", "n": "node"}
SUBJECT_COUNT = "the number of subjects"
# For each kind of array, the usual order of NumPy, MATLAB and R users.
HABITS = {
    "stnn": {"rows": "stnn", "matlab": "nnts", "r": "snnt"},
    "stn": {"rows": "stn", "matlab": "tns", "r": "stn"},
    "snn": {"rows": "snn", "matlab": "nns", "r": "snn"},
    "tnn": {"rows": "tnn", "matlab": "nnt", "r": "nnt"},
}


@dataclass
class Evidence:
    """Lengths that the subject, time and node axes are known to have, from ids, times and labels."""

    lengths: dict[Axis, set[int]] = field(default_factory=dict)
    uneven_axis: int | None = None


def settle_axes(
    file: str, array: DiskArray, layout: str, one_subject: bool, evidence: Evidence, work: Workspace
) -> Axes:
    if 0 in array.shape:
        raise bad_data(f"{file} is empty: its shape is {dimensions(array.shape)}.", "Check how it was saved.")
    if work.options.axes:
        return _declared(file, array, one_subject, work)
    candidates = _candidates(file, array, layout, one_subject, work)
    usual, reasons = candidates[0], []
    for reason, holds in _tests(array, evidence):
        fitting = [axes for axes in candidates if holds(axes)] if len(candidates) > 1 else []
        if 0 < len(fitting) < len(candidates):
            candidates = fitting
            reasons.append(reason)
    axes = candidates[0]
    doubt = "Nothing in the data settles this; it is the documented order, and the option axes overrides it."
    basis = f"This follows from {' and '.join(reasons) or 'the shape'}." if len(candidates) == 1 else doubt
    # A table with the wrong number of rows can fit another axis by chance.
    by_count_alone = reasons == [SUBJECT_COUNT] and axes != usual
    (work.notices.warn if by_count_alone else work.notices.add)(
        f"The axes were read as {dimensions(axes)}. {basis}"
    )
    return axes


def _declared(file: str, array: DiskArray, one_subject: bool, work: Workspace) -> Axes:
    axes = tuple(work.options.axes or ())
    if one_subject and len(axes) > len(array.shape):
        axes = tuple(axis for axis in axes if axis != "subject")
    is_series = axes.count("node") == 1
    if (
        len(axes) != len(array.shape)
        or not _square(array, axes)
        or (is_series and "time" not in axes)
        or work.options.kind not in (None, *(["timeseries"] if is_series else ["networks", "correlations"]))
        or (one_subject and "subject" in axes and array.shape[axes.index("subject")] != 1)
    ):
        raise needs_option(
            "axes",
            f"{file} is {dimensions(array.shape)}, which cannot be {work.options.kind or 'read'} "
            f"as {dimensions(axes)}.",
            "Name every axis. Series have a time and one node axis; networks have two node axes "
            "of one length.",
        )
    return axes


def _square(array: DiskArray, axes: Axes) -> bool:
    return len({length for length, axis in zip(array.shape, axes, strict=True) if axis == "node"}) == 1


def _candidates(file: str, array: DiskArray, layout: str, one_subject: bool, work: Workspace) -> list[Axes]:
    """Every reading that the shape allows, the most usual first."""
    kind = work.options.kind or ("timeseries" if work.options.window_settings() else None)
    forms = {2: ["tn", "nn"], 3: ["tnn"] if one_subject else ["stn", "snn"], 4: ["stnn"]}
    orders: list[str] = []
    for form in forms.get(len(array.shape), []):
        if kind is None or (kind == "timeseries") == (form.count("n") == 1):
            habits = HABITS.get(form, {})
            rest = ["".join(order) for order in permutations(form)]
            orders += [habits.get(layout, form), *habits.values(), *rest]
    candidates = [
        axes
        for order in dict.fromkeys(orders)
        if order.count("n") == 1 or "nn" in order
        if _square(array, axes := tuple(LETTERS[letter] for letter in order))
        if not (one_subject and "s" in order and array.shape[order.index("s")] != 1)
    ]
    if not candidates:
        raise bad_data(
            f"{file} has the shape {dimensions(array.shape)}, which cannot be "
            f"{kind or 'series or networks'}.",
            "Series are (subject, time, node), and networks are (subject, time, node, node) with "
            "two node axes "
            "of one length; a subject's own file has no subject axis. Window options apply to series only.",
        )
    return candidates


def _tests(array: DiskArray, evidence: Evidence) -> list[tuple[str, Callable[[Axes], bool]]]:
    def has_length(role: Axis) -> Callable[[Axes], bool]:
        return lambda axes: role in axes and array.shape[axes.index(role)] in evidence.lengths.get(role, ())

    def as_labelled(axes: Axes) -> bool:
        return len(array.shape) == 2 and all(axes[axis] == "node" for axis in array.labels)

    return [
        ("the file's own names", lambda axes: all(axes[axis] == role for axis, role in array.roles.items())),
        ("the symmetry of the matrices", lambda axes: _is_symmetric(array, axes)),
        ("the labels", as_labelled),
        ("the number of node labels", has_length("node")),
        (SUBJECT_COUNT, has_length("subject")),
        ("the number of times", has_length("time")),
        ("the lengths that differ", lambda axes: evidence.uneven_axis in _positions(axes, "time")),
    ]


def _positions(axes: Axes, role: Axis) -> list[int]:
    return [position for position, axis in enumerate(axes) if axis == role]


def _is_symmetric(array: DiskArray, axes: Axes) -> bool:
    """Whether the first subject's matrices are symmetric or triangular, which series never are."""
    nodes = _positions(axes, "node")
    axis = axes.index("subject") if "subject" in axes else None
    if len(nodes) < 2 or array.nbytes // (1 if axis is None else array.shape[axis]) > 4 * BLOCK_BYTES:
        return False
    sample = np.moveaxis(array.load() if axis is None else array.take(axis, slice(1)), nodes, (-2, -1))
    return filling(sample.reshape(-1, *sample.shape[-2:])) not in (Filling.ASYMMETRIC, Filling.EMPTY)
