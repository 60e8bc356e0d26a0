"""The server's side: it finds a drawing that was kept, or has a process of low priority make it.

Drawing holds Python's lock for seconds, which in a server would hold up every prediction.
"""

import asyncio
import hashlib
import json
import logging
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from importlib.metadata import version
from typing import Any

from service.errors import NotFoundError, ServiceError, UnavailableError
from service.jobs.drawings import drawing
from service.jobs.drawings.drawing import Part
from service.jobs.executors.base import TICK_SECONDS, Done, Failed, Task
from service.jobs.executors.local import RETIRE_AFTER_SECONDS, Child
from service.storage.facade import Storage

MEDIA_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
MOST_AT_ONCE = 2

log = logging.getLogger("dnetreg.jobs")


class Drawings:
    """Making one starts nothing. Its processes are apart from those of jobs, so it waits for no fit."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._release = version("dnetreg")
        self._threads = ThreadPoolExecutor(MOST_AT_ONCE, thread_name_prefix="drawing")
        self._lock = threading.Lock()
        self._under_way: dict[tuple[str, str], Future[bytes]] = {}
        self._idle: list[Child] = []
        self._retiring: threading.Timer | None = None
        self._closed = False

    async def get(self, project: str, kind: str, reference: str, part: Part, **options: Any) -> bytes:
        """`kind` is that of the result. A figure takes `name` and `format`, and a model takes `times`."""
        options = {name: value for name, value in options.items() if value is not None}
        found = await asyncio.to_thread(self._look_up, project, kind, reference, part, options)
        # Shielded, as others may be waiting for the same drawing when this asker leaves.
        return found if isinstance(found, bytes) else await asyncio.shield(asyncio.wrap_future(found))

    def close(self) -> None:
        self._closed = True
        self._threads.shutdown(cancel_futures=True)
        self._retire()
        if self._retiring:
            self._retiring.cancel()

    def _look_up(
        self, project: str, kind: str, reference: str, part: Part, options: dict[str, Any]
    ) -> bytes | Future[bytes]:
        item_id = self._storage.results[kind].get(project, reference).id
        key = hashlib.sha256(json.dumps([self._release, part, options], sort_keys=True).encode()).hexdigest()
        if kept := self._storage.kept.get(item_id, key):
            return kept
        task = Task(drawing.draw, (self._storage.settings, project, kind, item_id, part, options), threads=1)
        with self._lock:
            if (item_id, key) not in self._under_way:
                self._under_way[item_id, key] = self._threads.submit(
                    self._make, project, kind, item_id, key, task
                )
            return self._under_way[item_id, key]

    def _make(self, project: str, kind: str, item_id: str, key: str, task: Task) -> bytes:
        kept = self._storage.kept
        try:
            content = kept.get(item_id, key) or self._run(task)
            kept.put(item_id, key, content)
            try:
                self._storage.results[kind].get(project, item_id)
            except NotFoundError:  # it was deleted while it was drawn
                kept.forget(item_id)
                raise
            return content
        finally:
            with self._lock:
                del self._under_way[item_id, key]

    def _run(self, task: Task) -> bytes:
        child = self._take()
        child.start(task)
        while not isinstance(event := child.check_memory() or child.receive(TICK_SECONDS), Done | Failed):
            if self._closed:
                child.kill()
                raise UnavailableError("The server is stopping.", remedy="Try again shortly.")
        self._put_back(child)
        if isinstance(event, Done):
            return bytes(event.result)
        if event.trace:
            log.error("drawing failed", extra=event.trace)
            raise ServiceError("The drawing failed.", remedy="The server's log has the cause.")
        raise event.failure.as_error()

    def _take(self) -> Child:
        with self._lock:
            while self._idle:
                child = self._idle.pop()
                child.receive()  # which notices its death
                if child.alive:
                    return child
        return Child(self._storage.settings, drawing.__name__)

    def _put_back(self, child: Child) -> None:
        with self._lock:
            if child.alive:
                self._idle.append(child)
            if self._retiring:
                self._retiring.cancel()
            self._retiring = threading.Timer(RETIRE_AFTER_SECONDS, self._retire)
            self._retiring.daemon = True
            self._retiring.start()

    def _retire(self) -> None:
        with self._lock:
            while self._idle:
                self._idle.pop().kill()
