"""Small models with a chosen number of slopes."""

import numpy as np

from model_core import simulate
from model_core.data.layout import Layout
from model_core.design.scaling import Scaling
from model_core.results.predictor import Predictor


def model_with(n_slopes, directed=False, n_times=6):
    Y = simulate(4, 8, n_times, directed=directed, n_basis=4).Y
    layout, random = Layout.of(Y, directed=directed, n_basis=4), np.random.default_rng(n_slopes)
    edges, size = layout.edges, layout.basis.size
    index = np.column_stack([np.zeros(n_slopes, int), random.permutation(edges.count)[:n_slopes]])
    baseline, slopes = random.normal(size=(edges.count, size)), random.normal(size=(n_slopes, size))
    scaling = Scaling(np.ones(1), np.ones(1))
    return Predictor(layout.family, edges, layout.basis, layout.times, scaling, baseline, index, slopes)
