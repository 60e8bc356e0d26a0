"""The client against a real server."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import dnetreg
from dnetreg import Client, DNetRegWarning

GIRL, BOY = {"age": 12, "sex": "F"}, {"age": 10.5, "sex": "M"}
QUICK = {"rank": 1, "n_basis": 4}

cautions_aside = pytest.mark.filterwarnings("ignore::dnetreg.DNetRegWarning")


def test_importing_it_loads_no_heavy_library():
    code = "import sys, dnetreg; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout

    assert not {"numpy", "pandas", "httpx", "rich", "service", "model_core"} & set(loaded.split())


def test_a_prediction_follows_from_the_tensors(model):
    tensors = model.tensors()
    x = (np.array([10.5, 1]) - tensors["covariate_center"]) / tensors["covariate_scale"]
    tubes = tensors["baseline"] + np.tensordot(x, tensors["slopes"], 1)
    expected = expit(np.einsum("tk,ijk->tij", tensors["basis"], tubes)) * (1 - np.eye(8))

    assert tensors["slopes"].any()
    np.testing.assert_allclose(model.predict(BOY), [expected], atol=1e-9)


def test_every_form_of_subjects_predicts_alike(model):
    table = pd.DataFrame({"id": ["a", "b"], "Sex": ["F", "M"], "AGE": [12, 10.5], "note": [None, "x"]})
    expected = model.predict([GIRL, BOY])

    np.testing.assert_array_equal(model.predict(table), expected)
    np.testing.assert_array_equal(model.predict({"age": [12, 10.5], "sex": ["F", "M"]}), expected)
    np.testing.assert_allclose(model.predict(pd.Series(BOY))[0], expected[1])
    np.testing.assert_allclose(model.predict({"age": np.int64(12), "sex": "F"})[0], expected[0])


def test_chosen_times_and_edges(model):
    whole = model.predict(GIRL)
    edges = [("node_1", "node_5")]

    np.testing.assert_allclose(
        model.predict(GIRL, times=np.arange(2), edges=edges), whole[:, [0, -1], 0, 4:5]
    )
    np.testing.assert_allclose(model.predict(GIRL, seconds=model.seconds[0]), whole[:, :1])


def test_an_extrapolation_warns_at_the_callers_line(model):
    with pytest.warns(DNetRegWarning, match="outside the fitted range") as caught:
        model.predict({"age": 80, "sex": "F"})

    assert caught[0].filename == __file__


def test_an_answer_over_the_limit_comes_in_parts(idle_server, model, tmp_path):
    subjects = [{"age": age, "sex": "F"} for age in np.linspace(11, 13, 7)]
    with Client(idle_server.url, idle_server.new_key()) as other:
        copy = other.import_model(model.export(tmp_path / "model.npz"))

        np.testing.assert_allclose(copy.predict(subjects), model.predict(subjects), rtol=1e-12)
        with pytest.raises(dnetreg.TooLargeError):
            copy.predict(GIRL, times=np.linspace(0, 1, 100))


def test_a_predict_key_predicts_through_an_alias_and_reads_nothing(server, lab, model):
    lab.set_alias("served", model)
    with Client(server.url, server.new_key("client-tests", ["predict"])) as narrow:
        np.testing.assert_array_equal(narrow.predict("served", pd.DataFrame([GIRL])), model.predict(GIRL))
        with pytest.raises(dnetreg.AccessError):
            narrow.datasets()
    assert lab.aliases()["served"] == model.id
    with pytest.raises(dnetreg.ConflictError, match="served"):
        model.delete()
    lab.delete_alias("served")
    assert "served" not in lab.aliases()


def test_the_tables_are_frames(model, cohort):
    edges, tuning = model.edges(), model.tuning()
    marked = edges[(edges["covariate"] == "age") & (edges["p_fwer"] <= 0.05)]

    assert {("node_1", "node_5"), ("node_3", "node_7")} <= set(zip(marked.source, marked.target, strict=True))
    assert len(edges) == 2 * 28
    assert edges["selected"].sum() == model.n_selected
    assert tuning["ebic"].min() == pytest.approx(model.ebic)
    assert set(model.communities(3)["community"]) == {1, 2, 3}


@cautions_aside
def test_labels_stay_text(client, tmp_path):
    labels = ["=SUM(A1)", "NA", "007", "-b"]
    networks = np.random.default_rng(0).integers(2, size=(12, 5, 4, 4))
    dataset = client.upload(networks, {"age": range(12)}, node_labels=labels)
    model = client.fit(dataset, "age", edge_test=False, **QUICK)

    assert set(model.edges()["source"]) == set(labels)
    assert "'=SUM(A1)" in model.save_edges(tmp_path / "edges.csv").read_text()


@cautions_aside
def test_a_comparison(lab, dataset):
    comparison = lab.permute(dataset, "age", group="sex", n_permutations=19, **QUICK)
    tests = comparison.subgraph_tests()

    assert {level: model.n_subjects for level, model in comparison.models().items()} == {"F": 20, "M": 20}
    assert comparison.tensors()["p"].shape == (1, 8, 8)
    assert len(comparison.edges()) == 2 * 28
    for test in tests.itertuples():
        assert test.p == pytest.approx((1 + sum(np.array(test.permuted) >= test.observed)) / 20)
    assert len(tests) == 2
    assert lab.comparisons()[0].id == comparison.id


def test_listing_pages_and_deleting(client, model, tmp_path, monkeypatch):
    monkeypatch.setattr("dnetreg._client.session.PAGE_SIZE", 2)
    file = model.export(tmp_path / "model.npz")
    ids = [client.import_model(file).id for _ in range(5)]

    client.model(ids[2]).delete()

    assert [each.id for each in client.models()] == [ids[4], ids[3], ids[1], ids[0]]
    assert len(client.models(limit=3)) == 3
    with pytest.raises(dnetreg.NotFoundError):
        client.model(ids[2])


def test_a_job_can_time_out_and_be_cancelled(idle_server):
    with Client(idle_server.url, idle_server.new_key(), progress=False) as client:
        job = client.submit_upload(np.zeros((2, 40, 3)))
        with pytest.raises(TimeoutError, match="still queued"):
            job.result(timeout=0.05)
        assert [each.id for each in client.jobs("queued")] == [job.id]

        assert client.job(job.id).cancel().status == "cancelled"
        with pytest.raises(dnetreg.JobCancelledError):
            job.result()


def test_a_refusal_carries_the_servers_message(lab, dataset):
    with pytest.raises(dnetreg.InvalidInputError, match=r"'height'.*age") as caught:
        lab.fit(dataset, "height")

    assert (caught.value.status, caught.value.field.split(".")[0]) == (422, "covariates")
    assert caught.value.request_id


def test_a_job_that_fails_on_its_input_raises_the_same_type(client, tmp_path):
    (tmp_path / "cut.zip").write_bytes(b"PK\x03\x04 and no more")

    with pytest.raises(dnetreg.InvalidInputError, match=r"cut\.zip"):
        client.upload(tmp_path / "cut.zip")


@pytest.mark.parametrize(
    ("subjects", "message"),
    [
        (pd.DataFrame({"age": [12]}), "column named 'sex'"),
        (pd.DataFrame({"age": [np.nan], "sex": ["F"]}), "no value for 'age'"),
        ({"age": 12, "sex": "F", "hieght": 1}, "hieght"),
        (np.ones((2, 2)), "by name"),
    ],
)
def test_bad_subjects(model, subjects, message):
    with pytest.raises(dnetreg.InvalidInputError, match=message):
        model.predict(subjects)


@pytest.mark.parametrize("name", ["../jobs", "x?limit=1", "a b"])
def test_a_name_cannot_reach_another_route(lab, name):
    with pytest.raises(dnetreg.NotFoundError):
        lab.model(name)
