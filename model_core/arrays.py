"""Type names shared by the package."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Booleans: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]

# Called with the fraction done and the name of the stage. It may raise, to cancel.
Progress: TypeAlias = Callable[[float, str], object]


class Networks(Protocol):
    """(subject, time, node, node), read in blocks of subjects. NaN or masked means missing."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __getitem__(self, subjects: slice, /) -> Any: ...


def progress_between(progress: Progress | None, start: float, stop: float) -> Progress:
    """Map the 0 to 1 of one step onto its share of the whole."""
    if progress is None:
        return lambda fraction, stage: None
    return lambda fraction, stage: progress(start + (stop - start) * fraction, stage)
