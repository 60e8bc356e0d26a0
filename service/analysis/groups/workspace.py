"""What a permutation job saves between its steps, so that any process can take up any of them."""

import uuid
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from model_core.inference.groups.procedure import Observation
from model_core.inference.groups.refits import Batch, GroupRefits
from service.analysis.groups.observed import Prepared
from service.analysis.requests.methods import build_method
from service.analysis.results.comparison import ComparisonSummary
from service.analysis.results.model import StoredModel
from service.dataset.shelf import Shelf

# A workspace of release 0.1.0 has no entry of this name, and so is prepared afresh.
_PLAN = "plan"


class Workspace:
    """Every read checks its entry, and an entry is listed only once it is whole and flushed."""

    def __init__(self, store: Any) -> None:
        self._shelf = Shelf(store)

    @property
    def is_prepared(self) -> bool:
        return _PLAN in self._shelf

    def create(self, prepared: Prepared, refits: GroupRefits, batch: int) -> None:
        """The plan goes in last, and marks the rest as complete."""
        shelf, summary = self._shelf, prepared.summary
        shelf.put("prepared/refits", *refits.pack())
        shelf.put("prepared/observation", *prepared.observation.pack())
        shelf.put("prepared/summary", {}, summary.model_dump(mode="json"))
        for place, model in enumerate(prepared.models):
            described = {"summary": model.summary.model_dump(mode="json"), "tuning_path": model.tuning_path}
            shelf.put(f"prepared/model_{place}", model.arrays, described)
        shelf.put(_PLAN, {}, {"token": uuid.uuid4().hex, "batch": batch, "total": summary.n_permutations})

    @property
    def token(self) -> str:
        """Tells this job's workspace from any other."""
        return str(self._plan["token"])

    def refits(self) -> GroupRefits:
        model = build_method(self._summary().options)
        return GroupRefits.unpack(model, *self._shelf.get("prepared/refits"))

    def prepared(self) -> Prepared:
        entries = (self._shelf.get(f"prepared/model_{place}") for place in range(2))
        first, second = (
            StoredModel.load(own["summary"], own["tuning_path"], arrays) for arrays, own in entries
        )
        observation = Observation.unpack(*self._shelf.get("prepared/observation"))
        return Prepared(self._summary(), observation, (first, second))

    def pending(self) -> list[tuple[int, int]]:
        saved = self._shelf.names("batches")
        return [(start, stop) for start, stop in self._batches if str(start) not in saved]

    def is_saved(self, start: int, stop: int) -> bool:
        if (start, stop) not in self._batches:
            raise ValueError(f"Permutations {start} to {stop} are not one of this job's batches.")
        return f"batches/{start}" in self._shelf

    def save(self, start: int, batch: Batch) -> None:
        self._shelf.put(
            f"batches/{start}", {"distances": batch.distances}, {"unconverged": batch.n_unconverged}
        )

    def batches(self) -> Iterator[Batch]:
        """In order, with one in memory at a time."""
        for start, _ in self._batches:
            arrays, attributes = self._shelf.get(f"batches/{start}")
            yield Batch(arrays["distances"], attributes["unconverged"])

    @cached_property
    def _plan(self) -> dict[str, Any]:
        return self._shelf.get(_PLAN)[1]

    @property
    def _batches(self) -> list[tuple[int, int]]:
        size, total = self._plan["batch"], self._plan["total"]
        return [(start, min(start + size, total)) for start in range(0, total, size)]

    def _summary(self) -> ComparisonSummary:
        return ComparisonSummary.model_validate(self._shelf.get("prepared/summary")[1])
