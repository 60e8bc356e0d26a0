"""An in-process cache that keeps the database and decoding off the prediction path.

A cache lives on the event loop. Requests that miss together share one load, which runs in a thread.
"""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from time import monotonic
from typing import Generic, TypeVar

from starlette.concurrency import run_in_threadpool

T = TypeVar("T")


@dataclass
class _Entry(Generic[T]):
    value: asyncio.Future[T]
    expires: float
    weight: int = 0


class Cache(Generic[T]):
    """Keeps values for `seconds`, dropping the least recently used beyond a total weight of `capacity`."""

    def __init__(
        self, capacity: int, *, seconds: float = float("inf"), weigh: Callable[[T], int] = lambda _: 1
    ) -> None:
        self._capacity = capacity
        self._seconds = seconds
        self._weigh = weigh
        self._entries: OrderedDict[Hashable, _Entry[T]] = OrderedDict()

    async def get(self, key: Hashable, load: Callable[[], T]) -> T:
        """The cached value, or what `load` returns. A failure is shared by those waiting, and not kept."""
        entry = self._entries.get(key)
        now = monotonic()
        if entry is None or now >= entry.expires:
            # The age counts from before the load, so a slow load cannot prolong a stale value.
            entry = _Entry(asyncio.ensure_future(run_in_threadpool(load)), now + self._seconds)
            entry.value.add_done_callback(lambda _: self._settle(key, entry))
            self._entries[key] = entry
        self._entries.move_to_end(key)
        return await asyncio.shield(entry.value)

    def clear(self) -> None:
        self._entries.clear()

    def _settle(self, key: Hashable, entry: _Entry[T]) -> None:
        failed = entry.value.cancelled() or entry.value.exception() is not None
        if self._entries.get(key) is not entry:
            return
        if failed:
            del self._entries[key]
            return
        entry.weight = self._weigh(entry.value.result())
        total = sum(kept.weight for kept in self._entries.values())
        while total > self._capacity and len(self._entries) > 1:
            total -= self._entries.popitem(last=False)[1].weight
