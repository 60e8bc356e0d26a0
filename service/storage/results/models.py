"""Fitted models, wholly in SQL: summary, tensors, and the tuning path with a row for each candidate."""

from itertools import islice

import sqlalchemy as sa

from service.errors import ConflictError
from service.storage.records import Idempotency, Job, Json, Model, ModelContent, new_id, now
from service.storage.results import tensors
from service.storage.results.base import Keepers, Results
from service.storage.results.usage import Usage
from service.storage.sql import tables
from service.storage.sql.collection import Text
from service.storage.sql.idempotency import recall, remember

# A statement costs more than a small array does, and a batch of large ones must fit in memory.
_PARTS_AT_ONCE = 8
_PATH_COLUMNS = [column for column in tables.tuning_path.c if not column.primary_key]


class Models(Results[Model]):
    """An alias works wherever an id does."""

    table = tables.models
    noun = "model"
    record = Model

    def __init__(self, keepers: Keepers, usage: Usage) -> None:
        super().__init__(keepers)
        self._usage = usage

    def resolve(self, project: str, reference: str) -> str:
        query = sa.select(self.table.c.id).where(self._matching(project, reference))
        with self._database.read() as connection:
            model_id: str | None = connection.scalar(query)
        if model_id is None:
            raise self._not_found(reference)
        return model_id

    def with_tuning_path(self, project: str, reference: str) -> tuple[Model, list[Json]]:
        with self._database.snapshot() as connection:
            model = self.find(connection, project, reference)
            return model, _tuning_path(connection, model.id)

    def load(self, project: str, reference: str) -> ModelContent:
        parts = tables.model_arrays
        with self._database.snapshot() as connection:
            model = self.find(connection, project, reference)
            query = sa.select(parts).where(parts.c.model_id == model.id).order_by(parts.c.name, parts.c.part)
            arrays = tensors.from_rows(connection.execute(query))
            return ModelContent(model.summary, _tuning_path(connection, model.id), arrays)

    def add(self, project: str, content: ModelContent, idempotency: Idempotency | None = None) -> Model:
        with self._database.write() as connection:
            self._database.lock(connection, project)
            model_id = recall(connection, project, idempotency, self.table)
            if model_id is None:
                self._usage.check(connection, project, sum(each.nbytes for each in content.arrays.values()))
                model_id = insert_model(connection, project, content)
                remember(self._database, connection, project, idempotency, model_id)
            return self.find(connection, project, model_id)

    def _named(self, project: Text, item_id: Text) -> sa.ColumnElement[bool]:
        aliases = tables.aliases.c
        aliased = sa.select(aliases.model_id).where(aliases.project == project, aliases.name == item_id)
        wanted = sa.func.coalesce(aliased.scalar_subquery(), item_id)
        return (self.table.c.project == project) & (self.table.c.id == wanted)

    def _deleting(self, connection: sa.Connection, item: Model) -> None:
        self._refuse_if_in_use(connection, tables.jobs.c.model_id, item.id)
        aliases, results = tables.aliases.c, tables.permutations.c
        if alias := connection.scalar(sa.select(aliases.name).where(aliases.model_id == item.id)):
            raise ConflictError(
                f"The alias {alias!r} points at model {item.id}.", remedy="Move or delete the alias first."
            )
        compared = (results.first_model_id == item.id) | (results.second_model_id == item.id)
        if result := connection.scalar(sa.select(results.id).where(compared)):
            raise ConflictError(
                f"Model {item.id} is a group fit of the permutation result {result}.",
                remedy="Delete that result first.",
            )
        super()._deleting(connection, item)


def insert_model(
    connection: sa.Connection, project: str, content: ModelContent, job: Job | None = None
) -> str:
    model_id = new_id("model")
    origin = {"job_id": job.id, "dataset_id": job.dataset_id} if job else {}
    row = {"id": model_id, "project": project, "created_at": now(), "summary": content.summary}
    connection.execute(tables.models.insert(), row | origin)
    parts = (part | {"model_id": model_id} for part in tensors.to_rows(content.arrays))
    while batch := list(islice(parts, _PARTS_AT_ONCE)):
        connection.execute(tables.model_arrays.insert(), batch)
    candidates = [
        {"model_id": model_id, "position": position} | {c.name: candidate.get(c.name) for c in _PATH_COLUMNS}
        for position, candidate in enumerate(content.tuning_path)
    ]
    if candidates:
        connection.execute(tables.tuning_path.insert(), candidates)
    return model_id


def _tuning_path(connection: sa.Connection, model_id: str) -> list[Json]:
    path = tables.tuning_path.c
    query = sa.select(*_PATH_COLUMNS).where(path.model_id == model_id).order_by(path.position)
    return [dict(row) for row in connection.execute(query).mappings()]
