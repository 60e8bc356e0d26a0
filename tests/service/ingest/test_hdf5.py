import io
import pickle

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import xarray as xr

from tests.service.ingest.lab import (
    IDS,
    LABELS,
    WINDOWS,
    assert_reads,
    fisher_z,
    hdf5,
    netcdf3,
    noticed,
    per_subject,
    random_networks,
    random_series,
    saved,
    text,
    values,
    zipped,
)

SERIES = random_series()
DATASET = xr.Dataset(
    {"bold": (("region", "subject", "time"), SERIES.transpose(2, 0, 1))},
    {"region": LABELS, "subject": IDS},
    {"tr": 0.8},
)


def edited(edit, **settings):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", **settings) as file:
        edit(file)
    return buffer.getvalue()


def netcdf4(dataset):
    """Each dimension is a scale; one without a coordinate is a placeholder."""

    def edit(file):
        file.attrs.update({"_NCProperties": "version=2"} | {key: [v] for key, v in dataset.attrs.items()})
        for name, length in dataset.sizes.items():
            is_coordinate = name in dataset.coords
            file[name] = dataset[name].values.tolist() if is_coordinate else np.zeros(length)
            file[name].make_scale(
                name if is_coordinate else "This is a netCDF dimension but not a netCDF variable."
            )
        for name, variable in dataset.items():
            file[name] = variable.values
            file[name].attrs.update(variable.attrs)
            for axis, dimension in zip(file[name].dims, variable.dims, strict=True):
                axis.attach_scale(file[dimension])

    return edited(edit)


