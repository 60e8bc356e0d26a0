"""How often the edge test marks an edge of the QTAB cohort for a covariate that has no effect."""

import argparse
from collections.abc import Callable

import numpy as np
from scipy.stats import binomtest

from benchmarks.accuracy.page import publish, table
from benchmarks.heldout_data import qtab
from model_core.arrays import Array, Floats
from model_core.data.cohort import Cohort, read_cohort
from model_core.data.layout import Layout
from model_core.inference.edges.edgewise import edge_test_cohort

LEVEL = 0.05
CORRELATION = 0.7

# Draws covariates whose first column is null.
Scenario = Callable[[np.random.Generator], Floats]


def scenarios(age: Floats, sex: Floats) -> dict[str, Scenario]:
    def beside_sex(rng: np.random.Generator) -> Floats:
        own = np.sqrt(1 - CORRELATION**2) * rng.permutation(age) / age.std()
        return np.column_stack([CORRELATION * sex / sex.std() + own, sex])

    return {
        "Shuffled age": lambda rng: rng.permutation(age)[:, None],
        "Shuffled sex": lambda rng: rng.permutation(sex)[:, None],
        f"Shuffled age, mixed to correlate {CORRELATION} with sex, which is in the model": beside_sex,
    }


def null_row(name: str, scenario: Scenario, cohort: Cohort, shuffles: int, seed: int) -> list[object]:
    edges, marked, discovered, rates = cohort.layout.edges, 0, 0, []
    for shuffle in range(shuffles):
        test = edge_test_cohort(scenario(np.random.default_rng([shuffle, seed, 1])), cohort, seed=shuffle)
        marked += bool((test.p_fwer[0] <= LEVEL).any())
        discovered += bool((test.q[0] <= LEVEL).any())
        rates.append((edges.from_matrix(test.p[0]) <= LEVEL).mean())
    low, high = binomtest(marked, shuffles).proportion_ci()
    family_wise = f"{marked} of {shuffles}, {marked / shuffles:.1%} ({low:.1%} to {high:.1%})"
    return [name, family_wise, f"{discovered / shuffles:.1%}", f"{np.mean(rates):.1%}"]


def real_rows(X: Array, names: list[str], cohort: Cohort) -> list[list[object]]:
    test, edges = edge_test_cohort(X, cohort), cohort.layout.edges
    return [
        [
            name,
            " + ".join(names),
            *((edges.from_matrix(p[column]) <= LEVEL).sum() for p in (test.p_fwer, test.q)),
        ]
        for column, name in enumerate(names)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shuffles", type=int, default=200)
    shuffles = parser.parse_args().shuffles
    people, networks = qtab()
    cohort = read_cohort(networks, Layout.of(networks))
    real = [row for names in (["sex"], ["age", "sex"]) for row in real_rows(people[names], names, cohort)]
    publish("effects", table(["Covariate", "Model", "Edges with `p_fwer` ≤ 0.05", "With `q` ≤ 0.05"], real))
    nulls = scenarios(people["age"].to_numpy(), people["sex"].to_numpy())
    rows = [null_row(*scenario, cohort, shuffles, seed) for seed, scenario in enumerate(nulls.items())]
    heads = ["Covariate", "Some `p_fwer` ≤ 0.05 (95% interval)", "Some `q` ≤ 0.05", "Edges with `p` ≤ 0.05"]
    publish("calibration", table(heads, rows))


if __name__ == "__main__":
    main()
