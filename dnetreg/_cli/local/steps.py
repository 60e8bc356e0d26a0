"""What a server's jobs do, done in this process."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from typer import BadParameter

from dnetreg._cli.command import Output
from dnetreg._files import write_whole
from dnetreg._packing import existing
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


def opened_cohort(data: Path, options: Json, output: Output) -> AbstractContextManager[StoredCohort]:
    from dnetreg._cli.server import load_settings
    from dnetreg._local.ingesting import ingested

    return ingested(data, options, load_settings().limits, not output.quiet)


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
