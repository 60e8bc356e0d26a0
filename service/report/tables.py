"""The part of a table that a page shows."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Booleans
from model_core.results.edge_table import ESTIMATE_ARRAYS, LEVEL_ARRAYS, TEST_ARRAYS, VARYING_ARRAYS
from model_core.results.tables import Table
from service.analysis.results.comparison import StoredComparison
from service.analysis.results.evaluation import StoredEvaluation
from service.report.plots.style import shorten
from service.report.terms import terms_of
from service.report.view import ModelView
from service.report.wording import centile, number, p_value, percent, sentence_case

_MOST_ROWS = 1000
_LEAST_ROWS_A_TERM, _MOST_ROWS_A_TERM = 50, 250
_MOST_SUBJECTS = 5000
_LONGEST_CELL = 60


class Column(NamedTuple):
    """Its cell is empty in a row that lacks what it `needs`."""

    key: str
    heading: str
    show: Callable[[Any], str]
    needs: str | None = None

    @property
    def numeric(self) -> bool:
        return self.show not in (_text, _yes)


@dataclass(frozen=True)
class PageTable:
    shown: Table
    n_rows: int
    columns: list[Column]
    name: str = "edges"

    @property
    def served(self) -> bool:
        """Whether the API has the whole table; it has none of the baseline alone."""
        return not self.shown.columns.keys().isdisjoint({"column", "subject"})

    @property
    def q_is_coarse(self) -> bool:
        columns = self.shown.columns
        return "q" in columns and bool((columns["q"] > columns["p_fwer"]).any())

    @property
    def csv(self) -> str:
        """In base64, with the mark by which spreadsheets know UTF-8."""
        return base64.b64encode("".join(self.shown.csv()).encode("utf-8-sig")).decode()


def _text(value: str) -> str:
    return shorten(value, _LONGEST_CELL)


def _yes(value: bool) -> str:
    return "yes" if value else "no"


_ESTIMATE_COLUMNS = [Column(name, sentence_case(name), number) for name in ESTIMATE_ARRAYS]
_TEST_COLUMNS = [
    Column("p_fwer", "Family-wise p", p_value),
    Column("q", "FDR q", p_value),
    Column("p", "p", p_value),
]


def _node_columns(directed: bool) -> list[Column]:
    return [
        Column("source", "From" if directed else "Node", _text),
        Column("target", "To" if directed else "Node", _text),
    ]


def model_table(view: ModelView) -> PageTable:
    summary = view.summary
    if not summary.covariates:
        return _baseline_table(view)
    table, indices = view.model.edge_table(), range(len(summary.covariates))
    cells = dict(table.columns)
    untested = np.repeat([not view.tested(term.covariate) for term in view.terms], summary.n_edges)
    for name in cells.keys() & {*TEST_ARRAYS, *VARYING_ARRAYS, *LEVEL_ARRAYS}:
        cells[name] = np.where(untested, np.nan, cells[name])
    columns = [Column("column", "Covariate", _text), *_node_columns(summary.directed)]
    if view.has_estimates:
        columns += _ESTIMATE_COLUMNS
    else:
        columns += [Column("effect", "RMS effect", number), Column("sign", "Sign", "{:+}".format)]
    if "p_level_fwer" in view.model.arrays and len(summary.columns) > len(summary.covariates):
        columns.append(Column("p_level_fwer", "This level alone", p_value))
    columns += _TEST_COLUMNS * bool(summary.edge_test)
    columns += [Column("p_varying", "Varies in time", p_value)] * any(map(view.tests_change, indices))
    if view.has_estimates and np.isfinite(cells["peak_time"]).any():
        when = ("peak_seconds", "Peak at (s)") if summary.seconds else ("peak_time", "Peak at (t)")
        columns.append(Column("peak_effect", "Peak effect", number, needs="peak_time"))
        columns.append(Column(*when, lambda time: f"{time:.1f}" if summary.seconds else f"{time:.2f}"))
    columns += [Column("selected", "Selected", _yes)] * view.selects
    columns += [Column("wald_p_bonferroni", "Wald p, Bonferroni", p_value)] * ("wald_p" in cells)
    notable = (cells["selected"] & view.selects) | (np.fmin(cells["q"], cells["p_fwer"]) <= view.alpha)
    shown = _leading_rows(Table(cells), summary.n_edges, notable, [term.covariate for term in view.terms])
    return PageTable(shown, len(table), columns)


def _baseline_table(view: ModelView) -> PageTable:
    """A model without covariates has no effects to list."""
    edges, labels = view.model.predictor.edges, np.array(view.layout.labels, dtype=object)
    means = edges.from_matrix(view.baseline_means)
    table = Table({"source": labels[edges.rows], "target": labels[edges.cols], "baseline": means})
    columns = [*_node_columns(edges.directed), Column("baseline", sentence_case(view.units.mean), number)]
    return PageTable(table.take(np.argsort(-np.abs(means), kind="stable")[:_MOST_ROWS]), len(table), columns)


def comparison_table(comparison: StoredComparison) -> PageTable:
    table = comparison.edge_table()
    columns = [
        Column("column", "Term", _text),
        *_node_columns(comparison.summary.directed),
        Column("observed", "D_obs", number),
        Column("permuted_mean", "D_per", number),
        Column("significant", "S", _yes),
        *_TEST_COLUMNS,
    ]
    summary = comparison.summary
    owners = [0, *(1 + term.covariate for term in terms_of(summary.design))]
    shown = _leading_rows(table, summary.n_edges, table.columns["significant"], owners)
    return PageTable(shown, len(table), columns)


def subject_table(evaluation: StoredEvaluation) -> PageTable:
    """The most unusual subjects first."""
    table = evaluation.subject_table()
    columns = [
        Column("subject", "Subject", _text),
        Column("loss", "Loss", lambda loss: number(loss, 4)),
        Column("deviation", "Deviation", number),
        Column("centile", "Centile", centile),
        Column("n_extreme_edges", "Extreme edges", "{:,}".format),
        Column("observed", "Observed", percent),
        *[Column("control", "Control", _yes)] * bool(evaluation.summary.n_controls),
    ]
    order = np.argsort(-table.columns["deviation"], kind="stable")
    return PageTable(table.take(order[:_MOST_SUBJECTS]), len(table), columns, "subjects")


def _leading_rows(table: Table, n_edges: int, notable: Booleans, owners: list[int]) -> Table:
    """Of each column's rows, which come strongest first: the first few, and the notable ones that fit.

    The columns of one covariate, its `owners`, share its room.
    """
    widths = np.bincount(owners)[owners, None]
    wanted = notable.reshape(-1, n_edges) | (np.arange(n_edges) < np.ceil(_LEAST_ROWS_A_TERM / widths))
    room = np.maximum(1, min(_MOST_ROWS_A_TERM, _MOST_ROWS // len(set(owners))) // widths)
    kept = table.take((wanted & (wanted.cumsum(axis=1) <= room)).ravel())
    return kept.take(np.argsort(kept.columns["p_fwer"], kind="stable"))
