"""Reports and figures as files. Helper processes share the drawing, and load Matplotlib during the fit."""

from __future__ import annotations

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from multiprocessing.context import BaseContext
from multiprocessing.synchronize import Semaphore
from pathlib import Path
from typing import Any, Literal

from dnetreg._cli.flags import Figures, ImageFormat
from dnetreg._errors import DNetRegError
from dnetreg._files import write_whole
from dnetreg._progress import progress_display

Kind = Literal["model", "comparison", "evaluation"]

_MOST_HELPERS = 4
# The command waits for its own work first, so that goes ahead of the helpers'.
_NICENESS = 5
# Imports and figures make many objects that last, which the collector would otherwise walk again and again.
# Only figures leave much for it to collect: about 70 MB between two collections.
_OBJECTS_A_COLLECTION, _WHILE_DRAWING = 2_000_000, 400_000


@dataclass(frozen=True)
class Drawer:
    _pool: ProcessPoolExecutor
    _spare_cores: Semaphore
    _scratch: Path
    _visible: bool
    _started: dict[str, Future[dict[str, bytes]]] = field(default_factory=dict)

    def start_on(self, kind: Kind, shown: tuple[Any, ...], figures: Figures) -> None:
        """Begin the figures of the next `draw_into`, from a result that has all that they show."""
        from model_core.runtime.threads import leave_a_core

        with suppress(BrokenExecutor):  # `draw_into` will say so, once the result is saved
            self._start(self._handed_over(kind, shown), False, _formats(figures))
        if self._started:
            # Two threads wait for each other's Python, so a core does more for a helper than for a thread.
            leave_a_core(until=list(self._started.values())[-1].result)

    def draw_into(
        self, out: Path, kind: Kind, shown: tuple[Any, ...], figures: Figures, **facts: Any
    ) -> Path:
        """Write report.html and figures/ in `out`. Returns the page, which alone is told the `facts`."""
        if figures == "none":
            return self.draw(kind, shown, out / "report.html", None, "svg", **facts)[0]
        return self.draw(kind, shown, out / "report.html", out / "figures", figures, every=False, **facts)[0]

    def draw(
        self,
        kind: Kind,
        shown: tuple[Any, ...],
        page: Path,
        folder: Path | None,
        format: ImageFormat,
        every: bool = True,
        **facts: Any,
    ) -> list[Path]:
        """Write the page, and into `folder` `every` figure, or else those of the page.

        `shown` are the arguments of the kind's report.
        """
        file, formats = self._handed_over(kind, shown), _formats(format if folder else "none")
        files, embedded = [page], {}
        with progress_display("Report", self._visible) as show:
            show(0, "drawing")
            if not self._started:
                self._start(file, every and bool(folder), formats)
            drawn = {name: self._started.pop(name) for name in list(self._started)}
            for name, images in drawn.items():
                embedded[name] = images.result()["svg"]
                if folder:
                    files.append(write_whole(folder / f"{name}.{format}", images.result()[format]))
                show(len(embedded) / (len(drawn) + 1), "drawing")
            write_whole(page, self._pool.submit(_page, file, {"images": embedded, **facts}).result())
            show(1, "done")
        return files

    def _start(self, file: str, every: bool, formats: tuple[str, ...]) -> None:
        self._spare_cores.release()  # for a helper that has yet to load Matplotlib
        for name in self._pool.submit(_names, file, every).result():
            self._started[name] = self._pool.submit(_images, file, name, formats)

    def _handed_over(self, kind: Kind, shown: tuple[Any, ...]) -> str:
        with tempfile.NamedTemporaryFile(dir=self._scratch, delete=False) as file:
            pickle.dump((kind, shown), file)
        return file.name


def _formats(figures: Figures) -> tuple[str, ...]:
    return ("svg",) if figures in ("none", "svg") else ("svg", figures)


@contextmanager
def drawer(visible: bool) -> Iterator[Drawer]:
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    from model_core.runtime.memory import share_one_heap
    from model_core.runtime.threads import thread_count

    share_one_heap()
    count, others = min(thread_count(), _MOST_HELPERS), set(multiprocessing.active_children())
    context = _context()
    spare_cores = context.Semaphore(max(thread_count() - 1, 1))
    pool = ProcessPoolExecutor(count, context, _prepare_helper, (spare_cores,))
    with tempfile.TemporaryDirectory(prefix="dnetreg-") as folder, pool:
        for _ in range(count):
            pool.submit(os.getpid)  # the pool starts a process only when it has work for one
        helpers = set(multiprocessing.active_children()) - others
        try:
            yield Drawer(pool, spare_cores, Path(folder), visible)
        except BrokenExecutor:
            raise DNetRegError(
                "A helper process was killed, most likely because memory ran out.",
                remedy="What was already written is whole. Run the command again with more memory.",
            ) from None
        finally:
            for helper in helpers:
                helper.kill()


def _context() -> BaseContext:
    """A forked helper has the libraries that were loaded before it. That is safe only on Linux, and alone."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return multiprocessing.get_context("spawn")
    for module in "scipy.linalg", "scipy.sparse", "scipy.special", "service.analysis.results.model":
        import_module(module)
    return multiprocessing.get_context("fork")


def _prepare_helper(spare_cores: Semaphore) -> None:
    for number in signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the command ends its helpers itself
    threading.Thread(target=_end_with_parent, daemon=True).start()
    warnings.simplefilter("ignore")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "nice"):
        os.nice(_NICENESS)
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    with spare_cores:  # the command keeps one to itself, until it needs the figures
        import_module("service.report").warm_up()
    import_module("model_core.runtime.memory").reuse_freed_memory()
    gc.freeze()
    gc.set_threshold(_WHILE_DRAWING)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


@lru_cache(maxsize=1)
def _opened(file: str) -> tuple[Kind, tuple[Any, ...], Any]:
    kind, shown = pickle.loads(Path(file).read_bytes())
    return kind, shown, getattr(import_module("service.report"), f"{kind}_figures")(*shown)


def _names(file: str, every: bool) -> list[str]:
    return [name for name, chart in _opened(file)[2].items() if every or not chart.on_request]


def _images(file: str, name: str, formats: tuple[str, ...]) -> dict[str, bytes]:
    return dict(_opened(file)[2][name].render_all(formats))


def _page(file: str, keywords: dict[str, Any]) -> str:
    kind, shown, _ = _opened(file)
    return str(getattr(import_module("service.report"), f"{kind}_report")(*shown, **keywords))
