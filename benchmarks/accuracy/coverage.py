"""How often 95% bands hold the truth, with dependent windows and subjects who differ for good.

python -m benchmarks.accuracy.coverage [DRAWS]
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr, ndtri
from scipy.stats import poisson

from benchmarks.results import Row, in_parallel, save
from model_core import AdaptiveDNetReg, simulate

N_NODES, N_TIMES, LASTING = 14, 30, 0.25
NEW = np.array([[-1.5], [0.0], [1.0]])


class Setting(NamedTuple):
    family: str
    n_subjects: int
    sparsity: float
    effect: float
    tubes: Any


SETTINGS = [
    Setting(family, n_subjects, *effects)
    for family in ("bernoulli", "gaussian", "poisson")
    for n_subjects in (60, 250)
    for effects in ((0.1, 0.7, "constant"), (0.1, 0.7, "random"), (0.6, 0.15, "constant"))
]


def noisy(family: str, means: Any, random: np.random.Generator) -> Any:
    """A copula keeps the means exact. A share `LASTING` of its variance lasts through the scan."""
    lasting = 0.95 * random.normal(size=means[:, :1].shape) + 0.31 * random.normal(size=(len(means), 1, 1, 1))
    steps = random.normal(size=(len(means), N_TIMES + 20, N_NODES, N_NODES))
    noise = (
        np.sqrt(LASTING) * lasting + np.sqrt(1 - LASTING) * lfilter([0.6], [1, -0.8], steps, axis=1)[:, 20:]
    )
    if family == "gaussian":
        upper = np.triu(means + noise, 1)
    else:
        cells = noise < ndtri(means) if family == "bernoulli" else poisson.ppf(ndtr(noise), means)
        upper = np.triu(cells, 1).astype(float)
    return upper + upper.swapaxes(2, 3)


def shares_covered(setting: Setting, seed: int) -> list[float]:
    """Of the means' bands on all edges and on the affected ones, then of the effects' joint bands."""
    truth = simulate(n_nodes=N_NODES, n_times=N_TIMES, n_basis=6, seed=seed, **setting._asdict())
    Y = noisy(setting.family, truth.mean(), np.random.default_rng([seed, 1]))
    model = AdaptiveDNetReg(setting.family, validate=False).fit(truth.X, Y)
    predictor, true_means = model.predictor_, truth.mean(NEW)
    lower, upper = model.predict_interval(NEW)
    inside = predictor.edges.from_matrix((lower <= true_means) & (true_means <= upper))
    affected = predictor.edges.from_matrix(truth.support[0])
    effects = predictor.edges.from_matrix(np.moveaxis(truth.slopes[0] @ truth.basis.T, 2, 0)).T
    lower, upper = predictor.effect_bands(0)
    whole = ((lower <= effects) & (effects <= upper)).all(axis=1)
    return [inside.mean(), inside[..., affected].mean(), whole.mean(), whole[affected].mean()]


def measure(draws: int, setting: Setting) -> Row:
    shares = np.mean([shares_covered(setting, seed) for seed in range(draws)], axis=0)
    names = "means", "means_on_affected_edges", "effect_curves", "effect_curves_on_affected_edges"
    return setting._asdict() | {"draws": draws} | dict(zip(names, shares.tolist(), strict=True))


if __name__ == "__main__":
    save(in_parallel(partial(measure, int(sys.argv[1]) if sys.argv[1:] else 12), SETTINGS), __file__)
