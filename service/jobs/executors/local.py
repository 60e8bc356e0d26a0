"""Computes in child processes: one is kept warm, and more join it for permutation batches."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import suppress
from multiprocessing.connection import wait

import psutil

from model_core.runtime.threads import thread_count
from service.jobs import kinds
from service.jobs.executors import child
from service.jobs.executors.base import TICK_SECONDS, Event, Executor, Failed, Report, Task, out_of_memory
from service.settings import MEBIBYTE, Settings
from service.storage.records import Failure

STOP_SECONDS = 0.8  # for a task to give up by itself, which keeps its child warm
GROW_AFTER_SECONDS = 0.3  # a shorter run would be over before another child had started
RETIRE_AFTER_SECONDS = 300


class Child:
    def __init__(self, settings: Settings, work: str) -> None:
        self.connection, theirs = multiprocessing.Pipe()
        self.busy = False
        self.warm = False
        self._memory_limit = settings.max_job_memory_bytes
        # Not `multiprocessing.Process`, which would run the main script of whoever embeds the server again.
        command = [sys.executable, "-P", "-m", child.__name__]
        with theirs:
            self._process = subprocess.Popen(
                [*command, str(theirs.fileno()), str(settings.scratch_dir), str(settings.niceness), work],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                process_group=0,  # Ctrl-C is for the parent, which decides what becomes of the job
            )

    @property
    def alive(self) -> bool:
        return not self.connection.closed

    def start(self, task: Task) -> None:
        self.busy = True
        with suppress(OSError):  # `receive` will report the death
            self.connection.send(task)

    def receive(self, seconds: float = 0) -> Event | None:
        try:
            message = self.connection.recv() if self.connection.poll(seconds) else None
        except (EOFError, OSError):
            return self._died()
        if message is None:
            return None
        if isinstance(message, str):
            self.warm = True
            return None
        self.busy = isinstance(message, Report)
        event: Event = message
        return event

    def check_memory(self) -> Failed | None:
        if not (self._memory_limit and self.busy):
            return None
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(self._process.pid).memory_info().rss > self._memory_limit:
                self.kill()
                limit = f"{self._memory_limit / MEBIBYTE:,.0f} MiB"
                return out_of_memory(f"The job needs more than {limit} (DNETREG_MAX_JOB_MEMORY_BYTES).")
        return None

    def ask_to_stop(self) -> None:
        with suppress(OSError):
            self.connection.send_bytes(child.STOP)

    def stop_by(self, deadline: float) -> None:
        while self.busy and time.monotonic() < deadline:
            self.receive(TICK_SECONDS)
        if self.busy:
            self.kill()

    def kill(self) -> None:
        if self._process.poll() is None:
            os.killpg(self._process.pid, signal.SIGKILL)  # with any reader that it has started
        self._process.wait()
        self.connection.close()
        self.busy = False

    def _died(self) -> Failed | None:
        was_busy = self.busy
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_SECONDS)
        self.kill()
        if not was_busy:
            return None
        if self._process.returncode == -signal.SIGKILL:
            detail = "The computing process was killed, most likely because memory ran out."
            return out_of_memory(detail, passing=True)
        detail = f"The computing process ended with code {self._process.returncode}."
        return Failed(Failure(detail, "See the server's log, and submit the job again.", passing=True))


class LocalExecutor(Executor):
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._most = settings.threads or thread_count()
        self._children = [self._new_child()]
        self._shared_at = 0.0

    def stand_by(self) -> bool:
        for each in self._living():
            each.receive()
        # One that cannot even warm up is started again only for a job, or it would restart without end.
        if not self._living() and any(each.warm for each in self._children):
            self._children = [self._new_child()]
        if time.monotonic() - self._shared_at > RETIRE_AFTER_SECONDS:
            for spare in self._living()[1:]:
                spare.kill()
        return True

    def run(self, waiting: deque[Task]) -> Generator[Event | None, None, None]:
        self._children = self._living()
        several = len(waiting) > 1
        grow_at = time.monotonic() + GROW_AFTER_SECONDS
        grown = not several
        if not any(each.warm for each in self._children):
            yield Report(0, "preparing the solver (slow only the first time)")
        try:
            while waiting or self._busy():
                if not grown and time.monotonic() > grow_at:
                    self._grow(len(waiting))
                    grown = True
                self._hand_out(waiting)
                yield from self._events()
        finally:
            self._stop_tasks()
            if several:
                self._shared_at = time.monotonic()

    def close(self) -> None:
        for each in self._living():
            each.kill()

    def _new_child(self) -> Child:
        return Child(self._settings, kinds.__name__)

    def _living(self) -> list[Child]:
        return [each for each in self._children if each.alive]

    def _busy(self) -> list[Child]:
        return [each for each in self._children if each.busy]

    def _grow(self, by: int) -> None:
        for _ in range(min(by, self._most - len(self._living()))):
            self._children.append(self._new_child())

    def _hand_out(self, waiting: deque[Task]) -> None:
        if not self._living():
            self._children.append(self._new_child())
        first, *others = self._living()
        for each in [first, *(other for other in others if other.warm)]:
            if waiting and not each.busy:
                each.start(waiting.popleft())

    def _events(self) -> Iterator[Event | None]:
        wait([each.connection for each in self._living()], TICK_SECONDS)
        for each in self._living():
            yield each.check_memory() or each.receive()

    def _stop_tasks(self) -> None:
        deadline = time.monotonic() + STOP_SECONDS
        for each in self._busy():
            each.ask_to_stop()
        for each in self._busy():
            each.stop_by(deadline)
