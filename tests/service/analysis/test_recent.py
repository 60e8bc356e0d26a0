import weakref

import numpy as np

from service.analysis.groups.recent import Recent
from tests.support.waiting import wait_until


def test_only_the_last_value_is_kept():
    recent, loads = Recent(seconds=600), []
    for key in "aaba":
        with recent.using(key, lambda key=key: loads.append(key) or key) as value:
            assert value == key
    assert loads == ["a", "b", "a"]


def test_an_unused_value_is_released():
    recent = Recent(seconds=0.01)
    with recent.using("a", lambda: np.zeros(1)) as value:
        reference = weakref.ref(value)
    del value
    assert wait_until(lambda: reference() is None, "the value to be released")
