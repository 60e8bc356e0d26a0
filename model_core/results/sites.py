"""Sites that a model has not seen, and what their local controls tell of them."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from model_core.arrays import Array, Booleans, Floats, Integers
from model_core.design.cells import as_text, is_missing
from model_core.design.coding import Design
from model_core.design.formula import find_column
from model_core.design.frames import as_frame, is_table
from model_core.errors import InputError
from model_core.results.predictor import Predictor
from model_core.results.spread import Spread, inside
from model_core.wording import counted, quoted

FEWEST_CONTROLS = 5


class Sites(NamedTuple):
    """Each subject's site as a number, and whether it is one of the controls that set the site's offset."""

    site: Integers
    control: Booleans
    warnings: list[str]
    notices: list[str]

    def with_controls(self) -> Iterator[tuple[Integers, Integers]]:
        """The subjects of each site that has controls, and those controls."""
        for site in np.unique(self.site[self.control]):
            yield np.flatnonzero(self.site == site), np.flatnonzero((self.site == site) & self.control)


def find_sites(design: Design, X: Any, values: Mapping[str, Floats], controls: Booleans) -> Sites:
    """The sites are the levels of a factor that has new ones. Without one, all subjects share a site."""
    labels, unseen = _new_levels(design, X, values)
    if not controls.any():
        warnings = [
            f"The model has not seen {quoted(levels)} in {name!r}, and takes the average of the levels it "
            "knows. Any real difference then counts as deviation: name local controls to allow for it."
            for name, levels in unseen.items()
        ]
        return Sites(np.zeros(len(controls), dtype=np.int64), controls, warnings, [])
    if len(unseen) > 1:
        raise InputError(
            f"Each of {quoted(unseen)} has levels that the model has not seen, so the site is unclear.",
            "controls",
            "Spell the levels of the other columns as the model does.",
        )
    column = next(iter(unseen), None)
    names, site = np.unique(labels[column] if column else np.full(len(controls), ""), return_inverse=True)
    counts = np.bincount(site, controls).astype(int)
    if counts.max() < FEWEST_CONTROLS:
        raise InputError(
            f"A site needs {FEWEST_CONTROLS} controls to set its offset, and none has over {counts.max()}.",
            "controls",
            "Name more controls; about 20 do well.",
        )
    warnings, notices = [], []
    for name, count in zip(names.tolist(), counts.tolist(), strict=True):
        if count >= FEWEST_CONTROLS:
            whose = f"of {column} {name!r}" if column else "of all subjects, taken as one site"
            notices.append(f"{counted(count, 'control')} set the offset {whose}.")
        elif count or (column and name in unseen[column]):
            warnings.append(
                f"{column} {name!r} has {counted(count, 'control')}, fewer than {FEWEST_CONTROLS}, "
                "so it gets no offset."
            )
    return Sites(site, controls & (counts >= FEWEST_CONTROLS)[site], warnings, notices)


def site_offsets(
    model: Predictor, spread: Spread, sites: Sites, observed: Floats, expected: Floats
) -> dict[int, Floats]:
    """By subject, on the link scale. The means (control, E) are NaN where missing.

    A control gets the offset that the others would set, so that its own scores do not flatter it.
    """
    family, rows = model.family, np.flatnonzero(sites.control)
    offsets: dict[int, Floats] = {}
    scaled = (observed - expected - spread.center) / spread.scale
    for members, controls in sites.with_controls():
        own = np.searchsorted(rows, controls)
        seen = ~np.isnan(scaled[own])
        level = np.where(seen, expected[own], spread.level - spread.center).mean(axis=0) + spread.center
        level = inside(family, np.clip(level, *_towards_bounds(model, spread.level)))
        parts = _parts(model, np.where(seen, scaled[own], 0.0))
        weights = [_shrinkage(part) for part in parts]
        shrunk = sum(weight * part for weight, part in zip(weights, parts, strict=True))
        total, count = np.sum(shrunk, axis=0), len(controls)
        shifts = np.vstack([total / count, (total - shrunk) / (count - 1)]) * spread.scale
        moved = inside(family, np.clip(level + shifts, *_towards_bounds(model, level)))
        linked = family.link(moved) - family.link(level)
        offsets |= dict.fromkeys(members.tolist(), linked[0])
        offsets |= dict(zip(controls.tolist(), linked[1:], strict=True))
    return offsets


def site_widths(sites: Sites, deviation: Floats, spread: Spread) -> Floats:
    """(M,): how many times wider each subject's site is than the fitted ones, judged by the other controls.

    A scanner changes the noise as well as the means. A difference that chance could give is mostly ignored.
    """
    widths, excess = np.ones(len(deviation)), np.log(np.maximum(deviation, 1e-6))
    for members, controls in sites.with_controls():
        known = np.isin(members, controls) & ~np.isnan(excess[members])
        own = np.where(known, excess[members], 0.0)
        counts = np.maximum(known.sum() - known, 1)
        mean = (own.sum() - own) / counts
        widths[members] = np.exp(mean**3 / (mean**2 + spread.log_deviation_sd**2 / counts))
    return widths


def _new_levels(
    design: Design, X: Any, values: Mapping[str, Floats]
) -> tuple[dict[str, Array], dict[str, list[str]]]:
    """For each factor with levels that the model lacks: every subject's level, and those new levels."""
    factors = [own.name for own in design.variables if own.kind == "categorical"]
    frame = as_frame(X, known=list(design.by_name)) if factors and is_table(X) else None
    labels, unseen = {}, {}
    for name in factors:
        if frame is not None and (column := find_column(name, frame.names)):
            cells = frame.columns[column]
            texts = np.array(["" if is_missing(cell) else as_text(cell) for cell in cells])
            if new := sorted(set(texts[np.isnan(values[name])].tolist()) - {""}):
                labels[name], unseen[name] = texts, new
    return labels, unseen


def _towards_bounds(model: Predictor, level: Array) -> tuple[Array, Array]:
    """Four fifths of the way from `level` to each end of the means' range."""
    low, high = model.family.mean_range
    return 0.2 * level + 0.8 * low, 0.2 * level + 0.8 * high


def _parts(model: Predictor, residuals: Floats) -> list[Floats]:
    """Residuals (control, E) as the sum of a part common to all edges, one by node, and the rest."""
    edges = model.edges
    common = np.broadcast_to(residuals.mean(axis=1, keepdims=True), residuals.shape)
    square = edges.to_matrix(residuals - common) / (edges.n_nodes - 1)
    by_node = square.sum(axis=2)[:, edges.rows] + square.sum(axis=1)[:, edges.cols]
    return [common, by_node, residuals - common - by_node]


def _shrinkage(part: Floats) -> float:
    """The share of the controls' mean that is not noise, pooled over the edges (James and Stein)."""
    size, noise = np.mean(part.mean(axis=0) ** 2), part.var(axis=0, ddof=1).mean() / len(part)
    return float(1 - noise / size) if size > noise else 0.0
