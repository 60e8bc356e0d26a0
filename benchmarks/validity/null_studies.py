"""Small studies in which the tested term has no effect, though something about them could make it seem to."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import expit, ndtr, ndtri
from scipy.stats import poisson

from benchmarks.heldout_data import qtab_series
from model_core import Blocks, sliding_networks

N_NODES, N_TIMES = 12, 20
TROUBLES = (
    "none",
    "patients 1.25 times as noisy",
    "patients 1.5 times as noisy",
    "noise grows with motion",
    "controls lose windows",
    "age x sex, both additive",
    "age squared, age linear",
    "older patients",
    "sparse edges",
)
STRUCTURES = ("plain", "sites", "families", "repeated scans", "three levels", "counts", "directed")
# The numbers of rows that a unit may have.
_RELATED = {"families": [1, 2, 2, 3], "repeated scans": [1, 2, 2, 4]}
_OF_NOISE = TROUBLES[:5]
# Successive windows correlate 0.6.
_DEPENDENCE = np.linalg.cholesky(toeplitz(0.6 ** np.arange(N_TIMES))).astype(np.float32)


class Draw(NamedTuple):
    """`options` go to `edge_test`, and name one term to test."""

    X: pd.DataFrame
    Y: Any
    options: dict[str, Any]


@dataclass(frozen=True)
class NullStudy:
    """Each draw has its own size: 60 to 200 people, of whom a sixth to a half are patients.

    The first five troubles are about noise. They use the Fisher z of real adolescents, except where the
    structure needs related rows or other edges. `planted` and `varying` add an effect of being a patient on
    one edge: a steady one, and one that changes sign halfway.
    """

    trouble: str = "none"
    structure: str = "plain"
    planted: float = 0.0
    varying: float = 0.0

    def __call__(self, random: np.random.Generator) -> Draw:
        real = self.trouble in _OF_NOISE and self.structure in ("plain", "three levels") and not self._plants
        X = self._people(random, int(random.integers(60, 151 if real else 201)))
        patient = (X["group"] != "control").to_numpy()
        spread = np.ones(len(X))
        if "noisy" in self.trouble:
            spread[patient] = float(self.trouble.split()[1])
        elif "motion" in self.trouble:
            spread = X["motion"].to_numpy() ** 0.25
        Y = real_edges(random, spread) if real else self._simulated_edges(random, X, patient, spread)
        if "windows" in self.trouble:
            lost = (np.arange(Y.shape[1]) + random.integers(Y.shape[1], size=(len(Y), 1))) % Y.shape[1]
            Y[(lost < 0.3 * Y.shape[1]) & ~patient[:, None]] = np.nan
        return Draw(X, Y, self._options())

    @property
    def _plants(self) -> bool:
        return bool(self.planted or self.varying)

    def _people(self, random: np.random.Generator, count: int) -> pd.DataFrame:
        """Relatives, and the scans of one person, share a unit, a group and most of their age."""
        sizes = _RELATED.get(self.structure, [1])
        unit = np.repeat(np.arange(count), random.choice(sizes, count))
        site, age = random.choice(4, count, p=[0.4, 0.3, 0.2, 0.1]), random.normal(size=count)
        risk = random.normal(size=count) + 0.75 * age * (self.trouble == "older patients")
        risk += 0.5 * site * (self.structure == "sites")
        rank = np.argsort(np.argsort(-risk)) / count
        share, three = random.uniform(1 / 6, 1 / 2), self.structure == "three levels"
        group = np.where(rank >= share, "control", np.where(three & (rank < share / 2), "severe", "mild"))
        sex = random.permutation(np.arange(count) % (3 if three else 2))
        X = pd.DataFrame({"group": group, "site": site, "age": age, "sex": sex}).iloc[unit]
        X = X.assign(unit=unit, motion=random.lognormal(sigma=0.7, size=len(unit)))
        X["age"] += 0.3 * random.normal(size=len(X)) * (len(sizes) > 1)
        X["thirds"] = pd.Categorical(X["motion"].rank() * 3 // (len(X) + 1))
        return X.astype({"sex": str})

    def _options(self) -> dict[str, Any]:
        three = self.structure == "three levels"
        tested, *adjust = {
            "noise grows with motion": ["thirds" if three else "motion"],
            "age x sex, both additive": ["age:sex", "age", "sex"],
            "age squared, age linear": ["spline(age)" if three else "age^2", "age"],
            "older patients": ["group", "age"],
        }.get(self.trouble, ["group"])
        blocks: Any = "site" if self.structure == "sites" else None
        if self.structure in _RELATED:
            blocks = Blocks("unit", "whole") if self.structure == "families" else Blocks(units="unit")
        return {
            "covariates": [tested],
            "adjust": adjust,
            "blocks": blocks,
            "directed": self.structure == "directed",
        }

    def _simulated_edges(
        self, random: np.random.Generator, X: pd.DataFrame, patient: Any, spread: Any
    ) -> Any:
        """A copula keeps each mean exact. Noisier subjects have more noise that lasts through their scan."""
        square, unit = (N_NODES, N_NODES), X["unit"].to_numpy()
        effect = {
            "age x sex, both additive": X["age"] + 2 * (X["sex"] == "1") - 1,
            "age squared, age linear": X["age"],
            "older patients": X["age"],
        }.get(self.trouble, np.zeros(len(X)))
        acts = np.arange(N_NODES**2).reshape(square) % 7 == 2
        eta = (-4.5 if self.trouble == "sparse edges" else -1.5) + np.multiply.outer(np.asarray(effect), acts)
        if self.structure == "sites":
            eta += 0.5 * random.normal(size=(4, *square))[X["site"]]
        keys = np.column_stack([effect, X["site"], patient])
        rise = np.linspace(-1, 1, N_TIMES)
        eta = eta[:, None] + 0.5 * np.multiply.outer(rise, random.normal(size=square))
        eta[patient, :, 0, 1] += self.planted + self.varying * rise
        lasting = 0.95 * random.normal(size=(unit.max() + 1, 1, *square))[unit]
        lasting += 0.31 * random.normal(size=(unit.max() + 1, 1, 1, 1))[unit]
        steps = random.standard_normal((len(X), N_TIMES, N_NODES**2), dtype=np.float32)
        passing = (_DEPENDENCE @ steps).reshape(len(X), N_TIMES, *square)
        steady = np.minimum(0.3 * spread**2 - 0.15, 0.9).clip(0)[:, None, None, None]
        noise = np.sqrt(1 - steady, dtype=np.float32) * passing + (np.sqrt(steady) * lasting).astype(
            np.float32
        )
        # Subjects with the same covariates share a row, which spares most of the quantiles.
        rows, row_of = np.unique(keys, axis=0, return_index=True, return_inverse=True)[1:]
        if self.structure == "counts":
            Y = _counts(noise, np.exp(eta))
        else:
            Y = noise < ndtri(expit(eta[rows]))[row_of]
        Y = Y.astype(np.float32)
        return Y if self.structure == "directed" else np.triu(Y, 1) + np.triu(Y, 1).swapaxes(2, 3)


def _counts(noise: Any, means: Any) -> Any:
    """Poisson quantiles, by adding up the probabilities. SciPy's own search is far slower."""
    left, counts, chance = ndtr(noise), np.zeros(noise.shape), np.exp(-means)
    for count in range(1, int(poisson.isf(1e-6, means.max())) + 2):
        left -= chance
        if not (left > 0).any():
            break
        counts += left > 0
        chance *= means / count
    return counts


def real_edges(random: np.random.Generator, spread: Any) -> Any:
    everyone = _fisher_z()
    regions = random.choice(everyone.shape[2], N_NODES, replace=False)
    z = everyone[:, :, regions][..., regions]
    mean = z.mean(axis=0)
    return mean + (z[random.permutation(len(z))[: len(spread)]] - mean) * spread[:, None, None, None]


@cache
def _fisher_z() -> Any:
    return sliding_networks(qtab_series(), window=30, step=15, threshold=None).astype(np.float32)
