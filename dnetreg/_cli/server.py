"""Commands that run and look after the service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from dnetreg import InvalidInputError, NotFoundError
from dnetreg._cli.command import Output
from dnetreg._cli.flags import DataDir, given

if TYPE_CHECKING:
    from service.settings import Settings
    from service.storage.facade import Storage

Workers = Annotated[int | None, Option(metavar="N", help="Jobs to run at once. [DNETREG_WORKERS, else 1]")]
BackupFile = Annotated[Path, Argument(metavar="FILE", help="The backup, a zip file.")]


def load_settings(**flags: Any) -> "Settings":
    """`flags` win over the DNETREG_* variables."""
    from pydantic import ValidationError
    from pydantic_settings import SettingsError

    from service.settings import Settings

    remedy = "Correct the option or the DNETREG_* variable."
    try:
        return Settings(**flags)
    except ValidationError as error:
        faults = [f"DNETREG_{'__'.join(map(str, e['loc'])).upper()}: {e['msg']}." for e in error.errors()]
        raise InvalidInputError(" ".join(faults), remedy=remedy) from None
    except SettingsError as error:
        raise InvalidInputError(f"A setting cannot be read: {error}.", remedy=remedy) from None


def open_storage(settings: "Settings") -> "Storage":
    """The storage of a server that has run before. A mistyped folder is an error, and is not made."""
    from service.storage.facade import Storage

    if not Storage(settings).database.exists():
        raise NotFoundError(f"{settings.data_dir} holds no database.", remedy="Give the server's --data-dir.")
    return Storage.open(settings)


def serve(
    data_dir: DataDir = None,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where to listen. [DNETREG_HOST, else 127.0.0.1]")
    ] = None,
    port: Annotated[
        int | None, Option(metavar="N", help="0 takes a free one. [DNETREG_PORT, else 8000]")
    ] = None,
    workers: Workers = None,
    root_path: Annotated[
        str | None, Option(metavar="PATH", help="The prefix that a proxy strips. [DNETREG_ROOT_PATH]")
    ] = None,
    *,
    output: Output,
) -> None:
    """Run the API and its workers, until Ctrl-C.

    The first key is DNETREG_API_KEY, or else is written to api-key in the data folder. All other settings are
    DNETREG_* variables.

    \b
    Examples:
      dnetreg serve
      dnetreg serve --data-dir /srv/dnetreg --port 8080 --workers 0
    """
    from service import server

    settings = load_settings(
        **given(data_dir=data_dir, host=host, port=port, workers=workers, root_path=root_path)
    )

    def announce(running: server.RunningServer) -> None:
        if output.json:
            output.result({"url": running.url}, "")

    server.serve(settings, announce)


def worker(data_dir: DataDir = None, workers: Workers = None, *, output: Output) -> None:
    """Run jobs without the API, until Ctrl-C.

    It needs the same data folder, or the same database and store, as the servers.

    \b
    Example:
      dnetreg worker --data-dir /srv/dnetreg --workers 2
    """
    from service.server import run_worker

    run_worker(load_settings(**given(data_dir=data_dir, workers=workers)))


def backup(file: BackupFile, data_dir: DataDir = None, *, output: Output) -> None:
    """Copy a data folder into one file, even while serving.

    \b
    Example:
      dnetreg backup monday.zip --data-dir /srv/dnetreg
    """
    from service.storage.backup import backup

    backup(load_settings(**given(data_dir=data_dir)), file)
    output.result({"file": file}, f"Wrote {file}")


def restore(file: BackupFile, data_dir: DataDir = None, *, output: Output) -> None:
    """Unpack a backup into a new data folder.

    \b
    Example:
      dnetreg restore monday.zip --data-dir /srv/restored
    """
    from service.storage.backup import restore

    settings = load_settings(**given(data_dir=data_dir))
    restore(settings, file)
    output.result({"data_dir": settings.data_dir}, f"Restored into {settings.data_dir}")


def verify(data_dir: DataDir = None, *, output: Output) -> None:
    """Read all that is stored and list what is damaged, even while serving.

    It needs the server's data folder, or its database and store. The exit code is 1 if anything is damaged.

    \b
    Example:
      dnetreg verify --data-dir /srv/dnetreg
    """
    from model_core.wording import counted
    from service.storage.verify import verify

    with open_storage(load_settings(**given(data_dir=data_dir))) as storage:
        verdict = verify(storage)
    damaged = [vars(item) | {"detail": detail} for item, detail in verdict.damaged.items()]
    lines = [f"{item.kind} {item.id} {item.project}: {detail}" for item, detail in verdict.damaged.items()]
    lines += [f"{path} is no longer needed, and has yet to be removed." for path in verdict.awaiting_removal]
    lines.append(f"Checked {counted(verdict.n_checked, 'item')}: {len(damaged) or 'none'} damaged.")
    output.result(vars(verdict) | {"damaged": damaged}, "\n".join(lines))
    if damaged:
        raise Exit(1)
