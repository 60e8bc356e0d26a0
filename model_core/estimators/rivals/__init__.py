"""The methods that the paper compares DNetReg with."""

from model_core.estimators.rivals.dedgereg import DEdgeReg
from model_core.estimators.rivals.edgereg import EdgeReg
from model_core.estimators.rivals.glsnet import GLSNet

__all__ = ["DEdgeReg", "EdgeReg", "GLSNet"]
