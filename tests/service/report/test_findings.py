"""A model's sentences say what its numbers do, and no more."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from model_core import AdaptiveDNetReg, DNetReg
from model_core.design.study import prepare
from service.analysis.results.model import import_model
from service.dataset.summary import Construction
from service.report import model_figures, model_report
from service.report.terms import meaning_beside_others
from service.report.wording import number, signed
from tests.service.report.cohorts import AGES, LABELS, SCRIPT, SEXES, SITES, networks
from tests.service.report.reading import figure_in, figures, rows, words
from tests.support.browser import offline_page

TABLE = pd.DataFrame({"age": AGES, "sex": SEXES, "site": SITES * 20})


def saved(estimator, folder, table=TABLE, values=None, **options):
    """A model as the library leaves it: without a dataset's facts or observed curves."""
    estimator.fit(table, networks() if values is None else values, **options).save(folder / "model.npz")
    return import_model((folder / "model.npz").read_bytes())


def text_of(model, **facts):
    """The page without its figures, which are slow to draw."""
    return " ".join(model_report(model, images=dict.fromkeys(model_figures(model), b" "), **facts).split())


def changed(model, **fields):
    return replace(model, summary=model.summary.model_copy(update=fields))


def test_findings_go_from_wide_to_narrow_with_the_models_own_counts(page, model):
    levels = ["Whole network", "Community pairs", "Nodes", "Clusters", "Edges", "Over time", "Selection"]
    assert page.locator("#finding-1 dt").all_inner_texts() == levels
    test = model.summary["edge_test"]
    for row, own in zip(rows(page, "#overview"), model.summary["network_tests"]["covariates"], strict=True):
        name = own["covariate"]
        assert row[:2] == [name, f"p\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}{own['p_whole']:.3f}"]
        counts = [own[f"n_{level}"] for level in ("pairs", "nodes", "clusters")]
        assert list(map(int, row[2:])) == [*counts, test["n_marked"][name], test["n_varying"][name]]
    assert "no evidence for any one edge" in words(page, "#reading")
    assert "DNetReg has no confidence bands" in words(page, "#reading")
    assert "was not measured" in words(page, "#prediction")


def test_an_edge_is_quoted_with_its_estimate_and_its_raw_means(page, model):
    (first,) = model.stored.edge_table().rows(0, 1)
    age = words(page, "#finding-1")
    assert "2 of 28 pass, both with a positive estimate" in age
    assert f"{SCRIPT} – =SUM(A1)" in age
    estimate, lower, upper = (signed(first[name]) for name in ("estimate", "lower", "upper"))
    assert f"an estimate of {estimate} in log-odds (95% interval {lower} to {upper})" in age
    oldest = networks()[np.argsort(AGES)[-20:], :, 0, 1].mean()
    assert "raw means, adjusted for nothing" in age
    assert f"{oldest:.2f} (high age" in age
    assert "selected 2 edges to predict with, of which all pass" in age


def test_a_factors_contrasts_stand_beside_its_joint_p(page, model):
    assert f"{LABELS[4]} – g (joint family-wise p = 0.010)" in words(page, "#finding-2 .contrasts")
    north, west = rows(page, "#finding-2 .contrasts")
    assert (north[0], west[0]) == (f"{SITES[0]} against south", "west against south")
    assert figure_in(west[1]) == pytest.approx(-3, abs=0.7)
    assert figure_in(west[3]) <= 0.05 < figure_in(north[3])


def test_only_an_effect_that_is_shown_to_vary_has_a_peak(opened, tmp_path):
    estimator = DNetReg(covariates=["age", "site"], family="gaussian", rank=1, n_basis=5)
    model = saved(estimator, tmp_path, values=networks("gaussian"), edge_test=True)
    with opened(model_report(model)) as page:
        assert "changes over time on 1 edge, node_1 – node_2" in words(page, "#finding-1")
        assert f"peaks at {2.5 * AGES.std(ddof=1) / 2.3:+.1f}, at t = 1.00" in words(page, "#finding-1")
        assert "peak" not in words(page, "#finding-2")
        peak = page.locator("#edges th").all_text_contents().index("Peak effect")
        assert [row[:3] for row in rows(page, "#edges") if row[peak]] == [["age", "node_1", "node_2"]]
        assert "at 3 times" in words(page, "#figure-slopes-age")
        assert "3 times" not in words(page, "#figure-slopes-site-west")


def test_adjusted_terms_are_named_and_get_nothing_else(browser, adaptive):
    with offline_page(browser, adaptive.report) as page:
        assert [row[0] for row in rows(page, "#overview")] == ["age", "sex", "age:sex"]
        assert "adjusted for site, which is not tested" in words(page, "#scope")
        assert not [name for name in figures(page) if "site" in name]
        assert words(page, "#finding-1 h3").endswith("averaged over sex")
        assert words(page, "#finding-3 h3") == "age:sex per SD of age, M against F"
        assert "no confidence bands" not in words(page, "main")

        validation, prediction = adaptive.summary["validation"], words(page, "#prediction")
        assert "The covariates helped to predict new subjects" in prediction
        assert f"a gain of {number(validation['gain'], 2)} " in prediction
        assert "age:sex helped" in prediction


