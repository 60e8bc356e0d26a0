"""A copy of a dataset without the subjects who have withdrawn. The others' networks stay as they are."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.covariates import CovariateTable
from service.dataset.notices import Notices, listing
from service.dataset.stored import StoredCohort
from service.dataset.summary import DatasetSummary, IdMatch
from service.dataset.writer import CohortWriter
from service.ingest.assembly.tally import Built, Tally
from service.ingest.consent import withdrawn_people
from service.ingest.description import Description, finish
from service.ingest.tables.identifiers import match_ids
from service.ingest.tables.joining import Joined
from service.ingest.upload import Progress


def write_without(
    cohort: StoredCohort, subjects: list[str], writer: CohortWriter, progress: Progress
) -> DatasetSummary:
    summary, withdrawn = cohort.summary, withdrawn_people(cohort, subjects)
    rows = [row for row, person in enumerate(cohort.individuals) if person not in withdrawn]
    gone = set(range(summary.n_subjects)).difference(rows)
    tells = _telling([*withdrawn, *cohort.known_as(gone)])
    shape, dtype = (len(rows), summary.n_times, summary.n_nodes), cohort.networks().dtype
    tally = Tally(writer, shape, dtype, summary.family, summary.directed)
    for number, networks in enumerate(_networks(cohort, rows)):
        progress(0.9 * number / len(rows), "copying networks")
        tally.add(networks)
    built = Built(
        tally,
        cohort.times,
        cohort.seconds,
        kind=summary.kind,
        construction=summary.construction,
        n_volumes=_copy_series(cohort, rows, writer) if summary.kind == "timeseries" else None,
        tr=summary.tr,
        ruled_out={
            family: "the upload had others" if tells(cell) else cell
            for family, cell in summary.ruled_out.items()
        },
    )
    description = _describe(cohort, rows, withdrawn, tells)
    # Notices about the networks count subjects, so they are not kept; the tally gives its own again.
    return finish(writer, description, built, Notices(description.notices))


def _telling(ids: list[str]) -> Callable[[str], bool]:
    """Whether a text names any of them, also as a part of a path."""
    forms = (r"[\W_]*".join(re.findall(r"[^\W_]+", name)) or re.escape(name) for name in ids)
    pattern = re.compile(rf"(?<![^\W_])({'|'.join(forms)})(?![^\W_])", re.I)
    return lambda text: bool(pattern.search(text))


def _networks(cohort: StoredCohort, rows: list[int]) -> Iterator[NDArray[Any]]:
    kept, step = cohort.networks(rows), cohort.array("networks").chunks[0]
    for start in range(0, len(rows), step):
        for networks in kept[start : start + step]:
            masked = np.ma.is_masked(networks)
            yield np.ma.filled(networks.astype(float), np.nan) if masked else np.asarray(networks)


def _copy_series(cohort: StoredCohort, rows: list[int], writer: CohortWriter) -> int:
    """The length of the longest series that is left."""
    volumes = np.asarray(cohort.array("volumes")[:])[rows]
    trs = np.asarray(cohort.array("tr")[:])[rows] if cohort.summary.tr else None
    stored, sink = cohort.array("timeseries"), writer.series(volumes, trs, cohort.nodes.labels)
    longest, step = int(volumes.max()), stored.chunks[0]
    for start in range(0, len(rows), step):
        for series in np.asarray(stored.oindex[np.array(rows[start : start + step])]):
            sink.append(series[:longest])
    return longest


def _describe(
    cohort: StoredCohort, rows: list[int], withdrawn: set[str], tells: Callable[[str], bool]
) -> Description:
    before = Description.of(cohort)
    ids = [before.subjects.ids[row] for row in rows]
    table = CovariateTable(tuple(column.take(rows) for column in cohort.covariates.columns))
    match = before.subjects.match and _match_among(before.subjects.match, ids, withdrawn)
    left_out = {name: why for name, why in before.left_out.items() if not tells(name)}
    notices = Notices(text for text in before.notices if not tells(text))
    # A warning that named them may have named others too.
    if match and match.without_row != (cohort.summary.ids or match).without_row and match.without_row:
        notices.warn(f"The table has no row for {listing(match.without_row)}.")
    if left_out and left_out != before.left_out:
        notices.warn(f"These could not be read, and were left out: {listing(left_out, 20)}.")
    reading = before.reading
    return replace(
        before,
        subjects=Joined(ids, table, match, before.subjects.subject_column),
        reading=reading.model_copy(update={"variable": None}) if tells(reading.variable or "") else reading,
        notices=notices.ordered(),
        left_out=left_out,
        n_withdrawn=(before.n_withdrawn or 0) + len(withdrawn),
    )


def _match_among(match: IdMatch, ids: list[str], withdrawn: set[str]) -> IdMatch:
    kept = set(ids)
    absent = [name for name in match.without_row if name in kept]
    theirs = match_ids(list(withdrawn), match.unused_rows, by_number=True)[0].values()
    unused = [name for name in match.unused_rows if name not in theirs]
    return match.model_copy(
        update={"n_matched": len(ids) - len(absent), "without_row": absent, "unused_rows": unused}
    )
