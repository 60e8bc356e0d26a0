"""From uploaded networks to stored ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.data.windows import binarise, correlation_edges, without_diagonal
from model_core.wording import counted
from service.dataset.notices import needs_option
from service.dataset.options import DatasetOptions
from service.dataset.writer import CohortWriter
from service.ingest.assembly.construction import DEFAULTS, Runs, check_correlation_threshold
from service.ingest.assembly.scans import Scan, Source
from service.ingest.assembly.survey import Survey
from service.ingest.assembly.symmetry import mirrored
from service.ingest.assembly.tally import Built, Tally
from service.ingest.workspace import Workspace


def build_from_networks(
    source: Source, ids: list[str], labels: list[str], writer: CohortWriter, work: Workspace
) -> Built:
    scans, options = source.scans, work.options
    runs = Runs([scan.name for scan in scans], [scan.n_times for scan in scans])
    length = runs.common_length(options.lengths, "network", work.notices)
    work.limits.check_networks(len(scans), length, len(labels))
    times, seconds = _times(source, length, work)
    edges = _EdgeRule(options)
    survey = Survey(labels, options.kind == "correlations")
    for number, (subject, scan) in enumerate(zip(ids, scans, strict=True)):
        work.progress(0.4 + 0.2 * number / len(scans), "checking networks")
        survey.add(subject, _load(scan, length))
    fillings = survey.mirroring(options.directed, work.notices)
    edges.revise(survey, work)
    family = survey.family(options.family, work.notices)
    tally = Tally(writer, (len(scans), length, len(labels)), survey.storage_type(), family, fillings is None)
    for number, scan in enumerate(scans):
        work.progress(0.6 + 0.4 * number / len(scans), "storing networks")
        networks = _load(scan, length)
        tally.add(
            edges.apply(
                networks if fillings is None else mirrored(networks, fillings[number]), tally.directed
            )
        )
    return Built(tally, times, seconds, kind="networks", tr=options.tr, ruled_out=survey.ruled_out)


def _load(scan: Scan, length: int) -> NDArray[Any]:
    networks = scan.load()[:length]
    if networks.dtype.kind == "b":
        networks = networks.astype(np.uint8)
    if networks.dtype.kind == "f" or len(networks) < length:
        with np.errstate(invalid="ignore"):  # Adding 0 quiets R's NA, which is a signalling NaN, and -0.
            networks = networks.astype(np.result_type(networks.dtype, np.float32), copy=False) + 0
    if len(networks) < length:
        networks = np.pad(networks, [(0, length - len(networks)), (0, 0), (0, 0)], constant_values=np.nan)
    return without_diagonal(np.ascontiguousarray(networks))


class _EdgeRule:
    """Uploaded values are stored as they are, unless they are cut or are correlations."""

    def __init__(self, options: DatasetOptions) -> None:
        self._correlations, self._density = options.kind == "correlations", options.density
        default = DEFAULTS.threshold if self._correlations and options.family != "gaussian" else None
        self._threshold = default if options.threshold == "auto" else options.threshold
        self._binary = self._threshold is not None or self._density is not None
        if self._correlations:
            check_correlation_threshold(self._threshold)

    def revise(self, survey: Survey, work: Workspace) -> None:
        """The survey saw the values before this rule."""
        if self._binary:
            survey.ruled_out, survey.largest = {}, 1
            cut = (
                f"above {self._threshold}"
                if self._density is None
                else f"in the top {100 * self._density:g}%"
            )
            work.notices.add(f"An edge is a value {cut}.")
        elif self._correlations:
            survey.ruled_out = dict.fromkeys(("bernoulli", "poisson"), "they are Fisher z")
            work.notices.add("The correlations were turned into Fisher z.")

    def apply(self, networks: NDArray[Any], directed: bool) -> NDArray[Any]:
        if self._correlations:
            return correlation_edges(networks.astype(float), self._threshold, self._density, directed)
        return binarise(networks, self._threshold, self._density, directed) if self._binary else networks


def _times(source: Source, length: int, work: Workspace) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """The times in [0, 1], and in seconds where those are known."""
    given = work.options.times or source.times
    longest = max(scan.n_times for scan in source.scans)
    times = np.array(given or range(longest), float)
    if len(times) != longest or not (times[1:] > times[:-1]).all() or np.abs(times).max() > 1e18:
        raise needs_option(
            "times",
            f"The {counted(len(times), 'time')} must increase, one for each of the "
            f"{counted(longest, 'network')}.",
            "Correct them, or give them in the option times.",
        )
    times = times[:length]
    seconds = np.array(source.seconds[:length]) if source.seconds and len(source.seconds) == longest else None
    if work.options.tr is not None:
        seconds = times * work.options.tr
    if given and times[0] >= 0 and times[-1] <= 1 and length > 1:
        return times, seconds
    if given and length > 1:
        work.notices.add(f"The times {times[0]:g} to {times[-1]:g} were rescaled to run from 0 to 1.")
    elif length > 1:
        work.notices.add("The networks were taken as evenly spaced in time; the option times overrides this.")
    return (times - times[0]) / ((times[-1] - times[0]) or 1), seconds
