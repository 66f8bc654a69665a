"""The Karcher mean of positive definite matrices."""

from .homotopy import karcher_homotopy
from .mean import karcher_mean

__all__ = ["karcher_homotopy", "karcher_mean"]
