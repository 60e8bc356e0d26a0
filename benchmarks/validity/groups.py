"""Are the p-values of `compare_groups` right? Null and planted differences, simulated and on QTAB.

Every draw is a whole comparison with its own seed. The command fails if a test rejects a true null
more often than chance explains, or finds a planted difference in under four draws of five.
"""

import argparse
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.stats import binom

from benchmarks.heldout_data import qtab
from model_core import DNetReg, FitWarning, compare_groups, simulate
from model_core.arrays import Array, Booleans
from model_core.inference.groups.comparison import Difference, GroupComparison

# The fewest with which p can reach 0.05: a valid test is valid with any number. Power needs more.
NULL_PERMUTATIONS, PLANTED_PERMUTATIONS = 19, 59
LEVELS = (0.05, 0.25, 0.5)
# How seldom a valid test may fail one of this command's checks.
FALSE_ALARM = 0.002
LEAST_POWER = 0.8
# Random streams apart from those of the permutations, which are [seed, index].
SHUFFLING, PLANTING = (0, 1), (0, 2)
PLANTED = (np.array([0, 2, 4]), np.array([1, 3, 5]))
# On QTAB the default penalty selects no edge for age, which would leave the slopes' test nothing to do.
QTAB_MODEL = DNetReg(rank=4, penalty=0.5)

Draw = Callable[[int], GroupComparison]


@dataclass(frozen=True)
class Design:
    name: str
    draw: Draw
    n_draws: int


def compare(
    X: Array, Y: Array, groups: Booleans, model: DNetReg, seed: int, planted: bool = False, **options: Any
) -> GroupComparison:
    Y, count = (plant(X, Y, groups, seed), PLANTED_PERMUTATIONS) if planted else (Y, NULL_PERMUTATIONS)
    whole = {"all": np.arange(Y.shape[2])}
    return compare_groups(X, Y, groups, model, count, seed=seed, subgraphs=whole, **options)


def simulated(seed: int, **options: Any) -> GroupComparison:
    cohort = simulate(60, 14, 20, n_basis=5, sparsity=0.1, dependence=0.6, seed=seed)
    return compare(cohort.X, cohort.Y, np.arange(60) < 20, DNetReg(n_basis=5), seed, **options)


def two_sites(seed: int) -> GroupComparison:
    """The sites differ in everything, also in the groups' shares; within a site the groups do not."""
    sites = [simulate(30, 14, 20, n_basis=5, sparsity=0.1, dependence=0.6, seed=2 * seed + i) for i in (0, 1)]
    X, Y = np.concatenate([site.X for site in sites]), np.concatenate([site.Y for site in sites])
    groups = np.r_[np.arange(30) < 5, np.arange(30) < 20]
    return compare(X, Y, groups, DNetReg(n_basis=5, rank=2), seed, blocks=np.repeat([0, 1], 30))


@cache
def qtab_regions(step: int) -> tuple[Array, Array]:
    covariates, networks = qtab()
    return covariates[["age"]].to_numpy(), np.ascontiguousarray(networks[:, :, ::step, ::step])


def shuffled_qtab(seed: int, *, step: int, model: DNetReg, planted: bool = False) -> GroupComparison:
    X, Y = qtab_regions(step)
    groups = np.random.default_rng([seed, *SHUFFLING]).permutation(len(X)) < 45
    return compare(X, Y, groups, model, seed, planted)


def plant(X: Array, Y: Array, group: Booleans, seed: int) -> Array:
    """In one group, redraw three edges with log odds that fall by 2 a standard deviation of X."""
    x = ((X - X.mean()) / X.std())[group]
    random, Y = np.random.default_rng([seed, *PLANTING]), Y.copy()
    for row, col in zip(*PLANTED, strict=True):
        Y[group, :, row, col] = Y[group, :, col, row] = random.logistic(size=(len(x), Y.shape[1])) < -2 * x
    return Y


NULLS = [
    Design("Simulated, 20 and 40 subjects", simulated, 120),
    Design("The same, `retune`", partial(simulated, retune=True), 20),
    Design("Simulated, confounded with site, `blocks`", two_sites, 40),
    Design("QTAB, 17 regions, 45 and 106 subjects", partial(shuffled_qtab, step=4, model=QTAB_MODEL), 80),
    Design("QTAB, 68 regions, all defaults", partial(shuffled_qtab, step=1, model=DNetReg()), 40),
]
ALTERNATIVES = [
    Design("Simulated", partial(simulated, planted=True), 20),
    Design("QTAB, 17 regions", partial(shuffled_qtab, step=4, model=QTAB_MODEL, planted=True), 15),
]


def null_row(name: str, differences: list[Difference]) -> bool:
    """Edges of one draw are dependent, so the error of their share comes from its spread over draws."""
    n_draws, n_nodes = len(differences), differences[0].p.shape[-1]
    p = np.array([difference.p[..., *np.triu_indices(n_nodes, 1)].ravel() for difference in differences])
    shares = (p[..., None] <= LEVELS).mean(axis=1)
    errors = shares.std(axis=0, ddof=1) / np.sqrt(n_draws)
    counts = [
        sum(difference.p_fwer.min() <= 0.05 for difference in differences),
        sum(difference.subgraphs["all"].p.min() <= 0.05 for difference in differences),
    ]
    valid = (shares.mean(axis=0) <= LEVELS + 3.5 * errors).all()
    valid &= max(counts) <= binom.isf(FALSE_ALARM, n_draws, 0.05)
    cells = [f"{share:.3f} ± {error:.3f}" for share, error in zip(shares.mean(axis=0), errors, strict=True)]
    print_row(name, n_draws, *cells, *counts, "yes" if valid else "**no**")
    return bool(valid)


def power_row(name: str, results: list[GroupComparison]) -> bool:
    marked = np.array([np.triu(result.p_fwer[0] <= 0.05) for result in results])
    found = marked[:, *PLANTED]
    n_detected = found.any(axis=1).sum()
    n_others = (marked.sum(axis=(1, 2)) > found.sum(axis=1)).sum()
    in_s = np.mean([result.significant[0][PLANTED] for result in results])
    print_row(name, len(results), f"{in_s:.2f}", f"{found.mean():.2f}", n_detected, n_others)
    return bool(n_detected >= LEAST_POWER * len(results))


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of draws")
    scale = parser.parse_args().scale
    warnings.simplefilter("ignore", FitWarning)

    def run(design: Design) -> list[GroupComparison]:
        return [design.draw(seed) for seed in range(max(2, round(scale * design.n_draws)))]

    edges = (f"Edges with p ≤ {level}" for level in LEVELS)
    print_header(
        "No difference", "Draws", *edges, "Draws with an edge marked", "With the graph marked", "Valid"
    )
    passed = []
    for design in NULLS:
        results = run(design)
        passed.append(null_row(f"{design.name}: baseline", [result.baseline for result in results]))
        passed.append(null_row(f"{design.name}: slopes", list(results)))
    print_header("Planted", "Draws", "Planted edges in S", "Marked", "Draws with one marked", "With another")
    passed += [power_row(design.name, run(design)) for design in ALTERNATIVES]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
