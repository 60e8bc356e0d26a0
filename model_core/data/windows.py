"""Networks from time series: the correlation of each pair of regions in a sliding window."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from model_core.errors import InputError

Floats = NDArray[np.float64]

SLAB_CELLS = 2**16  # Keeps the temporaries of a slab of windows in cache.
LARGEST_CORRELATION = 1 - 1e-7
LEAST_SHRINKAGE = 1e-6
LEAST_WEIGHT = 1e-100  # The tails of a narrow taper must not vanish: they may be all that censoring leaves.
TAPERS = ("rectangular", "hamming", "gaussian")


def sliding_networks(
    series: ArrayLike,
    window: int | None = 30,
    step: int = 5,
    *,
    threshold: float | None = 0.5,
    density: float | None = None,
    taper: Literal["rectangular", "gaussian", "hamming"] = "rectangular",
    taper_width: float | None = None,
    correlation: Literal["pearson", "partial"] = "pearson",
    drop_first: int = 0,
    keep: ArrayLike | None = None,
    min_volumes: int | None = None,
) -> NDArray[np.float32]:
    """Turn regions' time series into networks, by their correlations in sliding windows.

    Parameters
    ----------
    series : array of shape (N, V, n) or (V, n)
        V volumes of n regions, for N subjects or for one.
    window : int or None, default 30
        Volumes in a window. None is the whole run.
    step : int, default 5
        Volumes between the starts of two windows.
    threshold : float or None, default 0.5
        An edge is a correlation above this. None gives Fisher z, for the Gaussian family.
    density : float, optional
        Keep this share of each network's strongest edges. It takes the place of `threshold`.
    taper : {"rectangular", "gaussian", "hamming"}, default "rectangular"
        The weights within a window.
    taper_width : float, optional
        The Gaussian taper's standard deviation in volumes. By default, a quarter of the window.
    correlation : {"pearson", "partial"}, default "pearson"
        "partial" inverts the correlations after Ledoit-Wolf shrinkage, so that it also works when a window
        is shorter than the number of regions.
    drop_first : int, default 0
        Volumes to drop at the start.
    keep : bool array of shape (N, V) or (V,), optional
        False at censored volumes. Volumes that are NaN throughout are censored too.
    min_volumes : int, optional
        A window with fewer volumes left is missing. By default, half the window.

    Returns
    -------
    array of shape (N, T, n, n) or (T, n, n)
        T is (V - drop_first - window) // step + 1. The edges of a region that is NaN or constant in a window
        are NaN there. The diagonal is 0.

    Examples
    --------
    >>> import numpy as np
    >>> from model_core import sliding_networks
    >>> series = np.random.default_rng(0).normal(size=(3, 100, 5))
    >>> sliding_networks(series, window=30, step=10).shape
    (3, 8, 5, 5)
    """
    values = np.asarray(series)
    if values.ndim not in (2, 3) or values.dtype.kind not in "biuf" or values.shape[-1] < 2:
        raise InputError(f"series must be numbers of shape (N, V, n) or (V, n), n >= 2; got {values.shape}.")
    volumes, nodes = values.shape[-2:]
    window = volumes - drop_first if window is None else window
    if step < 1 or drop_first < 0 or not 2 <= window <= volumes - drop_first:
        raise InputError(
            f"A window of {window} with step {step} does not fit {volumes} volumes less the first "
            f"{drop_first}."
        )
    rule = NetworkRule(window, threshold, density, taper, correlation, min_volumes, taper_width)
    starts = np.arange(drop_first, volumes - window + 1, step)
    kept = np.ones(volumes, bool) if keep is None else np.asarray(keep, bool)
    if kept.shape not in ((volumes,), values.shape[:-1]):
        raise InputError(f"keep has shape {kept.shape}, but the series have {values.shape[:-1]} volumes.")
    kept = np.broadcast_to(kept, values.shape[:-1])
    networks = np.empty((*values.shape[:-2], len(starts), nodes, nodes), np.float32)
    for subject in np.ndindex(values.shape[:-2]):
        networks[subject] = rule.apply(np.where(kept[subject][:, None], values[subject], np.nan), starts)
    return networks


@dataclass(frozen=True)
class NetworkRule:
    """How one window of a series becomes a network."""

    window: int
    threshold: float | None
    density: float | None
    taper: str
    correlation: str
    min_volumes: int | None
    taper_width: float | None = None

    def __post_init__(self) -> None:
        if self.taper not in TAPERS:
            raise InputError(f"taper must be one of {', '.join(TAPERS)}; got {self.taper!r}.")
        if self.taper_width is not None and not (self.taper == "gaussian" and self.taper_width > 0):
            raise InputError(
                f"taper_width must be above 0, with the gaussian taper; got {self.taper_width} "
                f"with the {self.taper} taper."
            )
        if self.correlation not in ("pearson", "partial"):
            raise InputError(f"correlation must be pearson or partial; got {self.correlation!r}.")
        if self.density is not None and not 0 < self.density < 1:
            raise InputError(f"density must lie between 0 and 1; got {self.density}.")
        if self.threshold is not None and not -1 <= self.threshold < 1:
            raise InputError(f"threshold is a correlation, from -1 to below 1; got {self.threshold}.")
        if self.min_volumes is not None and not 2 <= self.min_volumes <= self.window:
            raise InputError(
                f"min_volumes must be from 2 to the window, {self.window}; got {self.min_volumes}."
            )

    def apply(self, series: NDArray[Any], starts: NDArray[Any]) -> NDArray[np.float32]:
        """(V, n) to (T, n, n). A window may run past the end; those volumes count as censored."""
        nodes = series.shape[1]
        padded = np.full((max(len(series), starts.max() + self.window), nodes), np.nan)
        padded[: len(series)] = series
        finite = np.isfinite(padded)
        padded[~finite] = 0
        kept = np.asarray(finite.any(axis=1))
        sound = finite | ~kept[:, None]
        networks = np.empty((len(starts), nodes, nodes), np.float32)
        slab = max(1, SLAB_CELLS // (nodes * max(nodes, self.window)))
        for first in range(0, len(starts), slab):
            volumes = starts[first : first + slab, None] + np.arange(self.window)
            correlations = self._correlate(padded[volumes], kept[volumes], sound[volumes].all(axis=1))
            networks[first : first + slab] = correlation_edges(correlations, self.threshold, self.density)
        return networks

    def _weights(self) -> Floats:
        if self.taper != "gaussian":
            return np.hamming(self.window) if self.taper == "hamming" else np.ones(self.window)
        distances = (np.arange(self.window) - (self.window - 1) / 2) / (self.taper_width or self.window / 4)
        return np.asarray(np.exp(-0.5 * distances**2) + LEAST_WEIGHT)

    def _correlate(self, windows: Floats, kept: NDArray[np.bool_], whole: NDArray[Any]) -> Floats:
        """`kept` marks each window's volumes in use, and `whole` its regions that have no gap in those."""
        enough = kept.sum(axis=1) >= (self.min_volumes or min(self.window, max(3, (self.window + 1) // 2)))
        weights = kept * self._weights()
        weights /= np.where(enough, weights.sum(axis=1), 1)[:, None]
        scores, usable = _weighted_scores(windows, weights, whole & enough[:, None])
        # NumPy works out one triangle of such a product, so it is exactly symmetric.
        matrices: Floats = scores.transpose(0, 2, 1) @ scores
        if self.correlation == "partial":
            matrices = _partial(matrices, scores, weights, usable)
            matrices = (matrices + matrices.transpose(0, 2, 1)) / 2
        if not usable.all():
            matrices[~(usable[:, :, None] & usable[:, None, :])] = np.nan
        return matrices


def _weighted_scores(
    windows: Floats, weights: Floats, usable: NDArray[np.bool_]
) -> tuple[Floats, NDArray[np.bool_]]:
    """Columns of unit length whose inner products are weighted correlations; 0 for unusable regions."""
    # Measuring from a volume that is in use makes a constant region exactly zero.
    windows -= windows[np.arange(len(windows)), weights.argmax(axis=1)][:, None, :]
    windows -= weights[:, None, :] @ windows
    windows *= np.sqrt(weights)[:, :, None]
    lengths = np.sqrt(np.einsum("twn,twn->tn", windows, windows))
    usable = usable & (lengths > 0)
    windows /= np.where(usable, lengths, np.inf)[:, None, :]
    return windows, usable


def _partial(correlations: Floats, scores: Floats, weights: Floats, usable: NDArray[np.bool_]) -> Floats:
    """Shrink towards the identity (Ledoit and Wolf 2004, with weighted volumes), then invert."""
    squares = (correlations**2).sum(axis=(1, 2))
    distance = squares - usable.sum(axis=1)
    overlap = ((scores @ correlations) * scores).sum(axis=2)
    noise = ((scores**2).sum(axis=2) ** 2 - 2 * weights * overlap + weights**2 * squares[:, None]).sum(axis=1)
    shrinkage = np.clip(noise / np.maximum(distance, 1e-12), LEAST_SHRINKAGE, 1)[:, None, None]
    precision = np.linalg.inv((1 - shrinkage) * correlations + shrinkage * np.eye(usable.shape[1]))
    scale = np.sqrt(np.einsum("tii->ti", precision))
    partial: Floats = -precision / (scale[:, :, None] * scale[:, None, :])
    return partial


def correlation_edges(
    correlations: NDArray[Any], threshold: float | None, density: float | None, directed: bool = False
) -> NDArray[Any]:
    """Binary edges, or Fisher z where there is neither a threshold nor a density."""
    if threshold is not None or density is not None:
        return binarise(correlations, threshold, density, directed)
    return without_diagonal(np.arctanh(np.clip(correlations, -LARGEST_CORRELATION, LARGEST_CORRELATION)))


def binarise(
    weights: NDArray[Any], threshold: float | None, density: float | None, directed: bool
) -> NDArray[np.float32]:
    """(T, n, n) weights to 0, 1 and NaN. Edges that tie at the cut of a `density` are all kept."""
    present = weights > threshold if density is None else weights >= _cuts(weights, density, directed)
    edges: NDArray[np.float32] = present.astype(np.float32)
    if np.isnan(weights.max(initial=0)):
        edges[np.isnan(weights)] = np.nan
    return without_diagonal(edges)


def _cuts(weights: NDArray[Any], density: float, directed: bool) -> NDArray[Any]:
    """The weakest edge to keep in each network, counting observed edges only."""
    diagonal = np.eye(weights.shape[1], dtype=bool)
    edges = np.sort(weights[:, ~diagonal if directed else np.triu(~diagonal)], axis=1)  # NaN sorts last.
    observed = (~np.isnan(edges)).sum(axis=1)
    wanted = np.rint(density * observed).astype(int)
    weakest = edges[np.arange(len(edges)), observed - np.maximum(wanted, 1)]
    return np.where(wanted > 0, weakest, np.inf)[:, None, None]


def without_diagonal(networks: NDArray[Any]) -> NDArray[Any]:
    """Zeroes the diagonals of (T, n, n), in place."""
    nodes = np.arange(networks.shape[1])
    networks[:, nodes, nodes] = 0
    return networks
