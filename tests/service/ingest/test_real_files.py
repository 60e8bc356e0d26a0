import numpy as np
import pandas as pd
import pytest
import scipy.io

from service.ingest.tables.table import read_table
from tests.service.ingest.lab import (
    npz,
    random_networks,
)
from tests.support.shared import shared_data


def folder_files(folder):
    return {f"{folder.name}/{path.name}": path.read_bytes() for path in folder.iterdir()}


def test_qtab(lab):
    folder = shared_data("qtab-movie")
    parts = {"covariates": "participants.tsv", "nodes": "regions.tsv", "events": "events.txt"}
    settings = {role: folder / name for role, name in parts.items()} | {
        "window": 30,
        "step": 5,
        "threshold": 0.5,
    }
    cohort = lab.upload(folder_files(folder / "timeseries"), tr=0.8, **settings)
    summary = cohort.summary
    assert (summary.n_subjects, summary.n_times, summary.n_nodes, round(summary.density, 4)) == (
        151,
        71,
        68,
        0.3306,
    )
    assert (summary.ids.n_matched, summary.ids.n_unused_rows, summary.n_events) == (151, 266, 19)
    assert cohort.covariates.column("age_ses02").values[:3] == [14, 14, 11]
    assert (cohort.nodes.labels[0], cohort.nodes.attributes["x"][0], cohort.nodes.atlas) == (
        "roi002",
        9.6,
        None,
    )


def test_bike_counts(lab):
    folder = shared_data("bikeshare")
    cohort = lab.upload(
        folder / "sf_counts.npz", covariates=folder / "sf_days.csv", nodes=folder / "sf_stations.csv"
    )
    with np.load(folder / "sf_counts.npz") as file:
        assert np.array_equal(cohort.networks()[:], file["counts"] * ~np.eye(35, dtype=bool))
    assert (cohort.summary.family, cohort.summary.directed, cohort.summary.ids.column) == (
        "poisson",
        True,
        "date",
    )
    assert cohort.covariates.column("weekend").values == pd.read_csv(folder / "sf_days.csv").weekend.tolist()
    assert cohort.nodes.attributes["name"][cohort.nodes.index("39")] == "Powell Street BART"


def test_halfpipe(lab):
    cohort = lab.upload(folder_files(shared_data("formats/halfpipe-ds000030")), window="whole")
    series = cohort.array("timeseries")[:]
    assert series.shape == (3, 152, 434)
    assert series[0, 0, 0] == pytest.approx(8887.8768)
    assert np.isnan(series).all(axis=1).sum(axis=1).tolist() == [28, 12, 7]
    assert (cohort.summary.tr, cohort.covariates.column("age").values[0]) == (2, 30)
    assert cohort.nodes.labels[0] == "Schaefer2018_17Networks_LH_VisCent_ExStr_1"


def test_a_participants_table_with_spaces_and_colons():
    path = shared_data("formats/bids-ds000228/participants.tsv")
    expected = pd.read_csv(path, sep="\t")
    pd.testing.assert_frame_equal(
        pd.DataFrame(read_table(path, path.name).records()), expected, check_dtype=False
    )


def test_matlab_v5_regions_by_time(lab):
    path = shared_data("formats/matlab/BOLD_rsfMRI.mat")
    series = lab.upload(path, axes=["node", "time"]).array("timeseries")[0]
    np.testing.assert_allclose(series, scipy.io.loadmat(path)["tc"].T, rtol=1e-6)


def test_matlab_v73(lab):
    reading = lab.upload(shared_data("formats/matlab/simulation.mat")).summary.reading
    assert (reading.variable, reading.shape, reading.axes) == ("ts_sim", [1040, 10], ["time", "node"])


def test_cifti(lab):
    cohort = lab.upload(next(shared_data("formats/cifti").glob("*.ptseries.nii")), window="whole")
    assert (cohort.summary.reading.shape, cohort.nodes.labels[0]) == ([2, 54], "MEDIAL.WALL")


def test_the_built_in_atlas_equals_its_source(lab):
    path, data = shared_data("desikan-killiany.tsv"), npz(networks=random_networks(2, 2, 68))
    given, built_in = lab.upload(data, nodes=path).nodes, lab.upload(data, atlas="desikan-killiany").nodes
    assert given.labels == built_in.labels
    assert all(given.attributes[name] == column for name, column in built_in.attributes.items())
