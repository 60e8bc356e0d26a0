import numpy as np
import pandas as pd
import pytest
from scipy.signal.windows import gaussian
from zarr.storage import MemoryStore

from service.dataset.limits import Limits
from service.dataset.options import NetworkOptions
from service.dataset.stored import StoredCohort
from service.errors import InvalidInputError
from service.ingest.pipeline import rebuild
from tests.service.ingest.lab import (
    IDS,
    LABELS,
    WINDOWS,
    assert_reads,
    cells,
    fisher_z,
    mat5,
    mat73,
    noticed,
    npz,
    per_subject,
    random_networks,
    random_series,
    text,
    values,
)

SERIES = random_series()
NODE_LIST = "\n".join(LABELS)
KEEP = np.ones((3, 30), bool)
KEEP[0, [3, 17]] = KEEP[1, 10:17] = False
CENSORED = np.where(KEEP[..., None], SERIES, np.nan)


def test_xcpd_with_an_uncovered_parcel(lab):
    series = SERIES.copy()
    series[1, :, 2] = np.nan
    cohort = lab.upload(per_subject(series, "{}_timeseries.tsv", lambda one: text(one, LABELS)), **WINDOWS)
    assert_reads(cohort, series)
    assert cohort.nodes.labels == LABELS
    assert cohort.summary.missing_by_subject == {"sub-02": 5 * 4}
    assert cohort.summary.missing_by_node == dict.fromkeys(LABELS, 5) | {"cuneus": 20}


@pytest.mark.parametrize("separator", ["\t", ",", "   "])
def test_a_numeric_first_row_is_data(lab, separator):
    series = SERIES.copy()
    series[:, :, 0] = np.nan
    files = per_subject(series, "{}.txt", lambda one: text(one, separator=separator, missing="nan"))
    assert_reads(lab.upload(files, **WINDOWS), series)


@pytest.mark.parametrize("separator", ["\t", ","])
@pytest.mark.parametrize("header", [["#11", "12", "21", "22", "30"], ["#11", "#12", "#21", "#22", "#30"]])
def test_the_header_of_a_1d_file_is_a_comment(lab, separator, header):
    files = per_subject(SERIES, "{}.1D", lambda one: "# made by a tool\n" + text(one, header, separator))
    cohort = lab.upload(files, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.nodes.labels == ["11", "12", "21", "22", "30"]


@pytest.mark.parametrize(
    "write",
    [
        lambda one: pd.DataFrame(one).to_csv(),
        lambda one: "Exported series,,,,\n,,,,\n" + text(one, separator=","),
        lambda one: ",".join(LABELS) + "\n" + text(one, ["a.u."] * 5, ","),
        lambda one: pd.DataFrame(one).to_csv(index=False),
        lambda one: pd.DataFrame(one, columns=LABELS).to_csv(sep=";", decimal=",", index_label="time"),
        lambda one: pd.DataFrame(one, columns=LABELS).to_csv(sep=" ", index_label=False),
        lambda one: pd.DataFrame(one, columns=LABELS).T.to_csv(),
        lambda one: text(one, LABELS).replace("\n", "\t\r").encode("utf-16"),
    ],
)
def test_series_as_pandas_r_and_spreadsheets_write_them(lab, write):
    assert_reads(lab.upload(per_subject(SERIES, "{}.csv", write), **WINDOWS), SERIES)


@pytest.mark.parametrize("separator", ["\t", ",", ";", "  "])
@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("n/a", np.nan),
        ("NaN", np.nan),
        ("NA", np.nan),
        ("-1.5E+02", -150),
        (".5", 0.5),
        ("+07", 7),
        ("3.", 3),
    ],
)
def test_a_spelling_far_below_the_header_is_read_like_any_other(lab, separator, cell, value):
    expected = np.random.default_rng(0).normal(size=(40, 3))
    rows = [list(map(repr, row)) for row in expected.tolist()]
    rows[20][1], expected[20, 1] = cell, value
    content = "".join(separator.join(row) + "\n" for row in rows)
    stored = lab.upload({"sub-1.txt": content, "sub-2.txt": content}).array("timeseries")
    np.testing.assert_array_equal(stored[0], expected.astype(np.float32))


