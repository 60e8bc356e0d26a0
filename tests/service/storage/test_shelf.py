import os

import numpy as np
import pytest
from zarr.storage import MemoryStore

from service.dataset.shelf import Shelf
from service.errors import DamagedStoreError

ARRAYS = {
    "odd": np.array([True, False, True]),
    "transposed": np.arange(6.0).reshape(2, 3).T,
    "strided": np.arange(10)[::2],
    "zeros": np.zeros((2, 2), np.float32),
    "empty": np.empty((0, 3)),
    "scalar": np.array(7),
}


@pytest.mark.parametrize("local", [True, False])
def test_entries_read_back_exactly(tmp_path, local):
    shelf = Shelf(tmp_path / "new" if local else MemoryStore())
    assert ("batches/0" in shelf, shelf.names("batches")) == (False, set())
    shelf.put("batches/0", ARRAYS, {"tally": 2})
    arrays, attributes = shelf.get("batches/0")
    assert ("batches/0" in shelf, shelf.names("batches"), attributes) == (True, {"0"}, {"tally": 2})
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)


def test_an_entry_that_is_missing_cut_altered_or_another_s_is_damage(tmp_path):
    shelf = Shelf(tmp_path)
    shelf.put("first", ARRAYS)
    shelf.put("second", ARRAYS)
    whole = (tmp_path / "first").read_bytes()
    for content in b"", whole[:-1], whole[:-1] + b"\x01", (tmp_path / "second").read_bytes():
        (tmp_path / "first").write_bytes(content)
        with pytest.raises(DamagedStoreError, match="altered"):
            shelf.get("first")
    with pytest.raises(DamagedStoreError, match="missing"):
        shelf.get("third")


def test_an_entry_is_on_the_disk_before_it_is_counted(tmp_path, monkeypatch):
    shelf, flushes = Shelf(tmp_path), []
    monkeypatch.setattr(os, "fsync", lambda file: flushes.append((os.fstat(file), shelf.names("batches"))))
    shelf.put("batches/0", ARRAYS)
    listed_when_flushed = {status.st_ino: names for status, names in flushes}
    assert listed_when_flushed[(tmp_path / "batches/0").stat().st_ino] == set()
    assert listed_when_flushed[(tmp_path / "batches").stat().st_ino] == {"0"}
