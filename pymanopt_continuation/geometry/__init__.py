"""Repairs and extensions of pymanopt's manifolds, and tangent-space algebra."""

from .base import Geometry
from .frames import Frame
from .repair import repair

__all__ = ["Frame", "Geometry", "repair"]
