"""GLSNet: static network regression with a low-rank intercept and hard-thresholded slopes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Booleans, Floats, Networks
from model_core.data.layout import Layout
from model_core.data.statistics import Statistics
from model_core.errors import InputError
from model_core.estimators.inputs import FitInputs
from model_core.estimators.rivals.base import RivalEstimator, dispersion_of, predictor_of
from model_core.estimators.rivals.static import StaticFit, StaticModel
from model_core.results.predictor import Predictor

_MAX_RANK = 20
_PATIENCE = 3
_MAX_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class _Candidate:
    fit: StaticFit
    ebic: float

    def row(self) -> dict[str, Any]:
        fit = self.fit
        n_selected = int(np.count_nonzero(fit.slopes))
        return {
            "rank": len(fit.signs),
            "sparsity": n_selected / max(fit.slopes.size, 1),
            "ebic": self.ebic,
            "nll": fit.nll,
            "n_selected": n_selected,
            "converged": fit.converged,
        }


class GLSNet(RivalEstimator):
    """The paper's static comparison, after its description of Zhang, Sun and Li (2023).

    It is meant for one network a subject. Several count as repeated draws of one, so nothing varies in time.

    Parameters
    ----------
    rank : of the intercept matrix. A list is a grid for eBIC, and None searches upwards, to 20 at most.
    sparsity : the share of slopes that are not zero. A list is a grid; None keeps each that lowers eBIC.

    Attributes
    ----------
    rank_, sparsity_, n_selected_, ebic_ : of the chosen candidate.
    tuning_path_ : a dict for each candidate.
    """

    has_spline_basis = False

    def __init__(
        self,
        family: str = "bernoulli",
        directed: bool = False,
        rank: int | Sequence[int] | None = None,
        sparsity: float | Sequence[float] | None = None,
        standardize: bool = True,
        *,
        seed: int | None = 0,
        n_permutations: int = 1000,
        covariates: Sequence[str] | None = None,
        adjust: Sequence[str] | None = None,
        reference: Mapping[str, Any] | None = None,
        times: ArrayLike | None = None,
        validate: bool = False,
    ) -> None:
        shared = standardize, seed, n_permutations, covariates, adjust, reference, times, validate
        super().__init__(family, directed, *shared)
        self.rank = rank
        self.sparsity = sparsity

    def layout(self, Y: Networks, times: ArrayLike | None = None) -> Layout:
        self._grids(Y.shape[2])
        return Layout.of(Y, times, family=self.family, directed=self.directed, n_basis=1)

    def _grids(self, n_nodes: int) -> tuple[list[int], list[float | None]]:
        ranks = np.arange(1, min(_MAX_RANK, n_nodes) + 1) if self.rank is None else np.unique(self.rank)
        if not ranks.size or ranks.dtype.kind not in "iu" or ranks[0] < 1 or ranks[-1] > n_nodes:
            raise InputError(f"rank must be whole numbers from 1 to {n_nodes}, got {self.rank!r}.")
        if self.sparsity is None:
            return ranks.tolist(), [None]
        shares = np.unique(self.sparsity)
        if not shares.size or shares.dtype.kind not in "iuf" or not 0 <= shares[0] <= shares[-1] <= 1:
            raise InputError(f"sparsity must be shares between 0 and 1, got {self.sparsity!r}.")
        return ranks.tolist(), shares.tolist()

    def _estimate(self, given: FitInputs) -> tuple[Predictor, list[str]]:
        statistics = given.statistics
        ranks, shares = self._grids(statistics.layout.edges.n_nodes)
        ranks = ranks if given.start is None else [given.start.rank_]
        search, path = _Search(statistics), []
        best: _Candidate | None = None
        for position, rank in enumerate(ranks):
            for candidate in search.at_rank(rank, shares):
                given.progress((position + 1) / len(ranks), f"fitting rank {rank}")
                path.append(candidate.row())
                best = candidate if best is None or candidate.ebic < best.ebic else best
            if self.rank is None and best and rank >= len(best.fit.signs) + _PATIENCE:
                break
        assert best is not None
        row, fit = best.row(), best.fit
        self.rank_, self.sparsity_, self.n_selected_ = row["rank"], row["sparsity"], row["n_selected"]
        self.ebic_, self.tuning_path_, self.converged_, self.n_iter_ = (
            best.ebic,
            path,
            fit.converged,
            fit.n_iter,
        )
        dispersion = dispersion_of(statistics, fit.nll)
        predictor = predictor_of(
            statistics.layout, given.scaling, fit.factors(), fit.slopes[:, :, None], dispersion
        )
        return predictor, self._warnings(statistics, ranks)

    def _warnings(self, statistics: Statistics, ranks: list[int]) -> list[str]:
        at_limit = len(ranks) > 1 and self.rank_ == ranks[-1] < statistics.layout.edges.n_nodes
        conditions = {
            f"eBIC chose rank {self.rank_}, the largest tried. Give a list of larger ranks.": at_limit,
            "The fit stopped at its limit of steps. Try a lower rank.": not self.converged_,
            "No edge was selected: the model is the baseline alone.": statistics.n_covariates
            and not self.n_selected_,
        }
        return [message for message, holds in conditions.items() if holds]


class _Search:
    def __init__(self, statistics: Statistics) -> None:
        self.statistics, self.model = statistics, StaticModel(statistics)
        edges = statistics.layout.edges
        cells = edges.n_nodes**2 / edges.copies
        observations = cells * statistics.n_subjects * len(statistics.layout.times)
        self.charge = math.log(observations) + math.log(cells * (statistics.n_covariates + 1))
        self.slopes = np.zeros((statistics.n_covariates, edges.count))

    def at_rank(self, rank: int, shares: list[float | None]) -> list[_Candidate]:
        fit = self.model.refit(self.model.start(rank, self.slopes), self.slopes != 0)
        candidates = [self._threshold(fit, share) for share in shares]
        self.slopes = min(candidates, key=lambda candidate: candidate.ebic).fit.slopes
        return candidates

    def _threshold(self, fit: StaticFit, share: float | None) -> _Candidate:
        """Alternate hard thresholding and refitting until a support comes round again."""
        seen: dict[bytes, _Candidate] = {}
        for _ in range(_MAX_ROUNDS):
            support = self._support(self.model.gains(fit), share)
            if support.tobytes() in seen:
                break
            if not np.array_equal(support, fit.slopes != 0):
                fit = self.model.refit(fit, support)
            seen[support.tobytes()] = _Candidate(fit, self._ebic(fit))
        return min(seen.values(), key=lambda candidate: candidate.ebic)

    def _support(self, gains: Floats, share: float | None) -> Booleans:
        if share is None:
            return gains > self.charge
        strongest = np.argsort(-gains, axis=None, kind="stable")[: round(share * gains.size)]
        return np.isin(np.arange(gains.size), strongest).reshape(gains.shape)

    def _ebic(self, fit: StaticFit) -> float:
        statistics = self.statistics
        n_parameters = fit.sources.size * (1 + statistics.layout.edges.directed) + np.count_nonzero(
            fit.slopes
        )
        misfit = 2 * fit.nll
        if statistics.layout.family.free_dispersion:
            misfit = statistics.n_cells * (1 + math.log(2 * math.pi * dispersion_of(statistics, fit.nll)))
        return float(misfit + self.charge * n_parameters)
