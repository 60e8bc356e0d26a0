"""GLSNet: static network regression with a low-rank intercept and hard-thresholded slopes."""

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
from model_core.estimators.rivals.base import RivalMethod, dispersion_of, predictor_of
from model_core.estimators.rivals.static import StaticFit, StaticModel
from model_core.results.predictor import Predictor
from model_core.solver.terms.working import WorkingDesign
from model_core.solver.tuning.ebic import Ebic

_MAX_RANK = 20
_PATIENCE = 3
_MAX_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class _Candidate:
    fit: StaticFit
    ebic: float

    def row(self) -> dict[str, Any]:
        fit = self.fit
        n_selected = np.count_nonzero(fit.slopes)
        return {
            "rank": len(fit.signs),
            "sparsity": n_selected / max(fit.slopes.size, 1),
            "ebic": self.ebic,
            "nll": fit.nll,
            "n_selected": n_selected,
            "converged": fit.converged,
        }


class GLSNetMethod(RivalMethod):
    _method = "glsnet"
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

    def _estimate(self, given: FitInputs, design: WorkingDesign) -> tuple[Predictor, list[str]]:
        statistics = design.statistics
        ranks, shares = self._grids(statistics.layout.edges.n_nodes)
        ranks = ranks if given.start is None else [given.start.rank_]
        search, path = _Search(design), []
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
        self.rank_, self.sparsity_ = row["rank"], row["sparsity"]
        self.ebic_, self.tuning_path_, self.converged_, self.n_iter_ = (
            best.ebic,
            path,
            fit.converged,
            fit.n_iter,
        )
        dispersion = dispersion_of(statistics, fit.nll)
        predictor = predictor_of(given, design, fit.factors(), fit.slopes[:, :, None], dispersion)
        self.n_selected_ = len(predictor.slope_index)
        return predictor, self._warnings(statistics, ranks)

    def _warnings(self, statistics: Statistics, ranks: list[int]) -> list[str]:
        at_limit = len(ranks) > 1 and self.rank_ == ranks[-1] < statistics.layout.edges.n_nodes
        conditions = {
            f"eBIC chose rank {self.rank_}, the largest tried. Give a list of larger ranks.": at_limit,
            "The fit stopped at its limit of steps. Try a lower rank.": not self.converged_,
            "No edge was selected: the covariates do not change the predictions.": statistics.n_covariates
            and not self.n_selected_,
        }
        return [message for message, holds in conditions.items() if holds]


class _Search:
    def __init__(self, design: WorkingDesign) -> None:
        self.model, self.ebic = StaticModel(design), Ebic(design.statistics, static=True)
        self.slopes = np.zeros((design.statistics.n_covariates, design.statistics.layout.edges.count))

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
            seen[support.tobytes()] = _Candidate(
                fit, self.ebic(fit.nll, len(fit.signs), int(np.count_nonzero(fit.slopes)))
            )
        return min(seen.values(), key=lambda candidate: candidate.ebic)

    def _support(self, gains: Floats, share: float | None) -> Booleans:
        if share is None:
            return gains > self.ebic.tube_price
        strongest = np.argsort(-gains, axis=None, kind="stable")[: round(share * gains.size)]
        chosen = np.isin(np.arange(gains.size), strongest).reshape(gains.shape)
        return self.model.design.term_means(chosen.astype(float)) > 0
