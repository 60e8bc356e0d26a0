"""A real Dask scheduler and workers, as processes on loopback."""

import os
import sys
from contextlib import suppress

import psutil

from tests.support.waiting import free_port

_LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class DaskCluster:
    def __init__(self, folder, n_workers=2):
        self._folder, self._port, self._n_workers = folder, free_port(), n_workers
        self.address = f"tcp://127.0.0.1:{self._port}"
        self.scheduler, self.workers = None, []

    def start(self):
        self.scheduler = self._start("scheduler", ["--port", str(self._port)])
        for _ in range(self._n_workers):
            self.add_worker()
        return self

    def add_worker(self, **variables):
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(self._folder / "dask")]
        self.workers.append(self._start("worker", [self.address, *options], variables))

    def kill_worker(self, worker):
        self.workers.remove(worker)
        _kill(worker)

    def kill(self):
        _kill(self.scheduler)
        while self.workers:
            _kill(self.workers.pop())

    def _start(self, role, arguments, variables=()):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *_LOOPBACK_ONLY]
        with (self._folder / "dask.log").open("ab") as log:
            return psutil.Popen(command, stdout=log, stderr=log, env=os.environ | dict(variables))

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


def _kill(process):
    with suppress(psutil.NoSuchProcess):
        process.kill()
    process.wait()
