"""Small studies of two groups whose mean networks are equal at equal covariates."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, ndtr, ndtri
from scipy.stats import poisson

from benchmarks.heldout_data import abide
from model_core import Blocks

N_NODES, N_TIMES = 10, 12
PLANTED = (np.array([0, 2, 4]), np.array([1, 3, 5]))


class Draw(NamedTuple):
    """The first column of X is age. `options` go to `compare_groups`."""

    X: Any
    Y: Any
    patient: Any
    options: dict[str, Any]


@dataclass(frozen=True)
class Simulated:
    """Each pair is the patients' value and then the controls'. Age acts on every fifth edge in both groups.

    `steady` is the share of the noise that lasts through a scan. It makes binary edges noisier without
    changing their mean. `slope`, `edges` and `wide` plant a difference: in three edges' slopes, in their
    baseline, or in the baseline of every edge.
    """

    family: str = "bernoulli"
    sizes: tuple[int, int] = (25, 55)
    older: float = 0.0
    age_spread: float = 1.0
    curved: float = 0.0
    noise: float = 1.0
    steady: tuple[float, float] = (0.15, 0.15)
    level: float = -0.5
    lost_windows: float = 0.0
    motion: bool = False
    sites: bool = False
    scans: int = 1
    families: bool = False
    slope: float = 0.0
    edges: float = 0.0
    wide: float = 0.0

    def __call__(self, random: np.random.Generator) -> Draw:
        people = np.repeat(np.arange(sum(self.sizes)), self.scans)
        patient = people < self.sizes[0]
        age = np.where(patient, self.age_spread, 1) * random.normal(size=people.max() + 1)[people]
        age += self.older * patient + (0.5 * random.normal(size=len(people)) if self.scans > 1 else 0)
        X, options = {"age": age}, {}
        loading = np.linspace(-1, 1, N_NODES)
        acts = np.arange(N_NODES**2).reshape(N_NODES, N_NODES) % 5 == 2
        eta = self.level + np.outer(loading, loading) * (1 + self.wide * patient[:, None, None])
        eta = eta + (0.8 * age + self.curved * age**2)[:, None, None] * acts
        eta[:, *PLANTED] += (patient * (self.slope * age + self.edges))[:, None]
        if self.motion:
            X["motion"] = random.lognormal(0.5 * patient, 0.5)
            X["sex"] = 1.0 * (random.random(len(age)) < np.where(patient, 0.75, 0.45))
            eta += 0.3 * (X["motion"] - 1)[:, None, None] + 0.5 * X["sex"][:, None, None] * acts.T
        if self.sites:
            # The last site has only controls.
            shares = np.where(patient[:, None], [0.6, 0.85, 1], [0.2, 0.45, 0.8])
            site = (random.random(people.max() + 1)[people, None] > shares).sum(axis=1)
            eta += 0.5 * random.normal(size=(4, N_NODES, N_NODES))[site]
            options["blocks"] = site
        if self.scans > 1:
            within = {"labels": options.get("blocks"), "units": people}
            options["blocks"] = Blocks(people, "whole") if self.families else Blocks(**within)
        return Draw(np.column_stack(list(X.values())), self._edges(eta, people, random), patient, options)

    def _edges(self, eta: Any, people: Any, random: np.random.Generator) -> Any:
        patient = (people < self.sizes[0])[:, None, None, None]
        lasting = random.normal(size=(people.max() + 1, 1, N_NODES, N_NODES))
        lasting = (0.95 * lasting + 0.31 * random.normal(size=(len(lasting), 1, 1, 1)))[people]
        steady = np.where(patient, *self.steady)
        passing = random.normal(size=(len(people), N_TIMES, N_NODES, N_NODES))
        noise, eta = np.sqrt(steady) * lasting + np.sqrt(1 - steady) * passing, eta[:, None]
        if self.family == "gaussian":
            Y = eta + 1.5 * noise * np.where(patient, self.noise, 1)
        elif self.family == "poisson":
            Y = poisson.ppf(ndtr(noise), np.exp(eta))
        else:
            Y = noise < ndtri(expit(eta))
        Y = np.triu(Y, 1).astype(np.float32)
        Y += Y.swapaxes(2, 3)
        lost = (np.arange(N_TIMES) + random.integers(N_TIMES, size=(len(Y), 1))) % N_TIMES
        Y[(lost < self.lost_windows * N_TIMES) & patient[:, :, 0, 0]] = np.nan
        return Y


@dataclass(frozen=True)
class Real:
    """People of the multi-site cohort, on every ninth region, with invented groups.

    Patients are drawn with odds that grow with age by `older`. With `short_scans` a patient's first third is
    repeated in place of the rest: the cohort is at rest, so that adds noise and leaves the mean.
    """

    sizes: tuple[int, int] = (30, 70)
    older: float = 0.0
    short_scans: bool = False

    def __call__(self, random: np.random.Generator) -> Draw:
        ages, networks = _abide()
        people = random.choice(len(ages), sum(self.sizes), replace=False)
        age, Y = ages[people], networks[people]
        keys = self.older * (age - age.mean()) / age.std() + random.logistic(size=len(age))
        patient = np.argsort(np.argsort(-keys)) < self.sizes[0]
        if self.short_scans:
            Y[patient] = np.tile(Y[patient, : Y.shape[1] // 3], (1, 3, 1, 1))
        return Draw(age[:, None], Y, patient, {})


@cache
def _abide() -> tuple[Any, Any]:
    table, networks = abide()
    return table["age"].to_numpy(), np.ascontiguousarray(networks[:, :, ::9, ::9])
