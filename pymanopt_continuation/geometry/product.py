"""Repairs of ``Product``: every method goes to the repaired factors."""

import math
from collections.abc import Callable
from typing import Any

from .._pymanopt import ProductTangent
from .base import Geometry


def _factorwise(name: str, gather: Callable[[list[Any]], Any]) -> Callable[..., Any]:
    def method(self: "Factors", *arguments: Any) -> Any:
        rows = zip(self.manifolds, *arguments, strict=True)
        return gather([getattr(factor, name)(*parts) for factor, *parts in rows])

    return method


def _norm(lengths: list[float]) -> float:
    return math.hypot(*lengths)


class Factors(Geometry):
    """A product whose `manifolds` are repaired."""

    manifolds: tuple[Geometry, ...]

    inner_product = _factorwise("inner_product", sum)
    embedding = _factorwise("embedding", list)
    unit_sized = _factorwise("unit_sized", ProductTangent)
    cleaned = _factorwise("cleaned", list)
    length_scale = _factorwise("length_scale", _norm)
    difference_step = _factorwise("difference_step", _norm)
    first_radius = _factorwise("first_radius", _norm)
    chord = _factorwise("chord", ProductTangent)
    chord_length = _factorwise("chord_length", _norm)
    chord_pull = _factorwise("chord_pull", ProductTangent)
    chord_retraction = _factorwise("chord_retraction", list)

    @property
    def dim(self) -> int:
        """The sum of the factors' repaired dimensions."""
        return sum(int(factor.dim) for factor in self.manifolds)

    @property
    def has_flat_metric(self) -> bool:
        """Whether every factor has."""
        return all(factor.has_flat_metric for factor in self.manifolds)

    @property
    def is_cone(self) -> bool:  # type: ignore[override]
        """Whether every factor is."""
        return all(factor.is_cone for factor in self.manifolds)

    @property
    def converts_hessians(self) -> bool:
        """Whether every factor does."""
        return all(factor.converts_hessians for factor in self.manifolds)
