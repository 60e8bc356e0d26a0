"""One draw of a simulation, fitted by each method that is asked for, and the paper's measures of each fit."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, EdgeReg, FitWarning, simulate
from model_core.arrays import Array, Floats
from model_core.estimators.scikit.estimator import NetworkEstimator
from model_core.runtime.threads import limit_threads, serial_blas
from model_core.simulation import Simulation


class Setting(NamedTuple):
    n_subjects: int
    n_nodes: int
    rank: int
    sparsity: float


SETTINGS = [Setting(*values) for values in product((50, 100), (50, 100), (2, 5), (0.05, 0.1))]
# Neighbouring windows of 30 volumes at a step of 5 share five sixths of their data.
DESIGNS: dict[str, dict[str, Any]] = {
    "paper": {},
    "random": {"tubes": "random"},
    "dependent": {"dependence": 0.8},
}
DEFAULT = "ebic, pooled"
MAIN = (DEFAULT, "adaptive")
# Every other fit is given the true splines, as in the paper. These have all their defaults.
OWN_SPLINES = ("DNetReg, own splines", "adaptive, own splines")
VARIANTS = tuple(map(", ".join, product(("ebic", "permutation"), ("pooled", "refit", "penalized"))))
RIVALS = ("EdgeReg", "DEdgeReg")


@dataclass(frozen=True)
class Trial:
    design: str
    setting: int
    draw: int
    methods: tuple[str, ...]


def run_trial(trial: Trial) -> list[dict[str, Any]]:
    """A record for each method. Trials run side by side, so each keeps to one core."""
    seed = trial.draw * len(SETTINGS) + trial.setting
    place = {"design": trial.design, "setting": trial.setting, "draw": trial.draw}
    with limit_threads(1), serial_blas, warnings.catch_warnings(action="ignore", category=FitWarning):
        truth = simulate(**SETTINGS[trial.setting]._asdict(), **DESIGNS[trial.design], seed=seed)
        models = {name: _estimator(name, truth).fit(truth.X, truth.Y) for name in trial.methods}
        return [place | {"method": name} | _measures(truth, model) for name, model in models.items()]


def _estimator(name: str, truth: Simulation) -> NetworkEstimator:
    options = truth.model_options
    if name in RIVALS:
        return EdgeReg() if name == "EdgeReg" else DEdgeReg(**options)
    if name in OWN_SPLINES:
        return AdaptiveDNetReg(validate=False) if name.startswith("adaptive") else DNetReg()
    if name == "adaptive":
        return AdaptiveDNetReg(validate=False, **options)
    selection, slopes = name.split(", ")
    return DNetReg(selection=selection, slopes=slopes, **options)


def _measures(truth: Simulation, model: NetworkEstimator) -> dict[str, float]:
    """Frobenius norms over both triangles. As in the paper, both rates divide by the number of true edges."""
    measures = {"mu": _mean_error(truth, model)}
    if model.baseline_.shape == truth.baseline.shape:
        measures["b0"] = float(np.linalg.norm(model.baseline_ - truth.baseline))
        measures["b1"] = float(np.linalg.norm(model.slopes_ - truth.slopes))
    if isinstance(model, DNetReg | EdgeReg):
        selected, support = model.selected_, truth.support
        measures["tpr"] = float((selected & support).sum() / support.sum())
        measures["fpr"] = float((selected & ~support).sum() / support.sum())
    if isinstance(model, DNetReg):
        measures |= {"rank": model.rank_, "converged": bool(model.converged_)}
    return measures


def _mean_error(truth: Simulation, model: NetworkEstimator) -> float:
    """The subjects' average norm over all times. An edge without slopes adds the same to each."""
    phi = model.predictor_.basis.evaluate(truth.times)
    baselines, slopes = (
        np.stack([_curves(true, truth.basis), _curves(fitted, phi)])
        for true, fitted in [(truth.baseline, model.baseline_), (truth.slopes[0], model.slopes_[0])]
    )

    def squared_error(eta: Array) -> float:
        # The logistic is (1 + tanh(eta / 2)) / 2, and NumPy vectorises tanh.
        true, fitted = np.tanh(eta / 2)
        return float(((true - fitted) ** 2).sum()) / 2

    varies = slopes.any(axis=(0, 2))
    shared = squared_error(baselines[:, ~varies])
    baselines, slopes = baselines[:, varies], slopes[:, varies]
    squares = [shared + squared_error(baselines + x * slopes) for x in truth.X[:, 0].tolist()]
    return float(np.mean(np.sqrt(squares)))


def _curves(tensor: Floats, phi: Floats) -> Array:
    return np.asarray(tensor[np.triu_indices(len(tensor), 1)] @ phi.T, dtype=np.float32)
