import asyncio
import threading
from itertools import count

import pytest

from service.api.cache import Cache


def test_a_value_is_kept_until_it_expires(monkeypatch):
    async def scenario():
        cache, load, values = Cache(10, seconds=5), count().__next__, []
        for now in 0, 4.9, 5, 9.9:
            monkeypatch.setattr("service.api.cache.monotonic", lambda now=now: now)
            values.append(await cache.get("key", load))
        return values

    assert asyncio.run(scenario()) == [0, 0, 1, 1]


def test_simultaneous_misses_share_one_load():
    async def scenario():
        cache, load = Cache(10), count().__next__
        return await asyncio.gather(*(cache.get("key", load) for _ in range(5)))

    assert asyncio.run(scenario()) == [0] * 5


def test_a_failure_is_not_kept():
    async def scenario():
        cache = Cache(10)
        with pytest.raises(ZeroDivisionError):
            await cache.get("key", lambda: 1 / 0)
        return await cache.get("key", lambda: "second try")

    assert asyncio.run(scenario()) == "second try"


def test_the_least_recently_used_makes_room():
    async def scenario():
        cache, loads = Cache(5, weigh=len), []
        for key in "aa", "bb", "aa", "cc", "aa", "bb":
            await cache.get(key, lambda key=key: loads.append(key) or key)
        return loads

    assert asyncio.run(scenario()) == ["aa", "bb", "cc", "bb"]


def test_a_load_that_began_before_a_clear_is_not_kept():
    async def scenario():
        cache, release = Cache(10), threading.Event()
        early = asyncio.create_task(cache.get("key", lambda: release.wait() and "old"))
        await asyncio.sleep(0)
        cache.clear()
        release.set()
        return await early, await cache.get("key", lambda: "new")

    assert asyncio.run(scenario()) == ("old", "new")
