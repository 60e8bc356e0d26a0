"""A sparse model's JSON is filled into a stencil, and must be the bytes that formatting it all would give."""

from dataclasses import replace

import numpy as np
import pytest

from model_core import simulate
from model_core.data.layout import Layout
from model_core.design.scaling import Scaling
from model_core.results.predictor import Predictor
from service.analysis.requests.bodies import PredictRequest
from service.api.encodings import Written, json_pieces, to_json
from service.api.stencils import means_for_json

X = [[-1.0], [0.3], [2.0]]
REQUEST = PredictRequest(subjects=[{"x": x} for (x,) in X])


def model_with(n_slopes, directed=False, n_times=6):
    Y = simulate(4, 8, n_times, directed=directed, n_basis=4).Y
    layout, random = Layout.of(Y, directed=directed, n_basis=4), np.random.default_rng(n_slopes)
    edges, size = layout.edges, layout.basis.size
    index = np.column_stack([np.zeros(n_slopes, int), random.permutation(edges.count)[:n_slopes]])
    baseline, slopes = random.normal(size=(edges.count, size)), random.normal(size=(n_slopes, size))
    scaling = Scaling(np.ones(1), np.ones(1))
    return Predictor(layout.family, edges, layout.basis, layout.times, scaling, baseline, index, slopes)


def written(model, flat, request=REQUEST):
    mu = model.predict(X, request.times)
    value = means_for_json(model, request, mu, flat=flat)
    assert b"".join(json_pieces({"mu": value})) == to_json({"mu": mu.ravel() if flat else mu})
    return isinstance(value, Written)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("n_slopes", [0, 1, 5])
def test_a_filled_stencil_is_the_same_text(n_slopes, directed, flat):
    model = model_with(n_slopes, directed)
    assert written(model, flat)
    assert written(replace(model, baseline=-model.baseline), flat)


def test_other_times_and_many_slopes_are_formatted_whole():
    assert not written(model_with(20), False)
    assert not written(model_with(1), False, REQUEST.model_copy(update={"times": [0.5]}))
