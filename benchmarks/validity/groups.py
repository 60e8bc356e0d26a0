"""How often `compare_groups` marks a difference that does not exist, and how often it finds one that does.

python -m benchmarks.validity.groups [DRAWS]
"""

import sys
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.results import Row, in_parallel, save, with_interval
from benchmarks.validity.group_studies import Real, Simulated
from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, compare_groups

# The fewest with which p can reach 0.05: a valid test is valid with any number. Power needs more.
NULL_PERMUTATIONS, PLANTED_PERMUTATIONS = 19, 59
METHODS = {
    "DEdgeReg": DEdgeReg(n_basis=4),
    "DNetReg": DNetReg(n_basis=4),
    "adaptive": AdaptiveDNetReg(n_basis=4),
}
NOISIER = {"steady": (0.5, 0.15)}
NULLS = {
    "exchangeable": Simulated(),
    "patients 1.5 SD older": Simulated(older=1.5),
    "patients 1.5 times as noisy": Simulated("gaussian", noise=1.5),
    "noisier patients, binary edges": Simulated(**NOISIER),
    "older, with age acting on a curve": Simulated(older=1.0, curved=0.4),
    "sites, motion and sex confounded": Simulated(sizes=(40, 80), sites=True, motion=True),
    "repeated scans, older patients": Simulated(scans=2, older=1.0),
    "patients lose windows": Simulated(lost_windows=0.4),
    "abide-rest, older patients": Real(older=2.0),
    "abide-rest, patients' scans shorter": Real(short_scans=True),
}
PLANTED = {
    "slopes differ on three edges": Simulated(sizes=(60, 80), slope=1.0),
    "the same, patients 1 SD older": Simulated(sizes=(60, 80), slope=1.0, older=1.0),
    "baselines differ on three edges": Simulated(sizes=(60, 80), edges=1.0),
}


class Design(NamedTuple):
    name: str
    method: str


# The other two methods are several times slower, so they get the first four studies, and fewer draws.
DESIGNS = [
    *(Design(name, "DEdgeReg") for name in NULLS | PLANTED),
    *(Design(name, method) for method in ("DNetReg", "adaptive") for name in list(NULLS)[:4]),
]


def marked(design: Design, seed: int) -> list[bool]:
    """Some edge and the whole graph, for the slopes of age and then for the baseline."""
    study: Any = (NULLS | PLANTED)[design.name]
    X, Y, patient, options = study(np.random.default_rng([DESIGNS.index(design), seed, 1]))
    model = METHODS[design.method].set_params(family=getattr(study, "family", "bernoulli"))
    count = PLANTED_PERMUTATIONS if design.name in PLANTED else NULL_PERMUTATIONS
    result = compare_groups(
        X, Y, patient, model, count, seed=seed, subgraphs={"all": range(Y.shape[2])}, **options
    )
    baseline = result.baseline
    p = (
        result.p_fwer[0].min(),
        result.subgraphs["all"].p[0],
        baseline.p_fwer.min(),
        baseline.subgraphs["all"].p,
    )
    return [bool(own <= 0.05) for own in p]


def measure(draws: int, design: Design) -> Row:
    draws = draws // 6 if design.name in PLANTED else draws if design.method == "DEdgeReg" else 2 * draws // 3
    counts = np.sum([marked(design, seed) for seed in range(draws)], axis=0).tolist()
    names = "slopes, some edge", "slopes, whole graph", "baseline, some edge", "baseline, whole graph"
    found = {name: with_interval(count, draws) for name, count in zip(names, counts, strict=True)}
    return {"study": design.name, "method": design.method, "draws": draws} | found


if __name__ == "__main__":
    save(in_parallel(partial(measure, int(sys.argv[1]) if sys.argv[1:] else 240), DESIGNS), __file__)
