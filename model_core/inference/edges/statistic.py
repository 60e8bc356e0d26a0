"""The statistic of the edge test: how much of an edge's variation between subjects a term explains.

Two shares are formed: of the whitened tube (Pillai's trace) and of its mean over time (R squared). Their
normal-theory tail areas put them on one scale, and the statistic is -log10 of the smaller. That theory only
weighs the two against each other: p-values come from permutations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincc, betainccinv

from model_core.arrays import Array, Floats, Integers

# Projections are float32, so variation below this share of their sum of squares is rounding.
_ROUNDING = 1e-11
# Permutations that tie with the observed labels must count, though float32 sums differ with their order.
_TIE = 1e-5
_SMALLEST_TAIL = 1e-300


@dataclass(frozen=True)
class Scale:
    """Between statistics and the shares of a response with `rank` dimensions."""

    residual_df: int
    term_df: int

    @property
    def max_rank(self) -> int:
        """With as many dimensions as subjects, every labelling would explain the response perfectly."""
        return (self.residual_df - self.term_df + 1) // 2

    def statistic(self, share: Array, rank: Integers | int) -> Floats:
        top, a, b = self._beta(rank)
        tail = betaincc(a, b, np.minimum(share.astype(float) / top, 1.0))
        return np.asarray(0.0 - np.log10(np.maximum(tail, _SMALLEST_TAIL)))

    def share(self, statistic: Floats, rank: Integers | int) -> Floats:
        top, a, b = self._beta(rank)
        return np.asarray(top * betainccinv(a, b, 10.0**-statistic))

    def maxima(self, peaks: Array) -> Floats:
        """The largest statistic in each permutation, from (rank, B) largest shares of each rank."""
        ranks = np.flatnonzero(peaks.any(axis=1))
        return np.asarray(self.statistic(peaks[ranks], ranks[:, None] + 1).max(axis=0, initial=0.0))

    def _beta(self, rank: Integers | int) -> tuple[Floats, Floats, Floats]:
        """Pillai's trace is `top` times a beta variable: exactly when `top` is 1, and else nearly."""
        top, wider = np.minimum(rank, float(self.term_df)), np.maximum(rank, float(self.term_df))
        return top, top * wider / 2, top * (self.residual_df - wider) / 2


class WhitenedEdges:
    """Some edges' residuals, whitened so that each share is a sum of squared inner products."""

    def __init__(self, projections: Floats, residuals: Floats, mean_weights: Floats, scale: Scale) -> None:
        """Both arrays are (N, K, edge), and `mean_weights` (K,) turn a projection into a sum over time."""
        self._scale = scale
        by_edge = np.ascontiguousarray(residuals.transpose(2, 1, 0))
        gram = by_edge @ by_edge.swapaxes(1, 2)
        variances, directions = np.linalg.eigh(gram)
        leading = slice(-scale.max_rank, None)
        unit = mean_weights / (np.linalg.norm(mean_weights) or 1.0)
        variances = np.column_stack([variances[:, leading], gram @ unit @ unit])
        contrasts = np.hstack([directions[:, :, leading].swapaxes(1, 2), np.tile(unit, (len(gram), 1, 1))])
        varies = variances > _ROUNDING * np.einsum("ike,ike->e", projections, projections)[:, None]
        contrasts *= (varies / np.sqrt(np.where(varies, variances, 1.0)))[:, :, None]
        self._ranks = np.maximum(varies[:, :-1].sum(axis=1), 1)
        self._whitened = np.ascontiguousarray((contrasts @ by_edge).swapaxes(0, 1), dtype=np.float32)

    def compare(self, designs: Array, peaks: Array) -> tuple[Floats, Integers]:
        """Each edge's statistic, and how many permutations reach it. Fills `peaks` for `Scale.maxima`.

        `designs` (d, 1 + B, N) holds orthonormal bases of the term: the observed one, then the permuted.
        """
        scale, ranks = self._scale, self._ranks
        tube, mean = self._shares(designs)
        tube_bar, mean_bar = (np.maximum(np.sqrt(share[:, 0]) - _TIE, 0.0) ** 2 for share in (tube, mean))
        statistic = np.maximum(scale.statistic(tube_bar, ranks), scale.statistic(mean_bar, 1))
        # Tail areas are slow to compute, so permutations are compared as shares.
        tube_bar = np.maximum(tube_bar, scale.share(statistic, ranks), dtype=np.float32)
        mean_bar = np.maximum(mean_bar, scale.share(statistic, 1), dtype=np.float32)
        tube, mean = tube[:, 1:], mean[:, 1:]
        for rank in np.unique(ranks):
            peaks[rank - 1] = tube[ranks == rank].max(axis=0)
        peaks[0] = np.maximum(peaks[0], mean.max(axis=0))
        return statistic, ((tube >= tube_bar[:, None]) | (mean >= mean_bar[:, None])).sum(axis=1)

    def _shares(self, designs: Array) -> tuple[Array, Array]:
        """(edge, 1 + B) for the tube and for its mean."""
        tube, mean = np.zeros((2, len(self._ranks), designs.shape[1]), dtype=np.float32)
        for column in designs:
            products = (self._whitened.reshape(-1, column.shape[1]) @ column.T).reshape(-1, *tube.shape)
            tube += np.einsum("keb,keb->eb", products[:-1], products[:-1])
            mean += products[-1] ** 2
        return tube, mean
