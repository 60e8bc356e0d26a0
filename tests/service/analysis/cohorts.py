"""Small stored cohorts with a known truth."""

import numpy as np
import pandas as pd
from zarr.storage import MemoryStore

from service.analysis.fit import run_fit
from service.analysis.groups.steps import finish, pending_batches, prepare, run_batch
from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.comparison import PermutationRequest
from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions
from service.dataset.stored import StoredCohort
from service.ingest.pipeline import ingest
from service.ingest.upload import Part, Upload

N_SUBJECTS = 60
LABELS = ["=SUM(A1)", "b", "c", "d", "e", "f", "g", "h"]
QUICK = {"dataset_id": "test", "n_basis": 4}


def covariate_table():
    random = np.random.default_rng(0)
    number = np.arange(N_SUBJECTS)
    table = pd.DataFrame({"participant_id": [f"sub-{subject:03}" for subject in number]})
    table["age"] = random.uniform(8, 16, N_SUBJECTS).round(2)
    table["sex"] = np.where(number < 26, "F", "M")
    table["site"] = np.array(["north", "south", "west"])[number % 3]
    table["scanner"] = 1 + number % 4
    table["family"] = [f"fam-{subject // 2:02}" for subject in number]
    table["months"] = 12 * table["age"]
    table["study"] = "one"
    table["score"] = np.where(np.isin(number, [3, 41]), np.nan, random.normal(50, 5, N_SUBJECTS).round(1))
    table["iq"] = np.where(number == 7, -9999, random.integers(80, 120, N_SUBJECTS))
    table["hand"] = np.where(np.isin(number, [5, 30, 50]), "left", "right")
    return table


def planted_networks(table):
    """Age lowers edge (0, 1), most at the end; it raises (2, 3) in males; the west raises (4, 6)."""
    age = ((table["age"] - 12) / 2.3).to_numpy()[:, None]
    sides = np.repeat([1.0, -1.0], 4)
    logits = np.tile(0.8 * np.outer(sides, sides), (N_SUBJECTS, 16, 1, 1))
    logits[:, :, 0, 1] -= age * np.linspace(0, 3, 16)
    logits[:, :, 2, 3] += 3 * age * (table["sex"] == "M").to_numpy()[:, None]
    logits[:, :, 4, 6] += 3 * ((table["site"] == "west").to_numpy()[:, None] - 1 / 3)
    upper = np.triu(np.random.default_rng(1).logistic(size=logits.shape) < logits, 1)
    return (upper | upper.swapaxes(2, 3)).astype(np.uint8)


def store_cohort(folder, networks, table, labels=LABELS, **options):
    ids = table["participant_id"].to_numpy(str)
    np.savez(folder / "data.npz", networks=networks, subject_ids=ids, node_labels=labels)
    table.to_csv(folder / "table.csv", index=False)
    upload = Upload(Part(folder / "data.npz", "data.npz"), Part(folder / "table.csv", "table.csv"))
    (folder / "scratch").mkdir()
    store = MemoryStore()
    ingest(upload, DatasetOptions(**options), Limits(), folder / "scratch", store)
    return StoredCohort.open(store)


def fit_request(**options):
    return FitRequest(**QUICK | {"n_permutations": 199} | options)


def fit(cohort, **options):
    return run_fit(fit_request(**options), cohort)


def permutation_request(**options):
    return PermutationRequest(**QUICK | {"covariates": ["age"], "group": "sex"} | options)


def compare(request, cohort):
    workspace = MemoryStore()
    prepare(request, cohort, workspace)
    for batch in pending_batches(workspace):
        run_batch(workspace, *batch)
    return finish(workspace)
