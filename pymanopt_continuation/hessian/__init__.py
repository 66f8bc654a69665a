"""The Hessian at a point, dense, sparse or matrix-free, and its metric."""

from .base import Border, Hessian
from .choice import Chooser, TooDear
from .matrix_free import MatrixFree
from .metric import Metric
from .spectrum import Spectrum

__all__ = [
    "Border",
    "Chooser",
    "Hessian",
    "MatrixFree",
    "Metric",
    "Spectrum",
    "TooDear",
]
