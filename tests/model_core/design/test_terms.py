"""Terms are checked against the columns that patsy builds for the same formula."""

import numpy as np
import pandas as pd
import pytest
from patsy import dmatrix

from model_core import Blocks, InputError
from model_core.design.formula import parse_terms, product_name
from model_core.design.study import prepare


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "age": rng.uniform(8, 40, 120),
            "iq": rng.normal(100, 15, 120),
            "sex": rng.choice(["F", "M"], 120),
            "site": rng.choice(["north", "south", "west"], 120),
        }
    )


def projector(X):
    full = np.column_stack([np.ones(len(X)), X])
    basis, spread, _ = np.linalg.svd(full / np.linalg.norm(full, axis=0), full_matrices=False)
    basis = basis[:, spread > 1e-9]
    return basis @ basis.T


@pytest.mark.parametrize(
    ("terms", "formula"),
    [
        (["age*sex"], "age * sex"),
        (["age:iq"], "age:iq"),
        (["age:site"], "age:site"),
        (["sex:site"], "sex:site"),
        (["age", "age:site"], "age + age:site"),
        (["site", "age:site"], "site + age:site"),
        (["site", "sex:site"], "site + sex:site"),
        (["age*sex*site"], "age * sex * site"),
        (["age^2"], "I(age**2)"),
        (["age", "age^2", "age^3"], "age + I(age**2) + I(age**3)"),
        (["age", "age^3"], "age + I(age**3)"),
        (["age*sex", "age^2*sex"], "(age + I(age**2)) * sex"),
        (["spline(age)"], "cr(age, knots=inner, lower_bound=first, upper_bound=last)"),
        (["age", "spline(age)*sex"], "cr(age, knots=inner, lower_bound=first, upper_bound=last) * sex"),
    ],
)
def test_terms_span_what_the_formula_does(table, terms, formula):
    first, *inner, last = np.quantile(table.age, [0.05, 0.35, 0.65, 0.95])
    expected = dmatrix(formula, dict(table) | {"first": first, "inner": inner, "last": last})
    study = prepare(table, covariates=terms)
    np.testing.assert_allclose(projector(study.X), projector(np.asarray(expected)), atol=1e-7)
    np.testing.assert_allclose(study.design.matrix(table[::-1].iloc[:, ::-1]), study.X[::-1], atol=1e-12)


def test_no_term_depends_on_the_reference(table):
    one, other = (
        prepare(table, covariates=["age*site", "sex*site"], reference=reference)
        for reference in ({}, {"site": "west", "sex": "M"})
    )
    for columns in one.groups.tested:
        np.testing.assert_allclose(projector(one.X[:, columns]), projector(other.X[:, columns]), atol=1e-9)


@pytest.mark.parametrize(
    ("covariates", "adjust", "tested", "adjusted"),
    [
        (["a * b", "a"], [], ["a", "b", "a:b"], []),
        (["a*b"], ["b"], ["a", "a:b"], ["b"]),
        (["a"], ["a*b"], ["a"], ["b", "a:b"]),
        (["x:y", "a*x:y"], [], ["x:y", "a", "a:x:y"], []),
        (["Spline( A )", "b ^ 2"], [], ["spline(a)", "b^2"], []),
    ],
)
def test_terms_are_expanded_and_a_columns_own_name_wins(covariates, adjust, tested, adjusted):
    parsed = parse_terms(covariates, adjust, ["a", "b", "x", "y", "x:y"])
    assert [list(map(product_name, terms)) for terms in parsed] == [tested, adjusted]
    assert not any(atom.column in ("x", "y") for terms in parsed for term in terms for atom in term)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["age:sexx"]}, "Did you mean 'sex'"),
        ({"covariates": ["__import__('os').getcwd()"]}, "neither a column nor a term"),
        ({"covariates": ["age + sex"]}, "List each term on its own"),
        ({"covariates": ["age:" * 200 + "age"]}, "neither a column nor a term"),
        ({"covariates": ["age:age"]}, r"a\^2"),
        ({"covariates": ["sex^2"]}, "categorical"),
        ({"covariates": ["age^9"]}, "from 1 to 5"),
        ({"covariates": ["age"], "adjust": ["age"]}, "both"),
        ({"reference": {"sex": "X"}}, "levels are 'F', 'M'"),
        ({"reference": "F"}, "dict"),
        ({"blocks": "school"}, "no covariate column 'school'"),
        ({"blocks": [1, 2]}, "blocks"),
        ({"blocks": {"column": "site"}}, "blocks"),
    ],
)
def test_a_bad_design_is_named(table, options, message):
    with pytest.raises(InputError, match=message):
        prepare(table, **options)


def test_an_empty_cell_of_an_interaction_is_named(table):
    with pytest.raises(InputError, match=r"'sex:site' are collinear.*every combination"):
        prepare(table.query("sex == 'F' or site != 'west'"), covariates=["sex*site"])


@pytest.mark.parametrize("size", [2, 3, 40])
def test_adjusting_for_blocks_gives_the_slope_within_them(size):
    rng = np.random.default_rng(size)
    labels = np.arange(120) // size
    level = rng.normal(size=120)[labels]
    x = level + rng.normal(size=120)
    y = 3 * level - x + rng.normal(size=120)
    X = prepare(x, blocks=labels).X
    within = np.linalg.lstsq(np.column_stack([x, np.eye(120 // size)[labels]]), y)[0][0]
    assert np.linalg.lstsq(np.column_stack([X, np.ones(120)]), y)[0][0] == pytest.approx(within)
    assert prepare(x, blocks=Blocks(labels, "whole")).X.shape == (120, 1)


def test_blocks_that_the_design_holds_already_add_nothing(table):
    assert not prepare(table, covariates=["age", "site"], blocks="site").design.adjust
    assert [term.name for term in prepare(table, blocks="site").design.adjust] == ["site"]


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("hand", ["left"] + ["right"] * 119, "Level 'left' of 'hand' has only 1 subject"),
        ("dose", [1.0] * 2 + [0.0] * 118, "The value 1 of 'dose' has only 2 subjects"),
        ("dose", [1e4, *range(119)], "An extreme value"),
        ("FamilyID", np.arange(120) // 2, "'FamilyID' looks like a family id"),
    ],
)
def test_doubts_about_the_subjects_are_warnings(table, column, values, message):
    used = ["age"] if column == "FamilyID" else ["age", column]
    (warning,) = prepare(table.assign(**{column: values}), covariates=used).warnings
    assert message in warning


def test_a_family_that_is_used_or_is_none_gets_no_warning(table):
    wider = table.assign(
        family=np.arange(120) // 2, family_history=np.arange(120) % 2, family_income=table.iq // 1
    )
    assert not prepare(wider, covariates=["age"], blocks=Blocks("family", "whole")).warnings
