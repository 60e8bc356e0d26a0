"""Which subjects each dataset and result draws on, so that one who withdraws can be found in all of them.

An item's `origin` is the uploaded dataset that it descends from. Within one origin an id is one person; in
another upload the same id may be somebody else. Ids are kept as digests, and go when their item does.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

import sqlalchemy as sa

from service.errors import DamagedStoreError, NotFoundError
from service.storage.arrays.faults import reporting_store_faults, store_away
from service.storage.records import ACTIVE, Holder, Job, Match
from service.storage.sql import tables
from service.storage.sql.collection import is_name
from service.storage.sql.database import Database
from service.storage.sql.ledger import Ledger
from service.storage.sql.tables import datasets, jobs, subjects

_DIGEST_BYTES = 8
_SUREST_FIRST: tuple[Match, ...] = ("same upload", "same id", "unknown")


def record(connection: sa.Connection, job: Job, item_id: str, subject_ids: Iterable[str]) -> None:
    """Note the subjects of a job's result: those that it read, and those behind the model that it used."""
    source = job.dataset_id or item_id
    row = {"item_id": item_id, "source_id": source, "project": job.project}
    digests = _digests(job.project, subject_ids)
    connection.execute(subjects.insert().values(**row, origin=_origin(connection, source), digests=digests))
    if job.model_id:
        for used in connection.execute(sa.select(subjects).where(subjects.c.item_id == job.model_id)).all():
            inherited = {"item_id": item_id, "source_id": job.model_id}
            connection.execute(subjects.insert().values({**used._mapping, **inherited}))


class Lineage:
    def __init__(self, database: Database, ledger: Ledger) -> None:
        self._database = database
        self._ledger = ledger

    def holders(self, project: str, dataset_id: str, subject_ids: Iterable[str]) -> list[Holder]:
        """All in the project that draws on any of these subjects of the dataset, or may."""
        self.complete(project)
        wanted = _split(_digests(project, subject_ids))
        with self._database.snapshot() as connection:
            ours = sa.select(subjects).where(subjects.c.project == project)
            known = (
                is_name(dataset_id)
                and connection.execute(ours.where(subjects.c.item_id == dataset_id)).first()
            )
            if not known:
                raise NotFoundError(
                    f"There is no dataset {dataset_id[:80]!r} in this key's project.",
                    remedy="GET /v1/datasets lists those that there are.",
                )
            matches: dict[str, set[Match]] = {}
            for row in connection.execute(ours):
                if row.digests is None:
                    matches.setdefault(row.item_id, set()).add("unknown")
                elif wanted & _split(row.digests):
                    same: Match = "same upload" if row.origin == known.origin else "same id"
                    matches.setdefault(row.item_id, set()).add(same)
            return [
                Holder(kind, item_id, min(found, key=_SUREST_FIRST.index))
                for kind, item_id, sources in _items(connection, project)
                if (found := set[Match]().union(*(matches.get(source, ()) for source in sources)))
            ]

    def forget(self, connection: sa.Connection, item_id: str) -> None:
        connection.execute(subjects.delete().where(subjects.c.item_id == item_id))

    def complete(self, project: str) -> None:
        """Note the subjects of imported models and of what release 0.1.0 stored, where they can be told."""
        with self._database.read() as connection:
            lacking = {table: _without_note(connection, table, project) for table in tables.RESULTS.values()}
        if not any(lacking.values()):
            return
        found = {row.id: self._stored_digests(project, row.path) for row in lacking[datasets]}
        with self._database.write() as connection:
            # Release 0.1.0 kept every subject in a rebuild, so one dataset speaks for its whole origin.
            by_origin = {_origin(connection, name): digests for name, digests in found.items() if digests}
            for table in lacking:  # datasets come first
                for item in _without_note(connection, table, project):
                    source = item.id if table is datasets else _source_of(connection, item)
                    origin = _origin(connection, source)
                    digests = connection.scalar(
                        sa.select(subjects.c.digests).where(subjects.c.item_id == source)
                    )
                    row = {"item_id": item.id, "source_id": source, "project": project, "origin": origin}
                    row["digests"] = digests or by_origin.get(origin)
                    connection.execute(self._database.upsert(subjects, row, changing=["digests"]))

    def _stored_digests(self, project: str, path: str) -> bytes | None:
        store, folder = self._ledger.store, self._ledger.folder(path)
        try:
            with reporting_store_faults():
                pieces = folder.read("zarr.json") if folder else store.read(f"{path}/zarr.json")
                return _digests(project, json.loads(b"".join(pieces))["attributes"]["subject_ids"])
        except (DamagedStoreError, FileNotFoundError, KeyError, ValueError):
            if not store.is_usable():
                raise store_away() from None
            return None


def _items(connection: sa.Connection, project: str) -> Iterable[tuple[str, str, list[str]]]:
    """Each item's kind and id, and the items whose subjects are its own."""
    for kind, table in tables.RESULTS.items():
        query = sa.select(table.c.id).where(table.c.project == project).order_by(table.c.created_at)
        yield from ((kind, item_id, [item_id]) for item_id in connection.scalars(query).all())
    unfinished = sa.select(jobs).where(jobs.c.project == project, jobs.c.status.in_(ACTIVE))
    for job in connection.execute(unfinished.where(jobs.c.kind != "withdrawal").order_by(jobs.c.created_at)):
        yield "job", job.id, [job.dataset_id, job.model_id]


def _without_note(connection: sa.Connection, table: sa.Table, project: str) -> list[sa.Row[Any]]:
    noted = sa.exists().where(subjects.c.item_id == table.c.id)
    return list(connection.execute(sa.select(table).where(table.c.project == project, ~noted)))


def _source_of(connection: sa.Connection, result: sa.Row[Any]) -> str:
    """A dataset with the content that the result was made from, or else the id of the one that has gone."""
    ours = sa.select(datasets.c.id, datasets.c.summary).where(datasets.c.project == result.project)
    if connection.execute(ours.where(datasets.c.id == result.dataset_id)).first():
        return str(result.dataset_id)
    wanted = result.summary.get("dataset_hash")
    alike = (
        row.id
        for row in connection.execute(ours).all()
        if wanted and row.summary.get("content_hash") == wanted
    )
    return str(next(alike, result.dataset_id or result.id))


def _origin(connection: sa.Connection, dataset_id: str) -> str:
    noted: str | None = connection.scalar(
        sa.select(subjects.c.origin).where(subjects.c.item_id == dataset_id)
    )
    if noted:
        return noted
    parent = connection.scalar(sa.select(jobs.c.dataset_id).where(jobs.c.result_id == dataset_id))
    return _origin(connection, parent) if parent else dataset_id


def _digests(project: str, subject_ids: Iterable[str]) -> bytes:
    texts = (f"{project}/{name}".encode(errors="backslashreplace") for name in subject_ids)
    return b"".join(hashlib.sha256(text).digest()[:_DIGEST_BYTES] for text in texts)


def _split(digests: bytes) -> set[bytes]:
    return {digests[start : start + _DIGEST_BYTES] for start in range(0, len(digests), _DIGEST_BYTES)}
