"""What a cross-validation found, in full and as the summary that a saved model keeps."""

from dataclasses import dataclass, field

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from model_core.arrays import Floats, Integers


class Gain(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    covariate: str
    gain: float = Field(description="How much the held-out loss rises when the covariate is left out.")
    se: float = Field(ge=0, description="The gain's standard error between subjects, or between families.")


class ValidationSummary(BaseModel):
    """A loss is the mean negative log-likelihood of a held-out subject's cells. Lower is better."""

    model_config = ConfigDict(allow_inf_nan=False)

    folds: int = Field(ge=2)
    loss: float
    null_loss: float = Field(description="Of the same method with the adjusted terms alone.")
    gain: float = Field(description="null_loss - loss: what all the covariates add together.")
    gain_se: float = Field(ge=0)
    covariates: list[Gain]


class ByCovariate(dict[str, float]):
    """A number for each covariate's name. Its position serves as a key too."""

    def __missing__(self, key: object) -> float:
        if isinstance(key, int | np.integer) and -len(self) <= key < len(self):
            return list(self.values())[key]
        raise KeyError(key)


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a method predicts subjects that it was not fitted on.

    Attributes
    ----------
    loss : array of shape (N,)
        Each subject's mean negative log-likelihood a cell, when held out. It is NaN for a subject with no
        observed cell.
    null_loss : array of shape (N,)
        The same for the method with no covariate. Terms in `adjust` stay in that model.
    gain, gain_se : dict
        For each covariate, how much the mean loss rises when it alone is left out, and the standard error.
    total_gain, total_gain_se : float
        The mean of `null_loss - loss`, and its standard error.
    fold : array of shape (N,)
        The fold in which each subject was held out.
    """

    loss: Floats = field(repr=False)
    null_loss: Floats = field(repr=False)
    gain: ByCovariate
    gain_se: ByCovariate
    total_gain: float
    total_gain_se: float
    fold: Integers = field(repr=False)

    def summary(self) -> ValidationSummary:
        """The means, which say nothing of any one subject."""
        return ValidationSummary(
            folds=int(self.fold.max()) + 1,
            loss=float(np.nanmean(self.loss)),
            null_loss=float(np.nanmean(self.null_loss)),
            gain=self.total_gain,
            gain_se=self.total_gain_se,
            covariates=[
                Gain(covariate=name, gain=self.gain[name], se=self.gain_se[name]) for name in self.gain
            ],
        )
