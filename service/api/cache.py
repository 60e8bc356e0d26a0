"""In-process caches that keep the database and decoding off the prediction path.

They live on the event loop and hold futures, so that requests that miss together share one load.
"""

import asyncio
from collections.abc import Callable, Hashable, MutableMapping
from typing import Generic, TypeVar

from cachetools import LRUCache, TTLCache
from starlette.concurrency import run_in_threadpool

T = TypeVar("T")


class _Loads(Generic[T]):
    _futures: MutableMapping[Hashable, asyncio.Future[T]]

    async def get(self, key: Hashable, load: Callable[[], T]) -> T:
        """The kept value, or what `load` returns in a thread. A failure is not kept."""
        future = self._futures.get(key)
        if future is None:
            future = self._futures[key] = asyncio.ensure_future(run_in_threadpool(load))
            future.add_done_callback(lambda done: self._settle(key, done))
        return future.result() if future.done() else await asyncio.shield(future)

    def clear(self) -> None:
        self._futures.clear()

    def _settle(self, key: Hashable, future: asyncio.Future[T]) -> None:
        if (future.cancelled() or future.exception()) and self._futures.get(key) is future:
            self._futures.pop(key, None)


class Recent(_Loads[T]):
    """Keeps values for `seconds` from the start of their load, so a slow load cannot prolong a stale one."""

    def __init__(self, count: int, seconds: float) -> None:
        self._futures = TTLCache(count, seconds)


class Weighed(_Loads[T]):
    """Drops the least recently used values beyond a total weight. One that is heavier still is kept alone."""

    def __init__(self, capacity: int, weigh: Callable[[T], int]) -> None:
        capacity = max(capacity, 1)
        self._futures = LRUCache(
            capacity, lambda future: min(weigh(future.result()), capacity) if future.done() else 0
        )

    def _settle(self, key: Hashable, future: asyncio.Future[T]) -> None:
        super()._settle(key, future)
        if self._futures.get(key) is future:
            del self._futures[key]
            self._futures[key] = future  # only now is its weight known
