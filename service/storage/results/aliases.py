"""Names for models, which move from one model to another in a single step."""

import re

from service.errors import InvalidInputError
from service.storage.records import ID_PATTERN, Alias, now
from service.storage.results.models import Models
from service.storage.sql import tables
from service.storage.sql.collection import NAME_RULE, Collection, is_name
from service.storage.sql.database import Database


class Aliases(Collection[Alias]):
    table = tables.aliases
    noun = "alias"
    id_column = "name"
    record = Alias

    def __init__(self, database: Database, models: Models) -> None:
        super().__init__(database)
        self._models = models

    def put(self, project: str, name: str, reference: str) -> Alias:
        _check_name(name)
        with self._database.write() as connection:
            model = self._models.find(connection, project, reference, lock=True)
            alias = Alias(name, model.id, now())
            row = vars(alias) | {"project": project, "created_at": alias.updated_at}
            connection.execute(self._database.upsert(self.table, row, changing=["model_id", "updated_at"]))
        return alias


def _check_name(name: str) -> None:
    if not is_name(name):
        raise InvalidInputError(f"{name[:80]!r} cannot be an alias.", field="name", remedy=NAME_RULE)
    if name == "import" or re.fullmatch(ID_PATTERN, name):
        raise InvalidInputError(
            f"{name!r} would be taken for a model id or a route.", field="name", remedy="Choose another name."
        )
