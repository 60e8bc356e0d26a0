"""Commands that run the service."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from service.settings import Settings

DataDir = Annotated[Path | None, Option(help="Where the service keeps its data. [default: ./dnetreg-data]")]
Workers = Annotated[int | None, Option(help="Jobs that this process runs at once.")]


def load_settings(**flags: Any) -> "Settings":
    """Flags that were given win over the DNETREG_* variables."""
    from service.settings import Settings

    return Settings(**{name: value for name, value in flags.items() if value is not None})


def serve(
    data_dir: DataDir = None,
    host: str | None = None,
    port: int | None = None,
    workers: Workers = None,
    root_path: str | None = None,
) -> None:
    """Run the API and its workers."""
    from service import server

    server.serve(load_settings(data_dir=data_dir, host=host, port=port, workers=workers, root_path=root_path))


def worker(data_dir: DataDir = None, workers: Workers = None) -> None:
    """Run jobs, without the API."""
    from service import server

    server.run_worker(load_settings(data_dir=data_dir, workers=workers))
