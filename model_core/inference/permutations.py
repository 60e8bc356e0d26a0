"""Permutations of subjects that respect exchangeability blocks and depend only on (seed, index)."""

import math
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from model_core.errors import InputError

Exchange = Literal["within", "whole", "both"]


@dataclass(frozen=True, eq=False)
class Blocks:
    """Which subjects may stand in for each other.

    Parameters
    ----------
    labels : (N,) the block of each subject.
    exchange : "within" shuffles subjects inside their block (sites). "whole" swaps entire blocks of equal
        size and keeps their members in order (families). "both" swaps blocks and shuffles their members.
    """

    labels: ArrayLike
    exchange: Exchange = "within"


class Permutations:
    """`permutations[index]` is an ordering of the subjects: `labels[ordering]` are the permuted labels.

    `blocks` is None, a `Blocks`, or one label a subject, which means shuffling within blocks.
    """

    def __init__(self, n_subjects: int, blocks: Blocks | ArrayLike | None = None, seed: int = 0) -> None:
        if not isinstance(blocks, Blocks):
            blocks = Blocks(np.zeros(n_subjects, dtype=int) if blocks is None else blocks)
        if blocks.exchange not in get_args(Exchange):
            raise InputError(f"exchange must be one of {get_args(Exchange)}, not {blocks.exchange!r}.")
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"seed must be a whole number that is not negative, not {seed!r}.")
        self.n_subjects = n_subjects
        self._seed = int(seed)
        self._exchange = blocks.exchange
        self._codes = _block_codes(blocks.labels, n_subjects)
        self._members = _members_by_size(self._codes)

    def __getitem__(self, index: int) -> NDArray[np.intp]:
        rng = np.random.default_rng([self._seed, index])
        ordering = np.empty(self.n_subjects, dtype=np.intp)
        for members in self._members:
            moved = members if self._exchange == "within" else rng.permutation(members, axis=0)
            ordering[members] = moved if self._exchange == "whole" else rng.permuted(moved, axis=1)
        return ordering

    def batch(self, start: int, stop: int) -> NDArray[np.intp]:
        """(stop - start, N) orderings."""
        orderings = [self[index] for index in range(start, stop)]
        return np.array(orderings, dtype=np.intp).reshape(-1, self.n_subjects)

    @property
    def strata(self) -> NDArray[np.intp]:
        """(N,) codes 0, 1, ... of the sets that no permutation takes a subject out of."""
        if self._exchange == "within":
            return self._codes
        sizes = np.bincount(self._codes)[self._codes]
        return np.unique(sizes, return_inverse=True)[1]

    @property
    def n_distinct(self) -> float:
        """How many different orderings the blocks allow, capped at 1e18."""
        log_count = 0.0
        for n_blocks, size in (members.shape for members in self._members):
            if self._exchange != "within":
                log_count += math.lgamma(n_blocks + 1)
            if self._exchange != "whole":
                log_count += n_blocks * math.lgamma(size + 1)
        return float(round(math.exp(min(log_count, math.log(1e18)))))

    def moves(self, values: ArrayLike) -> bool:
        """Whether some permutation changes these values, (N,) or (N, d)."""
        array = np.asarray(values)
        for members in self._members:
            grouped = array[members]
            if self._exchange != "within" and (grouped != grouped[:1]).any():
                return True
            if self._exchange != "whole" and (grouped != grouped[:, :1]).any():
                return True
        return False


def _block_codes(labels: ArrayLike, n_subjects: int) -> NDArray[np.intp]:
    """Blocks numbered by first appearance, so that their names do not affect the permutations."""
    array = np.asarray(labels, dtype=object)
    if array.shape != (n_subjects,):
        raise InputError(f"blocks must hold one label for each of {n_subjects} subjects, not {array.shape}.")
    codes: dict[object, int] = {}
    for subject, label in enumerate(array):
        if label is None or (isinstance(label, float | np.floating) and math.isnan(label)):
            raise InputError(f"Subject {subject} has no block. Give it one, or leave the subject out.")
        codes.setdefault(label, len(codes))
    return np.array([codes[label] for label in array], dtype=np.intp)


def _members_by_size(codes: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """One (blocks, size) table of subjects for each block size."""
    by_block = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)[codes[by_block]]
    return [by_block[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
