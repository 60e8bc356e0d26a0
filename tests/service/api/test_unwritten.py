"""A buffer is used again only for a like answer, and only once nothing holds its bytes."""

from dataclasses import replace

import numpy as np

from service.api.unwritten import Unwritten
from tests.service.api.sparse_models import model_with


def written(model, X, header=b""):
    data = Unwritten(model.predict_short(X), header).write()
    assert data == header + model.predict(X).tobytes()
    return data


def address(data):
    return np.frombuffer(data, np.uint8).ctypes.data


def test_an_answer_that_is_still_being_sent_is_not_overwritten():
    model = model_with(5)
    written(model, [[0.0]])
    unsent = written(model, [[1.0]])[8:]
    others = [written(model, [[x]]) for x in (2.0, 3.0)]
    assert unsent == model.predict([[1.0]]).tobytes()[8:]
    assert address(others[0]) != address(others[1])


def test_a_sent_buffer_serves_the_next_like_answer():
    model = model_with(5)
    first = address(written(model, [[1.0]]))
    would_take_its_place = np.empty(model.predict([[1.0]]).nbytes, np.uint8)
    assert address(written(model, [[2.0]])) == first != address(would_take_its_place)


def test_nothing_is_carried_over_from_another_model_size_or_header():
    model = model_with(5)
    other = replace(model, baseline=-model.baseline)
    written(model, [[1.0]], b"one head")
    written(other, [[1.0]], b"one head")
    written(other, [[1.0]], b"two head")
    written(other, [[1.0], [2.0]], b"two head")
