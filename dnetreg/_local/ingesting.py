"""A lab's files as a dataset in a temporary folder."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dnetreg._packing import pack_upload
from dnetreg._progress import progress_display
from dnetreg._values import Json
from service.api.validation import validate
from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions
from service.dataset.stored import StoredCohort
from service.ingest.pipeline import ingest
from service.ingest.upload import Part, Upload


@contextmanager
def ingested(data: Any, options: Json, limits: Limits, visible: bool) -> Iterator[StoredCohort]:
    """`options` are those of an upload, with its tables among them."""
    with tempfile.TemporaryDirectory(prefix="dnetreg-") as name:
        folder = Path(name)
        files, settings = pack_upload(data, options, folder)
        parsed = validate(DatasetOptions, settings, "options")
        upload = Upload(**{part: Part(file, file.name) for part, file in files.items()})
        with progress_display("Read", visible) as show:
            ingest(upload, parsed, limits, folder / "scratch", folder / "dataset", show)
            show(1, "done")
        yield StoredCohort.open(folder / "dataset")
