"""Each form of the same data gives the same dataset, and a folder's private files stay at home."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray
from zarr.storage import ZipStore

from dnetreg import InvalidInputError
from dnetreg._packing import pack_data, pack_table


@pytest.fixture(scope="module")
def series(cohort):
    files = sorted((cohort / "timeseries").iterdir())
    return {file.name.removesuffix("_timeseries.tsv"): pd.read_csv(file, sep="\t") for file in files}


@pytest.fixture(scope="module")
def participants(cohort):
    return pd.read_csv(cohort / "participants.tsv", sep="\t")


def networks_of(dataset, folder):
    with ZipStore(dataset.download(folder / "dataset.zip"), mode="r") as store:
        return xarray.open_zarr(store, consolidated=False, chunks=None)["networks"].to_numpy()


def test_a_folder_becomes_thresholded_correlations(dataset, series, tmp_path):
    expected = np.corrcoef(series["sub-003"][10:40], rowvar=False) > 0.5
    np.fill_diagonal(expected, False)

    networks = networks_of(dataset, tmp_path)

    assert networks.shape == (40, 15, 8, 8)
    np.testing.assert_array_equal(networks[2, 2], expected)


def test_an_array_with_a_shuffled_indexed_frame(client, dataset, series, participants):
    table = participants.sample(frac=1, random_state=0).set_index("participant_id")
    labels = {"subject_ids": list(series), "node_labels": series["sub-001"].columns}

    uploaded = client.upload(np.stack(list(series.values())), table, tr=2, **labels)

    assert uploaded.content_hash == dataset.content_hash


def test_a_dict_of_frames(client, dataset, series, participants):
    assert client.upload(series, participants, tr=2).content_hash == dataset.content_hash


def test_a_list_of_files_and_a_column_of_categories(client, cohort, participants):
    files = sorted((cohort / "timeseries").iterdir())[:6]

    dataset = client.upload(files, participants.assign(site=pd.Categorical([1, 2] * 20)))

    assert dataset.n_subjects == 6
    assert next(own for own in dataset.covariates if own["name"] == "site")["levels"] == {"1": 3, "2": 3}


def test_a_frame_of_edges(client, tmp_path):
    counts = np.random.default_rng(0).poisson(2, (3, 2, 3, 3)) * (1 - np.eye(3, dtype=int))
    rows = [
        (f"s{i}", t, "abc"[j], "abc"[k], value) for (i, t, j, k), value in np.ndenumerate(counts) if j != k
    ]

    dataset = client.upload(pd.DataFrame(rows, columns=["subject", "time", "source", "target", "value"]))

    assert (dataset.family, dataset.directed) == ("poisson", True)
    np.testing.assert_array_equal(networks_of(dataset, tmp_path), counts)


def test_masked_cells_are_missing(client):
    networks = np.ma.array(np.random.default_rng(0).integers(2, size=(5, 3, 4, 4)))
    networks[0, 1, 2, 3] = np.ma.masked

    assert client.upload(networks, {"age": [8, 9, 10, 11, 12]}).n_missing == 1


def test_rebuilding_changes_the_window(lab, dataset):
    assert lab.rebuild(dataset, window=50, step=25).n_times == 3


def test_a_folder_leaves_images_secrets_and_other_parts_behind(tmp_path):
    folder, scratch = tmp_path / "study", tmp_path / "scratch"
    sent = ["sub-1/a.ptseries.nii", "sub-1/a.tsv", "x.zarr/.zarray"]
    for name in [*sent, "sub-1/bold.nii.gz", ".git/config", ".env", "ages.csv", "s/dnetreg.db", "s/api-key"]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("1")
    (folder / "sub-1/loop").symlink_to(folder)

    with zipfile.ZipFile(pack_data(folder, scratch, [folder / "ages.csv"])) as archive:
        assert archive.namelist() == [f"study/{name}" for name in sent]


def test_a_broken_link_is_named(tmp_path):
    (tmp_path / "sub-1.tsv").symlink_to("absent")

    with pytest.raises(InvalidInputError, match=r"sub-1\.tsv is a broken link"):
        pack_data(tmp_path, tmp_path / "scratch", [])


@pytest.mark.parametrize(
    ("index", "header"),
    [([7, 3], "age"), (["a", "b"], "id,age"), (pd.Index([7, 3], name="subject"), "subject,age")],
)
def test_only_an_index_that_names_the_rows_is_sent(index, header, tmp_path):
    file = pack_table(pd.DataFrame({"age": [8, 9]}, index=index), "covariates", tmp_path)

    assert file.read_text().splitlines()[0] == header


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("absent/folder", {}, "no file or folder absent/folder"),
        ([np.zeros((40, 3)), np.zeros((50, 3))], {}, "give a dict"),
        ({"a/b": np.zeros((40, 3))}, {}, "slash"),
        ({"a": np.zeros((40, 3))}, {"subject_ids": ["b"]}, "array only"),
        (np.zeros((2, 40, 3)), {"windw": 10}, "windw"),
        (np.zeros((2, 40, 3)), {"threshold": float("nan")}, "finite numbers"),
    ],
)
def test_bad_input_names_its_cause(client, data, options, message):
    with pytest.raises(InvalidInputError, match=message):
        client.upload(data, **options)
