"""Give any pymanopt manifold a complete and correct geometry."""

from functools import cache
from typing import Any

from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from . import embedded, hadamard
from .base import Geometry
from .fixed_rank import FixedRank
from .product import Factors

_REPAIRS: dict[type, type] = {
    manifolds.ComplexCircle: embedded.Circles,
    manifolds.ComplexEuclidean: embedded.Linear,
    manifolds.ComplexGrassmann: embedded.Subspaces,
    manifolds.Elliptope: embedded.Correlations,
    manifolds.Euclidean: embedded.Linear,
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


@cache
def _repaired_class(cls: Any) -> type:
    """Order the bases: a user's overrides, repairs, pymanopt's class, fallbacks."""
    bases: list[type] = []
    facts = {}
    for base in cls.__mro__[: cls.__mro__.index(Manifold)]:
        if base in _REPAIRS:
            bases.append(_REPAIRS[base])
            if cls.inner_product is not base.inner_product:
                facts["has_flat_metric"] = Geometry.has_flat_metric
        bases.append(base)
    return type(cls.__name__, (*bases, Geometry), facts)


def repair(manifold: Manifold) -> Geometry:
    """Return a twin of `manifold` that is also a `Geometry`.

    The twin is an instance of the manifold's class and takes the same points and
    tangent vectors. The manifold itself is not changed.
    """
    if isinstance(manifold, Geometry):
        return manifold
    twin: Any = object.__new__(_repaired_class(manifold.__class__))
    vars(twin).update(vars(manifold), stock_manifold=manifold)
    if isinstance(twin, Factors):
        twin.manifolds = tuple(map(repair, manifold.manifolds))
    return twin
