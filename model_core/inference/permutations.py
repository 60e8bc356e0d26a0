"""Which rows are independent, and permutations that respect it and depend only on (seed, index)."""

import math
import secrets
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from model_core.errors import InputError

Exchange = Literal["within", "whole", "both"]
Codes = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Blocks:
    """How the rows of a study are grouped: in sites, in families, or as repeated scans of one subject.

    Parameters
    ----------
    labels : array of shape (N,) or str, optional
        The block of each row, or the name of the column of X that holds it.
    exchange : {"within", "whole", "both"}, default "within"
        With "within", rows are compared only with others of their block, as for sites. With "whole" or
        "both", each block is one independent unit, as for families. A group comparison then swaps blocks
        of equal size, and with "both" it also shuffles their members.
    units : array of shape (N,) or str, optional
        Rows with the same label are one independent unit, such as a subject's scans or a family. Units may
        differ in size, and may lie inside the sites that `labels` gives. Covariates may vary between units,
        within them, or both.

    Examples
    --------
    Three subjects at two sites, two of them scanned twice:

    >>> from model_core import Blocks
    >>> blocks = Blocks(["A", "A", "A", "B", "B"], units=["s1", "s1", "s2", "s3", "s3"])
    >>> blocks.clusters(5).tolist(), blocks.strata(5).tolist()
    ([0, 0, 1, 2, 2], [0, 0, 0, 1, 1])
    """

    labels: ArrayLike | None = None
    exchange: Exchange = "within"
    units: ArrayLike | None = None

    def clusters(self, n_rows: int) -> Codes:
        """Number the independent units.

        Parameters
        ----------
        n_rows : int
            The number of rows in the study.

        Returns
        -------
        array of shape (n_rows,)
            Each row's unit, from 0. Without `units`, and with "within", each row is its own.

        Examples
        --------
        >>> from model_core import Blocks
        >>> Blocks(["a", "b", "a"], "whole").clusters(3).tolist()
        [0, 1, 0]
        """
        units = np.arange(n_rows) if self.units is None else _codes(self.units, n_rows, "unit")
        if self._compares_within() or self.labels is None:
            return units
        blocks = _codes(self.labels, n_rows, "block")
        if len(np.unique(units * n_rows + blocks)) > len(np.unique(units)):
            raise InputError(
                f"With exchange={self.exchange!r} the blocks must be independent, but a unit spans two.",
                "blocks",
                "Give all rows of a unit the same block.",
            )
        return blocks

    def strata(self, n_rows: int) -> Codes:
        """Number the blocks inside which rows are compared.

        Parameters
        ----------
        n_rows : int
            The number of rows in the study.

        Returns
        -------
        array of shape (n_rows,)
            Each row's block, from 0. All are 0 unless `exchange` is "within".

        Examples
        --------
        >>> from model_core import Blocks
        >>> Blocks(["a", "b", "a"]).strata(3).tolist()
        [0, 1, 0]
        """
        if self._compares_within() and self.labels is not None:
            return _codes(self.labels, n_rows, "block")
        return np.zeros(n_rows, dtype=np.intp)

    def _compares_within(self) -> bool:
        if not isinstance(self.exchange, str) or self.exchange not in get_args(Exchange):
            raise InputError(
                f"exchange must be one of {get_args(Exchange)}, not {self.exchange!r}.", "blocks"
            )
        return self.exchange == "within"


def as_blocks(blocks: Blocks | ArrayLike | None) -> Blocks:
    """Bare labels are blocks to compare within."""
    return blocks if isinstance(blocks, Blocks) else Blocks(blocks)


def settle_seed(seed: int | None) -> int:
    """None draws a fresh one."""
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be None or a whole number that is not negative, not {seed!r}.", "seed")
    return int(seed)


