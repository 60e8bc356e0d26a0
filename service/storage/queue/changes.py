"""Wakes those in this process who wait for a job. A change made by another process is found by polling."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUEUE = "queue"  # the topic of new work; a job's own topic is its id


class Changes:
    def __init__(self) -> None:
        self.closed = False
        self._lock = threading.Lock()
        self._listeners: defaultdict[str, list[Callable[[], object]]] = defaultdict(list)

    @contextmanager
    def listening(self, topic: str, wake: Callable[[], object]) -> Iterator[None]:
        with self._lock:
            self._listeners[topic].append(wake)
        try:
            yield
        finally:
            with self._lock:
                self._listeners[topic].remove(wake)
                if not self._listeners[topic]:
                    del self._listeners[topic]

    def announce(self, topic: str) -> None:
        with self._lock:
            for wake in self._listeners.get(topic, ()):
                wake()

    def close(self) -> None:
        """End every wait, because the process is shutting down."""
        self.closed = True
        with self._lock:
            topics = list(self._listeners)
        for topic in topics:
            self.announce(topic)
