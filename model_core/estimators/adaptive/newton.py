"""Each edge's posterior mode, by conjugate gradients with Newton steps, for many edges at once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.families import Family
from model_core.runtime.jit import kernel
from model_core.runtime.threads import run_chunks
from model_core.solver.cumulants import moments

_BLOCK_CELLS = 2**18
_FEWEST_EDGES = 16
_MAX_STEPS = 60
# What an edge may still have to gain, in units of the noise of one coefficient.
_TOLERANCE = 0.03


class Prior(NamedTuple):
    """Independent normals, both (P, J, E). `variance` is divided by the dispersion, and may be zero."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Of coefficients (P, J, E), whose linear predictor is `rows` (R, P) by `curves` (T, J).

    `counts(edges)` gives the (R, T, edge) numbers of observations, and `sums` (P, J, E) their sums.
    """

    family: Family
    rows: Floats
    curves: Floats
    sums: Floats
    counts: Callable[[Integers], Floats]

    def scores(self, coefficients: Floats, edges: Integers) -> Floats:
        """(P, J, edge): the gradient on these edges."""

        def block(start: int, stop: int) -> Floats:
            own = edges[start:stop]
            means = moments(self.family, self._eta(coefficients[..., own]), self.counts(own))[1]
            return np.asarray(self.sums[..., own] - self._project(means))

        return np.concatenate(run_chunks(block, len(edges), self._block_edges), axis=2)

    def maximize(
        self,
        coefficients: Floats,
        edges: Integers,
        prior: Prior,
        dispersion: Floats,
        progress: Callable[[], object],
    ) -> None:
        """Move `coefficients` to the posterior mode on these edges. `dispersion` (E,) sets the tolerance."""

        def block(start: int, stop: int) -> None:
            progress()
            own = edges[start:stop]
            mean, variance, start_at = (np.take(part, own, axis=2) for part in (*prior, coefficients))
            scale = np.sqrt(variance)
            standard = (start_at - mean) / np.where(scale > 0, scale, np.inf)
            found = self._descend(own, mean, scale, standard, _TOLERANCE * dispersion[own])
            coefficients[..., own] = mean + scale * found

        run_chunks(block, len(edges), self._block_edges)

    def _descend(
        self, edges: Integers, mean: Floats, scale: Floats, point: Floats, tolerance: Floats
    ) -> Floats:
        """The coefficients are mean + scale * point, so the prior on `point` is standard normal."""
        found, active = np.empty_like(point), np.arange(len(edges))
        eta, counts, sums = (
            self._eta(mean + scale * point),
            self.counts(edges),
            np.take(self.sums, edges, axis=2),
        )
        by_row = counts.sum(axis=1) if len(self.curves) > 1 else counts[:, 0]
        sizes = self.rows.T**2 @ by_row / np.maximum(by_row.sum(axis=0), 1e-9)
        direction, previous, last_gain = np.zeros_like(point), np.zeros_like(point), np.ones(len(edges))
        damped = not self.family.free_dispersion
        for _ in range(_MAX_STEPS):
            _, means, variances = moments(self.family, eta, counts)
            gradient = scale * (sums - self._project(means)) - point
            curvature = sizes[:, None] * (self.curves.T**2 @ variances.sum(axis=0))
            step = gradient / (1 + scale**2 * curvature)
            gain = _inner(step, gradient)
            moving = gain > tolerance
            if not moving.any():
                break
            turn = np.maximum(gain - _inner(step, previous), 0.0) / np.maximum(last_gain, 1e-300)
            direction = step + np.where(moving, turn, 0.0) * direction
            direction = np.where(_inner(direction, gradient) > 0, direction, step)
            change = self._eta(scale * direction)
            slope, bend = moving * _inner(direction, gradient), _inner(direction, direction)
            cells = (-1, len(slope))
            length = _advance(
                eta.reshape(cells), change.reshape(cells), variances.reshape(cells), slope, bend, damped
            )
            point += length * direction
            previous, last_gain = gradient, gain
            if 2 * moving.sum() <= len(moving):
                found[..., active[~moving]] = np.compress(~moving, point, axis=-1)
                state = eta, counts, sums, sizes, scale, point, direction, previous
                eta, counts, sums, sizes, scale, point, direction, previous = (
                    np.compress(moving, part, axis=-1) for part in state
                )
                active, tolerance, last_gain = active[moving], tolerance[moving], last_gain[moving]
        found[..., active] = point
        return found

    @property
    def _block_edges(self) -> int:
        return max(_FEWEST_EDGES, _BLOCK_CELLS // (len(self.rows) * len(self.curves)))

    def _eta(self, coefficients: Floats) -> Floats:
        by_time = self.curves @ coefficients
        if self.rows.size == 1:  # BLAS is slow at multiplying by one number.
            return np.asarray(self.rows[0] * by_time)
        return np.reshape(self.rows @ by_time.reshape(len(by_time), -1), (-1, *by_time.shape[1:]))

    def _project(self, cells: Floats) -> Floats:
        if self.rows.size == 1:
            return np.asarray(self.rows[0] * self.curves.T @ cells)
        by_time = np.dot(self.rows.T, cells.reshape(len(cells), -1)).reshape(-1, *cells.shape[1:])
        return np.asarray(self.curves.T @ by_time)


@kernel
def _advance(
    eta: Floats, change: Floats, variances: Floats, slope: Floats, bend: Floats, damped: bool
) -> Floats:
    """Take a Newton step of `eta` (cell, edge) along `change`. Returns its length. `bend` is the prior's."""
    largest, length = np.zeros(len(slope)), np.empty(len(slope))
    for cell in range(len(eta)):
        for edge in range(len(slope)):
            own = change[cell, edge]
            bend[edge] += variances[cell, edge] * own * own
            largest[edge] = max(largest[edge], abs(own))
    for edge in range(len(slope)):
        length[edge] = slope[edge] / max(bend[edge], 1e-300)
        if damped:
            # Where the third derivative is within the second, this share of a Newton step always gains.
            reach = max(length[edge] * largest[edge], 1e-9)
            length[edge] *= np.log1p(reach) / reach
    for cell in range(len(eta)):
        for edge in range(len(slope)):
            eta[cell, edge] += length[edge] * change[cell, edge]
    return length


def _inner(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("lje,lje->e", first, second))
