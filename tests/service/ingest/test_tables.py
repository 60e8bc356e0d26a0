import json

import openpyxl
import pandas as pd
import pytest

from model_core.design.cells import level_key
from service.errors import InvalidInputError
from service.ingest.tables.table import read_table
from tests.service.ingest.lab import (
    IDS,
    npz,
    random_networks,
    saved,
)

CLEAN = "participant_id,age,sex,site\nsub-01,9.5,F,Zürich\nsub-02,11.25,M,Köln\nsub-03,n/a,F,Köln\n"
RECORDS = [
    {"participant_id": "sub-01", "age": 9.5, "sex": "F", "site": "Zürich"},
    {"participant_id": "sub-02", "age": 11.25, "sex": "M", "site": "Köln"},
    {"participant_id": "sub-03", "age": None, "sex": "F", "site": "Köln"},
]
FRAME = pd.DataFrame(RECORDS)


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Notes on the study"])
    sheet = book.create_sheet("people")
    for row in [["Participants"], [], list(RECORDS[0]), *(list(record.values()) for record in RECORDS)]:
        sheet.append(row)
    return saved(book.save)


FORMS = {
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("9.5", '"9,5"').replace("11.25", '"11,25"'),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "spaces after commas": CLEAN.replace(",", " , "),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "title": "Study 7, exported 2024\n\n" + CLEAN,
    "padded title": "Study 7,,,\n,,,\n" + CLEAN,
    "title in several cells": "Study 7,exported,May,\n" + CLEAN,
    "comment": "# id, age, sex, site\n" + CLEAN,
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "workbook": workbook(),
    "JSON records": json.dumps(RECORDS),
    "JSON lines": FRAME.to_json(orient="records", lines=True),
    "JSON lists": json.dumps({name: [record[name] for record in RECORDS] for name in RECORDS[0]}),
    "JSON split": FRAME.to_json(orient="split"),
}
INDEXED_FORMS = {
    "pandas index": FRAME.to_csv(),
    "R row names": FRAME.set_index("participant_id").to_csv(sep=" ", index_label=False, na_rep="NA"),
    "JSON by id": FRAME.set_index("participant_id").to_json(orient="index"),
    "JSON by column": FRAME.to_json(),
}


def cohort_of(ids=IDS):
    return npz(networks=random_networks(len(ids)), subject_ids=ids)


def read(lab, content):
    return read_table(lab.part(content).path, "people")


@pytest.mark.parametrize("form", FORMS)
def test_any_usual_form_reads_as_the_clean_table(lab, form):
    assert read(lab, FORMS[form]).records() == RECORDS


@pytest.mark.parametrize("form", ["workbook", "old Mac", *INDEXED_FORMS])
def test_any_usual_form_gives_the_same_dataset(lab, form):
    clean, other = (
        lab.upload(cohort_of(), covariates=table) for table in (CLEAN, (FORMS | INDEXED_FORMS)[form])
    )
    assert other.summary.content_hash == clean.summary.content_hash


def test_letter_case_changes_no_design(lab):
    covariates = lab.upload(cohort_of(), covariates=CLEAN.upper()).covariates
    assert covariates.column("age").values == [9.5, 11.25, None]
    assert [level_key(level) for level in covariates.column("site").levels] == ["köln", "zürich"]
    with pytest.raises(InvalidInputError, match=r"no covariate column 'height'.*AGE, SEX, SITE"):
        covariates.column("height")


@pytest.mark.parametrize(
    ("table", "numbers"),
    [
        ("age\n9,5\n11", [9.5, 11]),
        ('id,age\na,"1,234.5"\nb,"2,000"', [1234.5, 2000]),
        ("id;age\na;1.234,5\nb;2.000", [1234.5, 2000]),
        ("id;age\na;1 234,5\nb;\u22122", [1234.5, -2]),
        ("id,age\na,\uff19\uff0e\uff15\nb,2", [9.5, 2]),
        ("id;age\na;1,234\nb;2", [1.234, 2]),
    ],
)
def test_numbers_in_any_notation(lab, table, numbers):
    assert [record["age"] for record in read(lab, table).records()] == numbers


def test_a_point_that_could_separate_thousands_is_a_warning_among_semicolons(lab):
    table = "id;income\n1;1.200\n2;35.000\n3;800"
    assert "1.200" in lab.upload(cohort_of(), covariates=table).summary.warnings[0]
    cohort = lab.upload(cohort_of(), covariates=table, decimal=",")
    assert (cohort.covariates.columns[0].values, cohort.summary.warnings) == ([1200, 35000, 800], [])


def test_a_comma_that_could_be_either_needs_the_option(lab):
    table = 'id,volume\n1,"1,234"\n2,"2,500"\n3,7'
    assert lab.refusal(cohort_of(), "1,234", covariates=table).field == "options.decimal"
    assert lab.upload(cohort_of(), covariates=table, decimal=".").covariates.columns[0].values == [
        1234,
        2500,
        7,
    ]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("", "is empty"),
        ("id,age\n", "no rows"),
        ("id,site\n1,Zürich\n2,Köln\n".encode() + "3,Köln".encode("cp1252"), "line 4"),
        ("id,age,age\n1,2,3", "several columns named 'age'"),
        ("id,age\n1,9\n2,9,5\n3,8", "has 3 cells"),
        ('id,age\n1,"9\n2,9\n3,8', "never closed"),
        ('[{"id": 1, "age": 9},]', "not valid JSON at line 1"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
        ('{"age": {"Description": "years"}}', "describes the columns"),
    ],
)
def test_a_broken_table_is_blamed(lab, table, words):
    assert lab.refusal(cohort_of(), "covariates.csv", words, covariates=table).field == "covariates"


