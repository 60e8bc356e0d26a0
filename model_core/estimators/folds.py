"""Which subjects are held out together."""

import numpy as np

from model_core.arrays import Floats, Integers
from model_core.design.columns import ColumnGroups
from model_core.design.study import Study
from model_core.inference.permutations import as_blocks

_UNSEEN = 1e-6


def related(study: Study, folds: int) -> Integers:
    """(N,) codes of the subjects that must share a fold.

    Blocks that are mostly too small to reach every fold are families or pairs, whatever they were called.
    """
    blocks, count = as_blocks(study.blocks), len(study.X)
    clusters, strata = blocks.clusters(count), blocks.strata(count)
    sizes = np.bincount(strata)
    nested = len(np.unique(clusters * count + strata)) == clusters.max() + 1
    return strata if nested and len(sizes) >= folds and np.median(sizes) < folds else clusters


def assign_folds(study: Study, folds: int, seed: int) -> Integers:
    """(N,) folds of about equal size, over which sites and the levels of factors are spread evenly."""
    clusters, X = related(study, folds), study.X
    first, sizes = np.unique(clusters, return_index=True, return_counts=True)[1:]
    groups = study.groups.adjusted + study.groups.tested
    codes = [(_level_codes(X[:, group]), len(group)) for group in groups]
    factors = sorted((own for own, width in codes if own.max() <= width), key=np.max)
    keys = [*factors, as_blocks(study.blocks).strata(len(X))]
    order = np.lexsort([np.random.default_rng(seed).random(len(sizes)), *(key[first] for key in keys)])
    fold_of, filled = np.empty(len(sizes), dtype=np.int64), np.zeros(folds, dtype=np.int64)
    for start in range(0, len(order), folds):
        # Like cards, one to each fold, but the largest family goes to the emptiest.
        dealt = order[start : start + folds]
        dealt = dealt[np.argsort(-sizes[dealt], kind="stable")]
        fold_of[dealt] = np.argsort(filled, kind="stable")[: len(dealt)]
        filled[fold_of[dealt]] += sizes[dealt]
    return fold_of[clusters]


def within_training(X: Floats, groups: ColumnGroups, held: Integers, training: Integers) -> Floats:
    """The held-out rows, with the training average for a term whose level training never saw."""
    center, rows = X[training].mean(axis=0), X[held]
    for group in map(list, groups.tested + groups.adjusted):
        size = np.maximum(np.ptp(X[:, group], axis=0), np.finfo(float).tiny)
        seen, new = ((X[own][:, group] - center[group]) / size for own in (training, held))
        _, spread, directions = np.linalg.svd(seen, full_matrices=False)
        span = directions[spread > _UNSEEN]
        unseen = np.abs(new - new @ span.T @ span).max(axis=1) > _UNSEEN
        rows[np.ix_(unseen, group)] = center[group]
    return rows


def _level_codes(columns: Floats) -> Integers:
    """Numbered by first appearance, so that the reference level does not matter."""
    _, first, codes = np.unique(columns, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[codes.ravel()]
