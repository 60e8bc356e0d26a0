"""Predictions as JSON, without formatting again the numbers that all subjects share.

Most of a JSON answer's time goes to its digits, and a sparse model changes few of them.
"""

import threading
import weakref
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from cachetools import LRUCache, cached

from model_core.arrays import Floats, Integers
from model_core.results.predictor import Predictor
from service.analysis.requests.bodies import PredictRequest
from service.api.encodings import Buffer, Written, to_json

_MOST_CELLS = 2**18
_MOST_VARYING = 0.25
_KEPT_BYTES = 2**25


class _Stencil(NamedTuple):
    """One subject's text, with a `%b` wherever subjects differ.

    Mirror cells are equal, so only the `cells` are formatted. `spread` gives each `%b` its number.
    """

    text: bytes
    cells: Integers
    spread: Callable[[list[bytes]], Any]

    def filled(self, mu: Floats) -> bytes:
        numbers: tuple[bytes, ...] = self.spread(to_json(np.take(mu, self.cells))[1:-1].split(b","))
        return self.text % numbers


def means_for_json(model: Predictor, request: PredictRequest, mu: Floats, *, flat: bool) -> Written | Floats:
    """What `json_pieces` writes as it would write `mu`, nested or `flat`."""
    usual = not (request.times or request.seconds or request.edges) and model.dense is None
    stencil = _stencil(weakref.ref(model), flat) if usual and mu[0].size <= _MOST_CELLS else None
    if stencil is None:
        return mu.reshape(-1) if flat else mu
    pieces: list[Buffer] = []
    for own in mu:
        pieces += b"," if pieces else b"[", stencil.filled(own)
    return Written([*pieces, b"]"])


def _size(stencil: _Stencil | None) -> int:
    return 1000 + (len(stencil.text) + 100 * len(stencil.cells) if stencil else 0)


@cached(LRUCache(_KEPT_BYTES, _size), lock=threading.Lock())
def _stencil(reference: weakref.ref[Predictor], flat: bool) -> _Stencil | None:
    model = reference()
    assert model is not None
    varies = np.asarray(model.selected.any(axis=0))
    if varies.mean() > _MOST_VARYING:
        return None
    means = model.predict(model.scaling.center[None])[0]
    means[:, model.edges.to_matrix(varies)] = np.nan
    text = to_json(means.reshape(-1))[1:-1] if flat else to_json(means)
    places = np.arange(means.size).reshape(means.shape)
    if not model.edges.directed:
        places = np.minimum(places, places.swapaxes(1, 2))
    cells, numbers = np.unique(places[~np.isfinite(means)], return_inverse=True)
    spread = itemgetter(*numbers.tolist()) if len(cells) else lambda _: ()
    return _Stencil(text.replace(b"null", b"%b"), cells, spread)
