"""How often the edge test marks one planted edge. It uses only names that release 0.1.0 has too."""

import json
from itertools import product

import numpy as np

from benchmarks.validity.null_studies import NullStudy, real_edges
from model_core import edge_test

DRAWS = 300


def simulated(random: np.random.Generator, varying: bool) -> tuple[np.ndarray, np.ndarray]:
    X, Y, _ = (NullStudy(varying=1.4) if varying else NullStudy(planted=0.8))(random)
    return (X["group"] != "control").to_numpy(float), Y


def on_real_noise(random: np.random.Generator, varying: bool) -> tuple[np.ndarray, np.ndarray]:
    x, Y = random.normal(size=120), real_edges(random, np.ones(120))
    curve = 0.1 * np.linspace(-1, 1, Y.shape[1]) if varying else 0.065
    Y[:, :, 0, 1] = Y[:, :, 1, 0] = Y[:, :, 0, 1] + x[:, None] * curve
    return x, Y


def main() -> None:
    counts = {}
    for study, varying in product((simulated, on_real_noise), (False, True)):
        draws = (study(np.random.default_rng([seed, 5]), varying) for seed in range(DRAWS))
        found = sum(edge_test(x, Y, n_permutations=199).p_fwer[0, 0, 1] <= 0.05 for x, Y in draws)
        counts[f"{'varying' if varying else 'steady'}, {study.__name__.replace('_', ' ')}"] = (
            int(found),
            DRAWS,
        )
    print(json.dumps(counts))
