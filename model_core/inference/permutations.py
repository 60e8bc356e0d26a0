"""What random draws rest on: which rows are independent, and the seed."""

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
