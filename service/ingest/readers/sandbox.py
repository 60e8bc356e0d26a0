"""Runs the readers that rest on native code in a process of their own.

Damaged bytes can make HDF5, SciPy or a decompressor crash, hang or ask for all memory. Here each of those
ends as an ordinary error.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Self

from service import errors
from service.dataset.limits import Limits
from service.dataset.notices import damaged
from service.ingest.readers.contents import Contents
from service.ingest.tables.formats import TYPED
from service.ingest.upload import Part

FORMS = {"matlab": "a MATLAB file", "r": "an R file", "cifti": "a CIFTI file", "zarr": "a Zarr store"}
FORMS |= {"hdf5": "an HDF5 file", "netcdf": "a netCDF file"}
FORMS |= {form: title for form, (_, title, _) in TYPED.items()}
COMMAND = [sys.executable, "-P", "-m", "service.ingest.readers.native"]


class Sandbox:
    """The process starts at the first read, and serves the following ones."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def read(self, form: str, part: Part, spool: Path, limits: Limits) -> Contents:
        """The file's arrays are copied to `spool` as plain numbers."""
        request = {"form": form, "path": str(part.path), "name": part.name, "spool": str(spool)}
        line = self._ask(json.dumps(request | {"limits": limits.model_dump()}))
        if not line.endswith(b"\n"):
            self._stop()
            raise damaged(part.name, FORMS[form], "it made the reader crash or stall")
        reply = json.loads(line)
        if "errno" in reply:
            raise OSError(reply["errno"], os.strerror(reply["errno"]))
        if "error" in reply:
            raise getattr(errors, reply["error"])(
                reply["detail"], field=reply["field"], remedy=reply["remedy"]
            )
        return Contents.model_validate(reply)

    def _ask(self, request: str) -> bytes:
        if self._process is None:
            paths = os.pathsep.join(filter(None, [str(Path(__file__).parents[3]), os.getenv("PYTHONPATH")]))
            self._process = subprocess.Popen(
                COMMAND,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths},
            )
        assert self._process.stdin is not None and self._process.stdout is not None  # noqa: PT018
        with suppress(BrokenPipeError):
            self._process.stdin.write(request.encode() + b"\n")
            self._process.stdin.flush()
        return self._process.stdout.readline()

    def _stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(BrokenPipeError), process:
                process.kill()
