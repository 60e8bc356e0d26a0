"""Which axis is which. Evidence decides; without any, the documented order is taken and the user is told."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import permutations

import numpy as np

from service.dataset.notices import bad_data, dimensions, needs_option
from service.dataset.options import Axis, EdgeOrder
from service.ingest.assembly.edge_signs import check_order, check_series, may_hold_edges, shows_edges
from service.ingest.assembly.edge_vectors import ASK_FOR_ORDER, node_count
from service.ingest.assembly.symmetry import Filling, filling
from service.ingest.readers.contents import BLOCK_BYTES, DiskArray
from service.ingest.workspace import Workspace

Axes = tuple[Axis, ...]

LETTERS: dict[str, Axis] = {"s": "subject", "t": "time", "n": "node", "e": "edge"}
SUBJECT_COUNT = "the number of subjects"
OWN_NAMES, SYMMETRY, LABELS = "the file's own names", "the symmetry of the matrices", "the labels"
# For each kind of array, the usual order of NumPy, MATLAB and R users.
HABITS = {
    "stnn": {"rows": "stnn", "matlab": "nnts", "r": "snnt"},
    "stn": {"rows": "stn", "matlab": "tns", "r": "stn"},
    "snn": {"rows": "snn", "matlab": "nns", "r": "snn"},
    "tnn": {"rows": "tnn", "matlab": "nnt", "r": "nnt"},
}
# For vectors of edges: by the number of axes, the orders that are tried, the most usual first.
EDGE_FORMS = {1: ["e"], 2: ["se", "es", "te", "et"], 3: ["ste", "tes", "ets", "set", "tse", "est"]}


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
    order, declared = work.options.edge_order, work.options.axes
    if order is None and "edge" in (declared or array.roles.values()):
        raise needs_option("edge_order", f"{file} holds networks as vectors of edges.", ASK_FOR_ORDER)
    if order and (work.options.kind == "timeseries" or work.options.window_settings()):
        raise needs_option(
            "edge_order",
            "Vectors of edges are networks already, but other options are for time series.",
            "Leave out the option edge_order, or the kind and the window options.",
        )
    if declared:
        axes = _declared(file, array, one_subject, work)
    elif order:
        axes = _weigh(_edge_candidates(file, array, one_subject, evidence, order), array, evidence, work)
    else:
        axes = _weigh(_candidates(file, array, layout, one_subject, work), array, evidence, work)
    if order:
        check_order(file, array, axes.index("edge"), order, work)
    elif axes.count("node") == 1:
        check_series(file, array, axes, work)
    return axes


def fits(array: DiskArray, axes: Axes, order: EdgeOrder | None) -> bool:
    """Whether the shape allows this reading."""
    if order:
        return "edge" in axes and node_count(array.shape[axes.index("edge")], order) is not None
    return len({length for length, axis in zip(array.shape, axes, strict=True) if axis == "node"}) == 1


def _weigh(candidates: list[Axes], array: DiskArray, evidence: Evidence, work: Workspace) -> Axes:
    usual, reasons = candidates[0], []
    for reason, holds in _tests(array, evidence, work.options.edge_order):
        fitting = [axes for axes in candidates if holds(axes)] if len(candidates) > 1 else []
        if 0 < len(fitting) < len(candidates):
            candidates = fitting
            reasons.append(reason)
    axes = candidates[0]
    read = f"The axes were read as {dimensions(axes)}"
    if len(candidates) > 1:
        work.notices.add(f"{read}, the documented order; the option axes overrides this.")
    elif not set(reasons) <= {OWN_NAMES, SYMMETRY, LABELS}:
        # A table with the wrong number of rows can fit another axis by chance.
        by_count_alone = reasons == [SUBJECT_COUNT] and axes != usual
        (work.notices.warn if by_count_alone else work.notices.add)(f"{read}, from {' and '.join(reasons)}.")
    return axes


def _declared(file: str, array: DiskArray, one_subject: bool, work: Workspace) -> Axes:
    axes = tuple(work.options.axes or ())
    if one_subject and len(axes) > len(array.shape):
        axes = tuple(axis for axis in axes if axis != "subject")
    is_series = axes.count("node") == 1
    if (
        len(axes) != len(array.shape)
        or not fits(array, axes, work.options.edge_order)
        or (is_series and "time" not in axes)
        or work.options.kind not in (None, *(["timeseries"] if is_series else ["networks", "correlations"]))
        or (one_subject and "subject" in axes and array.shape[axes.index("subject")] != 1)
    ):
        raise needs_option(
            "axes",
            f"{file} is {dimensions(array.shape)}, which cannot be {work.options.kind or 'read'} "
            f"as {dimensions(axes)}.",
            "Name every axis. Series have a time and one node axis; networks have two node axes "
            "of one length, or one edge axis whose length fits the option edge_order.",
        )
    return axes


def _edge_candidates(
    file: str, array: DiskArray, one_subject: bool, evidence: Evidence, order: EdgeOrder
) -> list[Axes]:
    def is_likely(axis: int) -> bool:
        """A short axis of 3 subjects or 10 windows could hold a triangle too."""
        length = array.shape[axis]
        labelled = node_count(length, order) in evidence.lengths.get("node", ())
        stands_out = axis == len(array.shape) - 1 or length == max(array.shape)
        return stands_out or labelled or array.roles.get(axis) == "edge" or shows_edges(array, axis)

    candidates = [
        axes
        for form in EDGE_FORMS.get(len(array.shape), [])
        if not (one_subject and "s" in form and array.shape[form.index("s")] != 1)
        if fits(array, axes := tuple(LETTERS[letter] for letter in form), order)
        and is_likely(form.index("e"))
    ]
    if not candidates:
        raise needs_option(
            "edge_order",
            f"{file} is {dimensions(array.shape)}, which cannot be vectors of edges in the order {order}.",
            "A triangle of n nodes has n(n-1)/2 edges, or n(n+1)/2 with its diagonal. If the edges are on "
            "a short axis, set the option axes. For square matrices, leave out the option edge_order.",
        )
    return candidates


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
        if fits(array, axes := tuple(LETTERS[letter] for letter in order), None)
        if not (one_subject and "s" in order and array.shape[order.index("s")] != 1)
    ]
    if not candidates and kind in ("networks", "correlations") and any(map(may_hold_edges, array.shape)):
        raise needs_option(
            "edge_order",
            f"{file} is {dimensions(array.shape)}, which is not square matrices but may be vectors of edges.",
            ASK_FOR_ORDER,
        )
    if not candidates:
        raise bad_data(
            f"{file} has the shape {dimensions(array.shape)}, which cannot be "
            f"{kind or 'series or networks'}.",
            "Series are (subject, time, node), and networks are (subject, time, node, node) with "
            "two node axes "
            "of one length; a subject's own file has no subject axis. Window options apply to series only.",
        )
    return candidates


def _tests(
    array: DiskArray, evidence: Evidence, order: EdgeOrder | None
) -> list[tuple[str, Callable[[Axes], bool]]]:
    def length(axes: Axes, role: Axis) -> int | None:
        if order and role == "node":
            return node_count(array.shape[axes.index("edge")], order)
        return array.shape[axes.index(role)] if role in axes else None

    def has_length(role: Axis) -> Callable[[Axes], bool]:
        return lambda axes: length(axes, role) in evidence.lengths.get(role, ())

    def as_named(axes: Axes) -> bool:
        """A table's header is taken to name nodes, but over vectors it names edges."""
        named = {axis: "edge" if order and role == "node" else role for axis, role in array.roles.items()}
        return all(axes[axis] == role for axis, role in named.items())

    def as_labelled(axes: Axes) -> bool:
        return len(array.shape) == 2 and all(axes[axis] == "node" for axis in array.labels)

    return [
        (OWN_NAMES, as_named),
        (SYMMETRY, lambda axes: _is_symmetric(array, axes)),
        ("the values", lambda axes: "edge" in axes and shows_edges(array, axes.index("edge"))),
        (LABELS, as_labelled),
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
