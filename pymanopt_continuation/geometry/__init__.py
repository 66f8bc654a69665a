"""Repairs and extensions of pymanopt's manifolds, and tangent-space algebra."""

from .base import Geometry
from .repair import repair

__all__ = ["Geometry", "repair"]
