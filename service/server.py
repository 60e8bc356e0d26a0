"""Starts and stops the service: `dnetreg serve`, `dnetreg worker`, or a server inside another program."""

import gc
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from model_core.runtime.memory import reuse_freed_memory
from service.errors import UnavailableError
from service.jobs.queue.worker import Workers
from service.logs import configure_logging
from service.settings import Settings
from service.storage.facade import Storage

BACKLOG = 2048
KEEP_ALIVE_SECONDS = 75  # longer than that of the usual proxies, so that it is they who close
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

log = logging.getLogger("dnetreg.server")


@dataclass(frozen=True)
class RunningServer:
    url: str
    api_key: str = field(repr=False)


def serve(settings: Settings, on_ready: Callable[[RunningServer], object] | None = None) -> None:
    """Run the API and the workers until SIGINT or SIGTERM."""
    configure_logging(settings)
    with _stop_signal() as wait_for_stop, embedded_server(settings) as server:
        key_source = "DNETREG_API_KEY" if settings.api_key else str(settings.api_key_file)
        log.info("ready", extra={"url": server.url, "workers": settings.workers, "key_in": key_source})
        gc.freeze()  # or the collector would walk all the modules again and again, in the middle of requests
        if on_ready:
            on_ready(server)
        wait_for_stop()
    log.info("stopped")


def run_worker(settings: Settings) -> None:
    """Run the workers alone until SIGINT or SIGTERM."""
    configure_logging(settings)
    # Servers and workers often share one environment, in which the count is 0 for the servers' sake.
    settings = settings.model_copy(update={"workers": settings.workers or 1})
    with (
        _stop_signal() as wait_for_stop,
        Storage.open(settings) as storage,
        Workers(storage),
    ):
        log.info("ready", extra={"workers": settings.workers})
        wait_for_stop()
    log.info("stopped")


@contextmanager
def embedded_server(settings: Settings) -> Iterator[RunningServer]:
    """The whole service on threads of this process. Nothing of it is left running afterwards."""
    with _listen(settings) as listener, Storage.open(settings) as storage:
        api_key = storage.keys.ensure_admin(settings)
        with Workers(storage) as workers, _answering(storage, listener):
            try:
                yield RunningServer(_url(listener), api_key)
            finally:
                workers.wind_down()


@contextmanager
def _answering(storage: Storage, listener: socket.socket) -> Iterator[None]:
    # A worker has no use for these, and a server's child warms up while they load.
    import uvicorn

    from service.api.app import create_app

    config = uvicorn.Config(
        create_app(storage.settings, storage),
        log_config=None,
        access_log=False,
        server_header=False,
        ws="none",
        backlog=BACKLOG,
        timeout_keep_alive=KEEP_ALIVE_SECONDS,
        timeout_graceful_shutdown=max(1, round(storage.settings.shutdown_seconds)),
    )
    server = uvicorn.Server(config)
    reuse_freed_memory()
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        while not server.started:
            if not thread.is_alive():
                raise UnavailableError("The HTTP server did not start.", remedy="See the log above.")
            time.sleep(0.01)
        yield
    finally:
        server.should_exit = True
        thread.join()


def _listen(settings: Settings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=BACKLOG)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise UnavailableError(
            f"Cannot listen on {settings.host}, port {settings.port}: {cause}.",
            remedy="Choose another with --port or --host, or stop the program that is using it.",
        ) from error
    # Connections inherit this. Without it a small answer can wait 40 ms for an acknowledgement.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


@contextmanager
def _stop_signal() -> Iterator[Callable[[], None]]:
    """Yields a function that waits for the first signal. A second one ends the process at once."""
    received: list[int] = []

    def on_signal(number: int, _: object) -> None:
        received.append(number)
        for each in _STOP_SIGNALS:
            signal.signal(each, signal.SIG_DFL)

    def wait_for_stop() -> None:
        while not received:  # not an Event: a handler that takes its lock can deadlock this thread
            time.sleep(0.1)
        log.info("stopping", extra={"signal": signal.Signals(received[0]).name})

    before = {each: signal.signal(each, on_signal) for each in _STOP_SIGNALS}
    try:
        yield wait_for_stop
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)
