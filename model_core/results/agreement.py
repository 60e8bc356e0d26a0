"""Whether the edges that eBIC selected are the ones that the edge test supports."""

from model_core.arrays import Booleans
from model_core.wording import counted

# Fewer edges than this are no wide disagreement.
_MANY = 10


def disagreement(covariate: str, selected: Booleans, marked: Booleans, discovered: Booleans) -> list[str]:
    """`marked` edges pass the family-wise level, and `discovered` ones the false discovery rate."""
    warnings = []
    unsupported = int((selected & ~marked & ~discovered).sum())
    if unsupported >= _MANY and 2 * unsupported > selected.sum():
        warnings.append(
            f"For {covariate!r}, eBIC selected {selected.sum():,} edges, but the edge test supports only "
            f"{selected.sum() - unsupported:,} of them. eBIC counts a subject's windows as independent, so "
            "it can select too many. Report only edges with a small family-wise p or q, or refit with "
            'selection="permutation".'
        )
    missed = int((marked & ~selected).sum())
    if 2 * missed > marked.sum() and (missed >= _MANY or not selected.any()):
        warnings.append(
            f"For {covariate!r}, the edge test marks {counted(int(marked.sum()), 'edge')}, of which eBIC "
            f"left out {missed:,}. Predictions ignore what is left out: to keep it, refit with "
            'selection="permutation".'
        )
    return warnings
