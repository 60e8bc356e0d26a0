"""Pydantic's faults as one error that names the field and the remedy."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from service.errors import InvalidInputError, Problem

Model = TypeVar("Model", bound=BaseModel)
Fault = Mapping[str, Any]

_MOST_FIELDS = 5


def validate(model: type[Model], value: object, within: str | None = None) -> Model:
    """Check what FastAPI does not parse itself. `within` is the name of the part that held it."""
    try:
        return model.model_validate(value)
    except ValidationError as error:
        faults = [{**fault, "loc": ("body", *fault["loc"])} for fault in error.errors()]
        raise invalid_input(faults, value, model, within) from None


def invalid_input(
    faults: Sequence[Fault], body: object, model: object, within: str | None = None
) -> InvalidInputError:
    """Each fault's `loc` starts with where it was found: body, query, path or header."""
    by_field: dict[str, list[Fault]] = {}
    for fault in faults:
        path = [*([within] if within else []), *_path(fault, body)]
        by_field.setdefault(".".join(path) or "body", []).append(fault)
    # Every alternative of a union complains; the one that got deepest is the one that was meant.
    fields = list(by_field)[:100]
    fields = [field for field in fields if not any(other.startswith(f"{field}.") for other in fields)]
    problems: list[Problem] = [
        {
            "detail": _sentence(field, by_field[field]),
            "field": field,
            "remedy": _remedy(by_field[field][0], model),
        }
        for field in fields
    ]
    detail = " ".join(str(problem["detail"]) for problem in problems[:_MOST_FIELDS])
    remedy = problems[0]["remedy"]
    return InvalidInputError(detail, field=fields[0], remedy=remedy, problems=problems if fields[1:] else ())


def _path(fault: Fault, body: Any) -> list[str]:
    """The location without the names that pydantic gives to the alternatives of a union."""
    source, *steps = fault["loc"]
    if source != "body":
        return [str(step) for step in steps]
    path = []
    for position, step in enumerate(steps, start=1):
        in_object = isinstance(body, dict) and step in body
        if in_object or (isinstance(body, list) and isinstance(step, int) and step < len(body)):
            path.append(str(step)[:100])
            body = body[step]
        elif fault["type"] == "missing" and position == len(steps):
            path.append(str(step))
    return path


def _sentence(field: str, faults: list[Fault]) -> str:
    if faults[0]["type"] == "missing":
        return f"{field!r} is required."
    if faults[0]["type"] == "extra_forbidden":
        return f"{field!r} is not a known field."
    telling = [fault for fault in faults if not fault["type"].endswith("_type")] or faults
    reasons = dict.fromkeys(fault["msg"].removeprefix("Value error, ").rstrip(".") for fault in telling)
    return f"{field!r}: {'; or '.join(reason[0].lower() + reason[1:] for reason in reasons)}."


def _remedy(fault: Fault, model: object) -> str:
    _, *steps = fault["loc"]
    if fault["type"] == "extra_forbidden" and len(steps) == 1:
        known = list(getattr(model, "model_fields", ()))
        nearest = difflib.get_close_matches(str(steps[0]), known, n=1)
        guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
        return f"{guess}The fields are {', '.join(known)}."
    verb = {"missing": "Add", "extra_forbidden": "Remove"}.get(fault["type"], "Correct")
    return f"{verb} it; /docs describes every field."