@pytest.mark.parametrize(
    "file",
    [
        ("a.h5", hdf5({"tr": 0.8}, timeseries=SERIES, subject_ids=IDS, node_labels=np.array(LABELS, "S"))),
        ("a.hdf5", hdf5({"tr": 0.8, "node_labels": LABELS}, **dict(zip(IDS, SERIES, strict=True)))),
        ("a.h5", hdf5(tr=0.8, labels=LABELS, **per_subject(SERIES, "study/{}/bold"))),
        ("a.nc", netcdf3(DATASET)),
        ("a.nc", netcdf4(DATASET)),
    ],
)
def test_series_with_their_ids_labels_and_tr(lab, file):
    cohort = lab.upload(file, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert (cohort.subject_ids, cohort.nodes.labels, cohort.summary.tr) == (IDS, LABELS, 0.8)


def test_a_file_for_each_subject_beside_a_pipelines_transforms(lab):
    transforms = per_subject(SERIES, "{}_from-T1w_xfm.h5", lambda one: hdf5(warp=np.eye(4)))
    files = per_subject(SERIES, "{}.h5", lambda one: hdf5(bold=one))
    assert_reads(lab.upload(files | transforms, **WINDOWS), SERIES)
    assert_reads(lab.upload(files | per_subject(SERIES[::-1]), **WINDOWS), SERIES[::-1])


def test_a_variable_is_chosen_by_its_path(lab):
    file = ("a.h5", hdf5(**{"rest/bold": SERIES[::-1], "task/bold": SERIES}))
    lab.refusal(file, "rest.bold", "task.bold")
    assert_reads(lab.upload(file, variable="/task/bold", **WINDOWS), SERIES)


def test_groups_are_subjects_if_named_like_ids_and_otherwise_alternatives(lab):
    ids = ["NYU_0051001", "NYU_0051002", "Yale_0050601"]
    cohort = lab.upload(("a.h5", hdf5(**per_subject(SERIES, "{}/timeseries", ids=ids))), **WINDOWS)
    assert cohort.subject_ids == ids
    file = ("a.h5", hdf5(**{"rest/timeseries": SERIES, "task/timeseries": SERIES}))
    assert noticed(lab.upload(file, **WINDOWS), "Warning", "not task.timeseries")
    assert lab.upload(file, variable="task/timeseries", **WINDOWS).summary.warnings == []


def test_trs_that_differ_between_groups_are_a_warning(lab):
    def edit(file):
        for subject, one, tr in zip(IDS, SERIES, [2, 2, 0.8], strict=True):
            file.create_dataset(subject, data=one).attrs["RepetitionTime"] = tr

    assert noticed(lab.upload(("a.h5", edited(edit)), **WINDOWS), "Warning", "more than one TR")


def test_a_subject_without_the_variable_is_named(lab):
    file = hdf5(**{"sub-01/bold": SERIES[0], "sub-02/age": 9, "sub-03/bold": SERIES[2]})
    assert noticed(lab.upload(("a.h5", file), **WINDOWS), "Warning", "no bold for sub-02")


@pytest.mark.parametrize("write", [netcdf3, netcdf4])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": 0.5, "add_offset": 1.0}])
def test_fill_values_are_missing_and_packing_is_undone(lab, write, packing):
    counts = random_networks(high=9, directed=True).astype(np.int16)
    counts[1, 2, 0, 1] = -99
    attributes = {"_FillValue": np.int16(-99)} | packing
    dataset = xr.Dataset({"a": (("subject", "time", "source", "target"), counts, attributes)})
    expected = xr.decode_cf(dataset)["a"].values * (1 - np.eye(5))
    np.testing.assert_array_equal(values(lab.upload(("a.nc", write(dataset)))), expected)


def test_mne_connectivity(lab):
    z = fisher_z(SERIES)[0]

    def file(bands):
        vectors = np.tril(z).reshape(5, 25, 1).repeat(bands, axis=2)
        dimensions = ("epochs", "node_in -> node_out", "freqs")
        return "sub-01.nc", netcdf4(xr.Dataset({"wpli": (dimensions, vectors, {"node_names": LABELS})}))

    assert lab.refusal(file(1)).field == "options.edge_order"
    cohort = lab.upload(file(1), edge_order="full-rows")
    np.testing.assert_allclose(values(cohort)[0], z, atol=1e-6)
    assert cohort.nodes.labels == LABELS
    lab.refusal(file(3), "3 frequency bands", edge_order="full-rows")


def test_a_pandas_frame(lab):
    def write(one):
        def edit(file):
            file.create_group("df").attrs["pandas_type"] = np.bytes_("frame")
            file["df/block0_values"], file["df/block0_items"] = one, np.array(LABELS, "S")

        return edited(edit, userblock_size=512)

    cohort = lab.upload(per_subject(SERIES, "{}.h5", write), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.nodes.labels == LABELS


def test_another_file_is_never_reached(lab):
    (other := lab.folder / "other.h5").write_bytes(hdf5(bold=SERIES))
    lab.refusal(("a.h5", hdf5(bold=h5py.ExternalLink(str(other), "bold"))), "never followed")


def test_a_compression_that_is_not_installed_is_named(lab):
    def edit(file):
        file.create_dataset("bold", SERIES.shape, "f4", compression=32001, allow_unknown_filter=True)

    lab.refusal(("a.h5", edited(edit)), "compressed with 32001")


@pytest.mark.parametrize("write", [lambda one: saved(scipy.io.savemat, {"a": one}, format="4"), text])
def test_matlab_v4_and_ascii(lab, write):
    assert_reads(lab.upload(per_subject(SERIES, "{}.mat", write), **WINDOWS), SERIES)


@pytest.mark.parametrize(
    ("name", "content", "title"),
    [
        ("bold.nii", nibabel.Nifti1Image(np.ones((2, 2, 2)), np.eye(4)).to_bytes(), "NIfTI"),
        ("bold.nii", nibabel.Nifti2Image(np.ones((2, 2, 2)), np.eye(4)).to_bytes(), "NIfTI"),
        ("bold.func.gii", nibabel.GiftiImage().to_bytes(), "GIFTI"),
        ("a.npy", pickle.dumps([1.5]), "pickle"),
        ("a.pt", zipped({"a/data.pkl": b""}), "PyTorch"),
        ("a.xlsx", zipped({"xl/workbook.xml": b""}), "workbook"),
        ("a.nwb", hdf5(bold=SERIES), "Neurodata"),
        ("a.edf", b"0       X", "EDF"),
        ("a.mat", b"# Created by Octave 8.4.0\n", "Octave"),
        ("a.mat", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("a.npz", b"<!DOCTYPE html>\n", "web page"),
        ("a.nc", b"CDF\x05\0\0", "CDF-5"),
        ("a.7z", b"7z\xbc\xaf\x27\x1c\0", "7z"),
        ("a.zip", zipped({"README": b"a", "sub-01.fif": b"\0"}), "FIF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_format_that_is_not_read_is_named(lab, name, content, title):
    assert "damaged" not in str(lab.refusal((name, content), title))
