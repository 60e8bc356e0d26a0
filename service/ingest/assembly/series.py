"""From each subject's series to its stored networks. The series are kept, for other windows later."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core.data.windows import NetworkRule
from model_core.wording import counted
from service.dataset.limits import Limits
from service.dataset.notices import Notices, bad_data, listing, needs_option
from service.dataset.options import NetworkOptions
from service.dataset.stored import StoredCohort
from service.dataset.summary import Construction
from service.dataset.writer import CohortWriter
from service.ingest.assembly.construction import Runs, resolve
from service.ingest.assembly.oddities import Oddities
from service.ingest.assembly.scans import Scan
from service.ingest.assembly.tally import Built, Tally
from service.ingest.upload import Progress


@dataclass(frozen=True)
class SeriesCohort:
    runs: Runs
    labels: list[str]
    series: Iterable[NDArray[Any]]

    @classmethod
    def uploaded(
        cls, scans: list[Scan], labels: list[str], tr: float | None, notices: Notices
    ) -> "SeriesCohort":
        runs = Runs([scan.name for scan in scans], [scan.n_times for scan in scans], _trs(scans, tr, notices))
        return cls(runs, labels, map(_in_single_precision, scans))

    @classmethod
    def kept(cls, cohort: StoredCohort, tr: float | None) -> "SeriesCohort":
        volumes = np.asarray(cohort.array("volumes")[:]).tolist()
        trs = np.asarray(cohort.array("tr")[:]).tolist() if cohort.summary.tr else None
        runs = Runs(cohort.subject_ids, volumes, [tr] * len(volumes) if tr else trs)
        return cls(runs, cohort.nodes.labels, _stored_series(cohort))


def _stored_series(cohort: StoredCohort) -> Iterator[NDArray[Any]]:
    array = cohort.array("timeseries")
    for start in range(0, array.shape[0], array.chunks[0]):
        yield from np.asarray(array[start : start + array.chunks[0]])


def _trs(scans: list[Scan], given: float | None, notices: Notices) -> list[float] | None:
    stated = [None if scan.tr is None else round(scan.tr, 4) for scan in scans]
    known = sorted({tr for tr in stated if tr is not None})
    if given is not None:
        if known and known != [round(given, 4)]:
            notices.warn(f"The option tr, {given:g} s, overrides the TR in the files: {listing(known)} s.")
        return [given] * len(scans)
    if not known:
        return None
    if known[0] <= 0 or (None in stated and len(known) > 1):
        lacking = [scan.name for scan in scans if scan.tr is None or round(scan.tr, 4) <= 0]
        raise needs_option(
            "tr",
            f"The files state TRs of {listing(known)} s, and no usable one for {listing(lacking)}.",
            "Give each file a sidecar with RepetitionTime, or set the option tr.",
        )
    notices.add(f"The TR was read from the files: {listing(f'{tr:g}' for tr in known)} s.")
    return [tr or known[0] for tr in stated]


def _in_single_precision(scan: Scan) -> NDArray[np.float32]:
    """Networks are made from the series as they are kept, so that a rebuild gives what an upload would."""
    values = scan.load()
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
    if (infinite := np.isinf(single)).any():
        if np.isfinite(values[infinite]).any():
            raise bad_data(f"{scan.name} holds values beyond 3e38.", "Check that the file is not damaged.")
        single[infinite] = np.nan
    return single


def build_from_series(
    cohort: SeriesCohort,
    options: NetworkOptions,
    base: Construction,
    limits: Limits,
    writer: CohortWriter,
    notices: Notices,
    progress: Progress,
) -> Built:
    runs, nodes = cohort.runs, len(cohort.labels)
    construction, windows = resolve(options, base, runs, notices)
    limits.check_networks(len(runs.volumes), len(windows), nodes)
    starts = np.array(windows)
    weighted = construction.threshold is None and construction.density is None
    shape = (len(runs.volumes), len(starts), nodes)
    tally = Tally(
        writer, shape, np.float32 if weighted else np.uint8, "gaussian" if weighted else "bernoulli", False
    )
    sink = writer.series(np.array(runs.volumes), np.array(runs.trs) if runs.trs else None, cohort.labels)
    padded = np.empty((max(runs.volumes), nodes), np.float32)
    unusable, oddities = np.zeros(nodes, int), Oddities(cohort.labels, construction.drop_first)
    for number, (series, pace) in enumerate(zip(cohort.series, runs.paces(), strict=True)):
        progress(number / len(runs.volumes), "building networks")
        padded[: len(series)], padded[len(series) :] = series, np.nan
        sink.append(padded)
        oddities.add(runs.names[number], padded)
        unusable += ~(np.fmax.reduce(padded) > np.fmin.reduce(padded))
        tally.add(_rule(construction, pace).apply(padded, np.rint(starts * pace).astype(int)))
    oddities.report(notices)
    _note_unusable(unusable, cohort.labels, notices)
    notices.add(_described(construction))
    return Built(
        tally,
        np.linspace(0, 1, len(starts)),
        None if runs.tr is None else (starts + construction.window / 2) * runs.tr,
        kind="timeseries",
        construction=construction,
        n_volumes=max(runs.volumes),
        tr=runs.tr,
        ruled_out=dict.fromkeys(("bernoulli", "poisson"), "they are Fisher z") if weighted else {},
    )


def _note_unusable(subjects: NDArray[Any], labels: list[str], notices: Notices) -> None:
    worst = np.argsort(-subjects, kind="stable")[: np.count_nonzero(subjects)]
    if len(worst):
        regions = (f"{labels[node]} ({counted(int(subjects[node]), 'subject')})" for node in worst)
        notices.add(
            "These regions are NaN or constant for a whole run, so their edges are missing: "
            f"{listing(regions)}."
        )


def _rule(construction: Construction, pace: float) -> NetworkRule:
    window = max(2, round(construction.window * pace))
    least = construction.min_volumes and min(window, max(2, round(construction.min_volumes * pace)))
    return NetworkRule(
        window,
        construction.threshold,
        construction.density,
        construction.taper,
        construction.correlation,
        least,
        construction.taper_width and construction.taper_width * pace,
    )


def _described(construction: Construction) -> str:
    measure = "Pearson correlation" if construction.correlation == "pearson" else "partial correlation"
    if construction.density is not None:
        edges = f"edges are the strongest {100 * construction.density:g}% of {measure}s"
    elif construction.threshold is not None:
        edges = f"an edge is a {measure} above {construction.threshold:g}"
    else:
        edges = f"edges are the Fisher z of {measure}s"
    return f"Windows are {construction.window} volumes, {construction.step} apart; {edges}."
