import csv
import io

import numpy as np
import pytest
from scipy.special import expit, logit

from model_core import InputError
from model_core.design.variables import thirds
from model_core.results.edge_table import EdgeRow
from service.analysis.requests.bodies import PredictRequest
from service.analysis.results.communities import model_communities
from service.analysis.results.observed import group_names
from service.errors import InvalidInputError
from tests.service.analysis.cohorts import LABELS, fit, store_cohort

SUBJECT = {"age": 12, "site": "west"}


def predict(model, *subjects, **options):
    request = PredictRequest(subjects=list(subjects or [SUBJECT]), **options)
    prediction = model.predict(request)
    assert prediction.mu.shape == model.prediction_shape(request)
    return prediction


def test_a_prediction_follows_from_the_tensors(model):
    tensors = model.tensors()
    x = (np.array([12, 0, 1]) - tensors["covariate_center"]) / tensors["covariate_scale"]
    tubes = tensors["baseline"] + np.tensordot(x, tensors["slopes"], 1)
    expected = expit(np.einsum("ijk,tk->tij", tubes, tensors["basis"])) * (1 - np.eye(8))
    prediction = predict(model)
    np.testing.assert_allclose(prediction.mu[0], expected)
    assert (prediction.nodes, prediction.warnings) == (LABELS, [])


def test_values_may_be_spelled_as_in_a_table(model):
    mu = predict(model, SUBJECT, {"Site": " WEST ", "AGE": "12.0"}).mu
    np.testing.assert_array_equal(mu[0], mu[1])


def test_chosen_edges_and_seconds_are_part_of_the_whole(model):
    whole = predict(model).mu
    seconds = model.summary.seconds
    part = predict(model, seconds=[seconds[5], seconds[-1]], edges=[("g", "e"), ("c", "d")])
    assert part.times == pytest.approx([5 / 15, 1])
    np.testing.assert_allclose(part.mu[0], whole[0, [5, -1]][:, [6, 2], [4, 3]])


def test_extrapolation_is_a_warning(model):
    (warning,) = predict(model, SUBJECT, SUBJECT | {"age": 40}, SUBJECT | {"age": 2}).warnings
    assert "'age' is outside the fitted range" in warning
    assert "2 subjects" in warning


@pytest.mark.parametrize(
    ("subject", "options", "field", "message"),
    [
        ({"agee": 12, "site": "west"}, {}, "subjects.0.agee", "Did you mean 'age'"),
        ({"age": 12}, {}, "subjects.0.site", "no value for 'site'"),
        (SUBJECT | {"age": "n/a"}, {}, "subjects.0.age", "no value for 'age'"),
        (SUBJECT | {"Age": 13}, {}, "subjects.0", "twice"),
        (SUBJECT | {"age": "old"}, {}, "subjects.0.age", "needs a number"),
        (SUBJECT | {"age": 1e308}, {}, "subjects.0.age", "usual size"),
        (SUBJECT | {"site": "east"}, {}, "subjects.0.site", "'north', 'south', 'west'"),
        (SUBJECT, {"edges": [("b", "z")]}, "edges.0", "no node 'z'"),
        (SUBJECT, {"edges": [("b", "c"), ("b", "b")]}, "edges.1", "to itself"),
        (SUBJECT, {"seconds": [999]}, "seconds", "Give seconds from"),
    ],
)
def test_a_bad_prediction_request_names_its_field(model, subject, options, field, message):
    with pytest.raises(InvalidInputError, match=message) as error:
        predict(model, subject, **options)
    assert error.value.field == field


def test_the_edge_table_describes_the_planted_effects(model, table):
    rows = [EdgeRow(**row) for row in model.edge_table().where(selected=True, max_p_fwer=0.05).rows()]
    found = {(row.column, row.source, row.target): row for row in rows}
    age, west = found["age", LABELS[0], "b"], found["site=west", "e", "g"]
    assert (age.sign, west.sign, west.covariate) == (-1, 1, "site")
    assert age.peak_time > 0.7
    assert age.peak_seconds == pytest.approx(
        np.interp(age.peak_time, model.summary.times, model.summary.seconds)
    )
    older = SUBJECT | {"age": 12 + table.age.std()}
    eta = logit(
        predict(model, SUBJECT, older, SUBJECT | {"site": "south"}, edges=[(LABELS[0], "b"), ("e", "g")]).mu
    )
    assert age.peak_effect == pytest.approx((eta[1] - eta[0])[:, 0].min())
    assert west.effect == pytest.approx(np.sqrt(np.mean((eta[0] - eta[2])[:, 1] ** 2)))


def test_the_edge_table_is_ordered_filtered_and_paged(model):
    edges = model.edge_table()
    assert len(edges.where("site")) == 2 * len(edges.where("site=west")) == 56
    assert (np.diff(edges.where("age").columns["p_fwer"]) >= 0).all()
    assert edges.rows(80, 200) == edges.rows()[80:]
    with pytest.raises(InputError, match="no covariate 'sex'"):
        edges.where("sex")


def test_the_csv_keeps_formulas_as_text_and_numbers_as_numbers(model):
    edges = model.edge_table()
    rows = list(csv.DictReader(io.StringIO("".join(edges.csv()))))
    assert {row["source"] for row in rows} == {"'=SUM(A1)", *LABELS[1:-1]}
    assert [float(row["peak_effect"]) for row in rows] == edges.columns["peak_effect"].tolist()
    assert rows[-1]["peak_time"] == ""


def test_observed_means_are_those_of_the_groups(model, table, networks):
    observed, edges = model.observed(1), model.predictor.edges
    assert observed.edges[0] == edges.index[4, 6]
    assert [group_names(model.design, 1)[group] for group in observed.groups][2] == "west"
    west = (table.site == "west").to_numpy()
    np.testing.assert_allclose(observed.means[2, 0], networks[west, :, 4, 6].mean(axis=0))
    np.testing.assert_allclose(observed.design[2], [table.age[west].mean(), 0, 1])
    assert model.observed(0).design[0, 0] == pytest.approx(table.age.nsmallest(20).mean())


def test_no_observed_mean_gives_away_a_few_subjects(cohort):
    """The three left-handers' mean would follow from everyone's and the right-handers'."""
    stored = fit(cohort, covariates=["hand"], edge_test=False)
    assert stored.observed().sizes.tolist() == [60]
    assert stored.observed(0).means.shape == (0, 6, 16)


@pytest.mark.parametrize("values", [[0] * 9 + [1], [0] + [1] * 9, [0] * 5 + [1] * 5])
def test_thirds_of_a_binary_covariate_are_its_two_values(values):
    lower, upper = thirds(np.array(values, dtype=float))
    assert upper.tolist() == [value == 1 for value in values] == (~lower).tolist()


def test_communities_are_found_and_applied_to_another_model_by_label(model, tmp_path, table):
    found = model_communities(model)
    assert found.membership == dict(zip(LABELS, [1, 1, 1, 1, 2, 2, 2, 2], strict=True))
    np.testing.assert_allclose(found.connectivity, expit([[0.8, -0.8], [-0.8, 0.8]]), atol=0.06)
    noise = np.random.default_rng(0).normal(size=(60, 2, 8, 8))
    other = fit(store_cohort(tmp_path, noise, table, LABELS[::-1]), rank=1)
    applied = model_communities(other, 2, labels_from=model)
    assert applied.membership == found.membership
    assert applied.order == [4, 5, 6, 7, 0, 1, 2, 3]
    with pytest.raises(InvalidInputError, match="cannot form 9"):
        model_communities(model, 9)
