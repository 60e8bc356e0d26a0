"""The five estimators, and what a user needs to know of each."""

from model_core.estimators.adaptive.method import AdaptiveMethod
from model_core.estimators.dnetreg import DNetRegMethod
from model_core.estimators.rivals.dedgereg import DEdgeRegMethod
from model_core.estimators.rivals.edgereg import EdgeRegMethod
from model_core.estimators.rivals.glsnet import GLSNetMethod
from model_core.estimators.scikit.estimator import NetworkEstimator


class DNetReg(NetworkEstimator, DNetRegMethod):
    """Regress time-varying networks on subjects' covariates, with a low-rank baseline and sparse slopes.

    link(mean(t)) = B0(t) + sum over l of x[l] Bl(t). Every curve is a B-spline, the baseline B0 has low CP
    rank, and each slope Bl is zero on most edges. A factor's levels are selected together. The effects of
    the terms in `adjust` are steady in time.

    Parameters
    ----------
    %(family)s
    rank : int or list of int, optional
        The rank of the baseline, or ranks to choose from by eBIC. By default 1 to 20 are searched.
    penalty : float or list of float, optional
        The group lasso's lambda, or values to choose from by eBIC. By default its whole path is searched.
    n_basis : int, default 10
        The number K of spline functions of time. It shrinks to the number of times where those are fewer.
    %(splines)s
    selection : {"ebic", "permutation"}, default "ebic"
        How edges are selected: by the lasso and the eBIC, or by the edge test's family-wise p.
    alpha : float, default 0.05
        The largest family-wise p that `selection="permutation"` keeps.
    slopes : {"pooled", "refit", "penalized"}, default "pooled"
        The selected slopes are refitted under a prior learnt from them all, refitted freely, or left as the
        lasso shrank them.
    %(study)s
    validate : bool, default False
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    selected_ : bool array of shape (p, n, n)
        The edges on which each column has a slope.
    n_selected_ : int
        The number of selected pairs of a column and an edge.
    factors_ : Factors
        The baseline's `weights` (R,), `sources` and `targets` (n, R), and `time` (K, R).
    rank_, penalty_, ebic_
        The chosen rank and lambda, and their eBIC.
    tuning_path_ : list of dict
        Each candidate's rank, penalty, ebic, nll, n_selected and converged.
    converged_, n_iter_
        Whether the last solve converged, and the Newton steps on the baseline in the whole search.
    ridge_ : float
        The precision of the prior on the baseline's factors: 1, or 0 where `slopes="penalized"` needs none.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import DNetReg, simulate
    >>> cohort = simulate(n_subjects=80, n_nodes=12, n_times=30, n_basis=5, family="gaussian")
    >>> model = DNetReg(family="gaussian", n_basis=5).fit(cohort.X, cohort.Y)
    >>> bool((model.selected_ == cohort.support).all())
    True
    >>> model.predict([[1.0]], times=[0.0, 0.5]).shape
    (1, 2, 12, 12)
    """


class AdaptiveDNetReg(NetworkEstimator, AdaptiveMethod):
    """Regress time-varying networks on covariates, and let the data say what shape the effects have.

    The model is DNetReg's low-rank baseline and sparse slopes, plus a remainder on every edge. Each part is
    shrunk by how it compares with the variation between subjects, from the smoothest curves in time to the
    roughest, so there is nothing to tune. A part that would add nothing is left out. This is the method that
    has intervals (`predict_interval`), and the one to use for prediction on real cohorts.

    Parameters
    ----------
    %(family)s
    n_basis : int, optional
        The number K of spline functions of time. By default there is one for each time, up to 38, and the
        data decide how much of that detail to keep. Very large cohorts get fewer, down to 10.
    %(splines)s
    %(study)s
    validate : bool, default True
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    selected_ : bool array of shape (p, n, n)
        The edges whose effect stands out from the rest, and so is shrunk less. Other edges have slopes too.
    n_selected_ : int
        The number of such pairs of a column and an edge.
    rank_ : int or None
        The rank of the baseline's low-rank part, or None where it was left out.
    converged_ : bool
        Whether the fit of that part converged.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import AdaptiveDNetReg, simulate
    >>> cohort = simulate(n_subjects=60, n_nodes=10, n_times=20, family="gaussian")
    >>> model = AdaptiveDNetReg(family="gaussian").fit(cohort.X, cohort.Y)
    >>> lower, upper = model.predict_interval([[1.0]], times=[0.25, 0.5])
    >>> lower.shape
    (1, 2, 10, 10)
    >>> model.validation_.gain["x0"] > 2 * model.validation_.gain_se["x0"]
    True
    """


