"""The workers that are alive. Each process renews its entry, as it does a lease."""

import sqlalchemy as sa

from service.storage.records import new_id
from service.storage.sql.database import Database
from service.storage.sql.tables import workers


class Presence:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._id = new_id("worker")

    def announce(self, count: int, seconds: float) -> None:
        clock = self._database.clock
        row = {"id": self._id, "count": count, "live_until": clock + seconds}
        with self._database.write() as connection:
            connection.execute(workers.delete().where(workers.c.live_until < clock))
            connection.execute(self._database.upsert(workers, row, changing=["count", "live_until"]))

    def live_workers(self) -> int:
        query = sa.select(sa.func.sum(workers.c["count"])).where(workers.c.live_until > self._database.clock)
        with self._database.read() as connection:
            return int(connection.scalar(query) or 0)
