"""Cross-validation of any estimator, from one pass over the networks."""

import copy
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Floats, Integers, Progress, progress_between
from model_core.data.cohort import Cohort
from model_core.data.layout import as_networks
from model_core.data.statistics import Statistics, with_intercept
from model_core.design.columns import ColumnGroups, Group
from model_core.design.scaling import Scaling
from model_core.design.study import Study
from model_core.errors import InputError
from model_core.estimators.folds import assign_folds, related, within_training
from model_core.estimators.inputs import FitInputs
from model_core.estimators.losses import subject_losses
from model_core.inference.permutations import settle_seed
from model_core.results.validation import ByCovariate, Validation
from model_core.runtime.threads import run_chunks, serial_blas

if TYPE_CHECKING:
    from model_core.estimators.base import NetworkMethod

DEFAULT_FOLDS = 5
# Of the progress that a cross-validated fit reports.
SHARE_BEFORE_VALIDATION = 0.5

# Runs the cross-validation that a fit asks for, if any, and gives its result and its warnings.
PendingValidation = Callable[[Progress], tuple[Validation | None, list[str]]]


def cross_validate(
    model: "NetworkMethod",
    X: Any,
    Y: Any,
    folds: int = DEFAULT_FOLDS,
    blocks: Any = None,
    seed: int | None = 0,
    *,
    times: ArrayLike | None = None,
    progress: Progress | None = None,
) -> Validation:
    """Measure how well a method predicts new subjects, and what each covariate adds.

    In each fold the method is fitted on the other subjects: with all covariates, with none, and without each
    one in turn. The terms in `adjust` stay in every fit. A held-out subject whose level of a factor is absent
    from the other folds is predicted at the average of the levels.

    Parameters
    ----------
    model : estimator
        Any of the estimators, with its options. It is left as it is, and need not be fitted.
    X : DataFrame or array of shape (N, p)
        A row for each subject.
    Y : array of shape (N, T, n, n)
        The networks, with NaN where a cell is missing. They are read once.
    folds : int, default 5
        The number of folds. Sites and the levels of factors are spread evenly over them.
    blocks : str, array of shape (N,) or Blocks, optional
        As for `fit`. The members of a family, `Blocks(units=family)`, and a subject's repeated scans are held
        out together. Bare labels are sites, unless most of them have fewer members than there are folds.
    seed : int or None, default 0
        Seeds the folds. None draws new ones.
    times : array of shape (T,), optional
        The times of the networks, from 0 to 1. By default the model's, or else equally spaced.
    progress : callable, optional
        Called with the fraction done and the stage's name. It may raise, to cancel.

    Returns
    -------
    Validation
        `loss` and `null_loss` (N,) are each subject's held-out negative log-likelihood a cell, with the
        covariates and without. `gain` and `gain_se` map each covariate to the loss that it saves and to the
        standard error; `total_gain` and `total_gain_se` are for all of them together.

    Examples
    --------
    >>> from model_core import AdaptiveDNetReg, cross_validate, simulate
    >>> cohort = simulate(n_subjects=60, n_nodes=10, n_times=20, family="gaussian")
    >>> result = cross_validate(AdaptiveDNetReg(family="gaussian"), cohort.X, cohort.Y)
    >>> result.loss.shape
    (60,)
    >>> result.gain["x0"] > 2 * result.gain_se["x0"]
    True
    """
    if not isinstance(folds, int | np.integer) or folds < 2:
        raise InputError(f"folds must be a whole number of at least 2, got {folds!r}.", "folds")
    model._check_options()
    networks = as_networks(Y)
    study = model._prepare(X, networks.shape[0], blocks=blocks)
    fold = assign_folds(study, folds, settle_seed(seed))
    if fault := _too_few(study, fold, folds):
        raise InputError(fault, "folds", "Choose another number of folds, or fewer covariates.")
    layout = model.layout(networks, model.times if times is None else times)
    x, reading = study.scaling(model.standardize).apply(study.X), progress_between(progress, 0, 0.15)
    statistics, _, cohort = model._read(networks, layout, x, reading, keep=True)
    assert cohort is not None
    return _Folds(model, study, statistics, cohort, fold).run(progress_between(progress, 0.15, 1))


def validate_inputs(
    model: "NetworkMethod", study: Study, given: FitInputs, seed: int, progress: Progress
) -> tuple[Validation | None, list[str]]:
    """The same within a fit, which goes on with a warning where there are too few subjects."""
    assert given.cohort is not None
    fold = assign_folds(study, DEFAULT_FOLDS, seed)
    if fault := _too_few(study, fold, DEFAULT_FOLDS):
        return None, [f"The model was not cross-validated. {fault}"]
    return _Folds(model, study, given.statistics, given.cohort, fold).run(progress), []


def _too_few(study: Study, fold: Integers, folds: int) -> str | None:
    sizes, n_columns = np.bincount(fold), study.X.shape[1]
    if len(sizes) < folds:
        return f"{folds} folds need as many unrelated subjects, but there are {len(sizes)}."
    if (training := len(fold) - sizes.max()) <= n_columns:
        return f"A fold leaves {training} subjects, too few for the design's {n_columns} column(s)."
    return None


