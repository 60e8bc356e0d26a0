import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from service.errors import ConflictError, InvalidInputError, NotFoundError
from service.storage.records import Idempotency, ModelContent
from service.storage.results import tensors as tensor_rows
from service.storage.sql import tables
from tests.support.stored import LAB, add_dataset, add_permutation, folders, model_content


def count(storage, table):
    with storage.database.read() as connection:
        return len(connection.execute(table.select()).all())


def test_a_model_reads_back_exactly(storage, monkeypatch):
    monkeypatch.setattr(tensor_rows, "PART_BYTES", 100)
    tensors = {
        "split": np.random.default_rng(0).normal(size=(30, 7)),
        "transposed": np.arange(6, dtype=np.float32).reshape(2, 3).T,
        "big_endian": np.arange(4, dtype=">i4"),
        "empty": np.empty((0, 10)),
        "scalar": np.array(np.nan),
        "mask": np.array([True, False]),
    }
    path = [
        {
            "rank": rank,
            "penalty": 0.1,
            "ebic": math.pi * rank,
            "nll": None,
            "n_selected": 3,
            "converged": True,
        }
        for rank in (3, 1, 2)
    ]
    summary = {"label": "μ'; DROP TABLE models; --\0", "penalty": math.inf}
    model = storage.models.add(LAB, ModelContent(summary, path, tensors))

    loaded = storage.models.load(LAB, model.id)
    assert (loaded.summary, loaded.tuning_path) == (summary, path)
    assert loaded.arrays.keys() == tensors.keys()
    for name, array in tensors.items():
        np.testing.assert_array_equal(
            loaded.arrays[name], array.astype(array.dtype.newbyteorder("<")), strict=True
        )

    storage.models.delete(LAB, model.id)
    assert count(storage, tables.model_arrays) == count(storage, tables.tuning_path) == 0


def test_a_model_that_cannot_be_stored_whole_is_not_stored(storage):
    with pytest.raises(TypeError, match="objects"):
        storage.models.add(LAB, model_content(fine=np.ones(2), labels=np.array(["a"], dtype=object)))
    assert count(storage, tables.models) == count(storage, tables.model_arrays) == 0


def test_pages_cover_every_item_once_while_others_come_and_go(storage):
    ids = [storage.models.add(LAB, model_content()).id for _ in range(5)][::-1]
    first = storage.models.page(LAB, limit=2)
    storage.models.delete(LAB, first.items[-1].id)
    storage.models.add(LAB, model_content())
    second = storage.models.page(LAB, first.next_cursor, limit=3)
    assert [model.id for model in first.items + second.items] == ids
    assert second.next_cursor is None
    for cursor in ["x", "é", "AAAA", first.next_cursor[4:]]:
        with pytest.raises(InvalidInputError, match="cursor"):
            storage.models.page(LAB, cursor)


def test_nothing_is_seen_from_another_project_or_under_a_strange_id(storage):
    result = storage.permutations.get(LAB, add_permutation(storage))
    storage.aliases.put(LAB, "best", result.first_model_id)
    for collection, item_id in [
        (storage.datasets, result.dataset_id),
        (storage.jobs, result.job_id),
        (storage.models, result.first_model_id),
        (storage.models, "best"),
        (storage.aliases, "best"),
        (storage.permutations, result.id),
    ]:
        assert collection.get(LAB, item_id)
        assert collection.page("other").items == []
        for project, wanted in [("other", item_id), (LAB, "\0"), (LAB, "\ud800"), (LAB, "' OR 1=1")]:
            for action in (collection.get, collection.delete):
                with pytest.raises(NotFoundError):
                    action(project, wanted)
    with pytest.raises(NotFoundError):
        storage.jobs.submit("other", "fit", {}, dataset_id=result.dataset_id)
    with pytest.raises(NotFoundError):
        storage.aliases.put("other", "mine", result.first_model_id)


def test_an_alias_always_resolves_while_it_moves_and_protects_its_model(storage):
    ids = [storage.models.add(LAB, model_content()).id for _ in range(2)]
    storage.aliases.put(LAB, "live", ids[0])
    with ThreadPoolExecutor(4) as pool:
        moves = [pool.submit(storage.aliases.put, LAB, "live", ids[turn % 2]) for turn in range(20)]
        seen = {storage.models.resolve(LAB, "live") for _ in range(40)}
    assert seen <= {move.result().model_id for move in moves} == set(ids)

    storage.aliases.put(LAB, "live", ids[1])
    with pytest.raises(ConflictError, match="'live'"):
        storage.models.delete(LAB, ids[1])
    for name in [ids[0], "import", "a/b", ""]:
        with pytest.raises(InvalidInputError):
            storage.aliases.put(LAB, name, ids[0])


def test_deleting_frees_the_store_and_leaves_what_was_made_from_the_item(storage):
    result = storage.permutations.get(LAB, add_permutation(storage))
    storage.datasets.delete(LAB, result.dataset_id)
    assert folders(storage.settings.store_dir) == [result.path]
    assert storage.permutations.arrays(result)["values"].tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(ConflictError, match=result.id):
        storage.models.delete(LAB, result.second_model_id)

    storage.permutations.delete(LAB, result.id)
    assert folders(storage.settings.store_dir) == []
    assert {model.id for model in storage.models.page(LAB).items} == set(result.model_ids)


def test_a_dataset_is_either_deleted_or_used_but_never_both(storage):
    for _ in range(5):
        dataset_id = add_dataset(storage)
        with ThreadPoolExecutor(2) as pool:
            using = pool.submit(storage.jobs.submit, LAB, "fit", {}, dataset_id=dataset_id)
            deleting = pool.submit(storage.datasets.delete, LAB, dataset_id)
        refusals = (type(using.exception()), type(deleting.exception()))
        assert refusals in [(NotFoundError, type(None)), (type(None), ConflictError)]
        if deleting.exception():
            storage.jobs.cancel(LAB, using.result().id)


def test_a_repeated_import_makes_one_model(storage):
    ids = {storage.models.add(LAB, model_content(), Idempotency("key", "same")).id for _ in range(2)}
    assert len(ids) == count(storage, tables.models) == 1


def test_a_row_in_a_later_format_is_refused(storage):
    model = storage.models.add(LAB, model_content())
    with storage.database.write() as connection:
        connection.execute(tables.models.update().values(format_version=tables.FORMAT_VERSION + 1))
    with pytest.raises(ConflictError, match="newer"):
        storage.models.load(LAB, model.id)
