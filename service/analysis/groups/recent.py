"""A cache of one large value that an idle worker lets go of."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """Keeps the last value used, until `seconds` after its use."""

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._lock = threading.RLock()
        self._kept: dict[str, Value] = {}
        self._expiry = threading.Timer(seconds, self.forget)

    @contextmanager
    def using(self, key: str, load: Callable[[], Value]) -> Iterator[Value]:
        with self._lock:
            self._expiry.cancel()
            if key not in self._kept:
                self.forget()
                self._kept[key] = load()
            value = self._kept[key]
        try:
            yield value
        finally:
            with self._lock:
                self._expiry.cancel()
                self._expiry = threading.Timer(self._seconds, self.forget)
                self._expiry.daemon = True
                self._expiry.start()

    def forget(self) -> None:
        with self._lock:
            self._kept.clear()