class _Training(NamedTuple):
    """All but one fold, centred on their own mean. `held` are the other subjects, and `held_x` their rows."""

    statistics: Statistics
    center: Floats
    start: Any
    held: Integers
    held_x: Floats


class _Folds:
    def __init__(
        self, model: Any, study: Study, statistics: Statistics, cohort: Cohort, fold: Integers
    ) -> None:
        self.model, self.study, self.statistics, self.cohort, self.fold = (
            model,
            study,
            statistics,
            cohort,
            fold,
        )
        self.clusters = related(study, int(fold.max()) + 1)
        tested = study.groups.tested
        # The tested terms of each fit: all, none, then all but one.
        self.variants = [tested, (), *(tuple(other for other in tested if other != own) for own in tested)]

    def run(self, progress: Progress) -> Validation:
        n_folds, distinct = int(self.fold.max()) + 1, list(dict.fromkeys(self.variants))
        losses, done = np.empty((len(distinct), len(self.fold))), np.zeros((n_folds, len(distinct)))

        def report(*_: object) -> None:
            progress(float(done.mean()), "cross-validating")

        def score(training: _Training, place: int) -> Any:
            fitted, columns = self._fit(training, distinct[place], report)
            x, held = training.held_x[:, columns], training.held
            losses[place, held] = subject_losses(fitted.predictor_, x, self.cohort, held)
            done[self.fold[held[0]], place] = 1
            return fitted

        trainings: dict[int, _Training] = {}
        locks = [threading.Lock() for _ in range(n_folds)]

        def do(task: int, _: int) -> None:
            place, fold = divmod(task, n_folds)
            with locks[fold]:
                if fold not in trainings:
                    # The fit with every term comes first, and lends the others its start.
                    training = self._training(fold)
                    fitted = score(training, 0)
                    trainings[fold] = training._replace(start=training.start or fitted)
            if place:
                score(trainings[fold]._replace(start=copy.copy(trainings[fold].start)), place)

        with serial_blas:
            run_chunks(do, n_folds * len(distinct), 1)
        report()
        loss, null_loss, *without = (losses[distinct.index(variant)] for variant in self.variants)
        gains = {
            name: self._mean(other - loss)
            for name, other in zip(self.study.tested_names, without, strict=True)
        }
        gain, error = (ByCovariate({name: pair[part] for name, pair in gains.items()}) for part in range(2))
        return Validation(loss, null_loss.copy(), gain, error, *self._mean(null_loss - loss), self.fold)

    def _training(self, fold: int) -> _Training:
        held, rows = np.flatnonzero(self.fold == fold), np.flatnonzero(self.fold != fold)
        own, X = self.cohort.split(self.statistics, self.fold == fold)[0], self.statistics.design[:, 1:]
        center = X[rows].mean(axis=0) * self.model.standardize
        for sums, shift in zip(own.sums[1:], center, strict=True):
            sums -= shift * own.sums[0]
        statistics = replace(own, design=with_intercept(X[rows] - center))
        start = self.model._start_among(self.cohort, rows, self.clusters)
        return _Training(statistics, center, start, held, within_training(X, self.study.groups, held, rows))

    def _fit(
        self, training: _Training, tested: tuple[Group, ...], progress: Progress
    ) -> tuple[Any, list[int]]:
        """The fitted estimator, and its columns, which it takes as `self.statistics` has them."""
        full = training.statistics
        varies = np.ptp(full.design[:, 1:], axis=0) > 0
        groups, columns = _renumbered(ColumnGroups(tested, self.study.groups.adjusted), varies)
        kept = [0, *(column + 1 for column in columns)]
        statistics = replace(full, design=np.take(full.design, kept, axis=1), sums=full.sums[kept])
        scaling = Scaling(training.center[columns], np.ones(len(columns)))
        given = FitInputs(statistics, scaling, groups, progress, start=training.start)
        return copy.copy(self.model)._fit(given), columns

    def _mean(self, differences: Floats) -> tuple[float, float]:
        """With its standard error, in which related subjects count as one."""
        seen = ~np.isnan(differences)
        mean, units = differences[seen].mean(), np.unique(self.clusters[seen], return_inverse=True)[1]
        totals = np.bincount(units, differences[seen] - mean)
        return float(mean), float(
            np.sqrt(totals @ totals * len(totals) / max(len(totals) - 1, 1)) / seen.sum()
        )


def _renumbered(groups: ColumnGroups, varies: Any) -> tuple[ColumnGroups, list[int]]:
    """The groups without their constant columns, and the columns that are left."""
    columns = [column for column in groups.tested_columns + groups.adjusted_columns if varies[column]]
    tested, adjusted = (
        tuple(
            filter(
                None, (tuple(columns.index(column) for column in group if varies[column]) for group in own)
            )
        )
        for own in (groups.tested, groups.adjusted)
    )
    return ColumnGroups(tested, adjusted), columns
