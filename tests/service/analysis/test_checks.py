import subprocess
import sys

import numpy as np
import pytest

from service.analysis.requests.checks import check_fit
from service.analysis.requests.groups import check_permutation
from service.errors import InvalidInputError
from tests.service.analysis.cohorts import LABELS, fit_request, permutation_request


def test_levels_are_coded_against_the_stated_reference(cohort, table):
    request = fit_request(covariates=["AGE", "site", "scanner"], reference={"Site": "WEST", "scanner": 4})
    sample = check_fit(request, cohort)
    expected = [
        table.age,
        table.site == "north",
        table.site == "south",
        *(table.scanner == n for n in (1, 2, 3)),
    ]
    np.testing.assert_array_equal(sample.X, np.column_stack(expected))
    assert "'site' is categorical: 'north', 'south' against the reference level 'west'." in sample.notices


def test_a_code_is_numeric_until_declared_categorical(cohort):
    assert check_fit(fit_request(covariates=["scanner"]), cohort).X.shape[1] == 1
    coded = check_fit(fit_request(covariates=["scanner"], categorical=["scanner"]), cohort)
    assert coded.covariates[0].columns == ["scanner=2", "scanner=3", "scanner=4"]


def test_a_subset_takes_values_lists_and_intervals(cohort, table):
    subset = {"sex": " m", "scanner": [1, "2.0", 3], "site": ["north", "west"], "age": {"min": 9}}
    sample = check_fit(fit_request(covariates=["site"], subset=subset), cohort)
    expected = table.query("sex == 'M' and scanner < 4 and site != 'south' and age >= 9")
    assert sample.subjects.tolist() == expected.index.tolist()
    assert sample.covariates[0].levels == ["north", "west"]


def test_missing_values_are_named_or_dropped_without_names(cohort):
    with pytest.raises(
        InvalidInputError, match=r"'score' is missing for 2 subjects \(sub-003, sub-041\)"
    ) as error:
        check_fit(fit_request(covariates=["score"]), cohort)
    assert "drop_missing" in error.value.remedy
    sample = check_fit(fit_request(covariates=["score"], drop_missing=True), cohort)
    assert set(range(60)) - set(sample.subjects) == {3, 41}
    assert sample.doubts == ["Left out 2 subjects with missing values: 2 in 'score'."]
    assert not check_fit(fit_request(covariates=["score"], subset={"site": "south"}), cohort).doubts


def test_a_model_of_very_few_subjects_is_not_anonymous(cohort):
    assert "can be recognised" in check_fit(fit_request(subset={"family": "fam-00"}), cohort).warnings[0]


def test_sentinels_and_rare_levels_are_warned_of(cohort):
    sentinel, kin, rare, extreme = check_fit(fit_request(covariates=["iq", "hand"]), cohort).warnings
    assert "-9999" in sentinel
    assert "extreme" in extreme
    assert "'family' looks like a family id" in kin
    assert "'left' of 'hand' has only 3 subjects" in rare
    assert not check_fit(fit_request(covariates=["iq"], subset={"iq": {"min": 0}}), cohort).doubts


