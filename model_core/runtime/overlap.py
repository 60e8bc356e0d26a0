"""Two steps at once, where one would leave cores idle. The caller sees them as one after the other."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, wait
from typing import TypeVar

from model_core.arrays import Progress
from model_core.runtime.threads import on_the_side, thread_count

Result = TypeVar("Result")


def overlap(first: Callable[[], Result], second: Callable[[Progress], object], progress: Progress) -> Result:
    """The result of `first`. What `second` reports reaches `progress` afterwards, and on this thread."""
    if thread_count() == 1:
        result = first()
        second(progress)
        return result
    reports: queue.SimpleQueue[tuple[float, str] | None] = queue.SimpleQueue()
    unwanted = threading.Event()

    def report(fraction: float, stage: str) -> None:
        if unwanted.is_set():
            raise CancelledError
        reports.put((fraction, stage))

    side = None
    try:
        with on_the_side(lambda: second(report)) as side:
            side.add_done_callback(lambda _: reports.put(None))
            result = first()
        for fraction, stage in iter(reports.get, None):
            progress(fraction, stage)
        side.result()
        return result
    finally:
        unwanted.set()
        wait([side] if side else [])
