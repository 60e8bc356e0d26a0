"""Permutations of the group labels that keep each group's covariates as they were observed.

If patients are older, every permuted group of patients is older too. What age does to a fit, whether or not
the model describes it, is then in the permuted distances as much as in the observed one. This is a
conditional permutation test (Rosenbaum 1984; Berrett, Wang, Barber and Samworth 2020).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.design.study import Study

# A factor is balanced exactly while the strata keep this many units each, on average.
_UNITS_A_STRATUM = 5
# Squares and products are balanced while each feature has this many units of the smaller group.
_UNITS_A_FEATURE = 3
# A penalty leaves the permuted groups more alike than the observed ones, so it only keeps separation finite.
_RIDGE = 0.02
_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Relabelling:
    """`relabelling[index]` marks the second group of one permutation, and depends only on `seed` and `index`.

    A unit is a subject's scans, or a family. Units of one stratum have equal sizes, and trade their labels.
    If `inside`, a unit's rows trade labels too. `unit_odds` and `row_odds` are the log odds of the second
    group that steer the two.
    """

    second: Booleans
    units: Integers
    strata: Integers
    inside: bool
    unit_odds: Floats
    row_odds: Floats
    seed: int

    @classmethod
    def of(cls, study: Study, second: Booleans, seed: int = 0) -> "Relabelling":
        units, strata, inside = _exchanges(study)
        sizes = np.bincount(units)
        shares = np.bincount(units, second) / sizes
        factors = [_codes(study.X[:, term]) for term in _terms(study) if is_factor(study.X[:, term])]
        strata = _refined(strata, factors, units)
        smaller = min(len(np.unique(units[members])) for members in (second, ~second))
        features = _features(study.X, strata[units], smaller // _UNITS_A_FEATURE)
        unit_odds = _log_odds(_means(features, units), shares, strata)
        row_odds = _log_odds(features, second, units) if inside else np.zeros(len(units))
        return cls(second, units, strata, inside, unit_odds, row_odds, seed)

    def __getitem__(self, index: int) -> Booleans:
        random = np.random.default_rng([self.seed, index])
        rows, starts, places = self._rows
        donors = _donors(self._shares, self.strata, self.unit_odds, random)
        labels: Booleans = self.second[rows[starts[donors[self.units]] + places]]
        return labels[_donors(labels, self.units, self.row_odds, random)] if self.inside else labels

    def first(self, count: int) -> Booleans:
        """(count, N): the first permutations."""
        return np.array([self[index] for index in range(count)])

    @property
    def moves(self) -> bool:
        """Whether some permutation changes a label."""
        rows, starts, places = self._rows
        leaders = np.unique(self.strata, return_index=True)[1][self.strata[self.units]]
        between = self.second != self.second[rows[starts[leaders] + places]]
        return bool(between.any() or (self.inside and (self._shares % 1).any()))

    @cached_property
    def _shares(self) -> Floats:
        return np.bincount(self.units, self.second) / np.bincount(self.units)

    @cached_property
    def _rows(self) -> tuple[Integers, Integers, Integers]:
        """The rows unit by unit, where each unit starts among them, and each row's place in its unit."""
        rows, sizes = np.argsort(self.units, kind="stable"), np.bincount(self.units)
        starts = np.cumsum(sizes) - sizes
        return rows, starts, np.argsort(rows) - starts[self.units]


def is_factor(columns: Floats) -> bool:
    """Whether a term's columns give each of their distinct rows a mean of its own."""
    return bool(len(np.unique(columns, axis=0)) <= columns.shape[1] + 1)


def at_shared_levels(study: Study, second: Booleans) -> Booleans:
    """The subjects whose site, and every other level that is adjusted for, occurs in both groups."""
    shared = np.ones(len(second), dtype=bool)
    for term in study.groups.adjusted:
        if is_factor(study.X[:, term]):
            levels = _codes(study.X[:, term])
            shared &= np.isin(levels, levels[second]) & np.isin(levels, levels[~second])
    return shared


def _terms(study: Study) -> tuple[tuple[int, ...], ...]:
    return study.groups.adjusted + study.groups.tested


def _exchanges(study: Study) -> tuple[Integers, Integers, bool]:
    """What the blocks allow: each row's unit, each unit's stratum, and whether rows trade inside units."""
    blocks, rows = study.blocks, np.arange(len(study.X))
    labels, units, inside = np.zeros_like(rows), rows, False
    if blocks is not None and blocks.labels is not None:
        labels = _numbered(blocks.labels)
        if blocks.exchange != "within":
            labels, units, inside = np.zeros_like(rows), labels, blocks.exchange == "both"
    if blocks is not None and blocks.exchange == "within" and blocks.units is not None:
        units, inside = _numbered(blocks.units), True
    members: list[list[int]] = [[] for _ in range(units.max() + 1)]
    for unit, label in zip(units.tolist(), labels.tolist(), strict=True):
        members[unit].append(label)
    return units, _numbered(map(tuple, members)), inside


