"""Fits of random subsets of the real cohorts: none may fail, give a NaN, or have absurd coefficients.

python -m benchmarks.validity.subsets [DRAWS]
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from benchmarks.heldout_data import abide, bikeshare, qtab
from model_core import AdaptiveDNetReg, DEdgeReg, DNetReg, EdgeReg, FitWarning, GLSNet, InputError
from model_core.arrays import Array

METHODS = [
    DNetReg(),
    DNetReg(slopes="refit"),
    DNetReg(slopes="penalized"),
    DNetReg(selection="permutation", n_permutations=99),
    AdaptiveDNetReg(),
    DEdgeReg(),
    EdgeReg(),
    GLSNet(),
]
# For one standard deviation of a covariate, on the link scale.
ABSURD = 60


def main(n_draws: int) -> None:
    days, trips = bikeshare()
    rest, networks = abide()
    cohorts = {
        "abide-rest": (rest[["age", "diagnosis", "sex", "motion", "site"]], networks, {}),
        "qtab-movie": (*qtab(), {}),
        "bikeshare": (
            days.drop(columns="date").assign(month=days["date"].str[:7]),
            trips,
            {"family": "poisson", "directed": True},
        ),
    }
    rng, rows = np.random.default_rng(0), []
    while sum(row["outcome"] != "refused" for row in rows) < n_draws:
        name = rng.choice(list(cohorts), p=[0.7, 0.1, 0.2])
        rows.append({"cohort": name} | _trial(rng, *cohorts[name]))
    results = pd.DataFrame(rows)
    results.to_csv(Path(__file__).with_suffix(".csv"), index=False, float_format="%.3g")
    print(results.groupby(["method", "outcome"])[["largest_slope", "seconds"]].agg(["size", "max"]))
    if not results.outcome.isin(["fitted", "refused"]).all():
        raise SystemExit("Some fits failed.")


def _trial(
    rng: np.random.Generator, table: pd.DataFrame, Y: Array, options: dict[str, Any]
) -> dict[str, Any]:
    """A design that cannot be fitted, such as one with a constant column, must be refused by name."""
    size = int(np.exp(rng.uniform(np.log(25), np.log(len(table)))))
    subjects = np.sort(rng.choice(len(table), size, replace=False))
    nodes = np.sort(rng.choice(Y.shape[2], rng.integers(4, 13), replace=False))
    Y = Y[np.ix_(subjects, range(Y.shape[1]), nodes, nodes)]
    if censored := rng.random() < 0.25:
        Y = np.where(rng.random((*Y.shape[:2], 1, 1)) < 0.15, np.nan, Y)
    # The last column is the site or the month, where there is one.
    X = table.iloc[subjects, [*np.flatnonzero(rng.random(table.shape[1] - 1) < 0.6), -1]]
    role = rng.choice(["indicators", "term", "adjusted"])
    X = pd.get_dummies(X, drop_first=True, dtype=float) if role == "indicators" else X
    method = METHODS[rng.integers(len(METHODS))]
    model = clone(method).set_params(adjust=[X.columns[-1]] if role == "adjusted" else None, **options)
    row = {"method": repr(method), "subjects": size, "nodes": len(nodes), "censored": censored}
    row |= {"columns": X.shape[1], "last_column": role}
    started = time.process_time()
    try:
        model.fit(X, Y)
    except InputError as error:
        return row | {"outcome": "refused", "cause": error.detail}
    except Exception as error:
        return row | {"outcome": "failed", "cause": repr(error)}
    largest = np.abs(model.predictor_.slope_tubes()).max()
    sound = largest < ABSURD and np.isfinite(model.predict(X)).all() and np.isfinite(model.score(X, Y))
    seconds = time.process_time() - started
    return row | {"outcome": "fitted" if sound else "absurd", "largest_slope": largest, "seconds": seconds}


if __name__ == "__main__":
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", FitWarning)
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
