"""`dnetreg check`, and remedies in the syntax of whoever asked."""

import zipfile

import numpy as np
import pytest

from dnetreg import Client, InvalidInputError


@pytest.fixture
def series(tmp_path):
    """Two sessions of three subjects, of which one file is empty and one is short."""
    (folder := tmp_path / "series").mkdir()
    for subject, session in np.ndindex(3, 2):
        values = np.random.default_rng(subject).normal(size=(50 if subject + session else 40, 4))
        np.savetxt(folder / f"sub-{subject}_ses-{session}.txt", values)
    (folder / "sub-2_ses-1.txt").write_text("")
    return folder


def test_the_flags_that_a_refusal_names_mend_it_and_nothing_is_stored(offline, series, tmp_path):
    refusal = offline("check", series, code=3).stderr
    assert all(flag in refusal for flag in ("--repeated", "--skip-unreadable", "--lengths", "--select ses-0"))
    assert len(offline.json("check", series, code=3)["error"]["problems"]) == 3

    printed = offline("check", series, "--repeated", "--skip-unreadable", "--lengths", "mask").stdout

    assert "5 scans of 3 subjects" in printed
    assert "left out: sub-2_ses-1" in printed
    assert list(tmp_path.iterdir()) == [series]


def test_files_that_were_never_fetched_can_be_left_out(offline, series):
    for subject in 3, 4:
        (series / f"sub-{subject}_ses-1.txt").symlink_to("absent")
    words = "check", series, "--select", "ses-1"

    assert "sub-4_ses-1.txt are broken links" in offline(*words, code=3).stderr
    assert list(offline.json(*words, "--skip-unreadable")["left_out"]) == ["sub-2", "sub-3", "sub-4"]


def test_a_server_lists_the_problems_in_each_callers_syntax(dnetreg, series):
    assert "--skip-unreadable" in dnetreg("upload", series, code=3).stderr
    with Client(progress=False) as client, pytest.raises(InvalidInputError) as caught:
        client.upload(series)

    assert "skip_unreadable=True" in caught.value.remedy
    assert "repeated=True" in caught.value.detail
    assert [each["field"] for each in caught.value.problems] == ["data", "options.select", "options.lengths"]


def test_a_withdrawal_finds_all_that_holds_any_scan_of_the_person(dnetreg, series):
    flags = "--repeated", "--skip-unreadable", "--lengths", "mask"
    dataset = dnetreg.json("upload", series, *flags)["id"]
    smaller = dnetreg.json("withdraw", dataset, "sub-1")

    assert (smaller["n_subjects"], smaller["n_individuals"]) == (3, 2)
    assert {"kind": "dataset", "id": dataset, "match": "same upload"} in smaller["holders"]


def test_labels_that_the_terminal_cannot_show_are_escaped(launch, series, tmp_path):
    (tmp_path / "people.csv").write_text("id,größe\n0,1\n1,2\n2,3", encoding="utf-8")
    flags = "--covariates", "people.csv", "--select", "ses-0", "--lengths", "mask"

    printed, _ = launch("check", series, *flags, PYTHONIOENCODING="ascii").communicate()

    assert r"Covariates: gr\xf6\xdfe" in printed


def test_the_server_sends_the_zarr_version_that_was_asked_for(dnetreg, dataset):
    dnetreg("datasets", "download", dataset.id, "--zarr-format", 2, "--out", "cohort.zip")

    with zipfile.ZipFile("cohort.zip") as archive:
        assert "networks/.zarray" in archive.namelist()
