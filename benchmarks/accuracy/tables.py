"""The tables of the simulation study, from its records."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from benchmarks.accuracy.page import table, verdict
from benchmarks.accuracy.paper import MEASURES, PAPER
from benchmarks.accuracy.trials import COMPARISONS, DEFAULT, DESIGNS, SETTINGS, VARIANTS

ERROR_RATIO, LEAST_TPR, MOST_FPR, LEAST_TRUE_RANK = 0.7, 0.995, 0.005, 0.95

_SETTING = "N, n, R, s0"
_HEADS = ["Error of μ", "Error of B0", "Error of B1", "TPR", "FPR"]
_TITLES = {"paper": "The paper's", "random": "Random tubes", "dependent": "Dependent windows"}


def tables(records: list[dict[str, Any]]) -> Iterator[tuple[str, str]]:
    """Each marker's name and text, for the parts that have results."""
    frame = pd.DataFrame(
        records, columns=["design", "setting", "draw", "method", *MEASURES, "rank", "converged"]
    )
    frame["true_rank"] = frame["rank"] == [SETTINGS[index].rank for index in frame["setting"]]
    paper = frame[frame["design"] == "paper"]
    # Variants are compared on the same draws, though the default has more.
    shared = frame[frame["method"].isin(VARIANTS)].groupby(["design", "setting", "draw"])
    parts = {
        "defaults": (_defaults, paper[paper["method"] == DEFAULT]),
        "comparisons": (_comparisons, paper[paper["method"].isin(COMPARISONS)]),
        "variants": (_variants, shared.filter(lambda draw: len(draw) == len(VARIANTS))),
    }
    for name, (render, rows) in parts.items():
        if len(rows):
            yield name, render(rows)


def _defaults(frame: pd.DataFrame) -> str:
    rows, ratios = [], []
    for index, draws in frame.groupby("setting"):
        means, theirs = draws[[*MEASURES, "true_rank"]].mean(), PAPER["DNetReg"][index]
        ratios.append([means[name] / value for name, value in zip(MEASURES[:3], theirs, strict=False)])
        selects = means["tpr"] >= LEAST_TPR and means["fpr"] <= MOST_FPR
        met = max(ratios[-1]) <= ERROR_RATIO and selects and means["true_rank"] >= LEAST_TRUE_RANK
        worst = f"{max(ratios[-1]):.2f}"
        rows.append(
            [_label(index), *_beside(means, theirs), f"{means['true_rank']:.0%}", worst, verdict(met)]
        )
    spans = [f"{min(column):.2f} to {max(column):.2f}" for column in zip(*ratios, strict=True)]
    summary = (
        f"{_draws(frame)} The errors are {spans[0]} of the paper's for μ, {spans[1]} for B0 and {spans[2]} "
        f"for B1. {_converged(frame)}"
    )
    return f"{summary}\n\n{table([_SETTING, *_HEADS, 'True rank', 'Worst ratio', 'Met'], rows)}"


def _comparisons(frame: pd.DataFrame) -> str:
    rows = [
        [method, _label(index), *_beside(draws[list(MEASURES)].mean(), PAPER[method][index])]
        for (method, index), draws in frame.groupby(["method", "setting"])
    ]
    return f"{_draws(frame)}\n\n{table(['Method', _SETTING, *_HEADS], rows)}"


def _variants(frame: pd.DataFrame) -> str:
    columns = [*MEASURES, "true_rank"]
    means = frame.groupby(["design", "method", "setting"])[columns].mean()
    overall = means.groupby(["design", "method"]).mean()
    order = [
        (design, method) for design in DESIGNS for method in VARIANTS if (design, method) in overall.index
    ]
    heads = ["Design", "`selection`, `slopes`"]
    draws = {design: _draw_counts(rows) for design, rows in frame.groupby("design")}
    brief = [[_TITLES[key[0]], key[1], *_plain(overall.loc[key]), draws[key[0]]] for key in order]
    full = [
        [_TITLES[key[0]], key[1], _label(index), *_plain(row)]
        for key in order
        for index, row in means.loc[key].iterrows()
    ]
    return (
        f"Rows average over {frame['setting'].nunique()} settings. {_converged(frame)}\n\n"
        f"{table([*heads, *_HEADS, 'True rank', 'Draws a setting'], brief)}\n\n"
        "<details><summary>Each setting</summary>\n\n"
        f"{table([*heads, _SETTING, *_HEADS, 'True rank'], full)}\n\n</details>"
    )


def _label(index: int) -> str:
    return ", ".join(map(str, SETTINGS[index]))


def _number(name: str, value: float) -> str:
    return f"{value:.4f}" if name in ("tpr", "fpr") else f"{value:.2f}"


def _plain(means: pd.Series) -> list[str]:
    return [*(_number(name, means[name]) for name in MEASURES), f"{means['true_rank']:.0%}"]


def _beside(means: pd.Series, theirs: tuple[float | None, ...]) -> list[str]:
    pairs = zip(MEASURES, theirs, strict=True)
    return ["" if value is None else f"{_number(name, means[name])} ({value:g})" for name, value in pairs]


def _draws(frame: pd.DataFrame) -> str:
    return f"Draws in each of {frame['setting'].nunique()} settings: {_draw_counts(frame)}."


def _draw_counts(frame: pd.DataFrame) -> str:
    counts = frame.groupby(["method", "setting"]).size()
    return f"{counts.min()}" if counts.min() == counts.max() else f"{counts.min()} to {counts.max()}"


def _converged(frame: pd.DataFrame) -> str:
    return f"{int(frame['converged'].sum()):,} of {len(frame):,} fits converged."
