"""Writing files so that an interruption leaves no half of one."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

StrPath = str | os.PathLike[str]


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path for a file or a folder, which takes the place of `target` once the block has succeeded."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".partial-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield draft
        if draft.is_dir() and target.is_dir():
            shutil.rmtree(target)
        draft.replace(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        draft.unlink(missing_ok=True)


def write_whole(target: Path, content: bytes | str | Iterable[str]) -> Path:
    """Text is written in UTF-8, with its line ends as they are."""
    pieces = [content] if isinstance(content, bytes | str) else content
    with replacing(target) as draft, draft.open("wb") as stream:
        stream.writelines(piece.encode() if isinstance(piece, str) else piece for piece in pieces)
    return target
