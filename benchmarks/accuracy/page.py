"""Writes measured tables into docs/accuracy.md, between their markers."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

PAGE = Path(__file__).resolve().parents[1] / "docs" / "accuracy.md"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def verdict(met: bool) -> str:
    return "yes" if met else "**no**"


def publish(name: str, text: str, page: Path = PAGE) -> None:
    """Print `text`, and put it between `<!-- name -->` and `<!-- /name -->`."""
    print(text, end="\n\n", flush=True)
    block = f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    markers = re.compile(f"<!-- {name} -->.*?<!-- /{name} -->", re.DOTALL)
    updated, count = markers.subn(lambda _: block, page.read_text(encoding="utf-8"))
    if count != 1:
        raise SystemExit(f"{page} needs exactly one pair of {name!r} markers, and has {count}.")
    page.write_text(updated, encoding="utf-8")
