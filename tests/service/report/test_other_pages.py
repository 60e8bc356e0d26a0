"""Reports of the other methods, families and sizes, and of a comparison."""

import numpy as np
import pytest

from service.dataset.atlases import desikan_killiany
from tests.service.report.cohorts import LABELS, networks, upload
from tests.service.report.reading import assert_predicts_as_the_api, figures, words
from tests.support.browser import offline_page

PAIRS = [(LABELS[0], LABELS[1]), (LABELS[1], LABELS[0]), (LABELS[7], LABELS[2])]
STATIONS = {"lat": np.linspace(37.7, 37.8, 8), "long": -122.4 + np.arange(8) % 3 / 50}


@pytest.mark.parametrize(
    ("cohort", "attributes", "options", "drawn"),
    [
        (("poisson", True, 6), STATIONS, {"rank": 2}, {"map-age", "test-age"}),
        (("gaussian", False, 1), None, {"method": "glsnet"}, {"slopes-age", "curves-age", "tuning"}),
        (("bernoulli", True, 6), None, {"method": "edgereg", "edge_test": False}, {"circle-age"}),
    ],
    ids=["directed counts on a map", "one weighted network", "no edge test"],
)
def test_each_kind_of_model_predicts_as_the_api(browser, lab, analyse, cohort, attributes, options, drawn):
    model = analyse(upload(lab, networks(*cohort), attributes=attributes), covariates=["age"], **options)
    with offline_page(browser, model.report) as page:
        assert figures(page) >= drawn
        assert_predicts_as_the_api(page, model, {"age": 14.5}, cohort[2] - 1, PAIRS)
        assert page.is_visible("#time") == (cohort[2] > 1)
        assert ("edge test was not run" in words(page, "#reading")) == ("edge_test" in options)


def test_a_model_with_no_selected_edge_still_shows_the_evidence(browser, analyse, dataset):
    model = analyse(dataset, covariates=["age"], penalty=1e6, rank=1, subset={"sex": "F"})
    with offline_page(browser, model.report, width=400) as page:
        assert figures(page) == {"baseline", "baseline-curves"} | {
            f"{kind}-age" for kind in ("pairs", "clusters", "test", "estimates", "curves")
        }
        assert "1 of 28 passes" in words(page, "#findings")
        assert "selected no edge" in words(page, "#findings")
        assert page.locator("#warnings li").all_inner_texts() == model.summary["warnings"] != []
        assert words(page, "h1").endswith("where sex = F")
        assert page.evaluate("document.documentElement.scrollWidth") == 400


def test_a_model_without_covariates_reports_its_baseline_on_the_atlas(browser, lab, analyse):
    labels = list(desikan_killiany())
    values = np.random.default_rng(0).normal(3, size=(8, 5, 68, 68))
    model = analyse(upload(lab, values + values.swapaxes(2, 3), labels), method="dedgereg", n_basis=2)
    with offline_page(browser, model.report) as page:
        assert "mean edge weight averages 6.0" in words(page, "#findings")
        assert "Desikan et al., 2006" in words(page, "#methods")
        assert page.locator("#edges tbody tr").count() == 1000
        assert_predicts_as_the_api(page, model, {}, 3, [(labels[40], labels[3])])


def test_400_nodes_with_every_slope_fit_in_10_megabytes(browser, lab, analyse):
    values = np.random.default_rng(0).normal(size=(6, 6, 400, 400)).astype(np.float32)
    dataset = upload(lab, values, [f"region {node}" for node in range(400)])
    model = analyse(dataset, covariates=["age"], method="dedgereg", edge_test=False)
    assert model.report.stat().st_size < 10_000_000
    with offline_page(browser, model.report) as page:
        assert figures(page) >= {"baseline", "slopes-age", "circle-age"}
        carried = page.locator("#source option").all_text_contents()
        assert f"{len(carried)} of the 400 nodes" in words(page, "#explorer")
        assert_predicts_as_the_api(page, model, {"age": 9}, 2, [(carried[-1], carried[0])])


def test_a_comparison_finds_the_planted_difference(browser, comparison):
    with offline_page(browser, comparison.report) as page:
        kinds = ("distances", "subgraphs", "groups")
        assert figures(page) >= {f"{kind}-{term}" for kind in kinds for term in ("baseline", "age")}
        assert "brain-age" in figures(page)
        # S marks the top 2 of the 40 places that an observed distance can take.
        assert "chance alone would give about 1." in words(page, "#findings li:nth-child(1)")
        age = words(page, "#findings li:nth-child(2)")
        assert "differs between the groups on 1 of the 28 edges" in age
        assert "39 permutations of the group labels" in words(page, "#methods")
        planted = page.locator("#edges tbody tr", has_text="age").first.locator("td").all_inner_texts()
        assert planted[:3] == ["age", LABELS[2], LABELS[3]]
        tested = [row for row in comparison.summary["subgraphs"] if row["term"] == "age" and row["p"] <= 0.05]
        assert f"in {len(tested) or 'none'} of the 2 subgraphs" in age


def test_a_comparison_with_terms_and_adjustment_says_how_it_permuted(browser, analyse, dataset):
    options = {"covariates": ["age", "spline(age)"], "adjust": ["site"], "method": "adaptive"}
    comparison = analyse(dataset, group="sex", n_permutations=5, **options)
    with offline_page(browser, comparison.report) as page:
        assert "adjusted for site" in words(page, "#scope")
        assert "spline(age) has 2 columns" in words(page, "#findings")
        assert {name.partition("-")[2] for name in figures(page)} == {"baseline", "age"}
        assert f"overlap was {comparison.summary['overlap']:.2f}"[:-1] in words(page, "#methods-text")
    assert b"<svg" in comparison.get("/figures/distances-spline-age-2").content
