"""The parts of a docstring that all estimators share, written once."""

import re
import textwrap

_SHARED = {
    "family": """\
family : {"bernoulli", "gaussian", "poisson"}, default "bernoulli"
    What an edge is: present or absent, a weight, or a count.
directed : bool, default False
    Whether (j, k) and (k, j) are two edges. Undirected networks must be symmetric.""",
    "splines": """\
knots : list of float, optional
    The interior knots of the splines, between 0 and 1. They replace `n_basis`.
basis_intercept : bool, default True
    False drops the first spline, which forces every curve to zero at time 0.""",
    "study": """\
standardize : bool, default True
    Centre and scale each covariate. `predict` takes raw values either way.
seed : int or None, default 0
    Seeds the permutations and the folds. None draws a new seed at each fit.
n_permutations : int, default 1000
    Permutations of the tests, where `fit` runs them.
covariates : list of str, optional
    The terms to estimate and test: columns of X, or `a:b`, `a*b`, `a^2` and `spline(a)`. By default,
    every column that is not in `adjust`. The columns of an array are called x0, x1 and so on.
adjust : list of str, optional
    Terms that are in the model on every edge, but get no test. A prediction may leave them out.
reference : dict, optional
    The reference level of a categorical column, by default its first.
times : array of shape (T,), optional
    The times of the networks, from 0 to 1, where `fit` is given none. By default they are equally spaced.""",
    "attributes": """\
baseline_ : array of shape (n, n, K)
    The baseline's spline coefficients.
slopes_ : array of shape (p, n, n, K)
    The spline coefficients of the covariates' columns, per standard deviation when standardised.
columns_ : list of str
    The names of those p columns.
edge_test_, network_test_, validation_
    The results of the tests and of the cross-validation, or None where they were not run.
warnings_ : list of str
    What needs a second look. Each is also raised as a `FitWarning`.
feature_names_in_, n_features_in_, times_
    The columns of the fitted X, their number, and the fitted times.""",
}


def fill(docstring: str) -> str:
    """Replace each line `%(name)s` by that shared part, at the line's indent."""
    return re.sub(
        r"^( *)%\((\w+)\)s$", lambda line: textwrap.indent(_SHARED[line[2]], line[1]), docstring, flags=re.M
    )
