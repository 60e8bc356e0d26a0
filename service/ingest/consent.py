"""Whom a withdrawal concerns. The API asks this before it queues the work."""

from service.dataset.notices import listing
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError
from service.ingest.tables.identifiers import match_ids


def withdrawn_people(cohort: StoredCohort, subjects: list[str]) -> set[str]:
    """Whom these ids name. The id of one scan stands for its subject."""
    people = cohort.individuals
    known = {name: name for name in (*cohort.summary.left_out, *people)}
    known |= dict(zip(cohort.subject_ids, people, strict=True))
    if unknown := [name for name in dict.fromkeys(subjects) if name not in known]:
        near = match_ids(unknown, list(known))[0].values()
        raise InvalidInputError(
            f"The dataset has no subject {listing(unknown)}.",
            field="subjects",
            remedy=f"Did you mean {listing(near)}?"
            if near
            else "Give the ids as the dataset has them: in the names of its files, or in its table.",
        )
    withdrawn = {known[name] for name in subjects}
    if withdrawn.issuperset(people):
        raise InvalidInputError("No subject would be left.", field="subjects", remedy="Delete the dataset.")
    return withdrawn
