import gzip
import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import MemoryStore

from tests.service.ingest.lab import (
    IDS,
    LABELS,
    WINDOWS,
    assert_reads,
    cells,
    cifti,
    edge_table,
    mat5,
    mat73,
    noticed,
    npz,
    per_subject,
    r_file,
    random_networks,
    random_series,
    saved,
    tarred,
    text,
    values,
    zarr_files,
)

NETWORKS = random_networks()
COUNTS = random_networks(high=9, directed=True)
SERIES = random_series()
NAMES = {"subject_ids": IDS, "node_labels": LABELS}


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("folder", ["", "my cohort.zarr/"])
def test_zarr_with_its_ids_labels_times_and_covariates(lab, version, folder):
    arrays = {
        "networks": NETWORKS,
        "times": np.array([0, 0.1, 0.5, 1]),
        "covariates": np.array([[9.0], [7], [8]]),
    }
    files = zarr_files(version, NAMES | {"covariate_names": ["age"]}, **arrays)
    cohort = lab.upload(
        {folder + key: value for key, value in files.items()} | {"__MACOSX/._zarr.json": b"\0"}
    )
    assert np.array_equal(values(cohort), NETWORKS)
    assert (cohort.subject_ids, cohort.nodes.labels) == (IDS, LABELS)
    assert cohort.times.tolist() == [0, 0.1, 0.5, 1]
    assert cohort.covariates.column("age").values == [9, 7, 8]
    assert cohort.summary.reading.format == f"Zarr v{version}"


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_dimension_names_and_coordinates(lab, version):
    bold = xr.DataArray(
        SERIES.transpose(2, 0, 1),
        dims=("region", "subject", "time"),
        coords={"region": LABELS, "subject": IDS},
    )
    files = {}
    bold.to_dataset(name="bold").to_zarr(MemoryStore(files), zarr_format=version, consolidated=False)
    cohort = lab.upload({key: value.to_bytes() for key, value in files.items()}, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert (cohort.subject_ids, cohort.nodes.labels) == (IDS, LABELS)


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_packed_values_and_fill_values(lab, version):
    weights = NETWORKS / 4
    weights[0, 0, 0, 1] = weights[0, 0, 1, 0] = np.nan
    files, packing = {}, {"networks": {"dtype": "int16", "scale_factor": 0.25, "_FillValue": -99}}
    dataset = xr.Dataset({"networks": (("subject", "time", "node_i", "node_j"), weights)})
    dataset.to_zarr(MemoryStore(files), zarr_format=version, consolidated=False, encoding=packing)
    np.testing.assert_equal(
        values(lab.upload({key: value.to_bytes() for key, value in files.items()})), weights
    )


def test_sharded_zarr(lab):
    files = zarr_files(networks=COUNTS, settings={"chunks": (1, 2, 5, 5), "shards": (2, 4, 5, 5)})
    assert np.array_equal(values(lab.upload(files)), COUNTS)


@pytest.mark.parametrize(
    ("version", "key", "value"),
    [
        (2, "compressor", {"id": "pickle"}),
        (2, "filters", [{"id": "delta", "dtype": "|u1"}, {"id": "pickle"}]),
        (3, "codecs", [{"name": "numcodecs.pickle", "configuration": {}}]),
        (3, "codecs", [{"name": "numcodecs.zlib", "configuration": {"id": "pickle"}}]),
        (
            3,
            "codecs",
            [{"name": "sharding_indexed", "configuration": {"codecs": [{"name": "numcodecs.pickle"}]}}],
        ),
        (3, "codecs", [{"name": "sharding_indexed", "configuration": {"index_codecs": ["pickle"]}}]),
    ],
)
def test_a_store_that_names_pickle_is_refused(lab, version, key, value):
    files = zarr_files(version, networks=NETWORKS, extra=np.arange(3))
    name = "extra/.zarray" if version == 2 else "extra/zarr.json"
    files[name] = json.dumps(json.loads(files[name]) | {key: value})
    lab.refusal(files, "pickle", "not allowed", "extra")


@pytest.mark.parametrize(
    "array", [COUNTS, np.asfortranarray(COUNTS), COUNTS.astype(">i4"), COUNTS.astype("f2")]
)
def test_npy_in_any_order_and_type(lab, array):
    assert np.array_equal(values(lab.upload(("counts.npy", array))), COUNTS)


def test_npz_with_names(lab):
    cohort = lab.upload(npz(timeseries=SERIES, tr=2.0, **NAMES), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert (cohort.subject_ids, cohort.nodes.labels, cohort.summary.tr) == (IDS, LABELS, 2)


def test_npz_with_an_array_for_each_subject(lab):
    cohort = lab.upload(npz(**per_subject(SERIES, "{}")), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.subject_ids == IDS


def test_objects_are_never_unpickled(lab):
    lab.refusal(npz(networks=NETWORKS, subject_ids=np.array(IDS, object)), "subject_ids", "never unpickled")
    lab.refusal(("ragged.npy", cells(list(SERIES))), "ragged.npy", "never unpickled")


def test_several_likely_arrays_need_a_choice(lab):
    file = npz(rest=NETWORKS, task=COUNTS)
    assert lab.refusal(file, "rest (3 x 4 x 5 x 5)", "task").field == "options.variable"
    assert np.array_equal(values(lab.upload(file, variable="task")), COUNTS)


@pytest.mark.parametrize("shape", [(7,), (3, 4, 5, 6), (2, 2, 2, 2, 2), (0, 4, 5, 5)])
def test_a_wrong_shape_is_named(lab, shape):
    lab.refusal(("a.npy", np.ones(shape)), "a.npy", " x ".join(map(str, shape)))


def test_matlab_versions_give_one_dataset_from_a_subject_last_stack(lab):
    variables = {
        "A": COUNTS.transpose(2, 3, 1, 0).astype(float),
        "subjects": cells(IDS),
        "labels": cells(LABELS),
    }
    old, new = (lab.upload(("stack.mat", save(**variables))) for save in (mat5, mat73))
    assert np.array_equal(values(old), COUNTS)
    assert (old.subject_ids, old.nodes.labels) == (IDS, LABELS)
    assert old.summary.reading.axes == ["node", "node", "time", "subject"]
    assert old.summary.content_hash == new.summary.content_hash


@pytest.mark.parametrize("save", [mat5, mat73])
def test_matlab_cell_arrays(lab, save):
    assert_reads(lab.upload(("a.mat", save(ts=cells(list(SERIES)))), **WINDOWS), SERIES)
    stacks = cells([one.transpose(1, 2, 0) for one in COUNTS])
    assert np.array_equal(values(lab.upload(("a.mat", save(A=stacks)))), COUNTS)
    grid = cells(list(COUNTS.reshape(-1, 5, 5))).reshape(3, 4)
    assert np.array_equal(values(lab.upload(("a.mat", save(A=grid)))), COUNTS)


def test_matlab_struct(lab):
    file = mat5(study={"series": SERIES.transpose(1, 2, 0), "roi_names": cells(LABELS)})
    cohort = lab.upload(("a.mat", file), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.nodes.labels == LABELS


@pytest.mark.parametrize("form", ["link", "storage", "virtual"])
def test_hdf5_never_reaches_another_file(lab, form):
    other = lab.folder / "other.h5"
    with h5py.File(other, "w") as file:
        file["A"] = NETWORKS

    def point_at_other(file):
        if form == "link":
            file["A"] = h5py.ExternalLink(str(other), "A")
        elif form == "storage":
            file.create_dataset("A", NETWORKS.shape, "u1", external=[(str(other), 0, NETWORKS.size)])
        else:
            layout = h5py.VirtualLayout(NETWORKS.shape, "u1")
            layout[:] = h5py.VirtualSource(str(other), "A", NETWORKS.shape)
            file.create_virtual_dataset("A", layout)

    lab.refusal(("a.mat", mat73(point_at_other)), "never followed")


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_rds_in_the_layout_of_the_papers_authors(lab, compression):
    cohort = lab.upload(
        ("a.rds", r_file(COUNTS.transpose(0, 2, 3, 1).astype(float), compression=compression))
    )
    assert np.array_equal(values(cohort), COUNTS)
    assert cohort.summary.reading.axes == ["subject", "node", "node", "time"]


def test_rdata_with_a_data_frame_and_missing_integers(lab):
    array = np.ma.MaskedArray(COUNTS.astype(np.int32), np.zeros(COUNTS.shape, bool))
    array[1, 2, 0, 1] = np.ma.masked
    frame = pd.DataFrame({"id": IDS, "age": [9.5, np.nan, 8], "sex": pd.Categorical(["F", "M", "F"])})
    frame = frame.astype({"id": object})  # rdata cannot write the Arrow strings that pandas may choose.
    cohort = lab.upload(("a.RData", r_file({"A": array.transpose(0, 2, 3, 1), "people": frame}, "rda")))
    np.testing.assert_equal(values(cohort), array.astype(float).filled(np.nan))
    assert cohort.subject_ids == IDS
    assert [column.values for column in cohort.covariates.columns] == [[9.5, None, 8], ["F", "M", "F"]]


def test_a_named_r_list_of_series(lab):
    cohort = lab.upload(("a.rds", r_file(per_subject(SERIES, "{}"))), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.subject_ids == IDS


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("tsv", text),
        ("csv", lambda one: text(one, LABELS, ",")),
        ("txt", lambda one: saved(np.savetxt, one)),
        ("1D", lambda one: text(one, separator=" ")),
        ("tsv.gz", lambda one: gzip.compress(text(one).encode())),
        ("npy", lambda one: one),
        ("npz", lambda one: npz(series=one)[1]),
        ("mat", lambda one: mat5(x=one)),
        ("ptseries.nii", lambda one: cifti(one, LABELS)),
    ],
)
def test_a_file_for_each_subject(lab, suffix, write):
    cohort = lab.upload(dict(reversed(per_subject(SERIES, f"{{}}_bold.{suffix}", write).items())), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.subject_ids == IDS


@pytest.mark.parametrize(
    ("name", "mode"), [("a.tar", "w"), ("a.tar.gz", "w:gz"), ("a.tar.xz", "w:xz"), ("a", "w:gz")]
)
def test_tar_archives(lab, name, mode):
    assert_reads(lab.upload((name, tarred(per_subject(SERIES, "./all/{}.npy"), mode)), **WINDOWS), SERIES)


def test_nested_bids_folders_with_sidecars_and_confounds(lab):
    pattern = "derivatives/{}/ses-1/func/{}_ses-1_task-rest_"
    files = per_subject(SERIES, pattern + "timeseries.tsv", text)
    files |= per_subject(SERIES, pattern + "desc-confounds_timeseries.tsv", lambda one: text(one[:, :2]))
    files |= per_subject(SERIES, pattern + "stat-pearson_relmat.tsv", lambda one: text(np.corrcoef(one.T)))
    files |= per_subject(SERIES, pattern + "timeseries.json", lambda _: '{"RepetitionTime": 0.8}')
    files["participants.tsv"] = "participant_id\tage\nsub-03\t3\nsub-02\t2\nsub-01\t1\n"
    cohort = lab.upload(files, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.summary.tr == 0.8
    assert cohort.covariates.column("age").values == [1, 2, 3]
    assert noticed(cohort, "not read as data", "desc-confounds")


@pytest.mark.parametrize(
    ("pattern", "ids"),
    [
        ("study/{}/func/series.npy", IDS),
        ("HCP/{}/MNINonLinear/rest.npy", ["100307", "100408", "101107"]),
        ("{}/{}_rest.npy", ["100307", "100408", "101107"]),
        ("{}_rois_cc200.npy", ["NYU_0051", "NYU_0102", "UCLA_0007"]),
        ("ts/dr_stage1_{}.npy", ["subject2", "subject9", "subject10"]),
    ],
)
def test_the_id_is_in_the_name_of_the_file_or_its_folder(lab, pattern, ids):
    cohort = lab.upload(per_subject(SERIES, pattern, ids=ids), **WINDOWS)
    assert cohort.subject_ids == ids
    assert_reads(cohort, SERIES)


@pytest.mark.parametrize("pattern", ["{}_run-#_timeseries.npy", "p_{}/run-#.npy"])
def test_two_runs_need_a_choice(lab, pattern):
    ids = IDS if "timeseries" in pattern else ["1", "2", "3"]
    files = per_subject(SERIES, pattern.replace("#", "1"), ids=ids)
    files |= per_subject(SERIES[::-1], pattern.replace("#", "10"), ids=ids)
    assert lab.refusal(files, "run-1", "run-10").field == "options.select"
    assert_reads(lab.upload(files, select="run-1", **WINDOWS), SERIES)
    lab.refusal(files, "run-3", select="run-3")


def test_a_stack_of_networks_for_each_subject(lab):
    assert np.array_equal(values(lab.upload(per_subject(NETWORKS))), NETWORKS)
    assert np.array_equal(values(lab.upload(per_subject(COUNTS.transpose(0, 2, 3, 1)))), COUNTS)


def test_one_matrix_for_each_subject_is_a_static_network(lab):
    cohort = lab.upload(per_subject(NETWORKS[:, 0], "{}.csv", lambda one: text(one, LABELS, ",")))
    assert np.array_equal(values(cohort), NETWORKS[:, :1])


def test_a_long_edge_table(lab):
    cohort = lab.upload(("edges.csv", edge_table(COUNTS)))
    assert np.array_equal(values(cohort), COUNTS)
    assert (cohort.subject_ids, cohort.nodes.labels, cohort.summary.directed) == (IDS, LABELS, True)


def test_an_edge_table_without_zeros_lists_only_what_is_present(lab):
    labels = ["n1", "n2", "n3", "n4", "n10"]
    table = edge_table(NETWORKS, labels=labels, keep=lambda source, target, value: value and source < target)
    cohort = lab.upload(("edges.csv", table))
    order = [cohort.nodes.index(label) for label in labels]
    assert np.array_equal(values(cohort)[:, :, order][..., order], NETWORKS)
    assert noticed(cohort, "without a row", "zero")
    assert lab.upload(("edges.csv", table), absent="missing").summary.n_missing == 120 - NETWORKS.sum() // 2


def test_an_edge_table_with_zeros_leaves_absent_rows_missing(lab):
    lines = edge_table(COUNTS).splitlines(keepends=True)
    assert lab.upload(("edges.csv", "".join(lines[:-1]))).summary.missing_by_subject == {"sub-03": 1}
    lab.refusal(("edges.csv", "".join([*lines, lines[1]])), "amygdala - insula", "sub-01", "more than once")
