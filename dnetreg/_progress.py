"""Progress on standard error: a bar in a terminal or notebook, and a line a stage in a log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

Show = Callable[[float, str], None]


@contextmanager
def progress_display(title: str, visible: bool) -> Iterator[Show]:
    """Yields `show(fraction, stage)`."""
    if not visible:
        yield lambda fraction, stage: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not (console.is_interactive or (console.is_jupyter and find_spec("ipywidgets"))):
        yield _line_printer(title)
        return
    stage_column = TextColumn("{task.description}", markup=False)
    columns = f"{title:<9}", BarColumn(24), TaskProgressColumn(), TimeElapsedColumn(), stage_column
    with Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=5) as bar:
        task = bar.add_task("", total=1)
        yield lambda fraction, stage: bar.update(task, completed=fraction, description=stage)


def _line_printer(title: str) -> Show:
    shown, shown_at = ("", -1), 0.0

    def show(fraction: float, stage: str) -> None:
        nonlocal shown, shown_at
        # A stage that counts its steps gets a line a quarter at most, not a line a step.
        name, quarter = re.split(r"[\d:]", stage)[0], int(4 * fraction)
        if name != shown[0] or (quarter != shown[1] and time.monotonic() > shown_at + 1):
            shown, shown_at = (name, quarter), time.monotonic()
            print(f"{title:<9} {fraction:4.0%} {stage}", file=sys.stderr, flush=True)

    return show
