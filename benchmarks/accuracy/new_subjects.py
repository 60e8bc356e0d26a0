"""Do centiles hold for held-out subjects, and what do 20 local controls gain at a site left out?

Run `python -m benchmarks.accuracy.new_subjects [centiles] [sites]`. Each writes a CSV file beside this one.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.heldout_data import abide, qtab
from model_core import AdaptiveDNetReg, DNetReg, FitWarning
from model_core.results.evaluation import Evaluation

FOLDS = 5
CONTROLS = 20
# Sites with fewer subjects leave too few to score once the controls are taken.
SMALLEST_SITE = 35
ABIDE: dict[str, Any] = {"covariates": ["age", "diagnosis"], "adjust": ["sex", "motion", "site"]}

Row = dict[str, Any]


def centiles() -> Iterator[Row]:
    """Every subject is scored once, by a model that was fitted on the other folds."""
    for name, (X, Y), design in ("abide-rest", abide(), ABIDE), ("qtab-movie", qtab(), {}):
        fold = np.arange(len(X)) % FOLDS
        for method in DNetReg, AdaptiveDNetReg:
            model = method(validate=False, **design)
            results = [
                model.fit(X[fold != k], Y[fold != k]).evaluate(X[fold == k], Y[fold == k])
                for k in range(FOLDS)
            ]
            centile = np.concatenate([result.centile for result in results])
            z = np.concatenate([result.edge_z for result in results])
            yield {
                "data": name,
                "method": method.__name__,
                "subjects": len(centile),
                **{f"above_{level}": int((centile > level).sum()) for level in (50, 90, 95, 99)},
                "z_mean": z.mean(),
                "z_sd": z.std(),
                "z_above_1.96": (z > 1.96).mean(),
                "z_below_-1.96": (z < -1.96).mean(),
                "z_beyond_3": (np.abs(z) > 3).mean(),
            }


def sites() -> Iterator[Row]:
    """The controls are drawn at random from the site's subjects, and only the others are scored."""
    (X, Y), random = abide(), np.random.default_rng(0)
    for site, size in X["site"].value_counts().items():
        if size < SMALLEST_SITE:
            continue
        new = (X["site"] == site).to_numpy()
        model = AdaptiveDNetReg(validate=False, **ABIDE).fit(X[~new], Y[~new])
        controls = random.permutation(size) < CONTROLS
        plain, local = (model.evaluate(X[new], Y[new], controls=given) for given in (None, controls))
        gain = (plain.loss - local.loss)[~controls]
        yield {
            "site": site,
            "subjects": len(gain),
            **_scores("without", plain, ~controls),
            **_scores("with", local, ~controls),
            "gain": gain.mean(),
            "gain_se": gain.std(ddof=1) / np.sqrt(len(gain)),
            "gain_of_controls": (plain.loss - local.loss)[controls].mean(),
        }


def _scores(name: str, result: Evaluation, scored: Any) -> Row:
    return {
        f"loss_{name}": result.loss[scored].mean(),
        f"median_centile_{name}": np.median(result.centile[scored]),
        f"above_95_{name}": int((result.centile[scored] > 95).sum()),
    }


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", FitWarning)
    for measure in centiles, sites:
        if measure.__name__ in names or not names:
            table = pd.DataFrame(measure())
            file = Path(__file__).with_name(f"new_subjects_{measure.__name__}.csv")
            table.to_csv(file, index=False, float_format="%.5g")
            print(table.to_string(index=False))


if __name__ == "__main__":
    main(sys.argv[1:])