class Permutations:
    """`permutations[index]` is an ordering of the rows: `labels[ordering]` are the permuted labels.

    A unit changes places with others of its size and stratum, and its rows are shuffled unless the blocks
    are exchanged "whole".
    """

    def __init__(
        self, n_subjects: int, blocks: Blocks | ArrayLike | None = None, seed: int | None = 0
    ) -> None:
        blocks = as_blocks(blocks)
        self.n_subjects = n_subjects
        self._seed = settle_seed(seed)
        strata, clusters = blocks.strata(n_subjects), blocks.clusters(n_subjects)
        if clusters.max(initial=-1) + 1 == n_subjects:
            self._swaps, self._shuffles = False, True
            self._members = _members_by_kind(strata, np.zeros_like(strata))
            self._strata = strata
        else:
            kinds, crossing = _unit_kinds(clusters, strata)
            self._swaps, self._shuffles = True, blocks.exchange != "whole" and not crossing
            self._members = _members_by_kind(clusters, kinds, strata)
            self._strata = np.unique(kinds * n_subjects + strata, return_inverse=True)[1]

    def __getitem__(self, index: int) -> Codes:
        rng = np.random.default_rng([self._seed, index])
        ordering = np.empty(self.n_subjects, dtype=np.intp)
        for members in self._members:
            moved = rng.permutation(members, axis=0) if self._swaps else members
            ordering[members] = rng.permuted(moved, axis=1) if self._shuffles else moved
        return ordering

    def batch(self, start: int, stop: int) -> Codes:
        """(stop - start, N) orderings."""
        orderings = [self[index] for index in range(start, stop)]
        return np.array(orderings, dtype=np.intp).reshape(-1, self.n_subjects)

    @property
    def strata(self) -> Codes:
        """(N,) codes 0, 1, ... of the sets that no permutation takes a row out of."""
        return self._strata

    @property
    def n_distinct(self) -> float:
        """How many different orderings the blocks allow, capped at 1e18."""
        log_count = 0.0
        for n_blocks, size in (members.shape for members in self._members):
            if self._swaps:
                log_count += math.lgamma(n_blocks + 1)
            if self._shuffles:
                log_count += n_blocks * math.lgamma(size + 1)
        return float(round(math.exp(min(log_count, math.log(1e18)))))

    def moves(self, values: ArrayLike) -> bool:
        """Whether some permutation changes these values, (N,) or (N, d)."""
        array = np.asarray(values)
        for members in self._members:
            grouped = array[members]
            if self._swaps and (grouped != grouped[:1]).any():
                return True
            if self._shuffles and (grouped != grouped[:, :1]).any():
                return True
        return False


def _codes(labels: Any, n_rows: int, kind: str) -> Codes:
    """Numbered by first appearance, so that the labels' names do not affect a result."""
    try:
        array = np.asarray(labels, dtype=object)
    except ValueError:
        array = np.empty((), dtype=object)
    if array.shape != (n_rows,):
        given = f"shape {array.shape}" if array.ndim else f"a {type(labels).__name__}"
        raise InputError(
            f"blocks must hold one label for each of {n_rows} subjects, but its {kind}s are {given}.",
            "blocks",
        )
    codes: dict[object, int] = {}
    for row, label in enumerate(array):
        if not isinstance(label, Hashable):
            raise InputError(
                f"The labels of blocks must be numbers or text, but subject {row} has {label!r}.", "blocks"
            )
        if is_missing(label):
            raise InputError(
                f"Subject {row} has no {kind} in `blocks`.",
                "blocks",
                "Give it one, or leave the subject out.",
            )
        codes.setdefault(label, len(codes))
    return np.array([codes[label] for label in array], dtype=np.intp)


def is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither equal nor unequal to itself.
        return True


def _unit_kinds(clusters: Codes, strata: Codes) -> tuple[Codes, bool]:
    """A code, for each row, that units share if they have as many rows in each stratum.

    Also whether any unit has rows in two strata.
    """
    by_unit = np.split(strata[np.lexsort((strata, clusters))], np.cumsum(np.bincount(clusters))[:-1])
    patterns = [(len(own), *own.tolist()) for own in by_unit]
    codes = {pattern: code for code, pattern in enumerate(sorted(set(patterns)))}
    kinds = np.array([codes[pattern] for pattern in patterns], dtype=np.intp)
    return kinds[clusters], any(pattern[1] != pattern[-1] for pattern in codes)


def _members_by_kind(codes: Codes, kinds: Codes, *inner_order: Codes) -> list[Codes]:
    """One (blocks, size) table of rows for each kind and size of block."""
    rows = np.lexsort((*inner_order, codes))
    sizes = np.bincount(codes)[codes[rows]]
    keys = kinds[rows] * (len(rows) + 1) + sizes
    return [rows[keys == key].reshape(-1, key % (len(rows) + 1)) for key in np.unique(keys)]
