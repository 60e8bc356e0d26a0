"""Public reference data that lives beside the checkout, not in it."""

from pathlib import Path

import pytest

from benchmarks.reference import DATA


def shared_data(name: str) -> Path:
    path = DATA / name
    if not path.exists():
        pytest.skip(f"the reference data {name!r} is not in {DATA}")
    return path
