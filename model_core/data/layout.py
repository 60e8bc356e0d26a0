"""What is modelled: the family, the edges, the times and the basis on them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Array, Floats, Networks
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis, observation_times
from model_core.errors import InputError
from model_core.families import Family, get_family
from model_core.runtime.threads import thread_count

_BLOCK_CELLS = 2**25


@dataclass(frozen=True, eq=False)
class Layout:
    family: Family
    edges: Edges
    basis: SplineBasis
    times: Floats

    @classmethod
    def of(
        cls,
        Y: Networks,
        times: ArrayLike | None = None,
        *,
        family: str = "bernoulli",
        directed: bool = False,
        n_basis: int = 10,
        knots: Sequence[float] | None = None,
        basis_intercept: bool = True,
    ) -> "Layout":
        """With fewer distinct times than `n_basis`, the basis shrinks to as many functions as times."""
        observed = observation_times(times, Y.shape[1])
        basis = SplineBasis.create(n_basis, knots, basis_intercept)
        distinct = len(np.unique(observed))
        if basis.size > distinct:
            basis = SplineBasis.create(distinct, None, basis_intercept or distinct == 1)
        return cls(get_family(family), Edges(Y.shape[2], bool(directed)), basis, observed)

    @cached_property
    def phi(self) -> Floats:
        """(T, K)."""
        return self.basis.evaluate(self.times)


def as_networks(Y: Any) -> Networks:
    """Check the shape and type of `Y` without reading it."""
    try:
        networks: Networks = Y if hasattr(Y, "shape") else np.asarray(Y, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Y must be a numeric array (subjects, times, nodes, nodes): {error}") from None
    shape = tuple(networks.shape)
    if len(shape) != 4 or shape[2] != shape[3]:
        raise InputError(f"Y must have shape (subjects, times, nodes, nodes), got {shape}.")
    if min(shape[:2]) < 1 or shape[2] < 2:
        raise InputError(f"Y needs at least one subject, one time and two nodes, got shape {shape}.")
    if np.dtype(networks.dtype).kind not in "biuf":
        raise InputError(f"Y must hold real numbers, got {networks.dtype}.")
    return networks


def read_blocks(Y: Networks, cells: int = _BLOCK_CELLS) -> Iterator[tuple[int, Array]]:
    """Blocks of subjects with their first index: contiguous uint8, float32 or float64, NaN where missing."""
    step = max(1, cells // int(np.prod(Y.shape[1:])))
    starts = range(0, Y.shape[0], step)
    if not hasattr(Y, "chunks") or len(starts) == 1 or thread_count() == 1:
        yield from ((start, _read_block(Y, start, step)) for start in starts)
        return
    # A chunked store decompresses the next block while this one is worked on.
    with ThreadPoolExecutor(1, "dnetreg-reader") as reader:
        coming = reader.submit(_read_block, Y, 0, step)
        for start in starts:
            block = coming.result()
            if start != starts[-1]:
                coming = reader.submit(_read_block, Y, start + step, step)
            yield start, block


def _read_block(Y: Networks, start: int, step: int) -> Array:
    block = Y[start : min(start + step, Y.shape[0])]
    values = np.asarray(block)
    exact = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    if np.ma.is_masked(block):
        values = np.where(np.ma.getmaskarray(block), exact(np.nan), values)
    elif values.dtype == np.bool_:
        values = values.view(np.uint8)
    return np.ascontiguousarray(values, dtype=np.uint8 if values.dtype == np.uint8 else exact)


def check_cells(layout: Layout, block: Array, first_subject: int = 0) -> None:
    """Name the first cell of a block that the family or the direction does not allow."""
    edges = layout.edges
    for subject, networks in enumerate(block, first_subject):
        values = edges.from_matrix(networks)
        wrong = ~(layout.family.allows(values) | np.isnan(values))
        cause = f"{layout.family.name} edges are {layout.family.values}. Choose the family that fits the data"
        if not (wrong.any() or edges.directed):
            mirrored = networks[:, edges.cols, edges.rows]
            wrong = ~np.isclose(values, mirrored, rtol=1e-4, atol=1e-6, equal_nan=True)
            cause = "its mirror cell differs: Y is not symmetric. Use directed=True, or mirror the networks"
        if wrong.any():
            time, edge = np.argwhere(wrong)[0]
            raise InputError(
                f"Y is {values[time, edge]:g} at subject {subject}, time {time}, "
                f"edge ({edges.rows[edge]}, {edges.cols[edge]}), but {cause}."
            )
