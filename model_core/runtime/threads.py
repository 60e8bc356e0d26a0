"""Our own threads for `nogil` kernels, since Numba's threading layers are unsafe with fork or threads.

Work is cut into chunks that do not depend on the number of threads, and BLAS stays on one thread,
so neither do the results.
"""

import os
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from model_core.runtime.memory import reuse_freed_memory
from model_core.runtime.quota import cpu_quota

Result = TypeVar("Result")

_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """The innermost `limit_threads`, else `DNETREG_THREADS`, else the cores this process may use."""
    chosen = _limit.get() or int(os.environ.get("DNETREG_THREADS") or 0)
    if chosen > 0:
        return chosen
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cpu_quota() or cores)


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


@cache
def _pool(pid: int, size: int) -> ThreadPoolExecutor:
    """Keyed by process, because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(size, thread_name_prefix="dnetreg-kernel")


def run_chunks(work: Callable[[int, int], Result], total: int, chunk: int) -> list[Result]:
    """Call `work(start, stop)` over `range(total)` on all threads; results come back in order."""
    reuse_freed_memory()
    bounds = [(start, min(start + chunk, total)) for start in range(0, total, max(chunk, 1))]
    threads = thread_count()
    if min(threads, len(bounds)) <= 1:
        return [work(*bound) for bound in bounds]
    results: list[Any] = [None] * len(bounds)
    pending = iter(list(enumerate(bounds)))
    failures: dict[int, BaseException] = {}

    def drain() -> None:
        with limit_threads(1):
            for position, bound in pending:
                try:
                    results[position] = work(*bound)
                except BaseException as error:
                    failures[position] = error
                if failures:
                    return

    # A cancelled task stays in a busy pool's queue, where it must not keep the work's arrays alive.
    pool, task = _pool(os.getpid(), threads - 1), weakref.proxy(drain)
    helpers = [pool.submit(task) for _ in range(min(threads, len(bounds)) - 1)]
    drain()
    wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[min(failures)]
    return results


def leave_a_core(until: Callable[[], object]) -> None:
    """Run on one thread fewer until this call, which waits for other work, has ended."""
    if (threads := thread_count()) > 1:
        _pool(os.getpid(), threads - 1).submit(until)


@contextmanager
def on_the_side(work: Callable[[], Result]) -> Iterator[Future[Result]]:
    """Run `work` on a thread of its own, which takes a helper's place until it or the block ends."""
    over = threading.Event()
    leave_a_core(until=over.wait)
    try:
        future = (own := ThreadPoolExecutor(1, "dnetreg-side")).submit(copy_context().run, work)
        own.shutdown(wait=False)
        future.add_done_callback(lambda _: over.set())
        yield future
    finally:
        over.set()


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  Loads the BLAS that Numba calls, so that it is limited too.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _SerialBlas:
    """The limit is process-wide, so it holds until the last of several concurrent fits ends."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._restore.enter_context(_blas_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


serial_blas = _SerialBlas()
