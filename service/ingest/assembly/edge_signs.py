"""Signs in the values that an array holds vectors of edges, though its shape is that of series."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.notices import dimensions, needs_option
from service.dataset.options import Axis, EdgeOrder
from service.ingest.assembly.edge_vectors import ASK_FOR_ORDER, edge_ends, node_count, unfolded
from service.ingest.assembly.symmetry import Filling, filling
from service.ingest.readers.contents import BLOCK_BYTES, DiskArray
from service.ingest.workspace import Workspace

Vectors = NDArray[np.float64]

# Every other order puts the pairs of nodes in the places that one of these does.
TRIANGLES: tuple[EdgeOrder, ...] = ("lower-rows", "upper-rows")
WITH_DIAGONAL: tuple[EdgeOrder, ...] = ("lower-rows-diagonal", "upper-rows-diagonal")
SAMPLED_VECTORS = 40
LEAST_EDGES = 6
LARGEST_FISHER_Z = 4
ROUNDING = 0.03  # Of an eigenvalue, which is 0 when a window is shorter than the number of regions.
KEEP_SERIES = 'If they are series, use {"kind": "timeseries"}.'


def may_hold_edges(length: int) -> bool:
    return length >= LEAST_EDGES and bool(node_count(length, "lower-rows") or node_count(length, "full-rows"))


def check_series(file: str, array: DiskArray, axes: tuple[Axis, ...], work: Workspace) -> None:
    """Correlating edges again would give a dataset that looks sound, so clear signs stop the upload."""
    options = work.options
    if options.kind == "timeseries":
        return
    fitting = [axis for axis, length in enumerate(array.shape) if may_hold_edges(length)]
    for axis in sorted(fitting, key=lambda axis: axes[axis] != "node"):
        vectors, length = _sample(array, axis), array.shape[axis]
        as_nodes, is_triangle = axes[axis] == "node", node_count(length, "lower-rows")
        sign = _clear_sign(vectors, as_nodes)
        if array.named_as_networks and (is_triangle or as_nodes):
            sign = sign or "the variable is named as networks"
        hint = sign or (_weak_sign(vectors) if as_nodes and is_triangle else None)
        if hint is None:
            continue
        finding = (
            f"{file} is {dimensions(array.shape)}, and seems to hold networks as {length} edges: {hint}."
        )
        if length > work.limits.max_nodes or (sign and not (options.axes or options.window_settings())):
            raise needs_option("edge_order", finding, f"{ASK_FOR_ORDER} {KEEP_SERIES}")
        work.notices.warn(f"{finding} It was read as series; for networks, set the option edge_order.")
        return


def check_order(file: str, array: DiskArray, axis: int, order: EdgeOrder, work: Workspace) -> None:
    """A wrong order gives each value to another pair of nodes, which nothing later would show."""
    if order.startswith("full") or array.shape[axis] < LEAST_EDGES:
        return
    vectors = _sample(array, axis)
    if shown := _order_with_diagonal(vectors):
        cause = "that gives a constant diagonal"
    else:
        shown, cause = _order_of_correlations(vectors), "only that gives valid correlation matrices"
    if shown and not np.array_equal(_pairs(array.shape[axis], shown), _pairs(array.shape[axis], order)):
        work.notices.warn(
            f'The edges were read as {order}, but {file} fits {{"edge_order": "{shown}"}}: {cause}.'
        )


def shows_edges(array: DiskArray, axis: int) -> bool:
    return may_hold_edges(array.shape[axis]) and _clear_sign(_sample(array, axis), False) is not None


def _pairs(edges: int, order: EdgeOrder) -> NDArray[Any]:
    return np.sort(edge_ends(node_count(edges, order) or 0, order), axis=0)


def _sample(array: DiskArray, axis: int) -> Vectors:
    """Some vectors along this axis, evenly spread over the part of the file that is quickest to read."""
    others = [other for other in range(len(array.shape)) if other != axis]
    if not others:
        return array.load()[None].astype(float)
    slowest = others[-1 if array.fortran else 0]
    step_bytes = array.nbytes // array.shape[slowest]
    if step_bytes > 16 * BLOCK_BYTES:
        return np.empty((0, array.shape[axis]))
    wanted = 1 if len(others) > 1 and array.size > 2**20 else max(1, BLOCK_BYTES // step_bytes)
    vectors = np.moveaxis(array.take(slowest, slice(wanted)), axis, -1).reshape(-1, array.shape[axis])
    with np.errstate(invalid="ignore"):
        spread: Vectors = vectors[:: math.ceil(len(vectors) / SAMPLED_VECTORS)].astype(float)
        spread[~(np.abs(spread) < 1e100)] = np.nan
    return spread.compress(~np.isnan(spread).all(axis=1), axis=0)


def _clear_sign(vectors: Vectors, as_nodes: bool) -> str | None:
    if not vectors.size or np.nanmin(vectors) == np.nanmax(vectors):
        return None
    if (nodes := node_count(vectors.shape[1], "full-rows")) and _are_undirected(vectors, nodes):
        return "they fold into symmetric matrices"
    if not node_count(vectors.shape[1], "lower-rows"):
        return None
    if _order_with_diagonal(vectors):
        return "a triangle's diagonal is constant"
    # Any small numbers make valid correlations, so these must also be unlike series, which vary about 0.
    sizeable = (
        np.nanmax(np.abs(vectors)) > 0.3 and _off_centre(vectors) and (as_nodes or _off_centre(vectors.T))
    )
    if _order_of_correlations(vectors) or (sizeable and 1 in _valid_shares(vectors)):
        return "they fold into correlation matrices"
    return None


def _weak_sign(vectors: Vectors) -> str | None:
    known = vectors[~np.isnan(vectors)]
    if not known.size or known.min() == known.max():
        return None
    in_use = vectors[np.ix_(vectors.any(axis=1), vectors.any(axis=0))]  # Not lost regions or volumes.
    if (in_use == 0).mean() > 0.2:
        return "many values are 0, as in counts or after a threshold"
    largest = np.abs(known).max()
    # Partial correlations are near 0, but further from it than the mean of this many volumes would be.
    ratio = 1.6 / len(vectors) ** 0.5 if largest <= 1 else None
    if largest <= LARGEST_FISHER_Z and _off_centre(vectors, ratio):
        return "the values are as small as correlations, and do not vary about 0"
    return None


def _are_undirected(vectors: Vectors, nodes: int) -> bool:
    matrices = vectors.reshape(-1, nodes, nodes)
    differences = np.abs(matrices - matrices.transpose(0, 2, 1))
    is_symmetric = not (differences > 1e-3 * np.nanstd(vectors)).any()
    return is_symmetric or filling(matrices) in (Filling.UPPER, Filling.LOWER)


def _order_with_diagonal(vectors: Vectors) -> EdgeOrder | None:
    for order in WITH_DIAGONAL if vectors.size >= 20 else ():
        diagonal = np.equal(*edge_ends(node_count(vectors.shape[1], order) or 0, order))
        levels = np.unique(vectors[:, diagonal].round(4))
        if len(levels) == 1 and np.isclose(vectors[:, ~diagonal], levels, 0, 1e-4, True).mean() < 0.2:
            return order
    return None


def _order_of_correlations(vectors: Vectors) -> EdgeOrder | None:
    """The order in which every vector is a correlation matrix, if in the other order most are not."""
    shares = _valid_shares(vectors)
    return TRIANGLES[shares.index(1)] if 1 in shares and min(shares) <= 0.5 else None


def _valid_shares(vectors: Vectors) -> list[float]:
    """For each order of a triangle, the share of the vectors that are correlations or their Fisher z."""
    nodes = node_count(vectors.shape[1], "lower-rows") or 0
    values = np.nan_to_num(vectors[: max(3, 2**20 // nodes**2)])
    if values.size < 100 or np.abs(values).max() > LARGEST_FISHER_Z:
        return []
    forms = [np.tanh(values), *([values] if np.abs(values).max() <= 1 else [])]

    def share(correlations: Vectors, order: EdgeOrder) -> float:
        least = np.linalg.eigvalsh(unfolded(correlations, nodes, order))[:, 0] + 1
        return float((least > -ROUNDING).mean())

    by_form = [[share(form, order) for order in TRIANGLES] for form in forms]
    return max(by_form, key=lambda shares: (max(shares), -min(shares)))


def _off_centre(vectors: Vectors, ratio: float | None = None) -> bool:
    """Whether most columns' means exceed this many of their standard deviations."""
    values = np.nan_to_num(vectors)
    ratio = ratio or max(0.5, 2.5 / len(values) ** 0.5)
    return bool((np.abs(values.mean(axis=0)) > ratio * values.std(axis=0)).mean() > 0.5)
