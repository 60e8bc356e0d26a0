"""Checking and scaling the covariate matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from model_core.arrays import Floats
from model_core.errors import InputError

_COLLINEAR = 1e-7


def as_covariates(X: ArrayLike, n_subjects: int | None = None, n_columns: int | None = None) -> Floats:
    """`X` as finite (N, p) floats. A vector is one covariate, or one subject where several are expected."""
    try:
        values = np.asarray(X, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"X must hold numbers; code categorical columns as 0 and 1 ({error}).") from None
    if values.ndim == 1:
        values = values[:, None] if n_columns in (None, 1) else values[None, :]
    if values.ndim != 2:
        raise InputError(f"X must have shape (subjects, covariates), got {values.shape}.")
    if n_subjects is not None and len(values) != n_subjects:
        raise InputError(f"X has {len(values)} rows, but Y has {n_subjects} subjects.")
    if n_columns is not None and values.shape[1] != n_columns:
        raise InputError(f"X has {values.shape[1]} columns, but the model was fitted on {n_columns}.")
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"X[{row}, {column}] is {values[row, column]}. Drop or fill in that subject.")
    return np.ascontiguousarray(values)


def check_design(X: Floats) -> None:
    """Refuse covariates whose effects cannot be told apart from the baseline or from each other."""
    n_subjects, n_columns = X.shape
    if n_subjects < n_columns + 1:
        raise InputError(
            f"{n_columns} covariate(s) need at least {n_columns + 1} subjects, got {n_subjects}."
        )
    if n_columns == 0:
        return
    constant = np.flatnonzero(np.ptp(X, axis=0) <= 1e-13 * np.abs(X).max(axis=0))
    if constant.size:
        raise InputError(f"Column(s) {constant.tolist()} of X are constant. Leave them out.")
    centred = X - X.mean(axis=0)
    _, spread, directions = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    if spread[-1] < _COLLINEAR:
        involved = np.flatnonzero(np.abs(directions[-1]) > 1e-4)
        raise InputError(f"Columns {involved.tolist()} of X are collinear. Leave one of them out.")


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map from raw covariates to the scale of the coefficients."""

    center: Floats
    scale: Floats

    @classmethod
    def of(cls, X: Floats, standardize: bool = True) -> "Scaling":
        check_design(X)
        if standardize and X.shape[1]:
            return cls(X.mean(axis=0), X.std(axis=0, ddof=1))
        return cls(np.zeros(X.shape[1]), np.ones(X.shape[1]))

    def apply(self, X: Floats) -> Floats:
        return (X - self.center) / self.scale
