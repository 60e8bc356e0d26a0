"""How often each test marks something for a term that has no effect. A valid test does in 5% of draws.

python -m benchmarks.validity.nulls [DRAWS]
"""

import sys
from functools import partial
from itertools import product

import numpy as np

from benchmarks.results import Row, in_parallel, save, with_interval
from benchmarks.validity.null_studies import N_NODES, STRUCTURES, TROUBLES, Draw, NullStudy
from model_core.inference.networks.public import all_tests

N_PERMUTATIONS = 199
LEVELS = {
    "edge": "p_fwer",
    "q": "q",
    "varying": "p_varying",
    "network": "p_whole",
    "node": "p_node",
    "pair": "p_pair",
    "cluster": "cluster_p",
}
STUDIES = [NullStudy(trouble, structure) for structure, trouble in product(STRUCTURES, TROUBLES)]


def smallest_p(draw: Draw, seed: int) -> list[float]:
    """At each of the `LEVELS`."""
    design = dict(draw.options)
    shape = {"directed": design.pop("directed")}
    options = {"n_permutations": N_PERMUTATIONS, "seed": seed, "communities": np.arange(N_NODES) % 3}
    evidence, _ = all_tests(draw.X, draw.Y, design, shape, options)
    return [evidence.arrays[name].min(initial=1) for name in LEVELS.values()]


def measure(draws: int, study: NullStudy) -> Row:
    streams = (np.random.default_rng([STUDIES.index(study), draw]) for draw in range(draws))
    p = np.array([smallest_p(study(random), int(random.integers(2**31))) for random in streams])
    counts = (with_interval(count, draws) for count in (p <= 0.05).sum(axis=0).tolist())
    return {"structure": study.structure, "trouble": study.trouble, "draws": draws} | dict(
        zip(LEVELS, counts, strict=True)
    )


if __name__ == "__main__":
    save(in_parallel(partial(measure, int(sys.argv[1]) if sys.argv[1:] else 1000), STUDIES), __file__)
