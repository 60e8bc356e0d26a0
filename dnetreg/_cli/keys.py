"""API keys, managed on the server's own database."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, BadParameter, Option

from dnetreg._cli.command import Output
from dnetreg._cli.describe import table
from dnetreg._cli.flags import DataDir, given, split
from dnetreg._cli.server import load_settings, open_storage

if TYPE_CHECKING:
    from service.storage.records import Key
    from service.storage.sql.keys import Keys

_UNITS = {"d": "days", "h": "hours", "m": "minutes"}


def create_key(
    project: Annotated[
        str, Option(metavar="NAME", help="The key sees only this project's data.")
    ] = "default",
    scopes: Annotated[
        str, Option("--scopes", "--scope", metavar="NAMES", help="Of predict, read, write and admin.")
    ] = "write",
    name: Annotated[str, Option(metavar="TEXT", help="Whose key it is, or what for.")] = "",
    expires: Annotated[
        str | None, Option(metavar="WHEN", help="In 90d, 12h or 30m, or at an ISO date (UTC). [never]")
    ] = None,
    data_dir: DataDir = None,
    *,
    output: Output,
) -> None:
    """Make a key and print it, this once.

    Each scope includes those before it: predict, read, write, admin.
    """
    from service.storage.facade import Storage

    expires_at = _expiry(expires) if expires else None
    with Storage.open(load_settings(**given(data_dir=data_dir))) as storage:
        if storage.is_new:  # said even when quiet, since the key may be of no use
            replace(output, quiet=False).note(
                f"Made a new database, {storage.database.address}. If you meant the one of a server that "
                "exists, give its --data-dir or DNETREG_DATABASE_URL: it does not know this key."
            )
        key, secret = storage.keys.create(project, split(scopes), name, expires_at)
    output.note(f"Created {key.id} for project {key.project}. The key is shown only now:")
    output.result({**_document(key), "key": secret, "new_database": storage.is_new}, secret)


def list_keys(
    project: Annotated[str | None, Option(metavar="NAME", help="Only this project's.")] = None,
    data_dir: DataDir = None,
    *,
    output: Output,
) -> None:
    """List the keys, without their secrets."""
    with _open_keys(data_dir) as keys:
        items = [_document(key) for key in keys.list(project)]
    fields = "id", "project", "scopes", "name", "expires_at", "revoked_at"
    output.result({"items": items}, table(fields, ([item[field] for field in fields] for item in items)))


def revoke_key(
    id: Annotated[str, Argument(metavar="KEY_ID", help="The id that `keys list` shows.")],
    data_dir: DataDir = None,
    *,
    output: Output,
) -> None:
    """Revoke a key, for good."""
    with _open_keys(data_dir) as keys:
        key = keys.revoke(id)
    output.result(_document(key), f"Revoked {key.id}")


@contextmanager
def _open_keys(data_dir: Path | None) -> Iterator["Keys"]:
    with open_storage(load_settings(**given(data_dir=data_dir))) as storage:
        yield storage.keys


def _document(key: "Key") -> dict[str, object]:
    return {
        field: value.isoformat(timespec="seconds") if isinstance(value, datetime) else value
        for field, value in vars(key).items()
    }


def _expiry(text: str) -> datetime:
    now = datetime.now(UTC)
    try:
        if span := re.fullmatch(r"(\d+)([dhm])", text):
            moment = now + timedelta(**{_UNITS[span[2]]: int(span[1])})
        else:
            moment = datetime.fromisoformat(text)
            moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        raise BadParameter(
            f"{text!r} is neither a span, such as 90d, nor a date.", param_hint="--expires"
        ) from None
    if moment <= now:
        raise BadParameter(f"{text} is not in the future.", param_hint="--expires")
    return moment


_HELP = """Create, list and revoke API keys.

These work on the database itself, so run them where the server runs, with its settings.

\b
Examples:
  dnetreg keys create --project lab-a --scopes predict --expires 90d
  dnetreg keys list
  dnetreg keys revoke KEY_ID
"""
_COMMANDS: dict[str, Callable[..., None]] = {"create": create_key, "list": list_keys, "revoke": revoke_key}
GROUP = "keys", _HELP, _COMMANDS