@pytest.mark.parametrize(("row", "cell"), [(7, "oops"), (21, "oops"), (21, "true"), (21, "[1]"), (21, "1 2")])
def test_a_cell_that_is_no_number_is_located(lab, row, cell):
    rows = text(SERIES[0]).splitlines()
    rows[row - 1] = f"1\t2\t{cell}\t4\t5"
    lab.refusal({"sub-01.tsv": "\n".join(rows)}, "sub-01.tsv", f"row {row}, column 3", cell)


def test_a_short_row_far_below_the_header_is_located(lab):
    rows = text(SERIES[0]).splitlines()
    rows[20] = "1\t2\t4\t5"
    lab.refusal({"sub-01.tsv": "\n".join(rows)}, "row 21", "4 cells")


def test_dpabi(lab):
    ids = ["Sub_001", "Sub_002", "Sub_003"]
    files = per_subject(SERIES, "ROISignals_{}.mat", lambda one: mat5(ROISignals=one, other=one[:, :3]), ids)
    files |= per_subject(SERIES, "ROISignals_{}.txt", text, ids)
    files |= per_subject(SERIES, "ROICorrelation_{}.txt", lambda one: text(np.corrcoef(one.T)), ids)
    cohort = lab.upload(files, **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.subject_ids == ids


@pytest.mark.parametrize("save", [mat5, mat73])
def test_conn_keeps_its_confounds_among_the_regions(lab, save):
    def write(one):
        data = [one[:, :1] + 1, one[:, :3], one[:, 1:3], *np.hsplit(one, 5)]
        return save(data=cells(data), names=cells(["Grey Matter", "White Matter", "CSF", *LABELS]))

    files = per_subject(SERIES, "ROI_{}_Condition001.mat", write, ["Subject001", "Subject002", "Subject003"])
    cohort = lab.upload(files, covariates="id,age\n3,30\n2,20\n1,10", **WINDOWS)
    assert_reads(cohort, SERIES)
    assert cohort.nodes.labels == LABELS
    assert cohort.covariates.column("age").values == [10, 20, 30]
    assert noticed(cohort, "Grey Matter, White Matter, CSF")


def test_regions_by_time_is_settled_by_labels_or_axes(lab):
    files = per_subject(SERIES.transpose(0, 2, 1))
    assert_reads(lab.upload(files, nodes=NODE_LIST, **WINDOWS), SERIES)
    assert_reads(lab.upload(files, axes=["region", "time"], **WINDOWS), SERIES)


def test_regions_by_time_is_settled_by_lengths_that_differ(lab):
    files = per_subject([SERIES[0].T, SERIES[1, :25].T, SERIES[2].T])
    lab.refusal(files, "sub-02.npy (25)", "axes", "lengths", **WINDOWS)
    cohort = lab.upload(files, lengths="truncate", **WINDOWS)
    assert_reads(cohort, SERIES[:, :25])
    assert noticed(cohort, "node x time", "lengths that differ")


def test_the_longer_axis_is_not_assumed_to_be_time(lab):
    wide = random_series(volumes=12, nodes=40)
    cohort = lab.upload(per_subject(wide), **WINDOWS)
    assert_reads(cohort, wide)
    assert noticed(cohort, "time x node", "documented order", "axes")


def test_a_constant_or_nan_stretch_is_missing_not_absent(lab):
    series = SERIES.copy()
    series[0, 10:20, 1], series[1, :, 3], series[2, 0, 0] = 0.1, 0, np.nan
    cohort = lab.upload(per_subject(series), window=10, step=5)
    missing = np.isnan(values(cohort)).sum(axis=3) == 4
    expected = [[0, 2, 1], *([1, time, 3] for time in range(5)), [2, 0, 0]]
    assert np.argwhere(missing).tolist() == expected
    assert cohort.summary.n_missing == 7 * 4
    assert noticed(cohort, "node_4 (1 subject)")


def test_different_widths_are_aligned_by_label(lab):
    files = per_subject(SERIES, "{}.tsv", lambda one: text(one, LABELS))
    files["sub-01.tsv"] = text(SERIES[0][:, [4, 0, 1, 3]], [LABELS[node] for node in (4, 0, 1, 3)])
    cohort, expected = lab.upload(files, **WINDOWS), SERIES.copy()
    expected[0, :, 2] = np.nan
    assert cohort.nodes.labels == LABELS
    assert_reads(cohort, expected)
    assert noticed(cohort, "aligned by label", "sub-01.tsv")


@pytest.mark.parametrize("write", [text, lambda one: pd.DataFrame(one).to_csv(index=False)])
def test_different_widths_without_labels_are_refused(lab, write):
    lab.refusal(
        per_subject([SERIES[0], SERIES[1, :, :4], SERIES[2]], "{}.txt", write), "sub-02.txt (4)", "5 regions"
    )


@pytest.mark.parametrize("first", ["Background", "unknown"])
def test_a_leading_background_label_is_dropped(lab, first):
    listed = lab.upload(per_subject(SERIES), nodes=f"{first}\n{NODE_LIST}", **WINDOWS)
    files = per_subject(SERIES, "{}.tsv", lambda one: text(np.c_[one[:, 0] ** 2, one], [first, *LABELS]))
    for cohort in listed, lab.upload(files, **WINDOWS):
        assert_reads(cohort, SERIES)
        assert cohort.nodes.labels == LABELS
        assert noticed(cohort, first, "dropped")


def test_any_other_count_mismatch_gives_both_counts(lab):
    assert (
        lab.refusal(per_subject(SERIES), "6 labels", "5 nodes", nodes=f"pons\n{NODE_LIST}").field == "nodes"
    )
    lab.refusal(npz(timeseries=SERIES, node_labels=LABELS[:4]), "4 labels", "5 nodes")


def test_different_lengths_are_truncated_or_masked_on_request(lab):
    files = per_subject([SERIES[0], SERIES[1, :20], SERIES[2]])
    assert (
        lab.refusal(files, "sub-02.npy (20 volumes)", "truncate", "mask", **WINDOWS).field
        == "options.lengths"
    )
    assert_reads(lab.upload(files, lengths="truncate", **WINDOWS), SERIES[:, :20])
    padded = SERIES.copy()
    padded[1, 20:] = np.nan
    assert_reads(lab.upload(files, lengths="mask", **WINDOWS), padded)


def test_different_trs_are_listed_and_then_aligned_in_seconds(lab):
    fast = random_series(1, 60, seed=1)
    files = per_subject([SERIES[0], SERIES[1], fast[0]])
    files |= per_subject([2, 2, 1], "{}.json", lambda tr: f'{{"RepetitionTime": {tr}}}')
    lab.refusal(files, "sub-03.npy (60 volumes at a TR of 1 s)", "truncate", **WINDOWS)
    cohort = lab.upload(files, lengths="truncate", **WINDOWS)
    np.testing.assert_allclose(values(cohort), [*fisher_z(SERIES[:2]), *fisher_z(fast, 20, 10)], atol=2e-5)


def flags(mask):
    return "\n".join(map(str, mask.astype(int)))


@pytest.mark.parametrize(
    ("pattern", "write"),
    [
        ("{}_outliers.tsv", lambda keep: "framewise_displacement\n" + flags(~keep)),
        ("{}/censors.1D", flags),
        ("{}_TemporalMask.txt", flags),
    ],
)
def test_each_tools_masks_censor_the_right_volumes(lab, pattern, write):
    masks = per_subject(KEEP, pattern, write)
    cohort = lab.upload(per_subject(SERIES), censor=masks, **WINDOWS)
    assert_reads(cohort, CENSORED)
    assert cohort.summary.missing_by_subject == {"sub-02": 10}
    assert_reads(lab.upload(per_subject(SERIES) | masks, **WINDOWS), CENSORED)


def test_deleted_rows_are_restored_before_windows_are_cut(lab):
    files = per_subject([one[keep] for one, keep in zip(SERIES, KEEP, strict=True)])
    cohort = lab.upload(files, censor=per_subject(~KEEP, "{}_outliers.tsv", flags), **WINDOWS)
    assert_reads(cohort, CENSORED)
    assert noticed(cohort, "gaps were restored")


def test_masks_of_unknown_origin_need_their_meaning(lab):
    files, matrix = per_subject(SERIES), ("mask.npy", KEEP)
    assert lab.refusal(files, "mask.npy", censor=matrix, **WINDOWS).field == "options.censor_flag"
    assert_reads(lab.upload(files, censor=matrix, censor_flag="keep", **WINDOWS), CENSORED)
    by_id = text(KEEP[::-1].T.astype(int), IDS[::-1], ",")
    assert_reads(lab.upload(files, censor=by_id, censor_flag="keep", **WINDOWS), CENSORED)
    lab.refusal(files, "30 volumes", "29", censor=("mask.npy", KEEP[:, 1:]), censor_flag="keep", **WINDOWS)


def test_windows_in_seconds_after_dropped_volumes(lab):
    settings = {"window_seconds": 8, "step_seconds": 4, "drop_first": 4, "threshold": None}
    cohort = lab.upload(per_subject(SERIES), tr=0.8, **settings)
    assert_reads(cohort, SERIES[:, 4:])
    np.testing.assert_allclose(cohort.seconds, [7.2, 11.2, 15.2, 19.2])
    assert lab.refusal(per_subject(SERIES), "TR", **settings).field == "options.tr"


def test_one_whole_run_network(lab):
    cohort = lab.upload(per_subject(SERIES), window="whole", family="gaussian")
    np.testing.assert_allclose(values(cohort), fisher_z(SERIES, 30), atol=2e-5)


@pytest.mark.parametrize(
    ("settings", "option"),
    [({"window": 31}, "window"), ({"threshold": 5}, "threshold"), ({"directed": True}, "directed")],
)
def test_options_that_cannot_hold_are_refused(lab, settings, option):
    assert lab.refusal(per_subject(SERIES), **settings).field == f"options.{option}"


def rebuilt(cohort, **settings):
    store = MemoryStore()
    rebuild(cohort, NetworkOptions(**settings), Limits(), store)
    return StoredCohort.open(store)


def test_a_rebuild_equals_a_second_upload_and_keeps_what_it_is_not_told(lab):
    parts = {
        "covariates": "id,sex\n1,F\n2,M\n3,F",
        "censor": per_subject(KEEP, "{}_tmask.txt", flags),
        "tr": 2,
    }
    first = lab.upload(per_subject(SERIES), window=10, step=4, taper="hamming", **parts)
    again = lab.upload(per_subject(SERIES), window=12, step=4, taper="hamming", density=0.3, **parts)
    assert rebuilt(first, window=12, density=0.3).summary == again.summary
    assert again.summary.density == pytest.approx(0.3)
    assert again.summary.content_hash != first.summary.content_hash


def test_the_tapers_width_is_kept_until_the_taper_changes(lab):
    cohort = lab.upload(per_subject(SERIES), taper_width=1.5, **WINDOWS)
    covariance = np.cov(SERIES[1, 5:15].T, aweights=gaussian(10, 1.5))
    expected = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert np.tanh(values(cohort)[1, 1, 0, 1]) == pytest.approx(expected, abs=1e-5)
    assert rebuilt(cohort, step=4).summary.construction.taper_width == 1.5
    assert_reads(rebuilt(cohort, taper="rectangular"), SERIES)
    lab.refusal(per_subject(SERIES), "hamming taper has no width", taper="hamming", taper_width=2, **WINDOWS)


def test_networks_cannot_be_rebuilt(lab):
    with pytest.raises(InvalidInputError, match="no series"):
        rebuilt(lab.upload(npz(networks=random_networks())), window=10)
