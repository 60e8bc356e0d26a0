"""What the page needs to predict for itself: the coefficients, and the frame that it draws in."""

import base64
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.colors import PowerNorm

from model_core.arrays import Array, Floats, Integers
from model_core.results.factors import Factors
from service.report.plots.matrices import Scale, diverging_scale, mean_scale
from service.report.plots.style import NEGATIVE, POSITIVE, group_colour, shorten
from service.report.view import ModelView
from service.report.wording import sentence_case

_TUBE_BYTES = 2_700_000  # before base64
_SCALE_TIMES = 8
_COLOURS = 127


@dataclass(frozen=True)
class Explorer:
    view: ModelView

    @cached_property
    def nodes(self) -> Integers:
        """In the order of the heat maps: every node, or as many of the most affected as fit in the page."""
        predictor, order = self.view.model.predictor, self.view.layout.order
        edges, slope_edges = predictor.edges, predictor.slope_index[:, 1]
        sizes = np.linalg.norm(predictor.slope_values, axis=1)
        affected = edges.to_matrix(np.bincount(slope_edges, sizes, edges.count))
        place = np.argsort(np.argsort(-(affected + affected.T).sum(axis=1), kind="stable"))
        tubes = np.bincount(slope_edges, minlength=edges.count) + (
            not isinstance(predictor.baseline, Factors)
        )
        # An edge is carried once the later of its two nodes is.
        carried = np.bincount(np.maximum(place[edges.rows], place[edges.cols]), tubes, edges.n_nodes).cumsum()
        count = max(2, int((carried * 4 * (predictor.basis.size + 2) <= _TUBE_BYTES).sum()))
        return order[place[order] < count]

    @property
    def labels(self) -> list[str]:
        return [self.view.layout.labels[node] for node in self.nodes]

    @property
    def first_edge(self) -> tuple[int, int]:
        """The edge that is picked at the start: the strongest one among those that the page carries."""
        model = self.view.model
        edges, nodes = model.predictor.edges, self.nodes.tolist()
        observed = [model.observed(index) for index in range(len(model.summary.covariates))]
        strongest = np.concatenate([means.edges for means in [*observed, model.observed()]])
        for edge in sorted(strongest, key=lambda edge: edge not in model.predictor.slope_index[:, 1]):
            if edges.rows[edge] in nodes and edges.cols[edge] in nodes:
                return nodes.index(edges.rows[edge]), nodes.index(edges.cols[edge])
        return 0, 1

    @cached_property
    def scales(self) -> dict[str, dict[str, Any]]:
        """Fixed over time and subjects, so that a change of colour is a change of value."""
        predictor, units = self.view.model.predictor, self.view.units
        phi = predictor.basis.evaluate(np.quantile(predictor.times, np.linspace(0, 1, _SCALE_TIMES)))
        baseline = predictor.baseline_tubes @ phi.T
        columns, edges = predictor.slope_index.T
        shift = predictor.slope_values @ phi.T * self._usual_reach()[columns, None]
        change = predictor.family.mean(baseline[edges] + shift) - predictor.family.mean(baseline[edges])
        means = mean_scale(sentence_case(units.mean), predictor.family.name, predictor.family.mean(baseline))
        difference = diverging_scale(f"Difference in {units.mean} from the baseline", change)
        return {"mean": _scale_data(means), "difference": _scale_data(difference) | {"zeroIsBlank": True}}

    def _usual_reach(self) -> Floats:
        """How far from the baseline each scaled column usually gets."""
        covariates = [self.view.summary.covariates[term.covariate] for term in self.view.terms]
        steps = [2 * covariate.sd if covariate.kind == "numeric" else 0.75 for covariate in covariates]
        return np.asarray(np.array(steps) / self.view.model.predictor.scaling.scale)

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
        arrays = _band(phi, width) | self._tubes()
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
            "center": predictor.scaling.center.tolist(),
            "scale": predictor.scaling.scale.tolist(),
            "arrays": {name: _encode(values) for name, values in arrays.items()},
        }

    def _tubes(self) -> dict[str, Array]:
        """The slope tubes among the page's nodes, by cell; a baseline without factors is one more column."""
        predictor = self.view.model.predictor
        (columns, edges), tubes = predictor.slope_index.T, predictor.slope_values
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