@pytest.mark.parametrize(
    ("spelling", "rule"),
    [
        ("sub-00{}", "exactly"),
        ("00{}", "without sub-"),
        ("{}", "without sub- and padding"),
        ("{}.0", "without sub- and padding"),
    ],
)
def test_ids_match_in_any_spelling_and_never_by_row_order(lab, spelling, rule):
    table = "subject,age\n" + "".join(f"{spelling.format(number)},{number}\n" for number in (44, 99, 42, 43))
    cohort = lab.upload(cohort_of(["sub-0042", "sub-0043", "sub-0044"]), covariates=table)
    assert cohort.covariates.column("age").values == [42, 43, 44]
    assert (cohort.summary.ids.rule, cohort.summary.ids.unused_rows) == (rule, [spelling.format(99)])


def test_ids_are_text_and_match_only_one_to_one(lab):
    cohort = lab.upload(cohort_of(["042", "42", "007"]), covariates="id,age\n42,1\n042,2\n7,3\n07,4")
    assert cohort.covariates.column("age").values == [2, 1, None]
    assert cohort.summary.ids.without_row == ["007"]
    assert "007" in cohort.summary.warnings[0]


@pytest.mark.parametrize("heading", ["participant_id", "code"])
def test_ids_that_never_match_are_refused_although_the_counts_agree(lab, heading):
    lab.refusal(cohort_of(), "sub-01", "P7", covariates=f"{heading},age\nP7,1\nP8,2\nP9,3")


def test_a_repeated_id_is_named(lab):
    lab.refusal(cohort_of(), "sub-02", "repeated", covariates=CLEAN + "sub-02,3,M,Bonn\n")
    lab.refusal(cohort_of(["a", "b", "a"]), "repeats the subject ids a")


def test_row_order_is_used_only_without_ids_and_with_equal_counts(lab):
    bare = npz(networks=random_networks())
    cohort = lab.upload(bare, covariates=CLEAN)
    assert (cohort.subject_ids, cohort.summary.ids.rule) == (IDS, "by row order")
    assert not cohort.summary.warnings
    assert "sub-01, sub-02" in lab.upload(cohort_of(), covariates="age\n7\n8\n9").summary.warnings[0]
    lab.refusal(bare, "2 rows for 3 subjects", covariates="age\n1\n2")


@pytest.mark.parametrize("mark", ["n/a", "NA", "", "."])
def test_marks_of_missing_values(lab, mark):
    cohort = lab.upload(cohort_of(), covariates=f"id,age,sex\n1,{mark},F\n2,7,{mark}\n3,8,M")
    assert [column.values for column in cohort.covariates.columns] == [[None, 7, 8], ["F", None, "M"]]
    assert [(column.kind, column.n_missing) for column in cohort.summary.covariates] == [
        ("numeric", 1),
        ("categorical", 1),
    ]


def test_a_sentinel_is_a_warning_until_it_is_declared(lab):
    table = "id,age\n1,-9999\n2,7\n3,8"
    assert "-9999" in lab.upload(cohort_of(), covariates=table).summary.warnings[0]
    assert lab.upload(cohort_of(), covariates=table, missing_values=[-9999]).covariates.columns[0].values == [
        None,
        7,
        8,
    ]


def test_a_stray_word_among_numbers_is_a_warning(lab):
    assert "'9y'" in lab.upload(cohort_of(), covariates="id,age\n1,9y\n2,7\n3,8").summary.warnings[0]


def test_spellings_of_a_level_are_one_level(lab):
    table = 'id,sex,site\n1,M,10\n2,m,2\n3," M",2.0\n4,F,2'
    cohort = lab.upload(cohort_of(["1", "2", "3", "4"]), covariates=table, categorical=["site"])
    assert [column.levels for column in cohort.summary.covariates] == [{"F": 1, "M": 3}, {"2": 3, "10": 1}]
    assert level_key(" m") == level_key("M") != level_key("F")


def test_events(lab):
    table = "onset\tduration\ttrial_type\n30\tn/a\tpain\n4.5\t2\tn/a\n"
    cohort = lab.upload(cohort_of(), events=table, tr=2)
    assert [tuple(event.model_dump().values()) for event in cohort.events] == [
        (4.5, 2, "event"),
        (30, 0, "pain"),
    ]
    assert lab.refusal(cohort_of(), "onset", events="start,end\n1,2").field == "events"


def test_events_in_a_code_page(lab):
    settings = {"events": "onset,duration,trial_type\n1,2,łąka".encode("cp1250"), "tr": 2}
    assert "not UTF-8" in lab.upload(cohort_of(), **settings).summary.warnings[0]
    assert lab.upload(cohort_of(), encoding="cp1250", **settings).events[0].trial_type == "łąka"
