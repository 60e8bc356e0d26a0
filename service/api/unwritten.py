"""A sparse prediction's bytes, made only as they are sent, since that flushes the processor's cache."""

import weakref
from collections import deque
from dataclasses import dataclass

import numpy as np

from model_core.arrays import Array
from model_core.results.sparse_means import SparseMeans

# The last buffer that was sent, and what it was for. A like answer changes only a few of its numbers.
_spare: deque[tuple[object, memoryview]] = deque(maxlen=1)


@dataclass(frozen=True)
class Unwritten:
    """The `header` shares the buffer, since each piece that is sent costs a call to the system."""

    means: SparseMeans
    header: bytes = b""

    def __len__(self) -> int:
        return len(self.header) + self.means.nbytes

    def write(self) -> memoryview:
        """For the event loop only."""
        purpose = weakref.ref(self.means.shared), self.means.shape, self.header
        was_for, buffer = _spare.pop() if _spare else (None, memoryview(b""))
        if was_for != purpose:
            buffer = np.empty(len(self), np.uint8).data
            buffer[: len(self.header)] = self.header
            self._numbers(buffer)[:] = self.means.shared.means
        self.means.write_own(self._numbers(buffer))
        # A slow client's connection holds on to these bytes, so the buffer is spare only once they are gone.
        sent = np.frombuffer(buffer, np.uint8)
        weakref.finalize(sent, _spare.append, (purpose, buffer))
        return sent.data

    def _numbers(self, buffer: memoryview) -> Array:
        return np.ndarray(self.means.shape, "<f8", buffer, len(self.header))