def _refined(strata: Integers, factors: list[Integers], units: Integers) -> Integers:
    """The strata split by factors, those of most levels first. No permuted group then loses such a level."""
    firsts = np.unique(units, return_index=True)[1]
    for levels in sorted(factors, key=lambda levels: -levels.max()):
        split = _codes(np.column_stack([strata, levels[firsts]]))
        of_units = np.array_equal(levels, levels[firsts][units])
        if of_units and _UNITS_A_STRATUM * (split.max() + 1) <= len(strata):
            strata = split
    return strata


def _features(X: Floats, strata: Integers, most: int) -> Floats:
    """What is balanced on average: the columns, and the second moments that a slope's error depends on."""
    scaled = (X - X.mean(axis=0)) / X.std(axis=0)
    varying = scaled[:, _varies(scaled, strata)]
    numeric = [column for column in varying.T if len(np.unique(column)) > 2]

    def moments() -> Iterator[Floats]:
        yield from (column**2 for column in numeric)
        if strata.any():
            yield from (_centred(column[:, None], strata)[:, 0] ** 2 for column in numeric)
        yield from (one * other for one, other in combinations(varying.T, 2))

    further = [moment for _, moment in zip(range(most - varying.shape[1]), moments(), strict=False)]
    return np.column_stack([varying, *further])


def _log_odds(features: Floats, shares: Array, strata: Integers) -> Floats:
    """A logistic regression with an intercept for each stratum, less those intercepts."""
    means = np.bincount(strata, shares) / np.bincount(strata)
    mixed = (means % 1 > 0)[strata]
    if not mixed.any():
        return np.zeros(len(strata))
    inner, y = _codes(strata[mixed]), shares[mixed]
    features = features[:, _varies(features[mixed], inner)]
    features = features / _centred(features[mixed], inner).std(axis=0)
    x, slopes = features[mixed], np.zeros(features.shape[1])
    odds = np.log(means[strata][mixed] / (1 - means[strata][mixed]))
    for _ in range(_MAX_STEPS):
        chance = (1 + np.tanh(odds / 2)) / 2
        weights = np.maximum(chance * (1 - chance), 1e-9)
        totals = np.bincount(inner, weights)
        centred = x - (_sums(x * weights[:, None], inner) / totals[:, None])[inner]
        curvature = centred.T * weights @ centred + _RIDGE * np.eye(len(slopes))
        step = np.linalg.solve(curvature, centred.T @ (y - chance) - _RIDGE * slopes)
        change = centred @ step + (np.bincount(inner, y - chance) / totals)[inner]
        # Newton's step overshoots where the groups are all but separated.
        length = 1 / max(1.0, float(np.max(np.abs(change) / (2 + np.abs(odds) / 2))))
        slopes, odds = slopes + length * step, odds + length * change
        if np.abs(change).max() < 1e-6:
            break
    return np.asarray(features @ slopes)


def _donors(values: Array, strata: Integers, odds: Floats, random: np.random.Generator) -> Integers:
    """Whose value each one gets: in a stratum, the largest go to the highest odds plus logistic noise.

    This is Pareto sampling (Rosén 1997). With equal odds it is a uniform shuffle.
    """
    donors = np.empty(len(values), dtype=np.int64)
    takers = np.lexsort((odds + random.logistic(size=len(odds)), strata))
    donors[takers] = np.lexsort((random.random(len(values)), values, strata))
    return donors


def _varies(values: Floats, codes: Integers) -> Booleans:
    return np.asarray(np.abs(_centred(values, codes)).max(axis=0) > 1e-8)


def _centred(values: Floats, codes: Integers) -> Floats:
    return values - _means(values, codes)[codes]


def _means(values: Floats, codes: Integers) -> Floats:
    return _sums(values, codes) / np.bincount(codes)[:, None]


def _sums(values: Floats, codes: Integers) -> Floats:
    sums = np.zeros((codes.max() + 1, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums


def _codes(rows: Array) -> Integers:
    return np.asarray(np.unique(rows, axis=0, return_inverse=True)[1].ravel())


def _numbered(labels: Any) -> Integers:
    """By first appearance, so that names do not affect the permutations."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=np.int64)
