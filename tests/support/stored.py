"""Results put into storage directly, for tests that need no solver."""

import numpy as np

from service.storage.arrays.folders import Folder
from service.storage.records import DatasetContent, ModelContent, PermutationContent
from service.storage.sql import tables

LAB = "lab"


def model_content(**arrays):
    return ModelContent({"rank": 2}, [], arrays or {"weights": np.arange(3.0)})


def running_job(storage, kind="fit", project=LAB, **details):
    storage.jobs.submit(project, kind, {}, **details)
    return storage.leases.claim()


def write_folder(storage, job, path):
    storage.leases.reserve(job, path)
    return Folder(storage.blobs, path).write_arrays({"values": np.arange(5)})


def add_dataset(storage, project=LAB, subjects=(), parent=None):
    job = running_job(storage, "rebuild" if parent else "dataset", project, dataset_id=parent)
    folder = write_folder(storage, job, f"datasets/{job.id}")
    return storage.leases.succeed(job, DatasetContent({}, folder, subjects=subjects))


def add_permutation(storage, project=LAB):
    job = running_job(storage, "permutation", project, dataset_id=add_dataset(storage, project))
    folder = write_folder(storage, job, f"permutations/{job.id}")
    return storage.leases.succeed(job, PermutationContent({}, folder, (model_content(), model_content())))


def lapse_leases(storage):
    """As if every worker had been silent for longer than its lease."""
    with storage.database.write() as connection:
        connection.execute(tables.jobs.update().values(lease_ends=0))


def folders(store_dir):
    return sorted(str(path.relative_to(store_dir)) for path in store_dir.glob("*/*"))
