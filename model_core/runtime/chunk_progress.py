"""Progress from inside `run_chunks`."""

import threading
from collections.abc import Callable

from model_core.arrays import Progress


def chunk_progress(progress: Progress | None, total: int, stage: str) -> Callable[[int], None]:
    """Call the result with a chunk's `stop`. Only this thread reports: callbacks need not be thread-safe."""
    caller = threading.current_thread()

    def advance(done: int) -> None:
        if progress and threading.current_thread() is caller:
            progress(done / total, stage)

    return advance
