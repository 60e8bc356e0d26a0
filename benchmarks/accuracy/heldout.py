"""Prediction of held-out subjects in two real data sets: every fifth subject, from the first."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import xlogy

from benchmarks.accuracy.page import publish, table
from benchmarks.heldout_data import bikeshare, qtab
from model_core import DEdgeReg, DNetReg, EdgeReg, FitWarning, GLSNet
from model_core.arrays import Array, Floats
from model_core.estimators.base import NetworkEstimator

Loss = Callable[[Floats, Floats], Floats]


def log_loss(y: Floats, mean: Floats) -> Floats:
    # A mean may round to exactly 0 or 1.
    return np.asarray(-np.log(np.maximum(np.where(y == 1, mean, 1 - mean), np.finfo(float).eps)))


def poisson_deviance(y: Floats, mean: Floats) -> Floats:
    return np.asarray(2 * (xlogy(y, y / np.maximum(mean, np.finfo(float).tiny)) - y + mean))


def methods(family: str, directed: bool) -> dict[str, NetworkEstimator]:
    return {
        "EdgeReg": EdgeReg(family, directed),
        "DEdgeReg": DEdgeReg(family, directed),
        "GLSNet": GLSNet(family, directed),
        "DNetReg, defaults": DNetReg(family, directed),
        'DNetReg, `selection="permutation"`': DNetReg(family, directed, selection="permutation"),
    }


def evaluate(x: Array, Y: Array, models: dict[str, NetworkEstimator], loss: Loss) -> Iterator[list[object]]:
    held_out, pairs = np.arange(len(Y)) % 5 == 0, ~np.eye(Y.shape[-1], dtype=bool)
    training, unseen = Y[~held_out], Y[held_out][..., pairs].astype(float)
    constant = np.full_like(unseen, training[..., pairs].mean())
    yield ["A constant", f"{loss(unseen, constant).mean():.4f}", "", ""]
    for name, model in models.items():
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            model.fit(x[~held_out], training)
        score = loss(unseen, model.predict(x[held_out])[..., pairs]).mean()
        sparse = [model.rank_, model.n_selected_] if isinstance(model, DNetReg | GLSNet) else ["", ""]
        yield [name, f"{score:.4f}", *sparse]


def main() -> None:
    people, networks = qtab()
    rows = evaluate(people["sex"].to_numpy(), networks, methods("bernoulli", False), log_loss)
    publish("qtab", table(["Method", "Negative log-likelihood a cell", "Rank", "Edges selected"], rows))
    days, counts = bikeshare()
    hourly = {
        "DNetReg, `n_basis=24`": DNetReg("poisson", True, n_basis=24),
        "DNetReg, `n_basis=24, rank=17, penalty=0.001`": DNetReg("poisson", True, 17, 0.001, n_basis=24),
    }
    rows = evaluate(days["weekend"].to_numpy(), counts, methods("poisson", True) | hourly, poisson_deviance)
    publish("bikeshare", table(["Method", "Poisson deviance a cell", "Rank", "Edges selected"], rows))


if __name__ == "__main__":
    main()
