"""Effects on every edge, kept compact as a few curves in time with a map over the edges for each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from model_core.arrays import Array, Floats, Integers

EdgeChoice = Integers | slice


@dataclass(frozen=True, eq=False)
class Layers:
    """Layer i adds `maps[i, e] * profiles[index[i, 1]]` to the tube of column `index[i, 0]` on edge e.

    `profiles` (J, K) are spline coefficients, `index` is (L, 2), and `maps` (L, E) may be float32.
    An effect that is steady in time takes one layer, however many splines there are.
    """

    profiles: Floats
    index: Integers
    maps: Array

    @cached_property
    def columns(self) -> Integers:
        return np.unique(self.index[:, 0])

    def tubes(self, column: int, edges: EdgeChoice = slice(None)) -> Floats:
        """(edge, K)."""
        own = np.flatnonzero(self.index[:, 0] == column)
        return np.asarray(self.maps[:, edges][own].T @ self.profiles[self.index[own, 1]])

    def curves(self, x: Floats, phi: Floats, edges: EdgeChoice) -> Floats:
        """(M, T, edge): the sum of x[m, column] times that column's curves."""
        profiles, weights = self.weighted_profiles(x, edges)
        curves = phi @ profiles.T
        return np.asarray(curves * weights if len(profiles) == 1 else curves @ weights)

    def weighted_profiles(self, x: Floats, edges: EdgeChoice) -> tuple[Floats, Floats]:
        """The (U, K) profiles in use, and the (M, U, edge) weight of each for these subjects."""
        used, parts = self._by_profile
        return self.profiles[used], np.stack([x[:, own] @ maps[:, edges] for own, maps in parts], axis=1)

    def pack(self, prefix: str) -> dict[str, Array]:
        return {f"{prefix}_{name}": getattr(self, name) for name in ("profiles", "index", "maps")}

    @classmethod
    def unpack(cls, prefix: str, read: Callable[[str], Array], shape: tuple[int, int, int]) -> "Layers":
        """`shape` counts the columns, the edges and the splines."""
        profiles, index, maps = (read(f"{prefix}_{name}") for name in ("profiles", "index", "maps"))
        (n_columns, n_edges, size), count = shape, len(index)
        shapes = profiles.shape[1:], index.shape, maps.shape
        if shapes != ((size,), (count, 2), (count, n_edges)) or count == 0 or index.dtype.kind != "i":
            raise ValueError(f"its {prefix} arrays do not agree in shape")
        outside = np.any(index < 0) or np.any(index >= (n_columns, len(profiles)))
        if outside or len(profiles) > size or len(np.unique(index, axis=0)) < count:
            raise ValueError(f"a {prefix} layer is repeated, or belongs to no column or profile")
        return cls(profiles.astype(float), index, maps)

    @cached_property
    def _by_profile(self) -> tuple[Integers, list[tuple[Integers, Floats]]]:
        used = np.unique(self.index[:, 1])
        members = [self.index[:, 1] == profile for profile in used]
        return used, [(self.index[own, 0], self.maps[own].astype(float)) for own in members]
