"""Small cohorts, the files that labs would save them in, and a way to upload those."""

import io
import itertools
import tarfile
import tempfile
import warnings
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from zarr.storage import MemoryStore

from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions
from service.dataset.stored import StoredCohort
from service.errors import ServiceError
from service.ingest.pipeline import ingest, rebuild, withdraw
from service.ingest.upload import Part, Upload

IDS = ["sub-01", "sub-02", "sub-03"]
LABELS = ["amygdala", "insula", "cuneus", "putamen", "thalamus"]
WINDOWS = {"window": 10, "step": 5, "threshold": None}


class Lab:
    def __init__(self, folder):
        self.folder = Path(folder)
        self._numbers = itertools.count()

    def part(self, file, default_name="table.csv"):
        """From a path, some content, or (name, content)."""
        if isinstance(file, Path):
            return Part(file, file.name)
        name, content = file if isinstance(file, tuple) else (default_name, file)
        path = self.folder / f"part{next(self._numbers)}"
        path.write_bytes(as_bytes(content))
        return Part(path, name)

    def upload(self, data, *, limits=None, target=None, **settings):
        """`data` may also be {name: content}, which is zipped."""
        roles = [role for role in ("covariates", "nodes", "events", "censor") if role in settings]
        files = {"data": data} | {role: settings.pop(role) for role in roles}
        parts = {
            role: self.part(("files.zip", zipped(file)) if isinstance(file, dict) else file, f"{role}.csv")
            for role, file in files.items()
        }
        target = MemoryStore() if target is None else target
        ingest(
            Upload(**parts), DatasetOptions(**settings), limits or Limits(), self.folder / "scratch", target
        )
        return StoredCohort.open(target)

    def rebuild(self, cohort, options):
        rebuild(cohort, options, Limits(), target := MemoryStore())
        return StoredCohort.open(target)

    def withdraw(self, cohort, *subjects):
        withdraw(cohort, list(subjects), Limits(), target := MemoryStore())
        return StoredCohort.open(target)

    def refusal(self, data, *words, status=422, **settings):
        with pytest.raises(ServiceError) as caught:
            self.upload(data, **settings)
        assert caught.value.status == status
        assert caught.value.remedy
        assert [word for word in words if word not in str(caught.value)] == [], str(caught.value)
        assert not list(self.folder.glob("scratch/*"))
        return caught.value


def values(cohort):
    return np.ma.filled(cohort.networks()[:].astype(float), np.nan)


def noticed(cohort, *words):
    return any(all(word in notice for word in words) for notice in cohort.summary.notices)


def random_series(subjects=3, volumes=30, nodes=5, seed=0):
    return np.random.default_rng(seed).normal(size=(subjects, volumes, nodes)).round(4)


def random_networks(subjects=3, times=4, nodes=5, seed=0, high=2, directed=False):
    networks = np.random.default_rng(seed).integers(
        high, size=(subjects, times, nodes, nodes), dtype=np.uint8
    )
    networks = networks if directed else np.triu(networks) + np.triu(networks).swapaxes(2, 3)
    return networks * (1 - np.eye(nodes, dtype=np.uint8))


def fisher_z(series, window=10, step=5):
    """What WINDOWS should give, from numpy.corrcoef. Volumes that are NaN throughout are left out."""

    def network(block):
        block = block[~np.isnan(block).all(axis=1)]
        size = block.shape[1]
        if len(block) < window / 2:
            return np.where(np.eye(size), 0, np.nan)
        with np.errstate(invalid="ignore"):
            return np.arctanh(np.where(np.eye(size), 0, np.corrcoef(block.T)))

    starts = range(0, series.shape[1] - window + 1, step)
    return np.array([[network(one[start : start + window]) for start in starts] for one in series])


def assert_reads(cohort, series):
    np.testing.assert_allclose(values(cohort), fisher_z(series), atol=2e-5)


def as_bytes(content):
    if isinstance(content, np.ndarray):
        return saved(np.save, content)
    return content.encode() if isinstance(content, str) else content


def saved(save, *arguments, **keywords):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


def npz(**arrays):
    return "cohort.npz", saved(np.savez, **arrays)


def mat5(**variables):
    return saved(scipy.io.savemat, variables)


def cells(items):
    array = np.empty((1, len(items)), object)
    for position, item in enumerate(items):
        array[0, position] = item
    return array


def mat73(edit=None, **variables):
    """HDF5 as MATLAB writes it: axes reversed, text as UTF-16, and cells as references."""
    buffer, numbers = io.BytesIO(), itertools.count()

    def write(name, value):
        if isinstance(value, str):
            kind, data = "char", np.array([[ord(letter)] for letter in value], np.uint16)
        elif value.dtype == object:
            references = [write(f"#refs#/{next(numbers)}", item).ref for item in value.flat]
            kind, data = "cell", np.array(references, h5py.ref_dtype).reshape(value.shape).T
        else:
            kind, data = "double", np.atleast_2d(value).T
        dataset = file.create_dataset(name, data=data)
        dataset.attrs["MATLAB_class"] = np.bytes_(kind)
        return dataset

    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(name, value)
        if edit:
            edit(file)
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def r_file(value, kind="rds", **settings):
    import rdata

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "file"
        getattr(rdata, f"write_{kind}")(path, value, **settings)
        return path.read_bytes()


def hdf5(attributes=None, **datasets):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs.update(attributes or {})
        for name, value in datasets.items():
            file[name] = value
    return buffer.getvalue()


def netcdf3(dataset, **settings):
    return bytes(dataset.to_netcdf(engine="scipy", **settings))


def cifti(series, labels, tr=0.72):
    from nibabel import cifti2

    parcels = cifti2.ParcelsAxis.from_brain_models(
        [
            (label, cifti2.BrainModelAxis.from_surface([vertex], len(labels), "cortex_left"))
            for vertex, label in enumerate(labels)
        ]
    )
    return cifti2.Cifti2Image(series, (cifti2.SeriesAxis(0, tr, len(series)), parcels)).to_bytes()


def zarr_files(version=3, attributes=None, settings=None, **arrays):
    contents = {}
    group = zarr.open_group(MemoryStore(contents), mode="w", zarr_format=version, attributes=attributes)
    with warnings.catch_warnings(action="ignore"):
        for name, array in arrays.items():
            group.create_array(name, data=array, **(settings or {}))
    return {key: value.to_bytes() for key, value in contents.items()}


def text(matrix, header=None, separator="\t", missing="n/a"):
    rows = [[missing if np.isnan(cell) else repr(cell) for cell in row] for row in matrix.tolist()]
    return "".join(separator.join(row) + "\n" for row in ([header] if header else []) + rows)


def edge_table(networks, ids=IDS, labels=LABELS, keep=lambda source, target, value: True):
    rows = [
        f"{ids[subject]},{time},{labels[source]},{labels[target]},{value}\n"
        for (subject, time, source, target), value in np.ndenumerate(networks)
        if source != target and keep(source, target, value)
    ]
    return "subject,time,source,target,value\n" + "".join(rows)


def per_subject(series, pattern="{}.npy", write=lambda one: one, ids=IDS):
    return {pattern.replace("{}", subject): write(one) for subject, one in zip(ids, series, strict=True)}


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, as_bytes(content))
    return buffer.getvalue()


def tarred(files, mode="w:gz"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in files.items():
            if isinstance(content, tarfile.TarInfo):
                archive.addfile(content)
            else:
                entry, data = tarfile.TarInfo(name), as_bytes(content)
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()
