"""One refusal lists all that is wrong, and unreadable subjects can be left out."""

import numpy as np
import pytest

from service.dataset.options import NetworkOptions
from tests.service.ingest.lab import (
    LABELS,
    WINDOWS,
    assert_reads,
    npz,
    per_subject,
    random_networks,
    random_series,
    text,
)

IDS = [f"sub-0{number}" for number in range(1, 7)]
SERIES = random_series(6)


def damaged():
    """The files of subjects 2 and 5 are cut off and empty."""
    files = per_subject(SERIES, "{}.tsv", lambda one: text(one, LABELS), IDS)
    return files | {"sub-02.tsv": files["sub-02.tsv"].rpartition("\t")[0], "sub-05.tsv": ""}


def test_every_problem_is_listed_with_its_remedy(lab):
    error = lab.refusal(
        damaged() | {"sub-06.tsv": text(SERIES[5, :25], LABELS)},
        *("sub-02.tsv", "sub-05.tsv", "sub-06.tsv", '{"skip_unreadable": true}'),
        covariates="participant_id,age\nA7,1\nB8,2",
        nodes="insula\ncuneus",
        events="start,end\n1,2",
        window=40,
    )
    assert [problem["field"] for problem in error.problems] == [
        *("data", "data", "events", "nodes"),
        *("options.id_column", "options.lengths", "options.window"),
    ]
    assert all(problem["remedy"] in error.detail for problem in error.problems)


def test_a_broken_table_does_not_hide_a_broken_archive(lab):
    lab.refusal(("data.zip", b"PK\x03\x04 cut"), "data.zip", "is empty", covariates="")


def test_several_runs_do_not_hide_a_damaged_file(lab):
    lab.refusal(damaged() | {"sub-01_run-2.tsv": text(SERIES[0], LABELS)}, "several files", "sub-05.tsv")


def test_many_faults_of_one_kind_make_a_short_message(lab):
    error = lab.refusal({f"sub-{number}.tsv": "" for number in range(300)}, "300 problems")
    assert len(error.problems) == 300
    assert len(error.detail) < 1000
    assert "skip_unreadable" not in error.remedy


def test_an_option_that_every_file_needs_is_one_problem(lab):
    both = npz(first=SERIES[0], second=SERIES[1])[1]
    error = lab.refusal({f"sub-{number}.npz": both for number in range(30)}, "option variable")
    assert not error.problems


@pytest.mark.parametrize(
    "table", ["sex,age\nF,1\nF,2\nM,3\nM,4\nF,5\nF,6", "id,age\n6,6\n5,5\n4,4\n3,3\n2,2\n1,1"]
)
def test_unreadable_subjects_are_left_out_by_name_and_the_others_keep_their_rows(lab, table):
    cohort = lab.upload(damaged(), covariates=table, skip_unreadable=True, **WINDOWS)
    assert_reads(cohort, SERIES[[0, 2, 3, 5]])
    assert cohort.covariates.column("age").values == [1, 3, 4, 6]
    for summary in cohort.summary, lab.rebuild(cohort, NetworkOptions(window=20)).summary:
        assert list(summary.left_out) == ["sub-02", "sub-05"]
        assert "empty" in summary.left_out["sub-05"]
        assert any("sub-02, sub-05" in warning for warning in summary.warnings)


def test_skipping_mends_no_other_problem(lab):
    error = lab.refusal(damaged(), "window", skip_unreadable=True, window=40)
    assert "sub-05" not in str(error)
    lab.refusal({"sub-1.tsv": "", "sub-2.tsv": ""}, "empty", skip_unreadable=True)


def test_a_file_with_too_few_regions_or_a_wrong_mask_can_be_skipped(lab):
    files = per_subject(SERIES, ids=IDS) | {"sub-03.npy": SERIES[2, :, :4]}
    masks = {f"{name}_tmask.txt": "1\n" * (20 if name == "sub-04" else 30) for name in IDS}
    assert list(lab.upload(files, censor=masks, skip_unreadable=True).summary.left_out) == IDS[2:4]


def test_every_subject_with_an_infinite_edge_is_named(lab):
    networks = random_networks(6).astype(float)
    networks[[1, 4], 0, 0, 1] = networks[0, 0, 2, 2] = np.inf
    data = npz(networks=networks, subject_ids=IDS)
    assert len(lab.refusal(data, "sub-02", "sub-05").problems) == 2
    assert list(lab.upload(data, skip_unreadable=True).summary.left_out) == ["sub-02", "sub-05"]


def test_censored_volumes_are_counted_but_the_ends_of_short_runs_are_not(lab):
    series = [SERIES[0].copy(), SERIES[1, :25], SERIES[2]]
    series[0][7] = np.nan
    masks = {"sub-03_tmask.txt": "0\n" * 3 + "1\n" * 27}
    cohort = lab.upload(per_subject(series), censor=masks, lengths="mask", **WINDOWS)
    for summary in cohort.summary, lab.rebuild(cohort, NetworkOptions(window=20)).summary:
        assert (summary.n_censored_volumes, summary.n_censored_subjects) == (4, 2)
