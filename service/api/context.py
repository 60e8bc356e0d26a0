"""What a route works with: the caller's project, the storage, and this process's caches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, Path, Request

from service.analysis.results.model import StoredModel
from service.api.cache import Recent, Weighed
from service.api.metrics import Metrics
from service.errors import TooLargeError
from service.jobs.drawings import Drawings
from service.settings import Settings
from service.storage.facade import Storage
from service.storage.records import Key, now

T = TypeVar("T")

# How long a prediction may rely on a key or a model's name that another process has since changed.
STALE_SECONDS = 0.25
_RECENT_LOOKUPS = 1000
# Each table, tensor file or large prediction takes much memory, so few are made at once.
_HEAVY_THREADS = 4


class Resources:
    """One for each app."""

    def __init__(self, settings: Settings, storage: Storage) -> None:
        self.settings = settings
        self.storage = storage
        self.metrics = Metrics(storage)
        self.drawings = Drawings(storage)
        self._keys: Recent[Key | None] = Recent(_RECENT_LOOKUPS, STALE_SECONDS)
        self._model_ids: Recent[str] = Recent(_RECENT_LOOKUPS, STALE_SECONDS)
        self._models: Weighed[StoredModel] = Weighed(settings.model_cache_bytes, _decoded_bytes)
        self._heavy = CapacityLimiter(_HEAVY_THREADS)

    async def key(self, secret: str, *, recent_will_do: bool) -> Key | None:
        authenticate = self.storage.keys.authenticate
        if not recent_will_do:
            return await to_thread.run_sync(authenticate, secret)
        key = await self._keys.get(secret, lambda: authenticate(secret))
        return None if key and key.expires_at and key.expires_at <= now() else key

    async def model(self, project: str, reference: str, *, recent_will_do: bool) -> tuple[str, StoredModel]:
        """The id that `reference` stands for, and the model. What an id names never changes."""
        resolve = self.storage.models.resolve
        if recent_will_do:
            model_id = await self._model_ids.get((project, reference), lambda: resolve(project, reference))
        else:
            model_id = await to_thread.run_sync(resolve, project, reference)
        return model_id, await self._models.get(model_id, lambda: self._decode(project, model_id))

    async def rename(self, change: Callable[[], T]) -> T:
        """Change what a model's name or id stands for, with immediate effect in this process."""
        try:
            return await to_thread.run_sync(change)
        finally:
            self._model_ids.clear()

    async def compute(self, work: Callable[[], T]) -> T:
        return await to_thread.run_sync(work, limiter=self._heavy)

    def check_response_size(self, size: int, remedy: str) -> None:
        limit = self.settings.max_response_bytes
        if size > limit:
            raise TooLargeError(
                f"The answer would take up to {size:,} bytes; the limit is {limit:,}.",
                remedy=f"{remedy}, or have DNETREG_MAX_RESPONSE_BYTES raised.",
            )

    def _decode(self, project: str, model_id: str) -> StoredModel:
        content = self.storage.models.load(project, model_id)
        return StoredModel.load(content.summary, content.tuning_path, content.arrays)


def _decoded_bytes(model: StoredModel) -> int:
    """The stored arrays, and the tubes and baseline means that predicting adds."""
    summary = model.summary
    tubes = (1 + len(summary.columns)) * summary.n_basis * summary.n_edges
    derived = tubes + summary.n_times * summary.n_nodes**2
    return 8 * derived + sum(array.nbytes for array in model.arrays.values())


@dataclass(frozen=True)
class Caller:
    """One request's view of the service. `recent_will_do` lets a prediction skip the database."""

    key: Key
    resources: Resources
    recent_will_do: bool

    @property
    def project(self) -> str:
        return self.key.project

    @property
    def storage(self) -> Storage:
        return self.resources.storage

    async def model(self, reference: str) -> tuple[str, StoredModel]:
        return await self.resources.model(self.project, reference, recent_will_do=self.recent_will_do)


async def _caller(request: Request) -> Caller:
    caller: Caller = request.state.caller
    return caller


Call = Annotated[Caller, Depends(_caller)]
ModelReference = Annotated[str, Path(description="A model's id or alias.")]
