"""Give any pymanopt manifold a complete and correct geometry."""

import inspect
from collections import ChainMap
from functools import cache
from typing import Any

from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold, RiemannianSubmanifold

from .._pymanopt import correct_dimension
from . import embedded, hadamard
from .base import LINK, Geometry
from .fixed_rank import FixedRank
from .product import Factors

_REPAIRS: dict[type, type[Geometry]] = {
    manifolds.ComplexCircle: embedded.Circles,
    manifolds.ComplexEuclidean: embedded.Entries,
    manifolds.ComplexGrassmann: embedded.Subspaces,
    manifolds.Elliptope: embedded.Correlations,
    manifolds.Euclidean: embedded.Entries,
    manifolds.FixedRankEmbedded: FixedRank,
    manifolds.Grassmann: embedded.Subspaces,
    manifolds.HermitianPositiveDefinite: hadamard.PositiveDefinite,
    manifolds.Oblique: embedded.Embedded,
    manifolds.PoincareBall: hadamard.Ball,
    manifolds.Positive: hadamard.PositiveEntries,
    manifolds.Product: Factors,
    manifolds.PSDFixedRank: embedded.Gramians,
    manifolds.PSDFixedRankComplex: embedded.Gramians,
    manifolds.SkewSymmetric: embedded.LinearSubspace,
    manifolds.SpecialHermitianPositiveDefinite: hadamard.UnitDeterminant,
    manifolds.SpecialOrthogonalGroup: embedded.Rotations,
    manifolds.Sphere: embedded.Embedded,
    manifolds.SphereSubspaceComplementIntersection: embedded.InSubspace,
    manifolds.SphereSubspaceIntersection: embedded.InSubspace,
    manifolds.Stiefel: embedded.Frames,
    manifolds.Symmetric: embedded.LinearSubspace,
    manifolds.SymmetricPositiveDefinite: hadamard.PositiveDefinite,
    manifolds.UnitaryGroup: embedded.Unitary,
}

# pymanopt's methods, which a geometry and its twin have in common.
_INTERFACE = [
    name
    for name, _ in inspect.getmembers(RiemannianSubmanifold, inspect.isfunction)
    if not name.startswith("_")
]

# A Euclidean space that overrides one of these may tie its entries to one another.
_COUPLING = ("inner_product", "projection", "retraction", "random_point")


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


@cache
def _geometry_class(cls: Any, stock: Any) -> type[Geometry]:
    """Drop what is known of pymanopt's class where a subclass overrides it."""
    if stock is None:
        return Geometry
    facts: dict[str, Any] = {"learns": cls.random_point is not stock.random_point}
    if cls.inner_product is not stock.inner_product:
        facts["has_flat_metric"] = Geometry.has_flat_metric
    known = _REPAIRS[stock]
    if known is embedded.Entries and any(
        getattr(cls, name) is not getattr(stock, name) for name in _COUPLING
    ):
        known = embedded.Linear
    return type(known.__name__, (known,), facts)


@cache
def _twin_class(cls: Any, stock: Any) -> type:
    """Order the bases: a user's overrides, repairs, pymanopt's class, fallbacks."""
    bases = list(cls.__mro__[: cls.__mro__.index(Manifold)])
    if stock:
        repairs = [base for base in _REPAIRS[stock].__mro__ if base is not Geometry]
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
    twin: Any = object.__new__(_twin_class(cls, stock))
    geometry = _geometry_class(cls, stock)(manifold, twin, stock)
    vars(twin).update(vars(manifold), **{LINK: geometry})
    if isinstance(geometry, Factors):
        geometry.factors = tuple(map(repair, manifold.manifolds))
        twin.manifolds = tuple(factor.manifold for factor in geometry.factors)
    correct_dimension(twin)
    vars(geometry).update({n: getattr(twin, n) for n in _INTERFACE if hasattr(twin, n)})
    return geometry
