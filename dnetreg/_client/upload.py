"""Sending a dataset's files, with progress."""

from __future__ import annotations

import io
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from dnetreg._progress import progress_display
from dnetreg._values import Json, to_json

if TYPE_CHECKING:
    from dnetreg._client.session import Session


class _WatchedFile(io.FileIO):
    """Tells its position at each read, so that a retry takes the bar back with it."""

    def __init__(self, path: Path, tell: Callable[[int], None]) -> None:
        super().__init__(path)
        self._tell = tell

    def read(self, size: int | None = -1, /) -> bytes:
        chunk = super().read(size)
        self._tell(self.tell())
        return chunk


def send_dataset(session: Session, data: Path, tables: Mapping[str, Path], options: Json) -> Json:
    """Returns the job that reads them."""
    size = max(data.stat().st_size, 1)
    stage = f"sending {size / 1e6:,.1f} MB"
    with ExitStack() as stack:
        show = stack.enter_context(progress_display("Upload", session.progress))
        streams = {part: io.FileIO(path) for part, path in tables.items()}
        streams["data"] = _WatchedFile(data, lambda position: show(position / size, stage))
        files = {part: stack.enter_context(stream) for part, stream in streams.items()}
        return session.create("/v1/datasets", data={"options": to_json(options)}, files=files)
