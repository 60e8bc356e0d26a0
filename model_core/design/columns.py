"""Which columns of a numeric X belong together, and what part each group plays."""

from dataclasses import dataclass

Group = tuple[int, ...]


@dataclass(frozen=True)
class ColumnGroups:
    """Each group is one term, such as a factor's levels. Every column of X is in exactly one.

    `tested` terms may be selected, and get tests and estimates. `adjusted` terms are in the model on every
    edge. Changing a factor's reference level maps the centred columns of a group linearly onto themselves,
    so a method that first makes them orthonormal does not depend on the reference.
    """

    tested: tuple[Group, ...]
    adjusted: tuple[Group, ...] = ()

    @classmethod
    def singles(cls, n_columns: int) -> "ColumnGroups":
        return cls(tuple((column,) for column in range(n_columns)))

    @property
    def tested_columns(self) -> list[int]:
        return sorted(column for group in self.tested for column in group)

    @property
    def adjusted_columns(self) -> list[int]:
        return sorted(column for group in self.adjusted for column in group)
