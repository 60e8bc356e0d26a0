"""Compiling the kernels of an ordinary fit, or loading them from the cache, before a user waits for them.

Numba compiles one kernel at a time. So where there is no cache yet, a second process fills its other half.
"""

import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np
from numba.core.event import Event, Listener, install_listener

from model_core.estimators.dnetreg import DNetRegMethod
from model_core.runtime.threads import thread_count


@cache
def warm_up() -> None:
    helper = _Helper()
    try:
        with install_listener("numba:compile", helper):
            _fit(with_slopes=True, with_tests=False)
        if helper.process:
            helper.process.wait()
    finally:
        if helper.process:
            helper.process.kill()
    _fit(with_slopes=True, with_tests=True)


class _Helper(Listener):
    """Starts at the first kernel that the cache lacks. What it fails to compile is compiled here."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, event: Event) -> None:
        if self.process is None and thread_count() > 1:
            with suppress(OSError):
                command = sys.executable, "-P", "-m", __name__
                self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def on_end(self, event: Event) -> None:
        """Nothing is left to do."""


def _fit(*, with_slopes: bool, with_tests: bool) -> None:
    random = np.random.default_rng(0)
    x = random.normal(size=(30, 2))
    networks = np.triu(random.logistic(size=(30, 6, 5, 5)) < 4 * x[:, :1, None, None], 1)
    networks |= networks.swapaxes(2, 3)
    model = DNetRegMethod(rank=2, n_basis=4, n_permutations=20, penalty=None if with_slopes else 1e9)
    model._fit_study(model._prepare(x, len(x)), networks, edge_test=with_tests, communities=1)
    if with_tests:
        model._as_record()


if __name__ == "__main__":
    _fit(with_slopes=False, with_tests=False)
    _fit(with_slopes=False, with_tests=True)
