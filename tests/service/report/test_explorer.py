"""The page's own predictions, for every method and kind of term."""

import itertools

import pytest

from tests.service.report.cohorts import LABELS, networks, upload
from tests.service.report.reading import assert_predicts_as_the_api
from tests.support.browser import offline_page

PAIRS = list(itertools.permutations([LABELS[node] for node in (0, 1, 3, 2)], 2))[::2]
SUBJECTS = [{"age": 9.25, "sex": "M", "site": "west"}, {"age": 17, "sex": "F", "site": "south"}]


@pytest.mark.parametrize(
    ("method", "covariates", "adjust", "directed"),
    [
        ("adaptive", ["age*sex"], ["site"], False),
        ("adaptive", ["spline(age)", "sex:site"], [], True),
        ("dnetreg", ["age", "age:sex"], ["site", "age^2"], False),
        ("dedgereg", ["age", "age^2"], ["sex", "age:sex"], True),
        ("edgereg", ["spline(age)"], ["site"], False),
        ("glsnet", ["age*site"], ["sex"], False),
    ],
)
def test_terms_and_adjustment_predict_as_the_api(browser, lab, analyse, method, covariates, adjust, directed):
    dataset = upload(lab, networks("gaussian", directed, 8))
    model = analyse(dataset, method=method, covariates=covariates, adjust=adjust, validate=False)
    asked = model.stored.design.required
    with offline_page(browser, model.report) as page:
        controls = page.eval_on_selector_all(
            "[data-covariate]", "all => all.map(own => own.dataset.covariate)"
        )
        assert controls == asked
        for time, subject in zip((1, 7), SUBJECTS, strict=True):
            assert_predicts_as_the_api(page, model, {name: subject[name] for name in asked}, time, PAIRS)
        assert ("at the cohort’s average" in page.inner_text("#explorer")) == bool(adjust)
