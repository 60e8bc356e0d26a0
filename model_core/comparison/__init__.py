"""The methods that the paper compares DNetReg with."""

from model_core.comparison.dedgereg import DEdgeReg
from model_core.comparison.edgereg import EdgeReg
from model_core.comparison.glsnet import GLSNet

__all__ = ["DEdgeReg", "EdgeReg", "GLSNet"]
