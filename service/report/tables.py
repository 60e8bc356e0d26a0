"""The part of the edge table that a page shows."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Booleans
from model_core.results.tables import Table
from service.analysis.results.comparison import StoredComparison
from service.report.plots.style import shorten
from service.report.view import ModelView
from service.report.wording import number, p_value, sentence_case

_MOST_ROWS = 1000
_LEAST_ROWS_A_TERM = 50
_LONGEST_CELL = 60


class Column(NamedTuple):
    key: str
    heading: str
    show: Callable[[Any], str]

    @property
    def numeric(self) -> bool:
        return self.show not in (_text, _yes)


@dataclass(frozen=True)
class PageTable:
    shown: Table
    n_rows: int
    columns: list[Column]

    @property
    def served(self) -> bool:
        """Whether the API has the whole table; it has none of the baseline alone."""
        return "column" in self.shown.columns

    @property
    def q_is_coarse(self) -> bool:
        columns = self.shown.columns
        return self.served and bool((columns["q"] > columns["p_fwer"]).any())

    @property
    def csv(self) -> str:
        """In base64, with the mark by which spreadsheets know UTF-8."""
        return base64.b64encode("".join(self.shown.csv()).encode("utf-8-sig")).decode()


def _text(value: str) -> str:
    return shorten(value, _LONGEST_CELL)


def _yes(value: bool) -> str:
    return "yes" if value else "no"


_TEST_COLUMNS = [
    Column("p", "p", p_value),
    Column("q", "FDR q", p_value),
    Column("p_fwer", "Family-wise p", p_value),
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
    table = view.model.edge_table()
    columns = [Column("column", "Covariate", _text), *_node_columns(summary.directed)]
    columns += [Column("selected", "Selected", _yes)] * view.selects
    if view.dynamic:
        when = ("peak_seconds", "Peak at (s)") if summary.seconds else ("peak_time", "Peak at (t)")
        columns += [Column("effect", "RMS effect", number), Column("peak_effect", "Peak effect", number)]
        columns += [Column(*when, lambda time: f"{time:.1f}" if summary.seconds else f"{time:.2f}")]
    else:
        columns += [Column("peak_effect", "Effect", number)]
    columns += _TEST_COLUMNS * bool(summary.edge_test)
    columns += [Column("wald_p_bonferroni", "Wald p, Bonferroni", p_value)] * ("wald_p" in table.columns)
    notable = table.columns["selected"] | (
        np.fmin(table.columns["q"], table.columns["p_fwer"]) <= summary.options.alpha
    )
    return PageTable(_leading_rows(table, summary.n_edges, notable), len(table), columns)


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
    shown = _leading_rows(table, comparison.summary.n_edges, table.columns["significant"])
    return PageTable(shown, len(table), columns)


def _leading_rows(table: Table, n_edges: int, notable: Booleans) -> Table:
    """Of each term's rows, which come strongest first: the first few, and the notable ones that fit."""
    wanted = notable.reshape(-1, n_edges).copy()
    wanted[:, :_LEAST_ROWS_A_TERM] = True
    kept = table.take((wanted & (wanted.cumsum(axis=1) <= max(1, _MOST_ROWS // len(wanted)))).ravel())
    return kept.take(np.argsort(kept.columns["p_fwer"], kind="stable"))