@pytest.mark.parametrize(("errors", "verdict"), [(1, "did not clearly help"), (-3, "new subjects worse")])
def test_a_small_or_negative_gain_is_not_called_a_help(adaptive, errors, verdict):
    validation = adaptive.stored.summary.validation
    validation = validation.model_copy(update={"gain": errors * validation.gain_se})
    assert verdict in text_of(changed(adaptive.stored, validation=validation))


def test_an_untested_covariate_is_not_said_to_show_nothing(browser, analyse, dataset):
    model = analyse(dataset, covariates=["age", "site"], blocks="site", rank=1)
    assert model.summary["edge_test"]["untested"] == ["site"]
    with offline_page(browser, model.report) as page:
        assert rows(page, "#overview")[1] == ["site", "not tested"]
        assert "It was not tested" in words(page, "#finding-2")
        assert "pass" not in words(page, "#finding-2")
        assert not figures(page) & {"test-site", "pairs-site", "estimates-site"}
        p = page.locator("#edges th").all_text_contents().index("Family-wise p")
        assert {row[p] for row in rows(page, "#edges") if row[0].startswith("site")} == {""}
        assert "compared within blocks of site" in words(page, "#methods-text")


@pytest.mark.parametrize(
    ("version", "described"),
    [(2, "the residuals of whole blocks of kin"), (1, "as whole blocks of kin, and also within each block")],
)
def test_block_mode_both_is_described_as_the_release_treated_it(model, version, described):
    test = model.stored.summary.edge_test
    test = type(test).model_validate(dict(test) | {"blocks": {"column": "kin", "mode": "both"}})
    assert described in text_of(changed(model.stored, edge_test=test, format_version=version))


def test_the_methods_account_for_all_that_was_left_out(model):
    built = Construction(
        window=30, step=5, whole_run=False, drop_first=0, taper="rectangular", correlation="pearson",
        threshold=0.5, density=None, min_volumes=15, lengths="mask",
    )  # fmt: skip
    counts = {"n_censored_volumes": 1234, "n_censored_subjects": 9, "n_unreadable": 2, "n_withdrawn": 1}
    stored = changed(model.stored, construction=built, n_dropped=3, n_dataset_subjects=63, **counts)
    text = text_of(stored, unreadable=["sub-<7>", "sub-8"])
    for fact in (
        "1,234 volumes of 9 subjects were censored, and a window with fewer than 15 volumes",
        "2 subjects whose files could not be read (sub-&lt;7&gt; and sub-8)",
        "1 subject had been withdrawn",
        "dropped 3 of the dataset’s 63 subjects",
    ):
        assert fact in text


def test_a_saved_model_without_tests_or_observed_curves_draws_its_bands(opened, tmp_path):
    model = saved(AdaptiveDNetReg(covariates=["spline(age)", "sex"], validate=False), tmp_path)
    with opened(model_report(model)) as page:
        assert figures(page) >= {
            "baseline-curves",
            "curves-spline-age",
            "response-spline-age",
            "estimates-sex",
        }
        assert "pointwise 95%" in words(page, "#figure-curves-spline-age")
        assert "Dots" not in words(page, "#figure-curves-spline-age")
        assert "It was not tested" in words(page, "#finding-1")


def test_a_factor_of_17_levels_has_few_figures_and_serves_the_rest(opened, tmp_path):
    random, site = np.random.default_rng(0), np.arange(102) % 17
    values = random.normal(size=(102, 5, 8, 8)) + random.normal(size=(17, 1, 8, 8))[site]
    table = pd.DataFrame({"site": [f"s{level}" for level in site]})
    estimator = AdaptiveDNetReg(family="gaussian", validate=False)
    model = saved(estimator, tmp_path, table, values + values.swapaxes(2, 3), edge_test=True)
    with opened(model_report(model)) as page:
        own = {name for name in figures(page) if "site" in name}
        assert own == {f"{kind}-site" for kind in ("pairs", "test", "estimates", "curves")}
        assert len(rows(page, "#finding-1 .contrasts")) == 16
        assert "Of 17 groups, 4 are drawn" in words(page, "#figure-curves-site")
    assert b"s16 against s0" in model_figures(model)["slopes-site-s16"].render("svg")


@pytest.mark.parametrize(
    ("terms", "meanings"),
    [
        (["age", "age^2"], ["the slope at the mean", ""]),
        (["age", "spline(age)"], ["the slope at the lowest values", "the departure from a straight line"]),
        (["age", "sex", "age:sex", "age^2"], ["averaged over sex; the slope", "averaged over age", "", ""]),
    ],
)
def test_an_effect_says_what_other_terms_make_of_it(terms, meanings):
    design = prepare(TABLE, covariates=terms).design
    for covariate, expected in zip(design.covariates, meanings, strict=True):
        said = "; ".join(meaning_beside_others(covariate, design))
        assert said.startswith(expected) if expected else not said
