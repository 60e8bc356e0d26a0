"""The far side of the sandbox: a request a line in, a reply a line out."""

import faulthandler
import json
import os
import queue
import sys
import threading
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from service.dataset.limits import MIB, Limits
from service.dataset.notices import reading
from service.errors import ServiceError
from service.ingest.readers.collector import Collector
from service.ingest.readers.sandbox import FORMS
from service.ingest.tables.formats import TYPED
from service.ingest.upload import Part

MODULES = {"matlab": "matlab", "r": "r_files", "cifti": "cifti", "zarr": "zarr_stores"}
MODULES |= {"hdf5": "hdf5", "netcdf": "netcdf"}
MODULES |= dict.fromkeys(TYPED, "typed_tables")


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    reader = import_module(f"service.ingest.readers.{MODULES[request['form']]}")
    part, limits = Part(Path(request["path"]), request["name"]), Limits(**request["limits"])
    files = [path for path in part.path.rglob("*") if path.is_file()] if part.path.is_dir() else [part.path]
    size = sum(path.stat().st_size for path in files)

    def wind_watchdog() -> None:
        # This timer runs in C, so it also ends a reader that is stuck while holding the interpreter.
        faulthandler.dump_traceback_later(limits.max_reader_seconds + size / MIB, exit=True)

    _cap_memory(limits.max_reader_bytes)
    wind_watchdog()
    try:
        with reading(part.name, FORMS[request["form"]]):
            collector = Collector(part.name, size, Path(request["spool"]), limits, wind_watchdog)
            reader.read(part, collector)
            return collector.contents.model_dump(mode="json")
    except ServiceError as error:
        return {"error": type(error).__name__} | vars(error)
    except OSError as error:
        return {"errno": error.errno}
    finally:
        faulthandler.cancel_dump_traceback_later()


def _cap_memory(size: int) -> None:
    with suppress(ImportError, ValueError, OSError):  # Not every system has this limit, or lets it rise.
        import resource

        resource.setrlimit(resource.RLIMIT_DATA, (size, resource.getrlimit(resource.RLIMIT_DATA)[1]))


def _listen(requests: "queue.Queue[str]") -> None:
    """The pipe closes when the parent dies, and this process must not outlive it."""
    for line in sys.stdin:
        requests.put(line)
    os._exit(0)


def main() -> None:
    warnings.simplefilter("ignore")
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # Whatever a library prints must not be taken for a reply.
    requests: queue.Queue[str] = queue.Queue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        print(json.dumps(_answer(json.loads(requests.get()))), file=replies, flush=True)


if __name__ == "__main__":
    main()
