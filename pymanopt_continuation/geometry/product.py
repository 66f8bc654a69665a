"""Repairs of ``Product``: every method goes to the repaired factors."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._pymanopt import ProductTangent
from .arrays import Point, Tangent
from .base import Geometry
from .cache import cached_property
from .frames import SMALL_BLOCK, Frame, ProductFrame


def _factorwise(name: str, gather: Callable[[list[Any]], Any]) -> Callable[..., Any]:
    def method(self: "Factors", *arguments: Any) -> Any:
        rows = zip(self.factors, *arguments, strict=True)
        return gather([getattr(factor, name)(*parts) for factor, *parts in rows])

    return method


def _of_all(name: str, gather: Callable[[list[Any]], Any]) -> Any:
    return property(lambda self: gather([getattr(f, name) for f in self.factors]))


def _norm(lengths: list[float]) -> float:
    return math.hypot(*lengths)


class Factors(Geometry[Any, Any]):
    """A product, with the geometry of each factor."""

    factors: tuple[Geometry, ...]

    inner_product = _factorwise("inner_product", sum)
    projection = _factorwise("projection", ProductTangent)
    to_tangent_space = _factorwise("to_tangent_space", ProductTangent)
    retraction = _factorwise("retraction", list)
    transport = _factorwise("transport", ProductTangent)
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
    part_norms = _factorwise("part_norms", np.concatenate)
    part_sizes = _factorwise("part_sizes", np.concatenate)
    part_distances = _factorwise("part_distances", np.concatenate)
    example_point = _of_all("example_point", list)
    example_tangent = _of_all("example_tangent", ProductTangent)
    has_flat_metric = _of_all("has_flat_metric", all)
    is_vector_space = _of_all("is_vector_space", all)
    has_straight_chords = _of_all("has_straight_chords", all)
    is_cone = _of_all("is_cone", all)
    converts_hessians = _of_all("converts_hessians", all)
    _seen = _of_all("_seen", list)

    def frame(self, point: Any) -> Frame:
        """Join the frames of the factors."""
        pairs = zip(self.factors, point, strict=True)
        return ProductFrame([factor.frame(x) for factor, x in pairs], ProductTangent)

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether every factor has local frames or is small."""
        return all(f.has_local_frames or f.dim <= SMALL_BLOCK for f in self.factors)

    @cached_property
    def part_dimensions(self) -> np.ndarray:
        """Those of each factor in turn."""
        return np.concatenate([factor.part_dimensions for factor in self.factors])

    def scaled(self, vector: Any, factors: np.ndarray) -> Tangent:
        """Give each factor of the product its own numbers."""
        pieces, start = [], 0
        for factor, piece in zip(self.factors, vector, strict=True):
            stop = start + len(factor.part_dimensions)
            pieces.append(factor.scaled(piece, factors[start:stop]))
            start = stop
        return ProductTangent(pieces)

    def adopt(self, point: Any) -> None:
        """Give each factor its part."""
        for factor, part in zip(self.factors, point, strict=True):
            factor.adopt(part)

    def template(self, value: Any, afresh: bool) -> Point:
        """Ask each factor, if any has to learn."""
        if not any(factor.learns for factor in self.factors):
            return self.example_point
        pairs = zip(self.factors, value, strict=True)
        return [factor.template(part, afresh) for factor, part in pairs]


class TiedFactors(Factors):
    """A subclass of ``Product`` whose metric or constraints may tie its factors.

    Its whole point is one part.
    """

    frame = Geometry.frame
    has_local_frames = False
    is_vector_space = False
    has_straight_chords = False
    part_dimensions = Geometry.part_dimensions
    part_norms = Geometry.part_norms
    part_sizes = Geometry.part_sizes
    part_distances = Geometry.part_distances
    scaled = Geometry.scaled
