import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.analysis.requests.bodies import PredictRequest
from service.analysis.results.model import export_model, import_model
from service.errors import InvalidInputError, TooLargeError
from tests.service.analysis.cohorts import N_SUBJECTS, fit

REQUEST = PredictRequest(subjects=[{"age": 11.5, "site": "north"}], times=[0, 0.37, 1])


def members_of(model):
    with zipfile.ZipFile(io.BytesIO(export_model(model))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            if content is not None:
                archive.writestr(name, content)
    return file.getvalue()


def npy(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def test_an_imported_model_is_the_same_model(model):
    content = export_model(model)
    imported = import_model(content)
    np.testing.assert_array_equal(imported.predict(REQUEST).mu, model.predict(REQUEST).mu)
    assert imported.summary.model_dump_json() == model.summary.model_dump_json()
    assert imported.tuning_path == model.tuning_path
    assert export_model(imported) == content


def test_an_export_holds_nothing_of_a_subject(cohort):
    families = [f"fam-{number:02}" for number in range(25)]
    stored = fit(
        cohort, covariates=["score"], drop_missing=True, blocks="family", subset={"family": families}
    )
    document = members_of(stored)["model.json"]
    assert b"sub-0" not in document
    assert b"fam-" not in document
    assert stored.summary.options.subset == {"family": "(25 chosen values)"}
    lengths = {length for array in stored.arrays.values() for length in array.shape}
    assert not lengths & {N_SUBJECTS, stored.summary.n_subjects}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model.json": None}, "no model.json"),
        ({"model.json": b"[]"}, "not an intact"),
        ({"model.json": b"[" * 100_000}, "not an intact"),
        ({"p.npy": None}, "lacks 'p'"),
        ({"p.npy": npy(np.zeros((2, 3)))}, "p has the wrong shape"),
        ({"p.npy": npy(np.full((2, 28), 7.0))}, "p is out of range"),
        ({"p.npy": npy(np.array([{}]))}, "not plain numbers"),
        ({"p.npy": npy(np.zeros(10**6))[:200]}, "another size"),
        ({"p.npy": npy(np.zeros(1)).replace(b"}", b"(")}, "not an intact"),
        ({"factor_weights.npy": npy(np.array([np.inf]))}, "infinite"),
        ({"observed_edges.npy": npy(np.arange(6) + 99)}, "no edge or group"),
        ({"extra.npy": npy(np.zeros(1))}, "holds extra"),
        ({"../x.npy": npy(np.zeros(1))}, "holds ../x.npy"),
    ],
)
def test_damaged_parts_are_refused(model, change, message):
    with pytest.raises(InvalidInputError, match=message):
        import_model(zipped(members_of(model) | change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n_nodes": 9}, "disagree on the nodes"),
        ({"covariates": []}, "disagree on the columns"),
        ({"seconds": []}, "disagree on the seconds"),
        ({"rank": "high"}, "rank: Input should be"),
        ({"ebic": float("nan")}, "not an intact"),
        ({"warnings": ["\ud800"]}, "not an intact"),
    ],
)
def test_a_summary_that_does_not_fit_is_refused(model, change, message):
    members = members_of(model)
    document = json.loads(members["model.json"])
    document["summary"] |= change
    with pytest.raises(InvalidInputError, match=message):
        import_model(zipped(members | {"model.json": json.dumps(document)}))


def test_a_newer_format_asks_for_an_upgrade(model):
    newer = json.dumps({"format": "dnetreg-model", "format_version": 3})
    with pytest.raises(InvalidInputError, match="Upgrade"):
        import_model(zipped(members_of(model) | {"model.json": newer}))


def test_the_unpacked_size_is_limited(model):
    with pytest.raises(TooLargeError, match="unpacks to"):
        import_model(zipped(members_of(model) | {"p.npy": bytes(2 * 10**6)}), max_bytes=10**6)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_corrupted_bytes_are_refused_or_harmless(model, data):
    content = bytearray(export_model(model))
    place = data.draw(st.integers(0, len(content) - 1))
    content[place] ^= data.draw(st.integers(1, 255))
    try:
        imported = import_model(bytes(content[: data.draw(st.sampled_from([None, place]))]))
    except (InvalidInputError, TooLargeError):
        return
    np.testing.assert_array_equal(imported.predict(REQUEST).mu, model.predict(REQUEST).mu)
