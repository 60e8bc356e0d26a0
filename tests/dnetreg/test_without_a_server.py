"""`dnetreg.read` and `dnetreg.report`, and that a server given the same files finds the same."""

import numpy as np
import pandas as pd
import pytest

import dnetreg
from dnetreg import Client, InvalidInputError
from model_core import AdaptiveDNetReg, DNetReg

pytestmark = pytest.mark.filterwarnings(
    "ignore::model_core.errors.FitWarning", "ignore::dnetreg.DNetRegWarning"
)

DESIGN = {"covariates": ["age*diagnosis"], "adjust": ["site", "motion"]}


@pytest.fixture(scope="module")
def read(cohort):
    return dnetreg.read(cohort / "timeseries", cohort / "participants.tsv", window=40, tr=2)


@pytest.mark.parametrize(("method", "estimator"), [("dnetreg", DNetReg), ("adaptive", AdaptiveDNetReg)])
def test_the_library_and_a_server_give_the_same_numbers(server, cohort, read, method, estimator):
    model = estimator(**DESIGN).fit(read.X, read.Y, edge_test=True, nodes=read.nodes)
    with Client(server.url, server.new_key(), progress=False) as client:
        dataset = client.upload(cohort / "timeseries", cohort / "participants.tsv", window=40, tr=2)
        served = client.fit(dataset, method=method, **DESIGN)
        np.testing.assert_allclose(
            served.predict(read.X[["age", "diagnosis"]][:3]),
            model.predict(read.X[["age", "diagnosis"]][:3]),
            atol=1e-6,
        )
        edges, tests = served.edges(), served.tests()
    numbers = ["estimate", "lower", "upper", "effect", "p_fwer", "p_varying", "q"]
    assert list(edges.columns) == list(model.edges().columns)
    np.testing.assert_allclose(edges[numbers], model.edges()[numbers], atol=1e-6)
    np.testing.assert_allclose(tests["p"], model.tests()["p"])


def test_missing_cells_are_nan_and_categories_stay_categories():
    networks = np.random.default_rng(0).integers(2, size=(6, 3, 4, 4)).astype(float)
    networks[2, 1] = np.nan
    table = pd.DataFrame({"site": pd.Categorical([1, 2, 7] * 2), "age": [9, 10, None, 12, 13, 14]})
    found = dnetreg.read(networks, table, node_labels=list("abcd"))
    pairs = ~np.eye(4, dtype=bool)
    np.testing.assert_array_equal(found.Y[..., pairs], networks[..., pairs])
    assert (found.directed, found.family, list(found.nodes.index)) == (True, "bernoulli", list("abcd"))
    assert list(found.X["site"].cat.categories) == ["1", "2", "7"]
    assert found.X["age"].isna().tolist() == table["age"].isna().tolist()


def test_repeated_scans_stay_together_without_being_told(tmp_path):
    random = np.random.default_rng(0)
    for subject, session in np.ndindex(20, 2):
        np.save(tmp_path / f"sub-{subject:02}_ses-{session}_timeseries.npy", random.normal(size=(60, 5)))
    table = pd.DataFrame(
        {"participant_id": [f"sub-{n:02}" for n in range(20)], "age": random.normal(size=20)}
    )
    found = dnetreg.read(tmp_path, table, repeated=True, threshold=None)
    model = AdaptiveDNetReg("gaussian", covariates=["age"]).fit(found.X, found.Y, edge_test=True)
    assert (model.validation_.fold[::2] == model.validation_.fold[1::2]).all()
    assert model._as_record().summary.n_individuals == 20
    assert model._as_record().summary.edge_test.blocks.units is not None


def test_a_refusal_has_its_remedy_in_python():
    series = {"a": np.ones((60, 4)).cumsum(axis=0), "b": np.ones((80, 4)).cumsum(axis=0)}
    with pytest.raises(InvalidInputError, match='lengths="'):
        dnetreg.read(series)
    with pytest.raises(InvalidInputError, match="Did you mean 'window'"):
        dnetreg.read(series, windo=20)


def test_a_report_has_what_its_cohort_can_tell(read, tmp_path):
    model = DNetReg(**DESIGN).fit(read.X, read.Y, edge_test=True)
    bare = dnetreg.report(model.save(tmp_path / "model.npz"), tmp_path / "bare.html").read_text()
    full = dnetreg.report(model, tmp_path / "full.html", cohort=read).read_text()
    assert "40 volumes" in full
    assert "40 volumes" not in bare
    assert dnetreg._local.reports._observed(model._as_record(), read)
    assert not dnetreg._local.reports._observed(
        DNetReg(**DESIGN).fit(read.X[2:], read.Y[2:])._as_record(), read
    )


def test_a_report_refuses_another_cohort_or_no_model(read, tmp_path):
    smaller = DNetReg(covariates=["age"]).fit(read.X, read.Y[:, :, :5, :5])
    with pytest.raises(InvalidInputError, match="other nodes"):
        dnetreg.report(smaller, tmp_path / "report.html", cohort=read)
    with pytest.raises(InvalidInputError, match="fitted estimator"):
        dnetreg.report(read, tmp_path / "report.html")
