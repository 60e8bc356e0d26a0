"""The request for an evaluation, and whether a dataset is of the kind that a model was fitted on."""

from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field

from model_core.wording import quoted
from service.analysis.requests.bodies import Interval, Name, Request, Value, Values
from service.analysis.results.summaries import ModelSummary
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError

Conditions = dict[Name, Value | Values | Interval]

# These say which windows count as missing, and leave the others as they are.
_OF_MISSING_DATA = {"min_volumes", "lengths"}


class EvaluationRequest(Request):
    """Hold a stored model against the subjects of another dataset."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"model_id": "the id of a model", "dataset_id": "the id of a dataset"}]
        }
    )

    model_id: Name
    dataset_id: Name
    controls: (
        Annotated[list[Name], Field(min_length=1, max_length=100_000)]
        | Annotated[Conditions, Field(min_length=1)]
        | None
    ) = Field(
        None,
        description="Local controls, who set the offset of a site that the model has not seen: their ids, "
        'or conditions such as `{"diagnosis": "control"}`. A site needs 5, and about 20 do well.',
    )
    subset: Conditions = Field(
        {}, description="Evaluate the subjects that match every entry: a value, a list or an interval."
    )
    drop_missing: bool = Field(
        False, description="Leave out subjects that lack one of the model's covariates, instead of refusing."
    )


def check_alike(model: ModelSummary, cohort: StoredCohort) -> list[str]:
    """Refuse with every difference named. Returns warnings of what could not be compared."""
    dataset, warnings = cohort.summary, []
    unnamed = model.nodes.labels == [f"node_{node + 1}" for node in range(model.n_nodes)]
    by_position = unnamed and not model.dataset_hash and model.nodes.labels != cohort.nodes.labels
    if by_position:
        warnings.append("The model's nodes have no names, so they are matched to the dataset's by position.")
    if (model.construction is None) != (dataset.construction is None):
        which = "model" if model.construction is None else "dataset"
        warnings.append(f"The {which} does not record how its networks were built. Check that both agree.")
    differences = _nodes(model, cohort, by_position) + _construction(model, cohort) + _times(model, cohort)
    if dataset.directed and not model.directed:
        differences.append("its networks are directed, and the model's are not")
    if cell := dataset.ruled_out.get(model.family):
        differences.append(f"the model's {model.family} family cannot have its values ({cell})")
    elif dataset.family == "bernoulli" and model.family == "gaussian":
        differences.append("its edges are 0 or 1, and the model's are weights")
    if differences:
        raise InvalidInputError(
            f"The dataset is not like the one that the model was fitted on: {'; '.join(differences)}.",
            field="dataset_id",
            remedy="Read the data with the model's nodes and options. For shorter scans, mask their ends "
            "with the option lengths.",
        )
    return warnings


def _nodes(model: ModelSummary, cohort: StoredCohort, by_position: bool) -> list[str]:
    own, given = model.nodes.labels, cohort.nodes.labels
    sizes = [f"it has {len(given)} nodes, and the model {len(own)}"] * (len(own) != len(given))
    if by_position:
        return sizes
    places = [model.nodes.index(label) for label in given]
    extra = [label for label, place in zip(given, places, strict=True) if place is None]
    lacking = [label for place, label in enumerate(own) if place not in places]
    differences = sizes + [f"it lacks the nodes {quoted(lacking)}"] * bool(lacking)
    differences += [f"the model lacks the nodes {quoted(extra)}"] * bool(extra)
    moved = next((node for node, place in enumerate(places) if place != node), None)
    if moved is not None and not differences:
        return [f"its nodes are in another order (node {moved + 1} is {given[moved]!r}, not {own[moved]!r})"]
    return differences


def _construction(model: ModelSummary, cohort: StoredCohort) -> list[str]:
    if model.construction is None or cohort.summary.construction is None:
        return []
    own, given = (
        built.model_dump(exclude=_OF_MISSING_DATA)
        for built in (model.construction, cohort.summary.construction)
    )
    return [
        f"its {name} is {_shown(given[name])}, and the model's is {_shown(value)}"
        for name, value in own.items()
        if given[name] != value
    ]


def _times(model: ModelSummary, cohort: StoredCohort) -> list[str]:
    if cohort.summary.n_times != model.n_times:
        return [f"it has {cohort.summary.n_times} times, and the model {model.n_times}"]
    if model.tr and cohort.summary.tr and not np.isclose(model.tr, cohort.summary.tr, rtol=1e-3):
        return [f"its TR is {cohort.summary.tr:g} s, and the model's is {model.tr:g} s"]
    return [
        f"its time {at + 1} is {cohort.times[at]:g}, and the model's is {model.times[at]:g}"
        for at in np.flatnonzero(~np.isclose(cohort.times, model.times, atol=1e-6))[:1]
    ]


def _shown(value: object) -> str:
    return "not set" if value is None else str(value)
