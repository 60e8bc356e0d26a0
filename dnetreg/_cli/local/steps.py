"""What a server's jobs do, done in this process."""

from __future__ import annotations

import json
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from typer import BadParameter

from dnetreg._cli.command import Output
from dnetreg._files import write_whole
from dnetreg._packing import existing, pack_data, pack_table
from dnetreg._progress import progress_display
from dnetreg._values import Json

if TYPE_CHECKING:
    from pydantic import BaseModel

    from service.dataset.stored import StoredCohort

Result = TypeVar("Result")


def check_places(data: Path, out: Path) -> None:
    if out.resolve().is_relative_to(existing(data, "data").resolve()):
        raise BadParameter(
            f"{out} is inside {data}, where the next run would read it as data.", param_hint="--out"
        )
    if out.exists() and not out.is_dir():
        raise BadParameter(f"{out} is a file, not a folder.", param_hint="--out")
    out.parent.mkdir(parents=True, exist_ok=True)


@contextmanager
def opened_cohort(data: Path, options: Json, output: Output) -> Iterator[StoredCohort]:
    from dnetreg._cli.server import load_settings
    from service.api.validation import validate
    from service.dataset.options import DatasetOptions
    from service.dataset.stored import StoredCohort
    from service.ingest import pipeline
    from service.ingest.upload import Part, Upload

    with tempfile.TemporaryDirectory(prefix="dnetreg-") as name:
        folder = Path(name)
        tables = {p: options.pop(p, None) for p in ("covariates", "nodes", "events", "censor")}
        files = {p: pack_table(t, p, folder) for p, t in tables.items() if t}
        files["data"] = pack_data(data, folder, list(files.values()), bool(options.get("skip_unreadable")))
        upload = Upload(**{p: Part(f, f.name) for p, f in files.items()})
        parsed = validate(DatasetOptions, options, "options")
        limits = load_settings().limits
        compute("Read", output, pipeline.ingest, upload, parsed, limits, folder / "s", folder / "z")
        yield StoredCohort.open(folder / "z")


def compute(title: str, output: Output, work: Callable[..., Result], *inputs: object) -> Result:
    """`work` takes a progress function last. Its warnings are printed with its result."""
    with progress_display(title, not output.quiet) as show, warnings.catch_warnings(action="ignore"):
        result = work(*inputs, show)
        show(1, "done")
    return result


def document(summary: BaseModel, **more: Any) -> Json:
    """As the API describes the item. No server keeps it, so it has no ids."""
    fields = summary.model_dump(mode="json", exclude={"predictor"})
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {"id": None, "created_at": created, "job_id": None, **fields, **more}


def save_document(file: Path, content: Json) -> None:
    write_whole(file, json.dumps(content, indent=1, ensure_ascii=False))
