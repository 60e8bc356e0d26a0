"""Writes docs/reference.md from the docstrings: `python docs/make/reference.py`."""

import inspect
import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import dnetreg
import model_core
from model_core.estimators.scikit.estimator import NetworkEstimator

PAGE = Path(__file__).parents[1] / "reference.md"
_INTRODUCTION = """# Library reference

This page is generated from the docstrings. `help(name)` also explains each parameter, and shows an example.
"""
# Methods that the packages' own modules call on each other, and that a program should not.
_INTERNAL = {"fit_statistics", "layout"}


def public_objects() -> dict[str, Any]:
    """Each public name, and after a class its methods. Those of all estimators come once."""
    found = {}
    for package in model_core, dnetreg:
        for name in package.__all__:
            if callable(member := getattr(package, name)):
                found[f"{package.__name__}.{name}"] = member
                found |= {f"{name}.{method}": own for method, own in _own_methods(member)}
        if package is model_core:
            found |= {f"estimator.{method}": own for method, own in _methods(NetworkEstimator)}
    return found


def page() -> str:
    lines, described = [_INTRODUCTION], {}
    for owner, members in groupby(public_objects().items(), lambda item: item[0].split(".")[0]):
        heading = "Every estimator" if owner == "estimator" else f"`{owner}`"
        nested, shared = owner not in ("model_core", "dnetreg", "estimator"), []
        if not nested and f"\n## {heading}\n" not in lines:
            lines.append(f"\n## {heading}\n")
        for name, member in members:
            summary = " ".join(inspect.getdoc(member).split("\n\n")[0].split())
            if described.setdefault(member, name) == name:
                lines.append(f"{'  ' * nested}- `{name.split('.')[1]}{_signature(member)}`: {summary}")
            else:
                shared.append(f"`{name.split('.')[1]}`")
        if shared:
            lines.append(f"  - {', '.join(shared)}: As above.")
    return re.sub(r"\n{3,}", "\n\n", "\n".join(lines)) + "\n"


def _methods(kind: type) -> Iterator[tuple[str, Any]]:
    for name, member in inspect.getmembers(kind, inspect.isfunction):
        ours = member.__module__.startswith(("model_core", "dnetreg"))
        if ours and not name.startswith("_") and name not in _INTERNAL:
            yield name, member


def _own_methods(member: Any) -> Iterator[tuple[str, Any]]:
    if inspect.isclass(member) and not issubclass(member, NetworkEstimator | Exception):
        yield from _methods(member)


def parameters_of(member: Any) -> list[inspect.Parameter]:
    """None for an error or a result, which a program does not make itself."""
    if inspect.isclass(member) and not re.search("^Parameters$", inspect.getdoc(member), re.MULTILINE):
        return []
    return [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]


def _signature(member: Any) -> str:
    parameters = parameters_of(member)
    return "" if inspect.isclass(member) and not parameters else str(inspect.Signature(parameters))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
