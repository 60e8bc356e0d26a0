"""Whether a subject's matrices are those of undirected networks."""

from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.data.windows import without_diagonal

ROUNDING = 2e-3  # Of the largest weight: covers half precision, and text with three decimals.


class Filling(Enum):
    EMPTY = "empty"
    SYMMETRIC = "symmetric"
    UPPER = "upper"
    LOWER = "lower"
    ASYMMETRIC = "asymmetric"


def filling(networks: NDArray[Any]) -> Filling:
    """Of (T, n, n). The diagonal is ignored, and NaN agrees with anything."""
    used = ((networks != 0) & (networks == networks)).any(axis=0)
    upper, lower = np.triu(used, 1).any(), np.tril(used, -1).any()
    if not (upper and lower):
        return Filling.UPPER if upper else Filling.LOWER if lower else Filling.EMPTY
    return Filling.ASYMMETRIC if disagreements(networks).any() else Filling.SYMMETRIC


def disagreements(networks: NDArray[Any]) -> NDArray[np.bool_]:
    """The cells that differ from their mirror image by more than rounding."""
    different: NDArray[np.bool_] = networks != networks.transpose(0, 2, 1)
    if networks.dtype.kind != "f" or not different.any():
        return different
    values = without_diagonal(np.where(np.isfinite(networks), networks, np.nan).astype(float, copy=False))
    weighted = (np.abs(np.modf(values)[0]) > 0).any()
    tolerance = ROUNDING * np.nanmax(np.abs(values)) if weighted else 0
    return np.asarray(np.abs(values / 2 - values.transpose(0, 2, 1) / 2) > tolerance / 2)


def mirrored(networks: NDArray[Any], filled: Filling) -> NDArray[Any]:
    """Exactly symmetric matrices. Where both triangles are filled, one stands in for the other's NaN."""
    if filled is Filling.LOWER:
        networks = networks.transpose(0, 2, 1)
    flipped = networks.transpose(0, 2, 1)
    if filled is Filling.SYMMETRIC and networks.dtype.kind != "f":
        return networks
    if filled is Filling.SYMMETRIC:
        networks = np.where(np.isnan(networks), flipped, networks)
    return np.where(np.tri(networks.shape[1], dtype=bool), networks.transpose(0, 2, 1), networks)