@pytest.mark.parametrize(
    ("options", "field", "message"),
    [
        ({"covariates": ["weight"]}, "covariates", "no covariate column 'weight'"),
        ({"covariates": ["age", "Age"]}, "covariates", "listed twice"),
        ({"covariates": ["age", "study"]}, "covariates", "^'study' is constant"),
        ({"covariates": ["sex"], "subset": {"sex": "F"}}, "covariates", "'sex' is constant among the 26"),
        ({"covariates": ["age", "site", "months"]}, "covariates", "^'age', 'months' are collinear"),
        ({"covariates": ["family"]}, "covariates", "30 levels among 60"),
        ({"covariates": ["age", "site"], "subset": {"family": "fam-00"}}, "covariates", "too many"),
        ({"covariates": ["sex"], "reference": {"sex": "X"}}, "reference", "levels are 'F', 'M'"),
        ({"categorical": ["scanner"]}, "categorical", "not one of the covariates"),
        ({"subset": {"sex": "girl"}}, "subset.sex", "no level 'girl'"),
        ({"subset": {"sex": {"min": 1}}}, "subset.sex", "not numeric"),
        ({"subset": {"age": {"min": 20}}}, "subset", "No subject"),
        ({"blocks": "school"}, "blocks", "no covariate column"),
        ({"blocks": "score"}, "drop_missing", "missing for 2"),
        ({"method": "edgereg", "rank": 2}, "rank", "dnetreg or glsnet"),
        ({"selection": "permutation", "edge_test": False}, "edge_test", "needs the edge test"),
        ({"knots": [0.6, 0.3]}, "knots", "increase"),
    ],
)
def test_a_fit_is_refused_by_name(cohort, options, field, message):
    with pytest.raises(InvalidInputError, match=message) as error:
        check_fit(fit_request(**options), cohort)
    assert error.value.field == field
    assert error.value.remedy


def test_two_levels_can_be_picked_in_either_order(cohort, table):
    split = check_permutation(permutation_request(group="site", levels=["West", "north"]), cohort)
    assert split.levels == ["west", "north"]
    assert split.second.tolist() == (table.site[table.site != "south"] == "north").tolist()


def subgraph(nodes, **options):
    return {"subgraphs": [{"name": "mine", "nodes": nodes}], **options}


@pytest.mark.parametrize(
    ("options", "field", "message"),
    [
        ({"group": "site"}, "group", "3 levels.*Pick two with `levels`"),
        ({"group": "study"}, "group", "has 1 level"),
        ({"group": "site", "levels": ["north", "east"]}, "levels", "no level 'east'"),
        ({"levels": ["F", "f"]}, "levels", "Both levels"),
        ({"group": "hand"}, "group", "'left' has 3 subjects, and needs 5"),
        ({"covariates": ["age", "Sex"]}, "group", "both the group and a covariate"),
        ({"covariates": ["hand"], "subset": {"scanner": [1, 2]}}, "covariates", "constant.*group 'M'"),
        ({"blocks": "family"}, "blocks", "mode `whole`"),
        ({"selection": "permutation"}, "selection", "its own test"),
        (subgraph(["b", "z"]), "subgraphs.0.nodes", "no node 'z'"),
        (subgraph(["b"]), "subgraphs.0", "has no edge"),
        (subgraph({"lobe": "Frontal"}), "subgraphs.0.nodes", "no node attribute 'lobe'"),
        (subgraph({"community": 1}), "communities", "does not say what the communities are"),
        (subgraph({"community": 4}, communities=3), "subgraphs.0.nodes", "no level '4'"),
        ({"subgraphs": [{"name": "x"}, {"name": "x"}]}, "subgraphs", "Two subgraphs"),
        ({"communities": 9}, "communities", "8 nodes cannot form 9"),
        ({"communities": dict.fromkeys(LABELS[:-1], 1)}, "communities", "no community: 'h'"),
    ],
)
def test_a_comparison_is_refused_before_it_is_queued(cohort, options, field, message):
    with pytest.raises(InvalidInputError, match=message) as error:
        check_permutation(permutation_request(**options), cohort)
    assert error.value.field == field


def test_what_the_api_imports_is_light():
    modules = ", ".join(
        f"service.analysis.{name}" for name in ("requests.checks", "results.comparison", "results.model")
    )
    heavy = {"numba", "sklearn", "scipy", "pandas", "zarr"}
    script = f"import sys, {modules}; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_a_job_starts_without_the_libraries_that_take_longest_to_import():
    modules = "service.analysis.fit, service.analysis.groups.steps, model_core.estimators.methods"
    script = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert {"sklearn", "scipy.stats"}.isdisjoint(loaded)
