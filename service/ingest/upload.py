"""The parts of an upload, once they are on disk."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

Progress = Callable[[float, str], None]


@dataclass(frozen=True)
class Part:
    """`name` is the user's name for the file. It tells the format and the subject, never where to write."""

    path: Path
    name: str


@dataclass(frozen=True)
class Upload:
    data: Part
    covariates: Part | None = None
    nodes: Part | None = None
    events: Part | None = None
    censor: Part | None = None
