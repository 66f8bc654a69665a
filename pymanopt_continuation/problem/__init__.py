"""From a cost in (x, λ) to its Riemannian derivatives."""

from ..geometry.cache import PointCache
from .checks import DerivativeReport, check_derivatives
from .parametric import ParametricProblem

__all__ = ["DerivativeReport", "ParametricProblem", "PointCache", "check_derivatives"]