class EdgeReg(NetworkEstimator, EdgeRegMethod):
    """One generalised linear model for each edge and time, with Wald tests of its slopes.

    The last axis of `baseline_` and `slopes_` runs over the distinct times in order, with 0 and 1 added where
    they were not observed. Predictions between times interpolate linearly on the link scale. The effects of
    the terms in `adjust` are steady in time.

    Parameters
    ----------
    %(family)s
    alpha : float, default 0.05
        The largest Bonferroni p at which an edge is selected.
    %(study)s
    validate : bool, default False
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    p_values_ : array of shape (p, n, n, T)
        Two-sided p-values; 1 on the diagonal and where no finite estimate exists. The columns of one term,
        such as a factor's levels, all have the p of their joint test.
    p_bonferroni_, q_values_ : arrays of shape (p, n, n, T)
        The same, corrected over one term's edges and times.
    selected_ : bool array of shape (p, n, n)
        The edges whose Bonferroni p is at most `alpha` at some time.
    n_selected_ : int
        The number of selected pairs of a column and an edge.
    converged_, n_iter_
        Always True, and the most Newton steps that a model took.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import EdgeReg, simulate
    >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
    >>> EdgeReg(family="gaussian").fit(cohort.X, cohort.Y).p_values_.shape
    (1, 6, 6, 12)
    """


class DEdgeReg(NetworkEstimator, DEdgeRegMethod):
    """A spline regression of each edge on its own: DNetReg without the low rank and the sparsity.

    Every edge has slopes, by maximum likelihood. The effects of the terms in `adjust` are steady in time.

    Parameters
    ----------
    %(family)s
    n_basis : int, default 10
        The number K of spline functions of time. It shrinks to the number of times where those are fewer.
    %(splines)s
    %(study)s
    validate : bool, default False
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    separated_ : bool array of shape (n, n)
        The edges with no usable finite estimate, whose coefficients are held by a weak ridge.
    n_selected_ : int
        The number of pairs of a column and an edge that have a slope.
    converged_, n_iter_
        Always True, and the most Newton steps that an edge took.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression.

    Examples
    --------
    >>> from model_core import DEdgeReg, simulate
    >>> cohort = simulate(n_subjects=40, n_nodes=6, n_times=12, family="gaussian")
    >>> DEdgeReg(family="gaussian", n_basis=4).fit(cohort.X, cohort.Y).slopes_.shape
    (1, 6, 6, 4)
    """


class GLSNet(NetworkEstimator, GLSNetMethod):
    """Static network regression, with a low-rank intercept matrix and slopes on a few edges.

    It is meant for one network a subject. Several count as repeated draws of one, so nothing varies in time.
    A factor's levels are selected together.

    Parameters
    ----------
    %(family)s
    rank : int or list of int, optional
        The rank of the intercept matrix, or ranks to choose from by eBIC. By default 1 to 20 are searched.
    sparsity : float or list of float, optional
        The share of slopes that are not zero, or shares to choose from by eBIC. By default each slope that
        lowers the eBIC is kept.
    %(study)s
    validate : bool, default False
        Also measure by cross-validation how well each covariate predicts new subjects.

    Attributes
    ----------
    %(attributes)s
    rank_, sparsity_, n_selected_, ebic_
        The chosen candidate's rank, share and number of slopes, and eBIC.
    tuning_path_ : list of dict
        Each candidate's rank, sparsity, ebic, nll, n_selected and converged.
    converged_, n_iter_
        Whether the chosen candidate converged, and in how many steps.

    References
    ----------
    Zhang, Cai, Dai, Kong, Zhao and Zhang. Learning Brain Connectivity in Social Cognition with Dynamic
    Network Regression. We follow its description of the method of Zhang, Sun and Li (2023).

    Examples
    --------
    >>> from model_core import GLSNet, simulate
    >>> cohort = simulate(n_subjects=200, n_nodes=10, n_times=1, n_basis=1, family="gaussian")
    >>> model = GLSNet(family="gaussian", rank=2).fit(cohort.X, cohort.Y)
    >>> bool(((model.slopes_[..., 0] != 0) == cohort.support).all())
    True
    """
