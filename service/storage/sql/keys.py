"""API keys. Only a digest is stored; a generated key has 256 random bits, so a fast hash is enough."""

import hashlib
import logging
import os
import secrets
from collections.abc import Sequence
from datetime import datetime

import sqlalchemy as sa

from service.errors import InvalidInputError, NotFoundError
from service.files import flush
from service.settings import Settings
from service.storage.records import SCOPES, Key, new_id, now
from service.storage.sql.collection import NAME_RULE, is_name, to_record
from service.storage.sql.database import Database
from service.storage.sql.tables import keys

DEFAULT_PROJECT = "default"
SHORTEST_SAFE_KEY = 20
_GENERATED = "api-key file"
_UNREVOKED = sa.select(keys).where(keys.c.digest == sa.bindparam("digest"), keys.c.revoked_at.is_(None))

log = logging.getLogger("dnetreg.storage")


class Keys:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._admins: dict[str, Key] = {}

    def create(
        self, project: str, scopes: Sequence[str], name: str = "", expires_at: datetime | None = None
    ) -> tuple[Key, str]:
        """The key's record, and its secret, which cannot be had again."""
        _check_new_key(project, scopes, name)
        secret = _new_secret()
        key = Key(new_id("key"), project, name, [s for s in SCOPES if s in scopes], now(), expires_at, None)
        with self._database.write() as connection:
            connection.execute(keys.insert().values(**vars(key), digest=_digest(secret)))
        return key, secret

    def authenticate(self, secret: str) -> Key | None:
        with self._database.read() as connection:
            row = connection.execute(_UNREVOKED, {"digest": _digest(secret)}).first()
        key = _unless_expired(to_record(Key, row) if row else None)
        if key and key.allows("admin"):
            self._admins[_digest(secret)] = key
        else:
            self._admins.pop(_digest(secret), None)
        return key

    def was_admin(self, secret: str) -> bool:
        """Whether this was a valid admin key when the database was last asked. For while it is away."""
        return _unless_expired(self._admins.get(_digest(secret))) is not None

    def list(self, project: str | None = None) -> Sequence[Key]:
        query = sa.select(keys).order_by(keys.c.created_at)
        with self._database.read() as connection:
            rows = connection.execute(query).all()
        return [to_record(Key, row) for row in rows if project in (None, row.project)]

    def revoke(self, key_id: str) -> Key:
        revoked_at = sa.func.coalesce(keys.c.revoked_at, sa.literal(now(), keys.c.revoked_at.type))
        update = keys.update().where(keys.c.id == key_id).values(revoked_at=revoked_at).returning(keys)
        with self._database.write() as connection:
            row = connection.execute(update).first() if is_name(key_id) else None
        if row is None:
            # The text is not repeated, as it may be a secret that was given in place of an id.
            raise NotFoundError("There is no key with that id.", remedy="`dnetreg keys list` shows the ids.")
        return to_record(Key, row)

    def ensure_admin(self, settings: Settings) -> str:
        """Enter the first admin key: the one in the settings, or else the one in the data directory."""
        with self._database.write() as connection:
            self._database.lock(connection, "first admin key")
            secret = settings.api_key.get_secret_value() if settings.api_key else _key_on_file(settings)
            known = connection.execute(sa.select(keys).where(keys.c.digest == _digest(secret))).first()
            if known is None:
                _enter_admin(connection, secret, from_settings=settings.api_key is not None)
            elif known.revoked_at:
                log.warning(
                    "the first admin key was revoked or replaced, and stays so; "
                    "set the current one, or make another with `dnetreg keys create`"
                )
        self._warn_of_weak_keys(secret)
        self.authenticate(secret)  # for `was_admin`
        return secret

    def _warn_of_weak_keys(self, secret: str) -> None:
        if len(secret) < SHORTEST_SAFE_KEY:
            log.warning(f"the first admin key is short; use {SHORTEST_SAFE_KEY} random characters or more")
        generated = sa.select(keys.c.id).where(keys.c.name == _GENERATED, keys.c.revoked_at.is_(None))
        with self._database.read() as connection:
            forgotten = connection.scalars(generated.where(keys.c.digest != _digest(secret))).all()
        for key_id in forgotten:
            log.warning(
                "a generated admin key (of an api-key file) is still live; `dnetreg keys revoke` ends it",
                extra={"key_id": key_id},
            )


def _unless_expired(key: Key | None) -> Key | None:
    return None if key and key.expires_at and key.expires_at <= now() else key


def _enter_admin(connection: sa.Connection, secret: str, *, from_settings: bool) -> None:
    if from_settings:
        # The key before it stays on record, so that a process which still has it cannot bring it back.
        earlier = keys.update().where(keys.c.from_settings, keys.c.revoked_at.is_(None))
        connection.execute(earlier.values(revoked_at=now()))
    name = "DNETREG_API_KEY" if from_settings else _GENERATED
    key = Key(new_id("key"), DEFAULT_PROJECT, name, ["admin"], now(), None, None)
    connection.execute(keys.insert().values(**vars(key), digest=_digest(secret), from_settings=from_settings))


def _key_on_file(settings: Settings) -> str:
    file = settings.api_key_file
    if file.exists() and (secret := file.read_text().strip()):
        return secret
    secret = _new_secret()
    file.unlink(missing_ok=True)
    with open(file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        stream.write(secret + "\n")
    flush(file)
    return secret


def _check_new_key(project: str, scopes: Sequence[str], name: str) -> None:
    if not is_name(project):
        raise InvalidInputError(f"{project!r} cannot be a project.", field="project", remedy=NAME_RULE)
    if not scopes or not set(scopes) <= set(SCOPES):
        raise InvalidInputError(
            f"A key cannot have the scopes {list(scopes)}.",
            field="scopes",
            remedy=f"Choose from {', '.join(SCOPES)}.",
        )
    if not name.isprintable():
        raise InvalidInputError("A key's name must be one line of text.", field="name")


def _new_secret() -> str:
    return f"dnr_{secrets.token_urlsafe(32)}"


def _digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="backslashreplace")).hexdigest()
