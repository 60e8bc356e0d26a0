"""The edge table: for each covariate's column and each edge, the effect and the evidence for it."""

from typing import TYPE_CHECKING

import numpy as np
from pydantic import BaseModel, Field

from model_core.arrays import Array
from model_core.design.terms import column_indices
from model_core.results.tables import Table, edge_labels, order_within_terms

if TYPE_CHECKING:
    from model_core.results.record import ModelRecord

# Each is (covariates, E).
TEST_ARRAYS = ("statistic", "p", "q", "p_fwer")
VARYING_ARRAYS = ("p_varying",)
# Each is (columns, E).
LEVEL_ARRAYS = ("p_level", "p_level_fwer")
ESTIMATE_ARRAYS = ("estimate", "lower", "upper")
# Each is (columns, T, E).
WALD_ARRAYS = ("wald_p", "wald_q", "wald_p_bonferroni")


class EdgeRow(BaseModel):
    """One column's effect on one edge, on the link scale.

    Effects are per standard deviation of a numeric covariate, and against the reference level of a
    categorical one. `p`, `q`, `p_fwer` and `p_varying` test all of a covariate's columns together.
    """

    covariate: str
    column: str
    source: str
    target: str
    selected: bool
    effect: float = Field(description="The root mean square over time of the effect that predictions use.")
    sign: int = Field(description="Of `peak_effect`: -1, 0 or 1.")
    peak_effect: float = Field(
        description="The fitted effect where it is largest, if it is shown to vary; else its mean over time."
    )
    peak_time: float | None = Field(description="In [0, 1]; null unless the effect is shown to vary.")
    peak_seconds: float | None
    statistic: float | None = Field(description="Of the edge test; null if it was not run.")
    p: float | None
    q: float | None
    p_fwer: float | None
    wald_p: float | None = Field(None, description="EdgeReg only: its smallest p over the times.")
    wald_q: float | None = Field(None, description="EdgeReg only: after Benjamini-Hochberg.")
    wald_p_bonferroni: float | None = Field(None, description="EdgeReg only: after Bonferroni.")
    estimate: float | None = Field(
        None,
        description="The mean effect over time, unshrunk and adjusted for all other terms. "
        "Null in a model of release 0.1.0.",
    )
    lower: float | None = Field(None, description="Of the estimate's 95% interval, for this edge alone.")
    upper: float | None = None
    p_varying: float | None = Field(None, description="Family-wise: the effect changes over time.")
    p_level: float | None = Field(None, description="Of this column alone, such as one level's contrast.")
    p_level_fwer: float | None = None


def edge_table(model: "ModelRecord") -> Table:
    """An `EdgeRow` for each column and edge: column by column, the strongest evidence first."""
    summary, edges, arrays = model.summary, model.predictor.edges, model.arrays
    owners = [term for term, columns in enumerate(column_indices(summary.covariates)) for _ in columns]
    empty = np.full((len(owners), edges.count), np.nan)
    of_terms = {name: arrays[name][owners] for name in TEST_ARRAYS + VARYING_ARRAYS if name in arrays}
    known = arrays | of_terms
    # Models of format 1 have no test of change over time, and keep the peaks that they had.
    varies = known.get("p_varying", empty) <= summary.options.alpha
    cells = {
        "selected": model.predictor.selected[: len(owners)],
        **_fitted_effects(model, varies | (summary.format_version == 1)),
        **{name: known.get(name, empty) for name in TEST_ARRAYS},
        **{name: arrays[name].min(axis=1) for name in WALD_ARRAYS if name in arrays},
        **{name: known.get(name, empty) for name in ESTIMATE_ARRAYS + VARYING_ARRAYS + LEVEL_ARRAYS},
    }
    terms = [(term.name, column) for term in summary.covariates for column in term.columns]
    labels = np.array(summary.nodes.labels, dtype=object)
    columns = edge_labels(terms, labels[edges.rows], labels[edges.cols])
    numbers = {
        name: own.ravel().astype(float) if own.dtype.kind == "f" else own.ravel()
        for name, own in cells.items()
    }
    return Table(columns | numbers).take(order_within_terms(-cells["statistic"], -cells["effect"]))


def _fitted_effects(model: "ModelRecord", varies: Array) -> dict[str, Array]:
    """The largest of many noisy values overstates a steady effect, so only one that varies has a peak."""
    size, peak, when = np.zeros(varies.shape), np.zeros(varies.shape), np.zeros(varies.shape, dtype=int)
    for column in range(len(varies)):
        effects = model.effects(column)
        size[column] = np.sqrt(np.mean(effects**2, axis=1))
        when[column] = np.abs(effects).argmax(axis=1)
        largest = effects[np.arange(len(effects)), when[column]]
        peak[column] = np.where(varies[column], largest, effects.mean(axis=1))
    seconds = np.array(model.summary.seconds or [np.nan] * model.summary.n_times)
    has_peak = varies & (peak != 0)
    return {
        "effect": size,
        "sign": np.sign(peak).astype(int),
        "peak_effect": peak,
        "peak_time": np.where(has_peak, model.predictor.times[when], np.nan),
        "peak_seconds": np.where(has_peak, seconds[when], np.nan),
    }
