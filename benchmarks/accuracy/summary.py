"""The simulation study's means for each setting, kept in simulation.csv, and the summary in docs/accuracy.md.

python -m benchmarks.accuracy.summary
"""

from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.accuracy.paper import MEASURES, PAPER
from benchmarks.accuracy.trials import MAIN, OWN_SPLINES, SETTINGS, Setting

MEANS = Path(__file__).with_name("simulation.csv")
ERRORS = list(MEASURES[:3])


def setting_means(records: list[dict[str, Any]]) -> pd.DataFrame:
    draws = pd.DataFrame(records, columns=["design", "method", "setting", *MEASURES, "rank"])
    true_ranks = [SETTINGS[index].rank for index in draws["setting"]]
    draws["true_rank"] = (draws.pop("rank").astype("Float64") == true_ranks).astype(float)
    draws[list(Setting._fields)] = pd.DataFrame([SETTINGS[index] for index in draws.pop("setting")])
    grouped = draws.groupby(["design", "method", *Setting._fields])
    means = grouped.mean().round(4).assign(draws=grouped.size())
    return means.reset_index()


def print_summary(means: pd.DataFrame) -> None:
    """Averages over the settings, then the errors as shares of the paper's and of DNetReg's."""
    by = ["design", "method"]
    print(means.groupby(by)[[*MEASURES, "true_rank", "draws"]].mean().round(4).to_string(), end="\n\n")
    theirs = [
        PAPER.get(row.method, PAPER["DNetReg"])[SETTINGS.index(setting)][: len(ERRORS)]
        for row, setting in zip(
            means.itertuples(), map(tuple, means[list(Setting._fields)].values), strict=True
        )
    ]
    shares = means[ERRORS] / pd.DataFrame(theirs, columns=ERRORS, dtype=float)
    print(shares.join(means[by]).groupby(by).agg(["min", "max"]).round(2).to_string(), end="\n\n")
    errors = means.set_index(["method", "design", *Setting._fields])[ERRORS]
    for theirs, name in MAIN, OWN_SPLINES:
        ratios = (errors.loc[name] / errors.loc[theirs]).groupby("design").agg(["mean", "max"])
        print(f"{name}, over DNetReg's errors", ratios.round(2).to_string(), sep="\n")


if __name__ == "__main__":
    print_summary(pd.read_csv(MEANS))
