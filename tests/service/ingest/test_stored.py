import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import xarray as xr
import zarr

from service.dataset import writer as cohorts_writer
from service.dataset.stored import StoredCohort
from service.errors import ConflictError
from service.ingest.readers.contents import DiskArray
from tests.service.ingest.lab import (
    LABELS,
    npz,
    per_subject,
    random_networks,
    random_series,
    values,
)


@pytest.fixture
def cohort(lab):
    series = random_series()
    series[1, :, 2] = np.nan
    parts = {"covariates": "id,age,sex\n1,9,F\n2,,M\n3,8,", "events": "onset,duration\n1,2", "tr": 2}
    nodes = "label,x\n" + "\n".join(f"{label},{row}" for row, label in enumerate(LABELS))
    return lab.upload(per_subject(series), nodes=nodes, window=10, target=lab.folder / "store", **parts)


@pytest.mark.parametrize("version", [2, 3])
def test_the_download_opens_in_xarray_with_nan_for_missing(lab, cohort, version):
    with zipfile.ZipFile(io.BytesIO(b"".join(cohort.stream_zip(version)))) as archive:
        archive.extractall(lab.folder / "download")
    dataset = xr.open_zarr(lab.folder / "download", chunks=None, zarr_format=version)
    np.testing.assert_equal(dataset.networks.values, values(cohort))
    assert dataset.networks.sel(subject="sub-02", source="cuneus", target="insula").isnull().all()
    assert dataset.networks.seconds.values.tolist() == [10, 20, 30, 40, 50]
    assert dataset.timeseries.dims == ("subject", "volume", "node")
    np.testing.assert_equal(dataset.covariates.sel(covariate="age").values, [9, np.nan, 8])


@pytest.mark.parametrize("settings", [{}, {"window": 10}])
@pytest.mark.parametrize("version", [2, 3])
def test_the_download_can_be_uploaded_again(lab, cohort, settings, version):
    again = lab.upload(("dataset.zip", b"".join(cohort.stream_zip(version))), **settings)
    assert again.summary.content_hash == cohort.summary.content_hash
    assert (again.nodes, again.events, again.seconds.tolist()) == (
        cohort.nodes,
        cohort.events,
        cohort.seconds.tolist(),
    )


@pytest.mark.parametrize("scale", [1, 300, 0.37])
def test_version_2_holds_every_chunk_and_only_plain_types(lab, monkeypatch, scale):
    monkeypatch.setattr(cohorts_writer, "CHUNK_BYTES", 450)
    cohort = lab.upload(npz(networks=random_networks(7) * float(scale), subject_ids=[*"abcdef", "Zoë"]))
    with zipfile.ZipFile(io.BytesIO(b"".join(cohort.stream_zip(2)))) as archive:
        archive.extractall(lab.folder / "download")
    group = zarr.open_group(lab.folder / "download", zarr_format=2)
    assert np.array_equal(group["networks"][:], cohort.networks()[:])
    assert (group["subject"][-1], group["subject"].dtype) == ("Zoë", "<U3")


def test_only_blocks_with_missing_cells_are_masked(cohort):
    networks = cohort.networks()
    assert [np.ma.isMaskedArray(networks[row : row + 1]) for row in range(3)] == [False, True, False]


@pytest.mark.parametrize("subjects", [[6, 0, 3], [2, 3, 4], [], np.arange(7) % 2 == 0])
@pytest.mark.parametrize("limit", ["CHUNK_BYTES", "LARGEST_CHUNK_BYTES"])
def test_chosen_subjects_across_chunks(lab, monkeypatch, subjects, limit):
    monkeypatch.setattr(cohorts_writer, limit, 300 if limit == "CHUNK_BYTES" else 60)
    networks = random_networks(7)
    chosen = lab.upload(npz(networks=networks)).networks(subjects)
    assert chosen.shape == networks[subjects].shape
    assert np.array_equal(chosen[1:99], networks[subjects][1:])


def test_a_newer_format_is_refused(lab, cohort):
    zarr.open_group(lab.folder / "store").attrs["dnetreg_format"] = 2
    with pytest.raises(ConflictError, match="format 2"):
        StoredCohort.open(lab.folder / "store")


@pytest.mark.parametrize("shape", [(3, 4, 5), (3, 300, 250)])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_span_of_any_axis_is_read_from_disk(tmp_path, shape, axis):
    array = np.arange(np.prod(shape)).reshape(shape)
    stored = DiskArray.write(tmp_path / "array", [array], shape, array.dtype)
    assert np.array_equal(stored.take(axis, slice(1, 3)), array.take([1, 2], axis))
    assert np.array_equal(stored.transposed().take(axis, slice(1, 3)), array.T.take([1, 2], axis))


def test_what_the_api_imports_is_light():
    modules = "service.dataset.stored, service.ingest.tables.table, service.ingest.assembly.construction"
    code = f"import sys, {modules}; print(sorted({{'pandas', 'zarr', 'scipy', 'numba'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
