"""Pseudo-arclength continuation: round folds, and through branch points."""

from .solver import ArclengthSolver

__all__ = ["ArclengthSolver"]
