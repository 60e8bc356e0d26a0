"""Results that release 0.1.0 stored are drawn, and described as what they were."""

import json

import pytest

from service.settings import Settings
from service.storage.backup import restore
from tests.service.report.cohorts import Result
from tests.service.report.reading import assert_predicts_as_the_api, figures, words
from tests.support.browser import offline_page
from tests.support.release_store import KEY, RELEASES
from tests.support.servers import Server


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    restore(Settings(data_dir=folder / "data"), RELEASES / "0.1.0" / "backup.zip")
    ids = json.loads((RELEASES / "0.1.0" / "answers.json").read_text())["ids"]
    with Server(folder, api_key=KEY, workers=0) as server, server.client() as http:
        paths = "models/released", f"permutations/{ids['permutation']}"
        yield [Result(http, f"/v1/{path}", folder) for path in paths]


def test_a_model_claims_only_the_test_that_it_had(browser, released):
    model = released[0]
    with offline_page(browser, model.report) as page:
        assert figures(page) >= {"baseline", "curves-age", "slopes-age", "circle-age", "test-age", "tuning"}
        assert f"{model.summary['edge_test']['n_marked']['age']} of 28 pass" in words(page, "#finding-1")
        assert "1,000 permutations of the subjects" in words(page, "#methods-text")
        assert "from release 0.1.0" in words(page, "#reading")
        for later in "flipped", "Whole network", "Estimate", "peak", "changes over time":
            assert later not in words(page, "main")
        pair = tuple(model.stored.summary.nodes.labels[:2])
        assert_predicts_as_the_api(page, model, {"age": 12, "sex": "M"}, 3, [pair])


def test_a_comparison_says_that_it_permuted_freely(browser, released):
    with offline_page(browser, released[1].report) as page:
        assert "assume that the groups have the same covariates" in words(page, "#methods-text")
        assert "conditional" not in words(page, "#methods-text")
