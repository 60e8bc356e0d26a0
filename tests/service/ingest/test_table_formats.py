"""Tables from statistics programs, formats that are only named, and guessed encodings."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from service.ingest.tables import formats
from tests.service.ingest.lab import (
    IDS,
    mat5,
    npz,
    per_subject,
    r_file,
    random_networks,
    random_series,
    saved,
    text,
    zipped,
)

DATA = npz(networks=random_networks(), subject_ids=IDS)
CSV = "participant_id,age,sex,score\nsub-01,9.1,F,3\nsub-02,,M,5\nsub-03,12,,99\n"
CODED = pd.DataFrame(
    {"participant_id": IDS, "age": [9.1, np.nan, 12], "sex": [1, 2, np.nan], "score": [3, 5, 99]}
)
LABELS = {"sex": {1: "F", 2: "M"}, "score": {99: "top"}}
WORDED = CODED.assign(sex=pd.Categorical(["F", "M", None]), age=CODED["age"].astype(np.float32))
WRITERS = {
    "old Stata": lambda path: WORDED.to_stata(path, write_index=False, version=114),
    "Stata": lambda path: CODED.to_stata(path, write_index=False, version=118, value_labels=LABELS),
    "SPSS": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS),
    "SPSS with a missing code": lambda path: pyreadstat.write_sav(
        CODED.fillna({"age": -1}),
        path,
        variable_value_labels=LABELS,
        missing_ranges={"age": [-1]},
        compress=True,
    ),
    "Parquet": WORDED.to_parquet,
    "Parquet with an index": WORDED.set_index("participant_id").to_parquet,
}


def written(lab, form):
    WRITERS[form](path := lab.folder / "people")
    return path.read_bytes()


@pytest.mark.parametrize("form", WRITERS)
def test_a_statistics_file_gives_the_dataset_of_its_csv(lab, form):
    found, expected = (lab.upload(DATA, covariates=table) for table in (written(lab, form), CSV))
    assert found.covariates == expected.covariates


@pytest.mark.parametrize("form", ["Stata", "SPSS", "Parquet"])
def test_a_cut_off_statistics_file_is_blamed(lab, form):
    content = written(lab, form)
    assert lab.refusal(DATA, form, "damaged", covariates=content[: len(content) // 3]).field == "covariates"


def test_an_absent_reader_names_its_extra(lab, monkeypatch):
    monkeypatch.setattr(formats, "find_spec", lambda library: None)
    lab.refusal(DATA, "SPSS", "`tables` extra", covariates=written(lab, "SPSS"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (saved(WORDED.to_feather), "Feather"),
        (pickle.dumps(WORDED), "pickle"),
        (mat5(age=[1, 2, 3]), "MATLAB"),
        (r_file([1.0, 2.0]), "R file"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(99), "SAS"),
        (zipped({"mimetype": "", "content.xml": ""}), "OpenDocument"),
        (zipped({"people.csv": CSV}), "zip archive"),
        ("<!DOCTYPE html>\n<p>Sign in", "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_format_that_is_not_read_is_named(lab, content, name):
    assert "damaged" not in str(lab.refusal(DATA, name, "CSV", covariates=content))


@pytest.mark.parametrize(
    ("encoding", "age", "sex", "levels"),
    [("cp1252", "âge", "sexe", "FH"), ("gbk", "年龄", "性别", "女男"), ("cp949", "나이", "성별", "여남")],
)
def test_a_guessed_code_page_is_a_warning_until_it_is_named(lab, encoding, age, sex, levels):
    rows = "".join(f"{name},{row + 7},{levels[row % 2]}\r\n" for row, name in enumerate(IDS))
    table = f"id,{age},{sex}\r\n{rows}".encode(encoding)
    guessed, named = (lab.upload(DATA, covariates=table, encoding=given) for given in (None, encoding))
    assert guessed.covariates.names == named.covariates.names == [age, sex]
    assert (age in guessed.summary.warnings[0], named.summary.warnings) == (True, [])


def test_many_files_in_one_code_page_give_one_warning(lab):
    files = per_subject(
        random_series(), "{}.tsv", lambda one: text(one, [*"abcd", "précunéus"]).encode("cp1252")
    )
    assert sum("cp1252" in warning for warning in lab.upload(files).summary.warnings) == 1
