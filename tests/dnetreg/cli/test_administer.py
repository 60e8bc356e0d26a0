"""The commands that look after a server."""

from datetime import UTC, datetime, timedelta

import httpx
import pytest

from dnetreg import AccessError, Client


def test_a_key_works_from_creation_to_revocation(offline, server):
    folder = "--data-dir", server.data_dir
    flags = "--project", "keyed", "--scopes", "read", "--expires", "2d"
    secret = offline("keys", "create", *flags, *folder).stdout.strip()
    (key,) = offline.json("keys", "--project", "keyed", *folder)["items"]

    assert secret not in offline("keys", "list", *folder).stdout + str(key)
    assert timedelta(days=1.9) < datetime.fromisoformat(key["expires_at"]) - datetime.now(UTC) < timedelta(2)
    with Client(server.url, secret) as client:
        assert not client.models()
        with pytest.raises(AccessError):
            client.fit("anything")
        offline("keys", "revoke", key["id"], *folder)
        with pytest.raises(AccessError):
            client.models()


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("keys create --expires soon", 2, "90d"),
        ("keys create --expires 2001-01-01", 2, "not in the future"),
        ("keys create --scopes root", 3, "predict, read"),
        ("keys list", 4, "no database"),
        ("backup copy.zip", 4, "no database"),
        ("serve --port 70000", 3, "DNETREG_PORT"),
    ],
)
def test_refusals(offline, words, code, message):
    assert message in offline(*words.split(), code=code).stderr


def test_a_port_in_use(launch, server):
    process = launch("serve", DNETREG_PORT=str(httpx.URL(server.url).port))

    assert "--port" in process.communicate()[1]
    assert process.returncode == 6


def test_a_backup_restores_the_keys(offline):
    created = offline.json("keys", "create", "--name", "kept")

    offline("backup", "copy.zip")
    offline("restore", "copy.zip", "--data-dir", "restored")

    assert [key["id"] for key in offline.json("keys", "--data-dir", "restored")["items"]] == [created["id"]]
    offline("restore", "copy.zip", code=7)
