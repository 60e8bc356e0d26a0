"""Several sessions or runs of one subject."""

import numpy as np
import pytest

from service.dataset.options import NetworkOptions
from tests.service.ingest.lab import WINDOWS, assert_reads, npz, random_series, text

PAIRS = [(1, 1), (1, 2), (2, 1), (2, 2), (3, 2)]
SERIES = random_series(len(PAIRS))
AGES = [11, 12, 21, 22, 32]


def files(pattern="sub-0{0}/ses-0{1}/sub-0{0}_ses-0{1}_task-rest_timeseries.npy"):
    return {pattern.format(*pair): one for pair, one in zip(PAIRS, SERIES, strict=True)}


def table(header, row, pairs=PAIRS[::-1]):
    return f"{header},age\n" + "".join(f"{row.format(*pair)},{pair[0]}{pair[1]}\n" for pair in pairs)


def column(cohort, name):
    return cohort.covariates.column(name).values


def test_several_files_of_a_subject_need_a_choice(lab):
    lab.refusal(files(), "sub-01", '{"select": "ses-01"}', '{"repeated": true}')


def test_each_scan_is_a_row_with_its_subjects_covariates(lab):
    cohort = lab.upload(files(), covariates="participant_id,sex\n3,F\n2,M\n1,F", repeated=True, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.subject_ids[:3] == ["sub-01_ses-01", "sub-01_ses-02", "sub-02_ses-01"]
    assert {each.name: each.values for each in cohort.covariates.columns} == {
        "subject": ["sub-01", "sub-01", "sub-02", "sub-02", "sub-03"],
        "session": ["ses-01", "ses-02", "ses-01", "ses-02", "ses-02"],
        "sex": ["F", "F", "M", "M", "F"],
    }
    for summary in cohort.summary, lab.rebuild(cohort, NetworkOptions(window=20)).summary:
        assert (summary.n_subjects, summary.n_individuals, summary.subject_column) == (5, 3, "subject")


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("participant_id,session_id", "sub-0{},ses-0{}"),
        ("subject,session", "{},{}"),
        ("subject,Visit No", "{},V{}"),
        ("subject,when", "{},ses-0{}"),
        ("scan", "sub-0{}_ses-0{}"),
    ],
)
def test_a_table_keyed_by_subject_and_session(lab, header, row):
    assert column(lab.upload(files(), covariates=table(header, row), repeated=True), "age") == AGES
    assert column(lab.upload(files(), covariates=table(header, row), select="ses-02"), "age") == [12, 22, 32]


def test_a_scan_never_gets_another_sessions_row(lab):
    cohort = lab.upload(files(), covariates=table("subject,session", "{},{}", PAIRS[1:]), repeated=True)
    assert column(cohort, "age") == [None, *AGES[1:]]
    assert "sub-01_ses-01" in cohort.summary.warnings[0]


def test_sessions_that_are_counted_from_another_start_are_refused(lab):
    shifted = table("subject,visit", "{},{}", [(subject, visit - 1) for subject, visit in PAIRS])
    lab.refusal(files(), "ses-02", "'visit'", covariates=shifted, repeated=True)


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("sub-0{}_task-rest_run-{}.npy", "run"),
        ("P{}_visit{}.npy", "session"),
        ("000{}/session_{}/rest.npy", "session"),
        ("T{1}/P{0}.npy", "session"),
        ("ROI_Subject00{}_Condition00{}.npy", "condition"),
        ("10{}_REST{}_LR.npy", "run"),
        ("sub-0{}_{}.npy", "session"),
    ],
)
def test_other_ways_to_name_a_scan(lab, pattern, kind):
    cohort = lab.upload(files(pattern), repeated=True, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert [
        (int(who[-1]), int(when[-1]))
        for who, when in zip(column(cohort, "subject"), column(cohort, kind), strict=True)
    ] == PAIRS


def test_runs_share_their_sessions_row(lab):
    data = files("sub-0{}_ses-{}_run-1.npy") | files("sub-0{}_ses-{}_run-2.npy")
    cohort = lab.upload(data, covariates=table("subject,session", "{},{}"), repeated=True)
    assert column(cohort, "age") == np.repeat(AGES, 2).tolist()
    assert column(cohort, "run") == ["run-1", "run-2"] * 5


@pytest.mark.parametrize("session", ["", "_ses-1"])
def test_atlases_are_not_repeated_scans(lab, session):
    lab.refusal(files(f"sub-0{{}}{session}_atlas-A{{}}.npy"), '{"select": "atlas-A1"}', repeated=True)


@pytest.mark.parametrize("ids", [{}, {"subject_ids": [f"sub-0{subject}" for subject, _ in PAIRS]}])
def test_one_array_with_a_row_of_the_table_for_each_scan(lab, ids):
    data, people = npz(timeseries=SERIES, **ids), table("participant_id,session", "sub-0{},{}", PAIRS)
    lab.refusal(data, '{"repeated": true}', covariates=people)
    cohort = lab.upload(data, covariates=people, repeated=True)
    assert (cohort.covariates.names, column(cohort, "age")) == (["subject", "session", "age"], AGES)
    assert (cohort.subject_ids[-1], cohort.summary.n_individuals) == ("sub-03_2", 3)


def test_the_table_may_say_whose_scans_they_are(lab):
    people = table("participant_id,scan_id", "P{0},mr{0}{1}")
    cohort = lab.upload(files("mr{}{}.npy"), covariates=people, repeated=True)
    assert (column(cohort, "subject"), column(cohort, "age")) == (["P1", "P1", "P2", "P2", "P3"], AGES)


def test_each_scan_gets_its_own_mask(lab):
    flags = np.eye(5, 30)
    masks = {
        "sub-0{}_ses-0{}_outliers.tsv".format(*pair): text(own[:, None], ["framewise_displacement"])
        for pair, own in zip(PAIRS, flags, strict=True)
    }
    cohort = lab.upload(files(), censor=masks, repeated=True)
    assert np.array_equal(np.isnan(cohort.array("timeseries")[:, :, 0]), flags)


def test_the_download_can_be_uploaded_again(lab):
    cohort = lab.upload(files(), covariates=table("subject,session", "{},{}"), repeated=True)
    download = "dataset.zip", b"".join(cohort.stream_zip())
    assert lab.upload(download, repeated=True).summary.content_hash == cohort.summary.content_hash
    lab.refusal(download, '{"repeated": true}')
