"""Settles the window options against the series' lengths and TRs."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from model_core.wording import counted
from service.dataset.notices import Notices, listing, needs_option
from service.dataset.options import NetworkOptions
from service.dataset.summary import Construction, DatasetSummary
from service.errors import InvalidInputError

DEFAULTS = Construction(
    window=30,
    step=5,
    whole_run=False,
    drop_first=0,
    taper="rectangular",
    correlation="pearson",
    threshold=0.5,
    density=None,
    min_volumes=None,
    lengths=None,
)


@dataclass(frozen=True)
class Runs:
    """Each subject's number of volumes, and its TR where they are known."""

    names: list[str]
    volumes: list[int]
    trs: list[float] | None = None

    @property
    def tr(self) -> float | None:
        """The most common TR, in whose volumes windows are counted."""
        return Counter(self.trs).most_common(1)[0][0] if self.trs else None

    def paces(self) -> list[float]:
        """How many of its own volumes each subject has in one common volume."""
        usual = self.tr
        return [usual / tr for tr in self.trs] if usual and self.trs else [1.0] * len(self.volumes)

    def common_length(self, lengths: str | None, unit: str, notices: Notices) -> int:
        kinds = list(zip_longest(self.volumes, self.trs or []))
        usual = Counter(kinds).most_common(1)[0][0]
        odd = [
            f"{name} ({_run(kind, unit)})"
            for name, kind in zip(self.names, kinds, strict=True)
            if kind != usual
        ]
        alike = len(kinds) - len(odd)
        difference = (
            f"The runs differ: {_run(usual, unit)} for {counted(alike, 'subject')}, but {listing(odd)}."
        )
        if odd and lengths is None:
            raise needs_option(
                "lengths",
                difference,
                'Use {"lengths": "truncate"} to cut all to the shortest, or {"lengths": "mask"} to leave '
                "the ends missing. If censored volumes were deleted, send the censoring masks.",
            )
        spans = [
            math.floor(count / pace + 1e-6) for count, pace in zip(self.volumes, self.paces(), strict=True)
        ]
        length = min(spans) if lengths == "truncate" else max(spans)
        if odd:
            action = "were cut to" if lengths == "truncate" else "are missing from their ends up to"
            notices.add(f"{difference} Runs {action} {counted(length, unit)}.")
        if len(set(self.trs or [])) > 1:
            notices.add(
                "The TRs differ, so each subject's windows cover the same seconds, not the same volumes."
            )
        return length


def _run(kind: tuple[int, float | None], unit: str) -> str:
    return counted(kind[0], unit) + (f" at a TR of {kind[1]:g} s" if kind[1] else "")


def resolve(
    options: NetworkOptions, base: Construction, runs: Runs, notices: Notices
) -> tuple[Construction, range]:
    """The settings, with `base` for what is left out, and the first volume of each window."""
    given = options.model_dump(
        include={"step", "drop_first", "taper", "taper_width", "correlation", "min_volumes", "lengths"}
    )
    settings: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if options.taper not in (None, "gaussian"):
        if options.taper_width is not None:
            raise needs_option(
                "taper_width",
                f"The {options.taper} taper has no width to set.",
                'Use {"taper": "gaussian"}, or leave out the option taper_width.',
            )
        settings["taper_width"] = None
    elif options.taper_width is not None:
        settings["taper"] = "gaussian"
    if options.window is not None or options.window_seconds is not None:
        settings["whole_run"] = options.window == "whole"
    if isinstance(options.window, int):
        settings["window"] = options.window
    for name, seconds in ("window", options.window_seconds), ("step", options.step_seconds):
        if seconds is not None:
            settings[name] = _in_volumes(name, seconds, runs.tr, notices)
    if options.density is not None:
        settings |= {"threshold": None, "density": options.density}
    elif options.threshold != "auto":
        settings |= {"threshold": options.threshold, "density": None}
    construction = base.model_copy(update=settings)
    length = runs.common_length(construction.lengths, "volume", notices)
    if construction.whole_run:
        construction.window = length - construction.drop_first
    _check(construction, length)
    return construction, range(construction.drop_first, length - construction.window + 1, construction.step)


def _in_volumes(name: str, seconds: float, tr: float | None, notices: Notices) -> int:
    if tr is None:
        raise needs_option(
            "tr", f"{name}_seconds needs the TR, which the files do not state.", "Set the option tr."
        )
    volumes = max(1, math.floor(seconds / tr + 0.5 + 1e-9))
    notices.add(
        f"The {name} of {seconds:g} s is {counted(volumes, 'volume')} ({volumes * tr:g} s) at a TR "
        f"of {tr:g} s."
    )
    return volumes


def _check(construction: Construction, length: int) -> None:
    window, dropped = construction.window, construction.drop_first
    if not 2 <= window <= length - dropped:
        raise needs_option(
            "window",
            f"A window of {counted(max(window, 0), 'volume')} does not fit series of "
            f"{counted(length, 'volume')}" + (f" less the first {dropped}." if dropped else "."),
            "Use a window from 2 volumes to the whole run. If time is on another axis, set the option axes.",
        )
    if (construction.min_volumes or 0) > window:
        raise needs_option("min_volumes", f"min_volumes exceeds the window of {window}.", "Lower it.")
    check_correlation_threshold(construction.threshold)


def check_correlation_threshold(threshold: float | None) -> None:
    if threshold is not None and not -1 <= threshold < 1:
        raise needs_option(
            "threshold", f"No correlation can be cut at {threshold:g}.", "Use a threshold from -1 to below 1."
        )


def check_rebuild(summary: DatasetSummary, options: NetworkOptions) -> None:
    """Refuse, before any work is queued, a rebuild that cannot succeed."""
    if summary.construction is None or summary.n_volumes is None:
        raise InvalidInputError(
            "This dataset was uploaded as networks, so it has no series to make other networks from.",
            remedy="Upload the time series.",
        )
    tr = options.tr or summary.tr
    resolve(options, summary.construction, Runs([""], [summary.n_volumes], [tr] if tr else None), Notices())
