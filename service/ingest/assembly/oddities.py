"""The last guard against labels taken for data: volumes and regions that are wildly unlike the rest."""

import math
import re
from collections import defaultdict
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.wording import counted
from service.dataset.notices import Notices, listing

# Far beyond head motion and the differences between tissues, which are no fault of reading.
WILD_DEVIATIONS = 20
WILD_RATIO = 50
LEAST_VOLUMES = 10
SAMPLED_VOLUMES = 64
CONFOUND = re.compile(
    r"global_?signal|csf|white_?matter|framewise_displacement|(std_)?dvars|(trans|rot)_[xyz]", re.IGNORECASE
)


class Oddities:
    def __init__(self, labels: list[str], drop_first: int) -> None:
        self._labels, self._drop_first = labels, drop_first
        self._volumes: defaultdict[int, list[str]] = defaultdict(list)
        self._regions: defaultdict[tuple[int, str], list[str]] = defaultdict(list)

    def add(self, name: str, series: NDArray[Any]) -> None:
        """One subject's (V, n), with NaN where missing."""
        volumes = np.flatnonzero(~np.isnan(series).all(axis=1))
        volumes = volumes[volumes >= self._drop_first]
        if len(volumes) < LEAST_VOLUMES:
            return
        values = series[volumes].astype(float)
        varying = np.flatnonzero(np.fmax.reduce(values) > np.fmin.reduce(values))
        if len(varying) < 2:
            return
        values = np.take(values, varying, axis=1)
        sample = values[:: math.ceil(len(values) / SAMPLED_VOLUMES)]
        centres = _medians(sample)
        deviations = np.fmax(np.abs(values - centres), 0.0)  # 0 where missing
        spreads = 1.4826 * _medians(np.abs(sample - centres))
        limits = np.where(spreads > 0, WILD_DEVIATIONS * spreads, np.inf)
        wild = (deviations > limits).sum(axis=1) > len(varying) / 2
        wild[0] |= _is_numbering(values[0], sample[1:])
        for volume in volumes[wild]:
            self._volumes[int(volume)].append(name)
        if not wild.all():
            tame = ~wild if wild.any() else slice(None)
            for cause, odd in _odd_regions(values[tame], centres, deviations[tame]).items():
                for region in varying[odd]:
                    self._regions[int(region), cause].append(name)

    def report(self, notices: Notices) -> None:
        if self._volumes:
            volumes = (f"{volume + 1} ({_whose(names)})" for volume, names in sorted(self._volumes.items()))
            notices.warn(
                f"These volumes are wildly unlike the rest: volume {listing(volumes, 5)}. Remove any that is "
                "a header, or use censoring or the option drop_first."
            )
        regions = [
            f"{self._labels[region]} {cause} ({_whose(names)})"
            for (region, cause), names in self._regions.items()
        ]
        regions += [f"{label} is named as a confound" for label in self._labels if CONFOUND.fullmatch(label)]
        if regions:
            notices.warn(
                f"These regions are wildly unlike the rest: {listing(regions, 5)}. Remove any that is not a "
                "region, and write NaN for missing values."
            )


def _medians(sample: NDArray[Any]) -> NDArray[Any]:
    """Of each column, without its NaN; many times faster than numpy.nanmedian on short columns."""
    middles = np.count_nonzero(~np.isnan(sample), axis=0) // 2
    return np.asarray(np.sort(sample, axis=0)[middles, np.arange(sample.shape[1])])


def _is_numbering(first: NDArray[Any], others: NDArray[Any]) -> bool:
    """A header of 1, 2, 4 lies within the range of z-scores."""
    is_rising = len(first) > 2 and (first == np.floor(first)).all() and (np.diff(first) > 0).all()
    return bool(is_rising and (others == np.floor(others)).mean() < 0.05)


def _odd_regions(values: NDArray[Any], centres: NDArray[Any], deviations: NDArray[Any]) -> dict[str, Any]:
    sizes = np.sqrt(np.einsum("vn,vn->n", deviations, deviations) / len(deviations))
    size, centre = median(sizes.tolist()), median(np.where(np.isnan(centres), 0, centres).tolist())
    rising = (values[1:] > values[:-1]).mean(axis=0) > 0.95
    rising &= rising.mean() <= 0.5
    scaled = (sizes > WILD_RATIO * size) | (sizes < size / WILD_RATIO**2)
    shifted = np.abs(centres - centre) > WILD_RATIO * max(size, abs(centre))
    return {"rises like a clock": rising, "is on another scale": (scaled | shifted) & ~rising}


def _whose(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]} and {counted(len(names) - 1, 'other')}"
