import asyncio
import threading
from functools import partial
from itertools import count

import pytest
from cachetools import TTLCache

from service.api.cache import Recent, Weighed


def test_a_value_is_kept_until_it_expires(monkeypatch):
    clock = [0]
    monkeypatch.setattr("service.api.cache.TTLCache", partial(TTLCache, timer=lambda: clock[0]))

    async def scenario():
        cache, load, values = Recent(10, seconds=5), count().__next__, []
        for clock[0] in 0, 4.9, 5, 9.9:
            values.append(await cache.get("key", load))
        return values

    assert asyncio.run(scenario()) == [0, 0, 1, 1]


def test_a_value_over_the_capacity_is_kept_alone():
    async def scenario():
        cache, loads = Weighed(5, len), []
        for key in "aa", "too heavy", "too heavy", "aa":
            await cache.get(key, lambda key=key: loads.append(key) or key)
        return loads

    assert asyncio.run(scenario()) == ["aa", "too heavy", "aa"]


def test_simultaneous_misses_share_one_load():
    async def scenario():
        cache, load = Recent(10, 600), count().__next__
        return await asyncio.gather(*(cache.get("key", load) for _ in range(5)))

    assert asyncio.run(scenario()) == [0] * 5


def test_a_failure_is_not_kept():
    async def scenario():
        cache = Weighed(10, len)
        with pytest.raises(ZeroDivisionError):
            await cache.get("key", lambda: 1 / 0)
        return await cache.get("key", lambda: "second try")

    assert asyncio.run(scenario()) == "second try"


def test_the_least_recently_used_makes_room():
    async def scenario():
        cache, loads = Weighed(5, len), []
        for key in "aa", "bb", "aa", "cc", "aa", "bb":
            await cache.get(key, lambda key=key: loads.append(key) or key)
        return loads

    assert asyncio.run(scenario()) == ["aa", "bb", "cc", "bb"]


def test_a_load_that_began_before_a_clear_is_not_kept():
    async def scenario():
        cache, release = Recent(10, 600), threading.Event()
        early = asyncio.create_task(cache.get("key", lambda: release.wait() and "old"))
        await asyncio.sleep(0)
        cache.clear()
        release.set()
        return await early, await cache.get("key", lambda: "new")

    assert asyncio.run(scenario()) == ("old", "new")
