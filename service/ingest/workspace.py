"""What every step of one ingestion shares: the options, the limits, the notices and a staging folder."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from service.dataset.limits import Limits
from service.dataset.notices import Notices
from service.dataset.options import DatasetOptions
from service.ingest.problems import Problems
from service.ingest.upload import Progress

if TYPE_CHECKING:
    from service.ingest.readers.sandbox import Sandbox


@dataclass
class Workspace:
    folder: Path
    options: DatasetOptions
    limits: Limits
    sandbox: "Sandbox"
    progress: Progress
    upload_bytes: int
    notices: Notices = field(default_factory=Notices)
    problems: Problems = field(default_factory=Problems)
    _unpacked: int = 0
    _numbers: "itertools.count[int]" = field(default_factory=itertools.count)

    def new_path(self) -> Path:
        """Staged files are numbered, so no name in an upload ever decides where they go."""
        return self.folder / str(next(self._numbers))

    def reserve(self, name: str, size: int) -> None:
        """Count bytes that are about to be staged. Nested archives share the one allowance."""
        self._unpacked += size
        self.limits.check_unpacked(name, self._unpacked, self.upload_bytes)
