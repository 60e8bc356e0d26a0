"""The report of new subjects."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import binom

from service.analysis.results.evaluation import StoredEvaluation
from service.report import evaluation_figures, evaluation_report
from tests.service.report.cohorts import BRAIN, LABELS, SCRIPT, SUBJECT_IDS, Result, networks, upload
from tests.service.report.reading import drawn, figure_in, figures, rows, words
from tests.support.browser import offline_page
from tests.support.jobs import result_of

ODD, EMPTY, NODE = 7, 8, 5


@pytest.fixture(scope="module")
def evaluation(lab, adaptive):
    """One subject has all of a node's edges turned round, and another was never observed."""
    values = networks()[:40]
    values[ODD, :, NODE], values[ODD, :, :, NODE] = 1 - values[ODD, :, NODE], 1 - values[ODD, :, :, NODE]
    values[EMPTY] = np.nan
    dataset = upload(lab, values, attributes=BRAIN, tr=2.0)
    request = {"model_id": adaptive.summary["id"], "dataset_id": dataset, "controls": SUBJECT_IDS[20:40]}
    made = result_of(lab, lab.post("/v1/evaluations", json=request))
    return Result(lab, f"/v1/evaluations/{made}", adaptive.folder)


def stored(evaluation, ids):
    """The first subjects, under other ids."""
    served = evaluation.get("/tensors").json()
    names = "loss", "deviation", "centile", "observed"
    arrays = {name: np.array(served[name], dtype=float) for name in names}
    arrays["z"] = np.array(served["z"], dtype=float)[:, *np.triu_indices(len(LABELS), 1)]
    arrays |= {
        "control": np.array(served["control"]),
        "n_extreme_edges": (np.abs(arrays["z"]) > 3).sum(axis=1),
    }
    arrays = {name: values[: len(ids)] for name, values in arrays.items()}
    arrays |= {"baseline": np.arange(28.0), "subjects": np.frombuffer(json.dumps(ids).encode(), np.uint8)}
    return StoredEvaluation.load(evaluation.summary | {"n_subjects": len(ids), "n_controls": 0}, arrays)


def test_the_page_says_who_is_unusual_and_where(browser, evaluation):
    served = {row["subject"]: row for row in evaluation.get("/subjects").json()["items"]}
    with offline_page(browser, evaluation.report) as page:
        everyone = words(page, "#everyone")
        assert f"{evaluation.summary['n_above_95']} of 39 pass" in everyone
        assert (
            "where 2 would be expected ({:.0f} to {:.0f} by".format(*binom.interval(0.95, 39, 0.05))
            in everyone
        )
        assert SUBJECT_IDS[ODD] in everyone
        assert page.inner_text("#unusual dt") == SUBJECT_IDS[ODD]
        assert f"deviate most are {LABELS[NODE]}," in words(page, "#unusual dd")
        assert "20 controls set the offset" in words(page, "#controls")
        assert figures(page) == {figure["name"] for figure in evaluation.get("/figures").json()["items"]}

        *scored, empty = rows(page, "#edges")
        assert empty[:4] == [SUBJECT_IDS[EMPTY], "", "", ""]
        assert len(scored) == 39
        for name, loss, deviation, *_, control in scored:
            expected = served[name]["loss"], served[name]["deviation"]
            assert (figure_in(loss), figure_in(deviation)) == pytest.approx(expected, rel=0.005)
            assert (control == "yes") == (name in SUBJECT_IDS[20:])


def test_the_figures_hold_the_subjects_scores(evaluation):
    result = stored(evaluation, SUBJECT_IDS[:40])
    charts = evaluation_figures(result)
    bars = [bar.get_height() for bar in drawn(charts["centiles"])[0].patches]
    assert (sum(bars), bars[-1]) == (39, evaluation.summary["n_above_95"])
    first = drawn(charts["unusual-subjects"])[0]
    assert first.get_title().startswith(SUBJECT_IDS[ODD])
    assert np.unique(first.images[0].get_array().compressed()) == pytest.approx(
        np.unique(result.arrays["z"][ODD])
    )


def test_a_lone_subjects_id_stays_text(opened, evaluation):
    result = stored(evaluation, [SCRIPT])
    with opened(evaluation_report(result)) as page:
        assert words(page, "h1") == "How far 1 subject lies from the model"
        assert page.inner_text("#unusual dt") == SCRIPT
        assert page.locator("script").count() == 1
        assert "None were named" in words(page, "#controls")


def test_too_many_unusual_subjects_are_called_more_than_chance(evaluation):
    result = stored(evaluation, SUBJECT_IDS[:6])
    shifted = replace(result, arrays=result.arrays | {"centile": np.full(6, 99.0)})
    assert "more than chance gives" in evaluation_report(shifted)
