"""Give any pymanopt manifold a complete and correct geometry."""

from collections import ChainMap
from functools import cache
from typing import Any

from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from .._pymanopt import correct_dimension
from . import embedded, hadamard
from .base import LINK, Geometry
from .fixed_rank import FixedRank
from .product import Factors, TiedFactors

_REPAIRS: dict[type, type[Geometry[Any, Any]]] = {
    manifolds.ComplexCircle: embedded.Circles,
    manifolds.ComplexEuclidean: embedded.Entries,
    manifolds.ComplexGrassmann: embedded.Subspaces,
    manifolds.Elliptope: embedded.Correlations,
    manifolds.Euclidean: embedded.Entries,
    manifolds.FixedRankEmbedded: FixedRank,
    manifolds.Grassmann: embedded.Subspaces,
    manifolds.HermitianPositiveDefinite: hadamard.PositiveDefinite,
    manifolds.Oblique: embedded.UnitColumns,
    manifolds.PoincareBall: hadamard.Ball,
    manifolds.Positive: hadamard.PositiveEntries,
    manifolds.Product: Factors,
    manifolds.PSDFixedRank: embedded.Gramians,
    manifolds.PSDFixedRankComplex: embedded.Gramians,
    manifolds.SkewSymmetric: embedded.SkewSymmetric,
    manifolds.SpecialHermitianPositiveDefinite: hadamard.UnitDeterminant,
    manifolds.SpecialOrthogonalGroup: embedded.Rotations,
    manifolds.Sphere: embedded.UnitNorm,
    manifolds.SphereSubspaceComplementIntersection: embedded.InSubspace,
    manifolds.SphereSubspaceIntersection: embedded.InSubspace,
    manifolds.Stiefel: embedded.OrthonormalColumns,
    manifolds.Symmetric: embedded.Symmetric,
    manifolds.SymmetricPositiveDefinite: hadamard.PositiveDefinite,
    manifolds.UnitaryGroup: embedded.Unitary,
}

# pymanopt's methods, which a geometry and its twin have in common.
_INTERFACE = (
    "dist",
    "embedding",
    "euclidean_to_riemannian_gradient",
    "euclidean_to_riemannian_hessian",
    "exp",
    "inner_product",
    "log",
    "norm",
    "pair_mean",
    "projection",
    "random_point",
    "random_tangent_vector",
    "retraction",
    "to_tangent_space",
    "transport",
    "weingarten",
    "zero_vector",
)

# The methods that define the tangent spaces and their metric.
_TANGENT_SPACE = {"inner_product", "projection", "to_tangent_space", "embedding"}
# A class that overrides one of these may tie its entries together, or bend its space.
_COUPLING = {*_TANGENT_SPACE, "retraction", "random_point"}


class _Lent:
    """A method of a twin that runs on its geometry."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __get__(self, twin: Any, owner: Any = None) -> Any:
        return self if twin is None else self._function.__get__(vars(twin)[LINK])


def _lender(classes: list[type], *bases: type) -> type:
    """Make a class of what some geometries define of pymanopt's interface."""
    found = ChainMap(*(dict(vars(cls)) for cls in classes))
    return type("Lent", bases, {n: _Lent(found[n]) for n in _INTERFACE if n in found})


def _overridden(manifold: Manifold, stock: Any) -> frozenset[str]:
    """Name the methods of pymanopt's class that a subclass or instance replaces."""
    cls = manifold.__class__
    return frozenset(
        name
        for name in _INTERFACE
        if hasattr(stock, name)
        and (name in vars(manifold) or getattr(cls, name) is not getattr(stock, name))
    )


@cache
def _geometry_class(stock: Any, overridden: frozenset[str]) -> type[Geometry[Any, Any]]:
    """Drop what is known of pymanopt's class where the user overrides it."""
    if stock is None:
        return Geometry
    known, learns = _REPAIRS[stock], "random_point" in overridden
    facts: dict[str, Any] = {"overridden": overridden, "learns": learns}
    if "inner_product" in overridden:
        facts["has_flat_metric"] = Geometry.has_flat_metric
    if known is not Factors and overridden & _COUPLING:
        facts["is_vector_space"] = False
        facts["has_straight_chords"] = False
    if known is Factors:
        if overridden & _TANGENT_SPACE:
            known = TiedFactors
    elif known is embedded.Entries and overridden & _COUPLING:
        known = embedded.Linear
    elif learns or overridden & _TANGENT_SPACE:
        facts["frame"] = Geometry.frame
        facts["has_local_frames"] = False
    return type(known.__name__, (known,), facts)


@cache
def _twin_class(cls: Any, stock: Any, geometry_class: Any) -> type:
    """Order the bases: a user's overrides, repairs, pymanopt's class, fallbacks."""
    bases = list(cls.__mro__[: cls.__mro__.index(Manifold)])
    if stock:
        repairs = [base for base in geometry_class.__mro__ if base is not Geometry]
        bases.insert(bases.index(stock), _lender(repairs))
    bases.append(_lender([Geometry], Manifold))
    return type(cls.__name__, tuple(bases), {"__reduce_ex__": _reduce_twin})


def _reduce_twin(twin: Manifold, protocol: int) -> tuple[Any, ...]:
    return _twin, (vars(twin)[LINK].original,)


def _twin(manifold: Manifold) -> Manifold:
    return repair(manifold).manifold


def repair(manifold: Manifold) -> Geometry:
    """Return the geometry of a manifold, which itself is not changed.

    Its `manifold` is a repaired twin: an instance of the same class, which takes the
    same points and tangent vectors.
    """
    if LINK in vars(manifold):
        return vars(manifold)[LINK]
    cls: Any = manifold.__class__
    stock: Any = next((base for base in cls.__mro__ if base in _REPAIRS), None)
    geometry_class: Any = _geometry_class(stock, _overridden(manifold, stock))
    twin: Any = object.__new__(_twin_class(cls, stock, geometry_class))
    geometry = geometry_class(manifold, twin, stock)
    twin.__dict__ = {**vars(manifold), LINK: geometry}  # A shallow copy, and the link.
    if isinstance(geometry, Factors):
        geometry.factors = tuple(map(repair, manifold.manifolds))
        twin.manifolds = tuple(factor.manifold for factor in geometry.factors)
    correct_dimension(twin)
    for name in _INTERFACE:
        if hasattr(twin, name):  # Only a submanifold has a Weingarten map.
            setattr(geometry, name, getattr(twin, name))
    return geometry
