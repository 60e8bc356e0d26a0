"""A sparse model's JSON is filled into a stencil, and must be the bytes that formatting it all would give."""

from dataclasses import replace

import numpy as np
import pytest

from service.api.encodings import Written, json_pieces, to_json
from service.api.stencils import for_json
from tests.service.api.sparse_models import model_with

X = [[-1.0], [0.3], [2.0]]


def written(model, flat):
    mu, value = model.predict(X), for_json(model.predict_short(X), flat=flat)
    assert b"".join(json_pieces({"mu": value})) == to_json({"mu": mu.ravel() if flat else mu})
    return isinstance(value, Written)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("n_slopes", [0, 1, 5])
def test_a_filled_stencil_is_the_same_text(n_slopes, directed, flat):
    model = model_with(n_slopes, directed)
    assert written(model, flat)
    assert written(replace(model, baseline=-model.baseline), flat)


def test_a_mean_that_overflows_is_null():
    short = model_with(1).predict_short(X)
    short.shared.means[2, 0, 1:] = short.own[1, 3] = np.inf
    assert b"".join(json_pieces(for_json(short, flat=False))) == to_json(short.whole())


@pytest.mark.parametrize("n_slopes", [12, 20])
def test_many_slopes_are_formatted_whole(n_slopes):
    assert not written(model_with(n_slopes), False)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("n_slopes", [0, 1, 12])
def test_the_short_form_stands_for_the_means_of_every_edge(n_slopes, directed):
    model = model_with(n_slopes, directed)
    expected = model.edges.to_matrix(model.family.mean(model.linear_predictor(X)))
    short = model.predict_short(X)
    assert (short.shape, short.nbytes) == (expected.shape, expected.nbytes)
    np.testing.assert_allclose(short.whole(), expected, rtol=1e-12)
