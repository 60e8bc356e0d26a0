"""Large arrays are encoded in blocks, and must read as if they were not."""

import json
import tracemalloc

import numpy as np
import pytest

from service.api import encodings


@pytest.mark.parametrize("shape", [(50,), (7, 3), (2, 11), (3, 2, 9, 2), (1, 1, 30), (0, 4)], ids=str)
def test_json_in_pieces_is_the_same_document(monkeypatch, shape):
    monkeypatch.setattr(encodings, "_JSON_BLOCK_CELLS", 8)
    array = np.random.default_rng(0).random(shape)

    def document(values, transposed):
        return {'a"b': values, "outputs": [{"data": transposed}, {"data": []}], "nodes": ["x"]}

    pieces = encodings.json_pieces(document(array, array.T))

    assert json.loads(b"".join(pieces)) == document(array.tolist(), array.T.tolist())


def test_json_needs_little_more_memory_than_its_text():
    array = np.random.default_rng(0).random((40, 100_000))
    tracemalloc.start()
    try:
        size = sum(map(len, encodings.json_pieces({"mu": array})))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()

    assert size < peak < 1.3 * size
