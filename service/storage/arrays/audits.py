"""Checks of the folders that release 0.1.0 wrote without checksums. One that passes gets them."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import numpy as np

from service.errors import ServiceError
from service.storage.arrays.blobs import BlobStore
from service.storage.arrays.faults import damaged, reporting_store_faults
from service.storage.arrays.folders import Folder
from service.storage.records import Json

# Says what is wrong with a folder, given the summary in the database.
Audit = Callable[[Folder, Json], str | None]


def audit(store: BlobStore, path: str, summary: Json, find_fault: Audit) -> Folder:
    folder = Folder.as_found(store, path)
    try:
        with reporting_store_faults():
            fault = find_fault(folder, summary)
    except (ServiceError, MemoryError):
        raise
    except Exception as error:  # each codec has its own
        raise damaged(f"{path} cannot be decoded") from error
    if fault:
        raise damaged(f"in {path}, {fault}")
    return folder


def dataset_fault(folder: Folder, summary: Json) -> str | None:
    """The content hash leaves out the time series. Of those, only lost and undecodable chunks show."""
    import zarr

    group = zarr.open_group(folder.zarr(), mode="r", zarr_format=3)
    # Zarr writes no chunk that is all zeros, as these may be.
    may_be_absent = {"covariates", "times", *(["seconds"] if summary["n_times"] == 1 else [])}
    for name, array in group.arrays():
        chunks = ["/".join(["c", *map(str, place)]) for place in np.ndindex(array.cdata_shape)]
        for file in "zarr.json", *([] if name in may_be_absent else chunks):
            if f"{name}/{file}" not in folder.checksums:
                return f"{name}/{file} is missing"
        if name != "networks":
            for block in range(array.cdata_shape[0]):
                array.blocks[block]
    if _content_hash(group) != summary["content_hash"]:
        return "the data do not match the dataset's content hash"
    return None


def _content_hash(group: Any) -> str:
    """As release 0.1.0 computed it."""
    networks, about = group["networks"], group.attrs
    digest = hashlib.sha256(repr((networks.shape[:3], networks.dtype.name)).encode())
    for block in range(networks.cdata_shape[0]):
        digest.update(np.ascontiguousarray(networks.blocks[block]).data)
    columns = []
    codes = group["covariates"][:].T.tolist() if about["covariate_names"] else []
    for name, column in zip(about["covariate_names"], codes, strict=True):
        levels = about["covariate_levels"].get(name)
        values = [None if np.isnan(code) else levels[int(code)] if levels else code for code in column]
        columns.append((name, "numeric" if levels is None else "categorical", values, levels or []))
    times = group["times"][:].round(12).tolist()
    digest.update(json.dumps([times, about["subject_ids"], about["node_labels"], columns]).encode())
    return digest.hexdigest()


def comparison_fault(folder: Folder, summary: Json) -> str | None:
    """A chunk that has gone reads as zeros, which the other arrays and the summary then contradict."""
    arrays = folder.read_arrays()
    p, observed = arrays["p"], arrays["observed"]
    least_p = 1 / (summary["n_permutations"] + 1)
    subgraph_means = [subgraph["permuted_mean"] for subgraph in summary["subgraphs"]]
    agrees = {name: (arrays[name] > 0).all() for name in ("p", "q", "p_fwer")} | {
        "significant": arrays["significant"].sum(axis=1).tolist()
        == [term["n_significant"] for term in summary["terms"]],
        "observed": np.allclose(p[observed == 0], 1),
        "permuted_mean": np.allclose(p[(arrays["permuted_mean"] == 0) & (observed > 0)], least_p),
        "subgraph_permuted": np.allclose(arrays["subgraph_permuted"].mean(axis=-1).ravel(), subgraph_means),
    }
    return next((f"a part of {name} is missing or altered" for name in agrees if not agrees[name]), None)
