"""What a dataset says of itself, and the last step of writing one."""

import json
from dataclasses import astuple, dataclass, field

from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.dataset.notices import Notices
from service.dataset.stored import StoredCohort
from service.dataset.summary import DatasetSummary, Reading
from service.dataset.writer import CohortWriter
from service.ingest.assembly.tally import Built
from service.ingest.tables.joining import Joined


@dataclass(frozen=True)
class Description:
    """All of a dataset that does not depend on how its networks are made."""

    subjects: Joined
    nodes: NodeTable
    events: list[Event]
    reading: Reading
    notices: list[str]
    left_out: dict[str, str] = field(default_factory=dict)
    n_withdrawn: int | None = None

    @classmethod
    def of(cls, cohort: StoredCohort) -> "Description":
        summary = cohort.summary
        return cls(
            Joined(cohort.subject_ids, cohort.covariates, summary.ids, summary.subject_column),
            cohort.nodes,
            cohort.events,
            summary.reading,
            cohort.reading_notices,
            summary.left_out,
            summary.n_withdrawn,
        )


def finish(writer: CohortWriter, description: Description, built: Built, notices: Notices) -> DatasetSummary:
    subjects, nodes = description.subjects, description.nodes
    ids, covariates, people = subjects.ids, subjects.covariates, subjects.subject_column
    report = built.tally.report(ids, nodes.labels, notices)
    if description.events and built.seconds is None:
        notices.warn("The events cannot be placed in time without the TR; set the option tr.")
    columns = [astuple(column) for column in covariates.columns]
    built.tally.digest.update(
        json.dumps([built.times.round(12).tolist(), ids, nodes.labels, columns]).encode()
    )
    summary = DatasetSummary(
        n_subjects=len(ids),
        n_nodes=len(nodes.labels),
        covariates=[column.summarise() for column in covariates.columns],
        notices=notices.ordered(),
        content_hash=built.tally.digest.hexdigest(),
        reading=description.reading,
        ids=subjects.match,
        subject_column=people,
        n_individuals=len(covariates.column(people).levels) if people else None,
        left_out=description.left_out,
        n_withdrawn=description.n_withdrawn,
        n_censored_volumes=sum(writer.censored) if writer.censored else None,
        n_censored_subjects=sum(map(bool, writer.censored)) if writer.censored else None,
        atlas=nodes.atlas,
        node_labels=nodes.labels,
        node_attributes=list(nodes.attributes),
        n_events=len(description.events),
        **report,
        **built.facts,
    )
    writer.write_times(built.times, built.seconds)
    writer.write_covariates(covariates)
    writer.finish(summary, ids, nodes, description.events, description.notices)
    return summary
