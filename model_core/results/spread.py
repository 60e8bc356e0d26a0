"""How far the fitted subjects lie from their predictions: the yardstick for new subjects.

A subject's residual on an edge is its mean over time less the predicted one. The fit has seen these
subjects, so each residual is first made what it would have been with its subject left out.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from math import erf

import numpy as np

from model_core.arrays import Array, Floats, Integers
from model_core.data.subject_means import SubjectMeans
from model_core.families import Family
from model_core.results.predictor import Predictor
from model_core.runtime.threads import run_chunks, serial_blas

PREFIX = "spread_"

# The normal scores at which the residuals' tails are measured.
_SCORES = np.array([-3.5, -3.0, -2.5, -2.0, -1.5, -1.0, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5])
_TAIL_SHARES = np.array([0.5 * (1 + erf(score / 2**0.5)) for score in _SCORES])
_FEWEST_IN_TAIL = 10
# Edges of like density are pooled, in strata of between these many residuals.
_STRATUM_CELLS = (20_000, 2**18)
_USUAL_STRATA = 16
# An effect whose SD over time is below this, on the link scale, is treated as steady.
_STEADY = 0.1
_MOST_LEVERAGE = 0.8
_POWERS = np.linspace(-4, 4, 16)


@dataclass(frozen=True, eq=False)
class Spread:
    """It holds sums over subjects only.

    By edge: `level` is the subjects' mean, `center` their mean residual, and `scale` the residuals' SD at
    that level with no time missing. `tails[stratum[e]]` are the scaled residuals that stand for `_SCORES`.
    `centiles` describes the deviations as growth charts do: a power, their geometric mean, the mean and SD
    after the Box-Cox transform, and the number of subjects.
    """

    level: Array
    center: Array
    scale: Array
    stratum: Array
    tails: Floats
    centiles: Floats

    def sd(self, family: Family, expected: Floats) -> Floats:
        """Of the residuals of subjects with these expected means (M, E)."""
        return np.asarray(self.scale * _relative_sd(family, expected + self.center, self.level))

    def z(self, scaled: Floats) -> Floats:
        """Of scaled residuals (M, E): long tails are drawn in, and a typical subject's have an RMS of 1."""
        z = np.empty_like(scaled)
        for stratum, tails in enumerate(self.tails):
            edges = np.flatnonzero(self.stratum == stratum)
            z[:, edges] = _normal_scores(scaled[:, edges], tails)
        return np.asarray(z / self.centiles[1])

    def centile(self, deviation: Floats) -> Floats:
        """From 0 to 100. Student's t allows for the few subjects that the distribution rests on."""
        from scipy.special import stdtr  # Slow to import, and the service starts without it.

        power, _, mean, sd, count = self.centiles
        t = (_box_cox(deviation, power) - mean) / (sd * np.sqrt(1 + 1 / count))
        return np.asarray(100 * stdtr(max(count - 2, 1), t))

    @property
    def log_deviation_sd(self) -> float:
        return float(self.centiles[3])

    def pack(self) -> dict[str, Array]:
        return {PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def unpack(cls, arrays: Mapping[str, Array], n_edges: int) -> "Spread":
        """It checks the parts, since they may come from a file."""
        if any(PREFIX + field.name not in arrays for field in fields(cls)):
            raise ValueError("its spread lacks a part")
        parts = [arrays[PREFIX + field.name] for field in fields(cls)]
        own, n_strata = cls(*parts), parts[4].size // len(_SCORES)
        shapes = [(n_edges,)] * 4 + [(n_strata, len(_SCORES)), (5,)]
        if [part.shape for part in parts] != shapes or not all(np.isfinite(part).all() for part in parts):
            raise ValueError("its spread has the wrong shape, or is not finite")
        known = own.stratum.dtype.kind == "i" and 0 <= own.stratum.min() <= own.stratum.max() < n_strata
        positive = (own.scale > 0).all() and (own.centiles[[1, 3, 4]] > 0).all()
        ordered = (np.diff(own.tails) > 0).all() and 0 < abs(own.centiles[0]) <= _POWERS.max()
        if not (known and positive and ordered and n_strata <= n_edges):
            raise ValueError("its spread is out of range")
        return own


def fit_spread(predictor: Predictor, X: Floats, subjects: SubjectMeans) -> Spread:
    """`X` is coded and unscaled. The edges are taken a stratum at a time, which bounds the memory."""
    x, n_edges = predictor.scaling.apply(X), predictor.edges.count
    directions = _directions(x)
    order = np.argsort(subjects.means.mean(axis=0), kind="stable")
    fewest, most = _STRATUM_CELLS
    n_strata = max(min(_USUAL_STRATA, len(x) * n_edges // fewest), len(x) * n_edges // most + 1)
    strata = np.array_split(order, min(n_strata, n_edges))
    by_edge, stratum = np.empty((3, n_edges), dtype=np.float32), np.empty(n_edges, dtype=np.int32)
    tails = np.empty((len(strata), len(_SCORES)))

    def measure(index: int, _: int) -> Floats:
        """Each subject's sum of squared scores, and their number."""
        edges = np.sort(strata[index])
        means, counts = np.take(subjects.means, edges, axis=1), subjects.counts[:, edges]
        expected = _expected_means(predictor, x, edges)
        by_edge[:, edges], scaled = _left_out(predictor, directions, means, counts, expected)
        stratum[edges], tails[index] = index, _tails(scaled[counts > 0])
        return np.array(
            [np.square(_normal_scores(scaled, tails[index])).sum(axis=1), (counts > 0).sum(axis=1)]
        )

    with serial_blas:
        squares, observed = np.sum(run_chunks(measure, len(strata), 1), axis=0)
    level, center, scale = by_edge
    deviations = np.sqrt(squares[observed > 0] / observed[observed > 0])
    return Spread(level, center, scale, stratum, tails, _centiles(deviations))


def least_sd(family: Family, counts: Array | int) -> Array:
    """So that one event on an edge that never had any is unusual, and not impossible."""
    return np.asarray((1e-12 if family.free_dispersion else 0.25) / np.maximum(counts, 1))


def _directions(x: Floats) -> Floats:
    """Orthonormal columns that span the centred covariates. The adjusted ones, which come last, lead."""
    q, r = np.linalg.qr((x - x.mean(axis=0))[:, ::-1])
    sizes = np.abs(np.diag(r))
    return np.asarray(q[:, sizes > 1e-9 * sizes.max(initial=0)], dtype=np.float32)


def _expected_means(model: Predictor, x: Floats, edges: Integers) -> Array:
    """(N, edge): the predicted means over time. Only effects that vary need every time of every subject."""
    family, phi, middle = model.family, model.basis.evaluate(model.times), x.mean(axis=0)
    steps = np.diag(np.maximum(x.std(axis=0), 1e-12))
    curves = model.scaled_predictor(np.vstack([middle, middle + steps]), phi, edges)
    typical, effects = family.mean(curves[0]), curves[1:] - curves[0]
    level = inside(family, typical.mean(axis=0))
    slopes = (family.variance(typical) * effects).mean(axis=1) / family.variance(level)
    eta = family.link(level) + ((x - middle) / steps.diagonal()) @ slopes
    expected = family.mean(eta.astype(np.float32))
    varying = np.flatnonzero(np.sqrt(effects.var(axis=1).sum(axis=0)) > _STEADY)
    if len(varying) and not family.free_dispersion:
        step = max(1, _STRATUM_CELLS[1] // (len(varying) * len(phi)))
        for start in range(0, len(x), step):
            eta = model.scaled_predictor(x[start : start + step], phi, edges[varying])
            expected[start : start + step, varying] = family.mean(eta.astype(np.float32)).mean(axis=1)
    return expected


def inside(family: Family, means: Array, margin: float = 1e-6) -> Array:
    """Means that are safe to link."""
    low, high = family.mean_range
    return np.asarray(np.clip(means, low + margin, high - margin))


def _relative_sd(family: Family, expected: Array, level: Array) -> Array:
    """Half follows the subject's own mean. All of it would trust a prediction near zero too far."""
    own, usual = (family.variance(inside(family, means)) for means in (expected, level))
    return np.asarray(np.sqrt(0.5 + 0.5 * own / usual))


def _left_out(
    model: Predictor, directions: Array, means: Array, counts: Array, expected: Array
) -> tuple[list[Array], Array]:
    """The level, centre and scale of some edges, and each subject's scaled residuals (0 where missing)."""
    family, n_times, seen = model.family, len(model.times), counts > 0
    n_seen = np.maximum(seen.sum(axis=0), 1).astype(np.float32)
    level = family.smoothed_mean(means.sum(axis=0, dtype=float), n_seen).astype(np.float32)
    center = ((means - expected) * seen).sum(axis=0) / n_seen
    residuals = (means - expected - center) * seen
    # The share of a direction's least-squares effect that the fit took is its degrees of freedom there.
    taken, left = directions.T @ (expected - expected.mean(axis=0)), directions.T @ residuals
    shares = np.clip(taken * (taken + left) / np.maximum((taken + left) ** 2, 1e-30), 0, 1)
    leverage = np.minimum(1 / n_seen + directions**2 @ shares, _MOST_LEVERAGE)
    residuals /= 1 - leverage
    relative = _relative_sd(family, means - residuals, level)
    residuals /= relative
    if (counts < n_times).any():
        one_cell = model.dispersion * family.variance(inside(family, level)).mean()
        residuals /= _for_missing_times(residuals, counts, n_times, one_cell)
    squares = np.square(residuals, dtype=float)
    total = squares.sum(axis=0)
    pooled, weight = _prior(squares, total, n_seen)
    scale = np.maximum(np.sqrt((total + weight * pooled) / (n_seen + weight)), least_sd(family, n_times))
    others = np.sqrt(np.maximum(total + weight * pooled - squares, 0) / (n_seen - 1 + weight))
    return [level, center, scale], residuals / np.maximum(others, least_sd(family, n_times) / relative)


def _for_missing_times(residuals: Array, counts: Array, n_times: int, one_cell: float) -> Array:
    """How many times wider a mean of fewer times is. Its variance is 1 + slope * (n_times / count - 1).

    The slope is learnt where subjects differ in what they lack. Otherwise times are taken as exchangeable.
    """
    seen = counts > 0
    lacking = np.where(seen, n_times / np.maximum(counts, 1) - 1, 0)
    edges = np.maximum(seen.sum(axis=1), 1)
    squares, share = np.square(residuals).sum(axis=1) / edges, lacking.sum(axis=1) / edges
    weights = seen.any(axis=1) / (1 + share) ** 2
    if not (squares > 0).any() or n_times == 1:
        return np.ones(1, dtype=np.float32)
    usual, usual_share = (np.average(values, weights=weights) for values in (squares, share))
    guess = max(one_cell - usual, 0) / max(n_times - 1 - usual_share, 1)
    apart, trust = share - usual_share, 0.05
    rise = ((weights * apart) @ (squares - usual) + trust * guess) / ((weights * apart) @ apart + trust)
    slope = np.clip(rise / max(usual - rise * usual_share, 1e-30), 0, 1)
    return np.asarray(np.sqrt(1 + slope * lacking), dtype=np.float32)


def _prior(squares: Floats, total: Floats, n_seen: Array) -> tuple[float, float]:
    """The edges' common variance, and how many subjects it is worth to one edge (empirical Bayes)."""
    own = total / n_seen
    within = np.maximum(np.einsum("ie,ie->e", squares, squares) / n_seen - own**2, 0)
    between = own.var() - (within / n_seen).mean()
    weight = within.mean() / between if between > 0 else np.inf
    return float(total.sum() / n_seen.sum()), float(np.clip(weight, 0.01, 10 * len(squares)))


def _tails(scaled: Array) -> Floats:
    """Tails are only ever drawn in: stretching would make a sparse edge's usual zero look unusual."""
    gaps = np.diff(_SCORES[len(_SCORES) // 2 :], prepend=0)
    ordered, sides = np.sort(scaled.astype(np.float32)), []
    beyond = (len(ordered) * _TAIL_SHARES[: len(gaps)][::-1]).astype(int)
    for outward in -ordered, ordered[::-1]:
        knots, stretch = [0.0], 1.0
        for gap, count in zip(gaps, beyond, strict=True):
            if count >= _FEWEST_IN_TAIL:
                stretch = max((float(outward[count]) - knots[-1]) / gap, 1.0)
            knots.append(knots[-1] + stretch * gap)
        sides.append(np.array(knots[1:]))
    return np.concatenate([-sides[0][::-1], sides[1]])


def _normal_scores(scaled: Array, tails: Floats) -> Floats:
    """Linear between the knots, and beyond the last."""
    far = 1e6
    knots = np.r_[tails[0] - far * (tails[1] - tails[0]), tails, tails[-1] + far * (tails[-1] - tails[-2])]
    reach = _SCORES[-1] + far * (_SCORES[-1] - _SCORES[-2])
    return np.asarray(np.interp(scaled, knots, np.r_[-reach, _SCORES, reach]))


def _box_cox(ratio: Floats, power: float) -> Floats:
    return np.asarray((np.maximum(ratio, 1e-6) ** power - 1) / power)


def _centiles(deviations: Floats) -> Floats:
    """Cole's LMS method, with the power that is likeliest for a normal distribution."""
    deviations = np.maximum(deviations, 1e-6)
    middle = np.exp(np.log(deviations).mean())
    shapes = [_box_cox(deviations / middle, power) for power in _POWERS]
    best = int(np.argmin([shape.var() for shape in shapes]))
    sd = shapes[best].std(ddof=min(1, len(deviations) - 1))
    return np.array([_POWERS[best], middle, shapes[best].mean(), max(sd, 1e-6), len(deviations)])
