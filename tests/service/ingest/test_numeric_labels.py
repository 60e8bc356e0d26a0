import numpy as np
import pandas as pd
import pytest

from tests.service.ingest.lab import (
    LABELS,
    WINDOWS,
    fisher_z,
    noticed,
    per_subject,
    r_file,
    random_series,
    saved,
    text,
    values,
)

SERIES = random_series()
CODES = [1, 2, 4, 17, 18]
CLOCK = 0.72 * np.arange(30)


def read(lab, write, series=SERIES, pattern="{}.csv", **settings):
    cohort = lab.upload(per_subject(series, pattern, write), **WINDOWS, **settings)
    np.testing.assert_array_equal(cohort.array("timeseries")[:], series.astype(np.float32))
    return cohort


@pytest.mark.parametrize("series", [SERIES, (10_000 + 30 * SERIES).round(2), (10_000 + 30 * SERIES).round()])
@pytest.mark.parametrize(
    "write",
    [
        lambda one: pd.DataFrame(one, columns=CODES).to_csv(index=False),
        lambda one: pd.DataFrame(one, columns=CODES).to_csv(),
        lambda one: pd.DataFrame(one, CLOCK, CODES).to_csv(index_label="Time (s)"),
        lambda one: pd.DataFrame(one, columns=CODES).to_csv(sep=" ", index_label=False),
        lambda one: pd.DataFrame(one, columns=np.array(CODES, float)).to_csv(
            sep=";", decimal=",", index=False
        ),
        lambda one: saved(np.savetxt, np.vstack([CODES, one])),
        lambda one: "Exported series\n" + text(one, list(map(str, CODES))),
    ],
)
def test_a_header_of_atlas_numbers(lab, series, write):
    cohort = read(lab, write, series)
    assert (cohort.nodes.labels, cohort.summary.warnings) == (list(map(str, CODES)), [])


def test_atlas_numbers_in_any_order(lab):
    labels = ["2001", "17", "53", "1002", "4"]
    assert read(lab, lambda one: text(one, labels)).nodes.labels == labels


@pytest.mark.parametrize(
    "first", [[0, 0, 0, 0, 0], [1300, 1400, 1450, 1500, 1600], [990, 995, 1000, 1003, 1009]]
)
def test_a_first_volume_of_whole_numbers_among_whole_numbers_is_data(lab, first):
    series = (1000 + 5 * SERIES).round()
    series[:, 0] = first
    assert read(lab, text, series).summary.n_volumes == 30


@pytest.mark.parametrize("corner", ["", "0"])
@pytest.mark.parametrize("codes", [CODES, CODES[::-1]])
def test_a_matrix_with_atlas_numbers_on_both_sides(lab, corner, codes):
    z = fisher_z(SERIES, 30)
    files = per_subject(
        z[:, 0], "{}.csv", lambda one: pd.DataFrame(one, codes, codes).to_csv(index_label=corner)
    )
    cohort = lab.upload(files)
    np.testing.assert_allclose(values(cohort), z, atol=1e-6)
    assert cohort.nodes.labels == list(map(str, codes))


def with_column(one, position, title, column):
    frame = pd.DataFrame(one, columns=LABELS)
    frame.insert(position, title, column)
    return frame


@pytest.mark.parametrize("position", [0, 2, 5])
@pytest.mark.parametrize(
    ("title", "column"),
    [
        ("Time (s)", CLOCK),
        ("time_sec", np.delete(2.0 * np.arange(33), [4, 5, 20])),
        ("Volume #", np.tile(np.arange(15), 2)),
        ("Zeit", CLOCK.round(1)),
        ("X", np.arange(1, 31)),
        ("timestamp", pd.date_range("2020-01-01", periods=30, freq="2s")),
        ("subject", 7),
        ("participant_id", "sub-01"),
        ("run", 1),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_column_that_times_counts_or_names_the_volumes(lab, position, title, column):
    cohort = read(lab, lambda one: with_column(one, position, title, column).to_csv(index=False))
    assert (cohort.nodes.labels, cohort.summary.warnings) == (LABELS, [])
    assert noticed(cohort, title)


@pytest.mark.parametrize("column", [CLOCK, np.arange(30), np.delete(np.arange(32), [3, 9])])
def test_such_a_column_without_a_header(lab, column):
    assert noticed(read(lab, lambda one: text(np.c_[column, one])), "column")


def test_such_a_column_in_an_r_data_frame(lab):
    def write(one):
        frame = with_column(one, 0, "time", CLOCK)
        return r_file(frame.set_axis(frame.columns.astype(object), axis=1))

    assert read(lab, write, pattern="{}.rds").nodes.labels == LABELS


def test_several_subjects_in_one_table_are_refused(lab):
    table = with_column(SERIES.reshape(-1, 5), 0, "subject", np.repeat([1, 2, 3], 30)).to_csv(index=False)
    lab.refusal(table, "3 subjects", "a file for each")


@pytest.mark.parametrize("times", [CLOCK, 2 * np.arange(30)])
@pytest.mark.parametrize("labelled", [True, False])
def test_a_header_of_times_makes_the_rows_regions(lab, times, labelled):
    cohort = read(lab, lambda one: pd.DataFrame(one.T, LABELS, times).to_csv(index=labelled))
    assert cohort.nodes.labels[0] == (LABELS[0] if labelled else "node_1")


def test_netts_has_a_row_for_each_region_with_or_without_its_label(lab):
    assert read(lab, lambda one: text(one.T), pattern="{}_000.netts").summary.n_nodes == 5
    cohort = read(lab, lambda one: text(np.c_[CODES, one.T]), pattern="{}_000.netts")
    assert cohort.nodes.labels == list(map(str, CODES))


@pytest.mark.parametrize(
    ("level", "where", "value", "named"),
    [
        (10_000, np.s_[0], CODES, "volume 1 (sub-02.npy)"),
        (0, np.s_[0], CODES, "volume 1 (sub-02.npy)"),
        (0, np.s_[17], -9999, "volume 18 (sub-02.npy)"),
        (0, np.s_[:, 0], CLOCK, "node_1 rises like a clock (sub-02.npy)"),
        (0, np.s_[4, 2], -9999, "node_3 is on another scale (sub-02.npy)"),
        (0, np.s_[:, 4], 800 + SERIES[0, :, 0], "node_5 is on another scale (sub-02.npy)"),
    ],
)
def test_a_volume_or_region_wildly_unlike_the_rest_is_named(lab, level, where, value, named):
    series = level + SERIES
    series[1][where] = value
    (warning,) = lab.upload(per_subject(series), **WINDOWS).summary.warnings
    assert named in warning


def test_dropped_volumes_and_ordinary_differences_give_no_warning(lab):
    series = np.array([400, 900, 5000, 9000, 12_000]) + SERIES * [3, 5, 20, 40, 90]
    series[:, 0] = 0
    series[:, 12] *= 1.03
    assert lab.upload(per_subject(series), drop_first=1, **WINDOWS).summary.warnings == []
