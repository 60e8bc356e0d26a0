"""What the page needs to predict for itself: the coefficients, and the frame that it draws in."""

import base64
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from model_core.arrays import Array, Floats, Integers
from model_core.design.variables import Variable
from model_core.results.factors import Factors
from service.report.plots.matrices import Scale, diverging_scale, mean_scale
from service.report.plots.style import NEGATIVE, POSITIVE, group_colour, shorten
from service.report.recipes import Recipe, column_recipes
from service.report.view import ModelView
from service.report.wording import sentence_case

_TUBE_BYTES = 2_700_000  # before base64
_SCALE_TIMES = 8
_COLOURS = 127


@dataclass(frozen=True)
class Explorer:
    view: ModelView

    @property
    def variables(self) -> list[Variable]:
        """Those that the reader sets. The others are averaged over, as in a prediction that omits them."""
        design = self.view.model.design
        return [design.by_name[name] for name in design.required]

    @cached_property
    def recipes(self) -> dict[int, Recipe]:
        """By column of X. An averaged column adds nothing unless the baseline is centred elsewhere."""
        scaling = self.view.model.predictor.scaling
        return {
            column: recipe | {"center": scaling.center[column], "scale": scaling.scale[column]}
            for column, recipe in enumerate(column_recipes(self.view.model.design))
            if recipe["factors"]
            or abs(recipe["constant"] - scaling.center[column]) > 1e-9 * scaling.scale[column]
        }

    @cached_property
    def nodes(self) -> Integers:
        """In the order of the heat maps: every node, or as many of the most affected as fit in the page."""
        predictor, order = self.view.model.predictor, self.view.layout.order
        edges, slope_edges = predictor.edges, predictor.slope_index[self._slopes, 1]
        affected = edges.to_matrix(np.abs(self._changes).sum(axis=(0, 2)))
        place = np.argsort(np.argsort(-(affected + affected.T).sum(axis=1), kind="stable"))
        tubes = np.bincount(slope_edges, minlength=edges.count) + (
            not isinstance(predictor.baseline, Factors)
        )
        sizes = 4 * (tubes * (predictor.basis.size + 2) + len(self._layers))
        # An edge is carried once the later of its two nodes is.
        carried = np.bincount(np.maximum(place[edges.rows], place[edges.cols]), sizes, edges.n_nodes).cumsum()
        return order[place[order] < max(2, int((carried <= _TUBE_BYTES).sum()))]

    @cached_property
    def _slopes(self) -> Integers:
        return np.flatnonzero(np.isin(self.view.model.predictor.slope_index[:, 0], list(self.recipes)))

    @cached_property
    def _layers(self) -> Integers:
        dense = self.view.model.predictor.dense
        return np.flatnonzero([] if dense is None else np.isin(dense.index[:, 0], list(self.recipes)))

    @property
    def moves(self) -> bool:
        """Whether any covariate changes the prediction."""
        return bool(self._changes.any())

    @property
    def labels(self) -> list[str]:
        return [self.view.layout.labels[node] for node in self.nodes]

    @property
    def first_edge(self) -> tuple[int, int]:
        """The edge that is picked at the start: of those in the page, where a covariate does most."""
        predictor = self.view.model.predictor
        sizes = np.abs(self._changes).sum(axis=(0, 2)) if self.moves else self._baseline.mean(axis=1)
        among = predictor.edges.to_matrix(sizes, diagonal=-np.inf)[np.ix_(self.nodes, self.nodes)]
        return divmod(int(among.argmax()), len(self.nodes))

    @cached_property
    def scales(self) -> dict[str, dict[str, Any]]:
        """Fixed over time and subjects, so that a change of colour is a change of value."""
        predictor, units = self.view.model.predictor, self.view.units
        means = mean_scale(
            sentence_case(units.mean), predictor.family.name, predictor.family.mean(self._baseline)
        )
        difference = diverging_scale(f"Difference in {units.mean} from the baseline", self._changes)
        return {"mean": _scale_data(means), "difference": _scale_data(difference) | {"zeroIsBlank": True}}

    @cached_property
    def _few_times(self) -> Floats:
        predictor = self.view.model.predictor
        return predictor.basis.evaluate(np.quantile(predictor.times, np.linspace(0, 1, _SCALE_TIMES)))

    @cached_property
    def _baseline(self) -> Floats:
        """(E, time) on the link scale."""
        return self.view.model.predictor.baseline_tubes @ self._few_times.T

    @cached_property
    def _changes(self) -> Floats:
        """(covariate, E, time): how far from the baseline each covariate usually takes the means."""
        model, phi = self.view.model, self._few_times
        mean, baseline = model.predictor.family.mean, self._baseline
        changes = np.zeros((len(model.design.covariates), *baseline.shape))
        for term in self.view.terms:
            reach = 0.75 if model.design.covariates[term.covariate].kind == "categorical" else 2
            shift = model.predictor.effect_tubes(term.column) @ phi.T * model.effect_scale(term.column)
            change, most = mean(baseline + reach * shift) - mean(baseline), changes[term.covariate]
            np.copyto(most, change, where=np.abs(change) > np.abs(most))
        return changes

    @property
    def ring(self) -> list[tuple[float, float, str]]:
        """Each node's point on the unit circle, with y downwards as in SVG, and its colour."""
        layout = self.view.layout
        angles, codes = layout.ring[0][self.nodes], layout.group_codes[self.nodes]
        points = np.round([np.cos(angles), -np.sin(angles)], 4).T.tolist()
        return [(x, y, group_colour(code)) for (x, y), code in zip(points, codes, strict=True)]

    @property
    def key(self) -> list[tuple[str, str]]:
        """The name and colour of each group on the ring."""
        names = self.view.layout.group_names
        return [(shorten(name, 14), group_colour(code)) for code, name in enumerate(names)]

    @cached_property
    def data(self) -> dict[str, Any]:
        timeline = self.view.timeline
        shares = (timeline.axis - timeline.axis[0]) / (np.ptp(timeline.axis) or 1.0)
        return {
            "model": self._model(),
            "names": [shorten(label, 21) for label in self.labels],
            "times": [
                {"name": timeline.name(time), "share": round(share, 5)}
                for time, share in zip(timeline.times, shares.tolist(), strict=True)
            ],
            "ring": self.ring,
            "scales": self.scales,
            "positive": POSITIVE,
            "negative": NEGATIVE,
        }

    def _model(self) -> dict[str, Any]:
        predictor = self.view.model.predictor
        phi = predictor.basis.evaluate(predictor.times)
        width = min(predictor.basis.size, predictor.basis.degree + 1)
        arrays = _band(phi, width) | self._tubes() | self._dense(phi)
        factors = predictor.baseline
        if isinstance(factors, Factors):
            arrays["source"], arrays["target"] = factors.sources[self.nodes], factors.targets[self.nodes]
            arrays["loadings"] = phi @ factors.time * factors.weights
        else:
            arrays |= dict.fromkeys(("source", "target", "loadings"), np.empty(0))
        return {
            "family": predictor.family.name,
            "directed": predictor.edges.directed,
            "nNodes": len(self.nodes),
            "nBasis": predictor.basis.size,
            "width": width,
            "rank": factors.rank if isinstance(factors, Factors) else 0,
            "nColumns": predictor.n_covariates,
            "recipes": list(self.recipes.items()),
            "arrays": {name: _encode(values) for name, values in arrays.items()},
        }

    def _tubes(self) -> dict[str, Array]:
        """The slope tubes among the page's nodes, by cell; a baseline without factors is one more column."""
        predictor = self.view.model.predictor
        (columns, edges), tubes = predictor.slope_index[self._slopes].T, predictor.slope_values[self._slopes]
        if not isinstance(predictor.baseline, Factors):
            columns = np.r_[columns, np.full(predictor.edges.count, predictor.n_covariates)]
            edges, tubes = (
                np.r_[edges, np.arange(predictor.edges.count)],
                np.vstack([tubes, predictor.baseline]),
            )
        place = np.full(predictor.edges.n_nodes, -1)
        place[self.nodes] = np.arange(len(self.nodes))
        ends = place[np.array([predictor.edges.rows[edges], predictor.edges.cols[edges]])]
        rows, cols = ends if predictor.edges.directed else np.sort(ends, axis=0)
        cells = rows * len(self.nodes) + cols
        kept = np.flatnonzero((ends >= 0).all(axis=0))
        kept = kept[np.argsort(cells[kept], kind="stable")]
        return {
            "tubeCells": cells[kept].astype(np.int32),
            "tubeColumns": columns[kept].astype(np.int32),
            "tubes": tubes[kept].astype(np.float32),
        }

    def _dense(self, phi: Floats) -> dict[str, Array]:
        """The layers' curves by time, and their maps by edge, row after row of the page's matrix."""
        predictor, layers, count = self.view.model.predictor, self._layers, len(self.nodes)
        if (dense := predictor.dense) is None:
            return dict.fromkeys(("layerColumns", "layerCurves", "layerMaps"), np.empty(0))
        cells = ~np.eye(count, dtype=bool) if predictor.edges.directed else np.tri(count, k=-1, dtype=bool)
        edges = predictor.edges.index[np.ix_(self.nodes, self.nodes)][cells]
        return {
            "layerColumns": dense.index[layers, 0].astype(np.int32),
            "layerCurves": phi @ dense.profiles[dense.index[layers, 1]].T,
            "layerMaps": dense.maps[np.ix_(layers, edges)].T.astype(np.float32),
        }


def _band(phi: Floats, width: int) -> dict[str, Array]:
    """Only `width` neighbouring splines are not zero at a time, and EdgeReg has a spline for every time."""
    starts = np.minimum((phi != 0).argmax(axis=1), phi.shape[1] - width)
    band = np.take_along_axis(phi, starts[:, None] + np.arange(width), axis=1)
    return {"phiStarts": starts.astype(np.int32), "phi": band}


def _encode(values: Array) -> dict[str, str]:
    little_endian = np.ascontiguousarray(values, dtype=values.dtype.newbyteorder("<"))
    return {"type": values.dtype.name, "data": base64.b64encode(little_endian.tobytes()).decode()}


def _scale_data(scale: Scale) -> dict[str, Any]:
    return {
        "label": scale.label,
        "low": scale.norm.vmin,
        "high": scale.norm.vmax,
        "gamma": scale.norm.gamma if isinstance(scale.norm, PowerNorm) else 1,
        "colours": scale.colours(np.linspace(0, 1, _COLOURS), bytes=True).tolist(),
        "ticks": np.asarray(scale.norm.inverse(np.linspace(0, 1, 5))).tolist(),
    }
