"""Polling in place of fixed sleeps, and free ports in place of fixed ones."""

import socket
import time

PATIENCE = 240  # generous: a first start compiles the solver, perhaps on a busy machine


def wait_until(condition, what=None, seconds=PATIENCE):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what or condition}.")
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]
