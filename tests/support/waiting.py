"""Polling, in place of fixed sleeps."""

import time

PATIENCE = 240  # generous: a first start compiles the solver, perhaps on a busy machine


def wait_until(condition, what=None, seconds=PATIENCE):
    """Return the first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds} s for {what or condition}.")
        time.sleep(0.03)
    return value
