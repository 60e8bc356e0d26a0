"""Predictions as JSON, without formatting again the numbers that all subjects share.

Most of a JSON answer's time goes to its digits, and a sparse model changes few of them.
"""

import math
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from model_core.arrays import Floats
from model_core.results.sparse_means import SharedMeans, SparseMeans
from service.api.encodings import Buffer, Written, to_json

_MOST_CELLS = 2**18
_MOST_VARYING = 0.25
_KEPT_BYTES = 2**25


class _Stencil(NamedTuple):
    """One subject's text, with a `%b` wherever subjects differ.

    Mirror cells are equal, so each pair is formatted once. `spread` gives each `%b` its number.
    """

    text: bytes
    spread: Callable[[list[bytes]], Any]
    size: int

    def filled(self, own: Floats) -> bytes:
        numbers = to_json(own.reshape(-1))[1:-1].split(b",")
        numbers.append(b"null")  # number -1, for a shared mean that is not finite
        spread: tuple[bytes, ...] = self.spread(numbers)
        return self.text % spread


def for_json(values: Floats | SparseMeans, *, flat: bool) -> Written | Floats:
    """What `json_pieces` writes as the whole array, nested or `flat`."""
    if isinstance(values, SparseMeans):
        cells = values.shared.means.size
        if cells <= _MOST_CELLS and len(values.shared.cells) * values.own[0].size <= _MOST_VARYING * cells:
            stencil = _stencil(weakref.ref(values.shared), flat)
            pieces: list[Buffer] = []
            for own in values.own:
                pieces += b"," if pieces else b"[", stencil.filled(own)
            return Written([*pieces, b"]"])
        values = values.whole()
    return values.reshape(-1) if flat else values


@cached(LRUCache(_KEPT_BYTES, attrgetter("size")), lock=threading.Lock())
def _stencil(reference: weakref.ref[SharedMeans], flat: bool) -> _Stencil:
    shared = reference()
    assert shared is not None
    shape = len(shared.means), len(shared.cells[0])
    order = np.arange(math.prod(shape), dtype=float).reshape(1, *shape)
    places = SparseMeans(replace(shared, means=np.full_like(shared.means, -1)), order).whole()[0]
    means = np.where(places < 0, shared.means, np.nan)
    numbers = places[~np.isfinite(means)].astype(int).tolist()
    text = (to_json(means.reshape(-1))[1:-1] if flat else to_json(means)).replace(b"null", b"%b")
    return _Stencil(text, itemgetter(*numbers) if numbers else lambda _: (), len(text) + 40 * len(numbers))
