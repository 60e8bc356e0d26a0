"""The statistic of the edge test: how much of an edge's variation between subjects a term explains.

Two shares are formed: of the whitened tube (Pillai's trace) and of its mean over time (R squared). Their
normal-theory tail areas put them on one scale, and the statistic is -log10 of the smaller. That theory only
weighs the two against each other: p-values come from permutations.
"""

import numpy as np
from scipy.special import betaincc, betainccinv

from model_core.arrays import Array, Floats, Integers
from model_core.inference.residuals import Nuisance

# Projections are float32, so variation below this share of their sum of squares is rounding.
_ROUNDING = 1e-11
# Permutations that tie with the observed labels must count, though float32 sums differ with their order.
_TIE = 1e-5
_SMALLEST_TAIL = 1e-300


class WhitenedEdges:
    """Some edges' residual projections, whitened so that each share is a sum of squared inner products."""

    def __init__(self, projections: Floats, mean_weights: Floats, nuisance: Nuisance, term_df: int) -> None:
        """`projections` is (N, K, edge), and `mean_weights` (K,) turn one into a sum over time."""
        self._df, self._term_df = nuisance.df, term_df
        floor = _ROUNDING * np.einsum("ike,ike->e", projections, projections)
        residuals = np.ascontiguousarray(nuisance.remove(projections).transpose(2, 1, 0))
        gram = residuals @ residuals.swapaxes(1, 2)
        # With as many dimensions as subjects every labelling would be explained perfectly.
        kept = min(len(mean_weights), max(1, (nuisance.df - term_df + 1) // 2))
        variances, directions = np.linalg.eigh(gram)
        unit_weights = mean_weights / (np.linalg.norm(mean_weights) or 1.0)
        variances = np.column_stack([variances[:, -kept:], gram @ unit_weights @ unit_weights])
        contrasts = np.concatenate(
            [directions[:, :, -kept:].swapaxes(1, 2), np.tile(unit_weights, (len(gram), 1, 1))], axis=1
        )
        varies = variances > floor[:, None]
        contrasts *= (varies / np.sqrt(np.where(varies, variances, 1.0)))[:, :, None]
        self._ranks = np.maximum(varies[:, :-1].sum(axis=1), 1)
        self._whitened = np.ascontiguousarray((contrasts @ residuals).swapaxes(0, 1), dtype=np.float32)

    def compare(self, designs: Array) -> tuple[Floats, Integers, Floats]:
        """Each edge's statistic, how many permutations reach it, and each permutation's largest.

        `designs` (d, 1 + B, N) holds orthonormal bases of the term: the observed one, then the permuted.
        """
        tube, mean = self._shares(designs)
        ones = np.ones_like(self._ranks)
        tube_bar, mean_bar = (np.maximum(np.sqrt(share[:, 0]) - _TIE, 0.0) ** 2 for share in (tube, mean))
        tail = np.minimum(self._tail(tube_bar, self._ranks), self._tail(mean_bar, ones))
        tube_bar = np.maximum(tube_bar, self._share(tail, self._ranks), dtype=np.float32)
        mean_bar = np.maximum(mean_bar, self._share(tail, ones), dtype=np.float32)
        reached = (tube[:, 1:] >= tube_bar[:, None]) | (mean[:, 1:] >= mean_bar[:, None])
        return 0.0 - np.log10(tail), reached.sum(axis=1), self._maxima(tube[:, 1:], mean[:, 1:])

    def _shares(self, designs: Array) -> tuple[Array, Array]:
        """(edge, 1 + B) for the tube and for its mean."""
        tube, mean = np.zeros((2, len(self._ranks), designs.shape[1]), dtype=np.float32)
        for column in designs:
            products = self._whitened.reshape(-1, column.shape[1]) @ column.T
            products = products.reshape(-1, *tube.shape)
            tube += np.einsum("keb,keb->eb", products[:-1], products[:-1])
            mean += products[-1] ** 2
        return tube, mean

    def _maxima(self, tube: Array, mean: Array) -> Floats:
        """Tails fall as shares grow, so only the largest share of each rank needs its tail."""
        tails = [self._tail(mean.max(axis=0), 1)]
        tails += [self._tail(tube[self._ranks == rank].max(axis=0), rank) for rank in np.unique(self._ranks)]
        return np.asarray(-np.log10(np.min(tails, axis=0)))

    def _tail(self, share: Array, rank: Integers | int) -> Floats:
        top, a, b = self._beta(rank)
        return np.asarray(np.maximum(betaincc(a, b, np.minimum(share / top, 1.0)), _SMALLEST_TAIL))

    def _share(self, tail: Floats, rank: Integers) -> Floats:
        top, a, b = self._beta(rank)
        return np.asarray(top * betainccinv(a, b, tail))

    def _beta(self, rank: Integers | int) -> tuple[Floats, Floats, Floats]:
        """Pillai's trace is `top` times a beta variable: exactly when `top` is 1, and else nearly."""
        top, wider = np.minimum(rank, float(self._term_df)), np.maximum(rank, float(self._term_df))
        return top, top * wider / 2, top * (self._df - wider) / 2
