"""The process that computes. It takes tasks over a socket, and dies when the other end closes."""

import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from contextlib import suppress
from importlib import import_module
from itertools import chain
from multiprocessing.connection import Connection
from pathlib import Path

from model_core.runtime.memory import share_one_heap

STOP = b""  # from the parent: give up the current task
WARM = "warm"  # to the parent: the kernels are loaded


class _Parent:
    def __init__(self, connection: Connection) -> None:
        self.tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self.wants_result = True
        self._connection = connection
        self._sending = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with suppress(EOFError, OSError):
            while True:
                message = self._connection.recv_bytes()
                self.wants_result = message != STOP
                if self.wants_result:
                    self.tasks.put(message)
        os.killpg(os.getpid(), signal.SIGKILL)  # this process leads a group, with any reader that it starts

    def send(self, message: object) -> None:
        with self._sending, suppress(ConnectionError):
            self._connection.send(message)


def main(descriptor: int, scratch_root: Path, niceness: int, work: str) -> None:
    """`work` names the module whose `warm_up()` steps this process takes while it has no task."""
    _give_way(niceness)
    share_one_heap()
    # Fits keep their warnings in the result. Printed, they would put covariate values in the log.
    warnings.simplefilter("ignore")
    parent = _Parent(Connection(descriptor))
    # Imported only now, so that the parent's death is noticed meanwhile too.
    from service.jobs.executors.perform import perform

    def do_next_task() -> None:
        task = pickle.loads(parent.tasks.get())
        parent.send(perform(task, scratch_root, parent.send, lambda: parent.wants_result))

    for _ in chain([None], import_module(work).warm_up()):
        while not parent.tasks.empty():
            do_next_task()
    parent.send(WARM)
    while True:
        do_next_task()


def _give_way(niceness: int) -> None:
    os.nice(niceness)
    if niceness and sys.platform == "linux":
        # Batch work never displaces a request on waking. Idle work is also displaced at once by one.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_IDLE if niceness == 19 else os.SCHED_BATCH, os.sched_param(0))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4])
