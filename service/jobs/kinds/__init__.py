"""What each kind of job does. A kind is one module here, named in `records.JobKind`, with:

- `plan(attempt)`, which the worker runs. It hands the module's tasks to the executor and returns the result.
  It writes only to `attempt.new_folder`, so the sweeper knows of all that it can leave behind.
- `HEAVY`, the modules that its tasks import. A computing process loads them while idle; a server never does.
"""

from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import get_args

from service.storage.records import JobKind


def module_of(kind: JobKind) -> ModuleType:
    return import_module(f"{__name__}.{kind}")


def warm_up() -> Iterator[object]:
    """The steps that make a computing process ready, in the order in which a new user's jobs need them."""
    first: tuple[JobKind, ...] = "dataset", "fit"
    for kind in first:
        yield from map(import_module, module_of(kind).HEAVY)
    yield import_module("model_core.estimators.warming").warm_up()
    for kind in get_args(JobKind):
        yield from (import_module(name) for name in module_of(kind).HEAVY if find_spec(name))
