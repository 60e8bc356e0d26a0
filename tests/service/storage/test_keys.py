import stat
from datetime import timedelta

import pytest

from service.errors import InvalidInputError, NotFoundError
from service.settings import Settings
from service.storage.records import SCOPES, now
from service.storage.sql import tables


def test_a_key_works_until_it_expires_or_is_revoked_and_is_stored_as_a_digest(storage):
    key, secret = storage.keys.create("lab", ["read"], "dashboard", now() + timedelta(hours=1))
    _, expired = storage.keys.create("other", ["admin"], expires_at=now() - timedelta(seconds=1))
    assert storage.keys.authenticate(secret) == key
    assert [scope for scope in SCOPES if key.allows(scope)] == ["predict", "read"]
    assert [storage.keys.authenticate(wrong) for wrong in (expired, secret[:-1], "", "\0")] == [None] * 4
    with storage.database.read() as connection:
        assert secret[4:] not in str(connection.execute(tables.keys.select()).all())

    revoked = storage.keys.revoke(key.id)
    assert storage.keys.authenticate(secret) is None
    assert storage.keys.list("lab") == [revoked] == [storage.keys.revoke(key.id)]
    with pytest.raises(NotFoundError):
        storage.keys.revoke(secret)
    for project, scopes in [("a lab", ["read"]), ("lab", []), ("lab", ["root"])]:
        with pytest.raises(InvalidInputError):
            storage.keys.create(project, scopes)


def test_the_generated_key_is_private_lasts_and_stays_revoked(storage):
    settings = storage.settings
    secret = storage.keys.ensure_admin(settings)
    assert stat.S_IMODE(settings.api_key_file.stat().st_mode) == 0o600
    assert storage.keys.ensure_admin(settings) == secret == settings.api_key_file.read_text().strip()

    storage.keys.revoke(storage.keys.authenticate(secret).id)
    storage.keys.ensure_admin(settings)
    assert storage.keys.authenticate(secret) is None


def test_a_new_key_in_the_settings_replaces_the_one_before(storage):
    for secret in ("first", "second"):
        storage.keys.ensure_admin(Settings(data_dir=storage.settings.data_dir, api_key=secret))
    assert storage.keys.authenticate("first") is None
    assert storage.keys.authenticate("second").allows("admin")
    assert not storage.settings.api_key_file.exists()
