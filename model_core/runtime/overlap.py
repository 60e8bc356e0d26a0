"""Two steps at once, where one would leave cores idle. The caller sees them as one after the other."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, wait
from typing import TypeVar

from model_core.arrays import Progress
from model_core.runtime.threads import on_the_side, thread_count

First = TypeVar("First")
Second = TypeVar("Second")


def overlap(
    first: Callable[[], First], second: Callable[[Progress], Second], progress: Progress
) -> tuple[First, Second]:
    """What `second` reports reaches `progress` once `first` has ended, and on this thread."""
    if thread_count() == 1:
        return first(), second(progress)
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
        return result, side.result()
    finally:
        unwanted.set()
        wait([side] if side else [])
