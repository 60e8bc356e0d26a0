"""Prediction of held-out subjects in three real data sets: every fifth subject, from the first.

Each method is set against itself without covariates. `python -m benchmarks.accuracy.heldout`
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import xlogy
from sklearn.base import clone

from benchmarks.heldout_data import abide, bikeshare, qtab
from benchmarks.results import Row, save
from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, FitWarning, GLSNet
from model_core.arrays import Array, Floats

METHODS = {
    "adaptive": AdaptiveDNetReg(validate=False),
    "DNetReg": DNetReg(),
    "DEdgeReg": DEdgeReg(),
    "GLSNet": GLSNet(),
}
SHUFFLES = 10


class Data(NamedTuple):
    name: str
    X: pd.DataFrame
    Y: Array
    loss: Callable[[Floats, Floats], Floats]
    options: dict[str, Any]
    designs: list[list[str]]


def log_loss(y: Floats, mean: Floats) -> Floats:
    # A mean may round to exactly 0 or 1.
    return np.asarray(-np.log(np.maximum(np.where(y == 1, mean, 1 - mean), np.finfo(float).eps)))


def poisson_deviance(y: Floats, mean: Floats) -> Floats:
    return np.asarray(2 * (xlogy(y, y / np.maximum(mean, np.finfo(float).tiny)) - y + mean))


def subject_losses(data: Data, model: Any, X: pd.DataFrame, covariates: list[str]) -> Floats:
    held, pairs = np.arange(len(X)) % 5 == 0, ~np.eye(data.Y.shape[-1], dtype=bool)
    model = clone(model).set_params(covariates=covariates, **data.options).fit(X[~held], data.Y[~held])
    cells = (
        (data.Y[row][:, pairs].astype(float), model.predict(X.iloc[[row]])[0][:, pairs])
        for row in np.flatnonzero(held)
    )
    return np.array([data.loss(y, mean).mean() for y, mean in cells])


def rows(data: Data) -> Iterator[Row]:
    """The error of a gain is over the held-out subjects, or for shuffled covariates over the shuffles."""
    random = np.random.default_rng(0)
    for method, model in METHODS.items():
        without = subject_losses(data, model, data.X, [])
        # With 20 columns of splines on every edge, the two unshrunk rivals take many minutes.
        for covariates in (
            own for own in data.designs if "site" not in own or method in ("adaptive", "DNetReg")
        ):
            gains = {method: without - subject_losses(data, model, data.X, covariates)}
            if method == "adaptive":
                shuffled = (data.X.iloc[random.permutation(len(data.X))] for _ in range(SHUFFLES))
                losses = [subject_losses(data, model, X, covariates).mean() for X in shuffled]
                gains["adaptive, covariates shuffled"] = without.mean() - np.array(losses)
            for name, gain in gains.items():
                yield {
                    "data": data.name,
                    "covariates": " + ".join(covariates),
                    "method": name,
                    "loss": without.mean() - gain.mean(),
                    "loss_without_covariates": without.mean(),
                    "gain": gain.mean(),
                    "gain_se": gain.std(ddof=1) / np.sqrt(len(gain)),
                }


def cohorts() -> Iterator[Data]:
    five = ["age", "diagnosis", "sex", "motion", "site"]
    yield Data("abide-rest", *abide(), log_loss, {}, [five, ["age"]])
    yield Data("qtab-movie", *qtab(), log_loss, {}, [["sex"]])
    counts = {"family": "poisson", "directed": True}
    yield Data("bikeshare", *bikeshare(), poisson_deviance, counts, [["weekend"]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", FitWarning)
    save((row for data in cohorts() for row in rows(data)), __file__)
