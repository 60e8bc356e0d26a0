"""DNetReg's low-rank baseline and sparse slopes, with a dense remainder that the data weigh against them."""

from model_core.estimators.adaptive.estimator import AdaptiveDNetReg

__all__ = ["AdaptiveDNetReg"]
