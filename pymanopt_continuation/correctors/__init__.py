"""Optimizers for one value of λ, and the adapter that drives any of them."""

from .bfgs import RiemannianBFGS
from .newton import RiemannianNewton

__all__ = ["RiemannianBFGS", "RiemannianNewton"]
