"""The coordinates in which the model is fitted: profiles in time, and working columns of the covariates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh, helmert

from model_core.arrays import Floats, Integers
from model_core.data.statistics import with_intercept
from model_core.design.columns import ColumnGroups

# Of the largest: a direction with less spread among these subjects, or at these times, does not exist.
_ABSENT = 1e-7


def time_profiles(phi: Floats) -> Floats:
    """(J, K) spline coefficients of curves that are orthonormal at the observed times.

    The first is steady and the rest grow rougher, much as cosines do. Where no time was observed, each is as
    smooth as it can be.
    """
    steps, gram = np.diff(np.eye(phi.shape[1]), axis=0), phi.T @ phi
    seen, vectors = eigh(
        gram, gram + steps.T @ steps * gram.trace() / len(gram) + _ABSENT * np.eye(len(gram))
    )
    kept = np.flatnonzero(seen > _ABSENT)[::-1]
    profiles = (vectors[:, kept] / np.sqrt(seen[kept])).T
    if len(profiles):
        # The ridge above leaves the first a little short of steady.
        profiles[0] = 1.0
        profiles = np.linalg.solve(np.linalg.cholesky(profiles @ gram @ profiles.T), profiles)
    return np.asarray(profiles * np.where(profiles[:, :1] < 0, -1, 1))


@dataclass(frozen=True, eq=False)
class Columns:
    """`design` (N, P) is `with_intercept(X) @ recode`: ones, then each term's centred working columns.

    `terms` has the working columns of each of `groups`, those of X. A term that does not vary has none.
    """

    design: Floats
    recode: Floats
    terms: list[slice]
    groups: list[tuple[int, ...]]

    @classmethod
    def of(cls, X: Floats, groups: ColumnGroups) -> "Columns":
        """Tested terms are made orthogonal to the adjusted ones, so shrinking those cannot bias them."""
        center = X.mean(axis=0)
        centred, everyone = X - center, [*groups.tested, *groups.adjusted]
        parts = [_exchangeable(X, centred, list(group)) for group in everyone]
        adjusted = np.hstack([np.empty((len(center), 0)), *parts[len(groups.tested) :]])
        for term, part in enumerate(parts[: len(groups.tested)] if adjusted.shape[1] else []):
            own = part - adjusted @ np.linalg.lstsq(centred @ adjusted, centred @ part, rcond=_ABSENT)[0]
            _, spread, directions = np.linalg.svd(centred @ own, full_matrices=False)
            parts[term] = own @ directions[spread > _ABSENT * np.sqrt(len(X))].T
        present = [term for term, part in enumerate(parts) if part.shape[1]]
        ends = np.cumsum([1, *(parts[term].shape[1] for term in present)]).tolist()
        terms = list(map(slice, ends[:-1], ends[1:]))
        slopes = np.hstack([np.empty((len(center), 0)), *parts])
        recode = np.block([[np.ones((1, 1)), -center[None] @ slopes], [np.zeros((len(center), 1)), slopes]])
        # Turned so that the estimates within a term are uncorrelated, whichever level is the reference.
        inverse = _inverse_gram(with_intercept(X) @ recode)
        for own_columns in terms:
            recode[:, own_columns] = (
                recode[:, own_columns] @ np.linalg.eigh(inverse[own_columns, own_columns])[1]
            )
        return cls(with_intercept(X) @ recode, recode, terms, [everyone[term] for term in present])

    @cached_property
    def gram(self) -> Floats:
        return self.design.T @ self.design

    @cached_property
    def inverse(self) -> Floats:
        return _inverse_gram(self.design)

    @cached_property
    def rank(self) -> int:
        return round(float(np.sum(self.gram * self.inverse)))

    def reach(self, own: slice) -> float:
        """How many times its share of a term's estimate the most influential subject can have."""
        weights = (self.design @ self.inverse[:, own]) ** 2
        return float(np.max(np.mean(weights / weights.mean(axis=0), axis=1)))

    @cached_property
    def distinct(self) -> tuple[Floats, Integers]:
        """The different rows of `design`, and each subject's."""
        _, first, row_of = np.unique(self.design.round(9), axis=0, return_index=True, return_inverse=True)
        return self.design[first], row_of.ravel()


def _exchangeable(X: Floats, centred: Floats, group: list[int]) -> Floats:
    """(p, c): columns of a term whose coefficients can share one prior, at a mean variance of one.

    Those of a factor are contrasts that treat all levels alike, so a rare level is shrunk the most.
    """
    size = np.maximum(np.abs(X[:, group]).max(axis=0), np.finfo(float).tiny)
    own = centred[:, group] / size
    _, spread, directions = np.linalg.svd(own, full_matrices=False)
    present = spread > _ABSENT * np.sqrt(len(X))
    weights = directions[present].T / spread[present]
    if present.sum() > 1:
        _, first = np.unique(own.round(9), axis=0, return_index=True)
        if len(first) == present.sum() + 1:
            weights = weights @ np.linalg.inv(helmert(len(first)) @ own[first] @ weights)
    part = np.zeros((X.shape[1], weights.shape[1]))
    if weights.size:
        part[group] = weights / size[:, None] / np.sqrt(np.mean((own @ weights) ** 2))
    return part


def _inverse_gram(design: Floats) -> Floats:
    """The ridge gives terms that coincide in a subgroup a huge variance, in place of none."""
    ridge = 1e-10 * len(design) * np.eye(design.shape[1])
    return np.asarray(np.linalg.inv(design.T @ design + ridge), dtype=float)
