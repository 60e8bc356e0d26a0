"""A real Dask scheduler and workers, as processes on loopback."""

import subprocess
import sys
from contextlib import ExitStack, contextmanager

import psutil

from tests.support.waiting import free_port

_LOOPBACK_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask_cluster(folder, n_workers=2):
    """Yields the scheduler's address and the workers' processes."""
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as running:

        def start(role, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, *_LOOPBACK_ONLY]
            log = running.enter_context((folder / "dask.log").open("ab"))
            process = running.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            running.callback(process.kill)
            return psutil.Process(process.pid)

        start("scheduler", "--port", str(port))
        options = ["--nthreads", "1", "--no-nanny", "--local-directory", str(folder / "dask")]
        yield address, [start("worker", address, *options) for _ in range(n_workers)]
