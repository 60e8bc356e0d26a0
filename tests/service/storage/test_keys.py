import stat
from datetime import timedelta

import pytest
from typer.testing import CliRunner

from dnetreg._cli import build_app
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


def start_with(storage, secret):
    return storage.keys.ensure_admin(Settings(data_dir=storage.settings.data_dir, api_key=secret))


def test_a_new_key_in_the_settings_replaces_the_one_before_for_good(storage, caplog):
    old, new = "old" * 8, "new" * 8
    for secret in old, new, new:
        start_with(storage, secret)
    assert not caplog.messages
    start_with(storage, old)  # a replica that has not been given the new one
    assert "replaced" in caplog.text
    assert storage.keys.authenticate(old) is None
    assert storage.keys.authenticate(new).allows("admin")
    assert not storage.settings.api_key_file.exists()


def test_a_short_key_and_a_forgotten_generated_one_are_warned_of(storage, caplog):
    generated = storage.keys.authenticate(start_with(storage, None))
    assert not caplog.messages
    start_with(storage, "hush")
    short, forgotten = caplog.records
    assert "short" in short.message
    assert forgotten.key_id == generated.id
    assert "hush" not in caplog.text

    caplog.clear()
    storage.keys.revoke(generated.id)
    start_with(storage, "long" * 6)
    assert not caplog.messages


def test_making_a_key_says_when_it_made_the_database_too(tmp_path):
    command = ["keys", "create", "--quiet", "--data-dir", str(tmp_path / "mistyped")]
    first, second = (CliRunner().invoke(build_app(), command) for _ in range(2))
    assert f"new database, {tmp_path / 'mistyped'}" in first.stderr
    assert (second.exit_code, second.stderr) == (0, "")
