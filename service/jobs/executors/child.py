"""The process that computes. It takes tasks over a socket, and dies when the other end closes."""

import os
import pickle
import queue
import signal
import sys
import threading
import warnings
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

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


def main(descriptor: int, scratch_root: Path, niceness: int) -> None:
    os.nice(niceness)
    # Fits keep their warnings in the result. Printed, they would put covariate values in the log.
    warnings.simplefilter("ignore")
    parent = _Parent(Connection(descriptor))
    # Imported only now, so that the parent's death is noticed during these seconds too.
    from model_core.estimators.dnetreg import warm_up
    from service.jobs.executors.perform import perform

    warm = False
    while True:
        if not warm and parent.tasks.empty():
            warm_up()
            parent.send(WARM)
            warm = True
        task = pickle.loads(parent.tasks.get())
        parent.send(perform(task, scratch_root, parent.send, lambda: parent.wants_result))


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]), int(sys.argv[3]))
