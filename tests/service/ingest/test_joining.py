"""Which row of the table each subject gets."""

import pytest

from service.ingest.tables.identifiers import match_ids
from tests.service.ingest.lab import IDS, npz, per_subject, random_networks, random_series


def cohort_of(ids=IDS):
    return npz(networks=random_networks(len(ids)), subject_ids=ids)


def ages(cohort):
    return cohort.covariates.column("age").values


@pytest.mark.parametrize("counter", ["record_id", "id", "subject_id", "row", ""])
@pytest.mark.parametrize("name", ["scan_id", "bids"])
def test_exact_ids_beat_a_row_counter(lab, counter, name):
    cohort = lab.upload(
        cohort_of(), covariates=f"{counter},{name},age\n1,sub-03,33\n2,sub-01,11\n3,sub-02,22"
    )
    assert (ages(cohort), cohort.summary.ids.column) == ([11, 22, 33], name)


@pytest.mark.parametrize(("ids", "cell"), [(IDS, "0{}"), (["1", "2", "3"], "sub-0{}"), (IDS, "{}")])
def test_loosely_spelled_participant_ids_beat_a_row_counter(lab, ids, cell):
    rows = "".join(f"{row},{cell.format(own)},{own}\n" for row, own in enumerate((3, 1, 2), 1))
    cohort = lab.upload(cohort_of(ids), covariates=f"record_id,participant_id,age\n{rows}")
    assert (ages(cohort), cohort.summary.warnings) == ([1, 2, 3], [])


def test_a_row_counter_does_not_fill_in_for_subjects_that_the_table_lacks(lab):
    table = "record_id,scan_id,age\n1,sub-01,11\n2,sub-08,88\n3,sub-03,33"
    assert ages(lab.upload(cohort_of(), covariates=table)) == [11, None, 33]


def test_ids_are_found_in_any_column_of_a_wide_table(lab):
    header = ",".join(f"item{number}" for number in range(80))
    rows = "".join(f"{row},{'0.5,' * 80}sub-0{own},{own}\n" for row, own in enumerate((2, 3, 1), 1))
    assert ages(lab.upload(cohort_of(), covariates=f"record_id,{header},folder,age\n{rows}")) == [1, 2, 3]


@pytest.mark.parametrize(
    "table",
    [
        "mri_id,eeg_id,age\nsub-01,sub-02,1\nsub-02,sub-03,2\nsub-03,sub-01,3",
        "record_id,twin_id,age\n1,sub-02,1\n2,sub-03,2\n3,sub-01,3",
        "mri_id,eeg_id,age\n1,2,1\n2,3,2\n3,1,3",
        "participant_id,subject,age\nsub-01,sub-02,1\nsub-02,sub-03,2\nsub-03,sub-01,3",
    ],
)
def test_equally_good_columns_that_disagree_are_refused(lab, table):
    first, second, _ = table.split(",", 2)
    assert lab.refusal(cohort_of(), first, second, covariates=table).field == "options.id_column"
    assert ages(lab.upload(cohort_of(), covariates=table, id_column=second)) == [3, 1, 2]


def test_of_columns_that_agree_the_usual_one_is_the_id(lab):
    cohort = lab.upload(cohort_of(), covariates="bids,subject,age\nsub-02,2,2\nsub-01,1,1\nsub-03,3,3")
    assert cohort.covariates.names == ["bids", "age"]


@pytest.mark.parametrize(
    "table",
    [
        "subject,twin_id,age\n1,sub-02,1\n2,sub-01,2\n3,,3",
        "sibling,scan,age\nsub-01,2,2\nsub-02,1,1\n,3,3",
        "twin_id,age\nsub-03,3\nsub-01,1\nsub-02,2",
    ],
)
def test_a_relatives_id_counts_only_where_there_is_no_other(lab, table):
    cohort = lab.upload(cohort_of(), covariates=table)
    assert (ages(cohort), cohort.summary.warnings) == ([1, 2, 3], [])


@pytest.mark.parametrize("counter", ["", "record_id,"])
def test_other_letters_make_another_id_unless_the_option_says_so(lab, counter):
    rows = (f"{f'{row},' if counter else ''}LAB{own},{own}\n" for row, own in enumerate((2, 3, 1), 1))
    table = f"{counter}participant_id,age\n{''.join(rows)}"
    lab.refusal(cohort_of(), "sub-01", "LAB2", '{"match_by_number": true}', covariates=table)
    settings = {"match_by_number": True, "id_column": "participant_id"}
    assert ages(lab.upload(cohort_of(), covariates=table, **settings)) == [1, 2, 3]


@pytest.mark.parametrize(
    ("ids", "others", "pairs"),
    [
        (["sub-XYQ7A", "sub-XYQ8B"], ["XY_Q8B", "XY_Q7A"], {"sub-XYQ7A": "XY_Q7A", "sub-XYQ8B": "XY_Q8B"}),
        (["sub-002S0413"], ["002_S_0413"], {"sub-002S0413": "002_S_0413"}),
        (["sub-0102"], ["01-02"], {"sub-0102": "01-02"}),
        (["sub-AB1"], ["A_B1", "AB_1"], {}),
        (["1-12"], ["11-2"], {}),
        (["Lab_2_0031", "Lab_a_0032"], ["2", "31", "32"], {"Lab_2_0031": "31", "Lab_a_0032": "32"}),
        (["P01", "C01"], ["1"], {}),
        (["Subject001"], ["C1"], {}),
        (["INVA", "INVB"], ["NDAR_INVB", "NDAR_INVA"], {"INVA": "NDAR_INVA", "INVB": "NDAR_INVB"}),
    ],
)
def test_spellings_of_an_id(ids, others, pairs):
    assert match_ids(ids, others)[0] == pairs


@pytest.mark.parametrize("columns", [(0, 1, 2), (1, 2), (0, 2)])
def test_sites_with_digits_and_placeholders_for_absent_files(lab, columns):
    names = ["Hill_0000501", "Lake_2_0000502", "Lake_2_0000503"]
    rows = [("SUB_ID", "FILE_ID", "age"), *((str(490 + row), "none", "0") for row in range(4))]
    rows += [(name[-3:], name, name[-1]) for name in names]
    table = "\n".join(",".join(row[column] for column in columns) for row in rows)
    files = per_subject(random_series(), "{}_rois.npy", ids=names)
    assert ages(lab.upload(files, covariates=table)) == [1, 2, 3]


def test_event_rows_name_the_column_that_repeats(lab):
    rows = "".join(f"{own},{event},5\n" for own in (1, 2, 3) for event in ("consent_arm_1", "mri_arm_1"))
    table = f"record_id,redcap_event_name,age\n{rows}"
    lab.refusal(cohort_of(), "repeated record_id", "redcap_event_name", "mri_arm_1", covariates=table)


def test_one_warning_names_every_column_with_a_missing_value_code(lab):
    table = "id,iq,ados,hand,age\n1,-9999,3,R,7\n2,99,-9999,-9999,8\n3,110,-999,L,9"
    (warning,) = lab.upload(cohort_of(), covariates=table).summary.warnings
    assert "3 columns (iq, ados, hand)" in warning
    assert '{"missing_values": [-9999, -999]}' in warning
    assert not lab.upload(cohort_of(), covariates=table, missing_values=[-9999, -999]).summary.warnings
