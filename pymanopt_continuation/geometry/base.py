"""What path tracking needs of a manifold, built from its required methods."""

from collections.abc import Callable
from functools import partial
from typing import Any, Generic

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from scipy.integrate import solve_ivp

from .._pymanopt import blank_point
from .arrays import (
    EPS,
    P,
    T,
    contain,
    copied,
    flatten,
    foreign_leaves,
    is_finite,
    leaves,
    rebuild,
    stored_norm,
    unflatten,
)
from .cache import cached_property
from .dense_frame import DenseFrame
from .frames import SMALL_BLOCK, Frame

# The relative step at which a central difference balances rounding and truncation.
DIFFERENCE_STEP = EPS ** (1 / 3)
# The share of a typical distance that pymanopt's TrustRegions starts with.
FIRST_RADIUS = 1 / 8
# The flow that stands in for a retraction is integrated nearly to rounding, since
# gradients are differenced along it.
FLOW_RELATIVE_ERROR = 1e-13
# Where an entry of that flow is near zero, the rounding of entries near 1 will do.
FLOW_ABSOLUTE_ERROR = 1e-15
# Two norms of a vector that agree to within this rounding come from one metric.
SAME_NORM = 1e-12
# The one attribute that a twin has beyond those of the user's manifold.
LINK = "_continuation_geometry"


class Geometry(Generic[P, T]):
    """Fallbacks for pymanopt's optional methods, and the additions tracking needs.

    The additions stay here, where no name of a user's class can clash with them.
    Users and optimizers get `manifold`, a twin of the `original` one, which `repair`
    gives the same methods of pymanopt's interface as this object. The defaults suit
    a submanifold of the space of arrays that its points are stored in.

    A subclass for one kind of manifold names the types of its points, `P`, and of its
    tangent vectors, `T`.
    """

    # `repair` sets these to the twin's methods. It does the same for the methods of
    # pymanopt's that are defined below, so that a user's overrides come first.
    dist: Callable[[P, P], float]
    embedding: Callable[[P, T], Any]
    euclidean_to_riemannian_hessian: Callable[[P, Any, Any, T], T]
    exp: Callable[[P, T], P]
    inner_product: Callable[[P, T, T], float]
    log: Callable[[P, P], T]
    norm: Callable[[P, T], float]
    pair_mean: Callable[[P, P], P]
    projection: Callable[[P, Any], T]
    random_point: Callable[[], P]
    random_tangent_vector: Callable[[P], T]
    zero_vector: Callable[[P], T]

    # Whether every positive multiple of a point is one, so that points have units.
    is_cone = False
    # Whether only a real point can show what points look like, and the last that did.
    learns = True
    _seen: P | None = None
    # The methods of pymanopt's class that the user has replaced.
    overridden: frozenset[str] = frozenset()

    def __init__(self, original: Manifold, twin: Manifold, stock: Any) -> None:
        """Take `stock` as the class of pymanopt's that the manifold has, if any."""
        self.original, self.manifold, self.stock = original, twin, stock

    @property
    def dim(self) -> int:
        """The real dimension that the manifold declares."""
        return self.manifold.dim

    @property
    def num_values(self) -> int:
        """The number of arrays in a point."""
        return self.manifold.num_values

    @property
    def point_layout(self) -> Any:
        """How the arrays of a point are grouped."""
        return self.manifold.point_layout

    @property
    def typical_dist(self) -> float:
        """The manifold's scale; raises ``NotImplementedError`` if it has none."""
        return self.manifold.typical_dist

    def __str__(self) -> str:
        return str(self.manifold)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.manifold, LINK), {"seen": self._seen}

    def __setstate__(self, state: dict[str, P | None]) -> None:
        self.adopt(state["seen"])

    def retraction(self, point: P, tangent_vector: T) -> P:
        """Use the exponential map, or else flow along the projected vector."""
        try:
            return self.original.exp(point, tangent_vector)
        except NotImplementedError:
            vector = self.embedding(point, tangent_vector)

        def velocity(_: float, entries: np.ndarray) -> np.ndarray:
            at = unflatten(point, entries)
            return flatten(self.embedding(at, self.projection(at, vector)))

        flow = solve_ivp(
            velocity,
            (0, 1),
            flatten(point),
            "DOP853",
            rtol=FLOW_RELATIVE_ERROR,
            atol=FLOW_ABSOLUTE_ERROR,
        )
        return unflatten(point, flow.y[:, -1])

    def transport(self, point_a: P, point_b: P, vector: T) -> T:
        """Project onto the tangent space at `point_b`."""
        return self.projection(point_b, self.embedding(point_a, vector))

    def to_tangent_space(self, point: P, vector: T) -> T:
        """Remove what rounding has added to a tangent vector."""
        return self.projection(point, self.embedding(point, vector))

    def euclidean_to_riemannian_gradient(self, point: P, gradient: Any) -> T:
        """Project, which is right when the metric is that of the ambient space."""
        if not self.has_flat_metric:
            raise TypeError(
                f"manifold: '{self}' has its own metric but does not define "
                "euclidean_to_riemannian_gradient. Define that method, or give the "
                "problem a riemannian_gradient."
            )
        return self.projection(point, gradient)

    @cached_property
    def example_point(self) -> P:
        """A point that shows the shapes and types of all; drawn if none was seen."""
        return self.drawn_point()

    def drawn_point(self) -> P:
        """Return a random point, or refuse a manifold whose points are no arrays."""
        point = self.random_point()
        foreign = foreign_leaves(point)
        if foreign:
            raise TypeError(
                f"manifold: the points of '{self}' hold objects of type "
                f"{type(foreign[0]).__name__}, but this package needs arrays of "
                "numbers, or tuples or lists of them. Store points and tangent vectors "
                "as arrays, and build the objects inside the cost and the manifold's "
                "methods."
            )
        return point

    @cached_property
    def example_tangent(self) -> T:
        """A vector that shows the shapes and types of all tangent vectors."""
        return self._zero(self.example_point)

    def _zero(self, point: P) -> T:
        zero = self.zero_vector(point)
        arrays = zip(leaves(zero), leaves(point), strict=False)
        return rebuild(zero, (z.astype(np.result_type(z, x)) for z, x in arrays))

    def adopt(self, point: P | None) -> None:
        """Make a point of the manifold the example, if one is needed."""
        if self.learns and point is not None:
            zero, point = self._zero(point), copied(point)
            self.example_point = point
            self.example_tangent = zero
            self._seen = point

    def template(self, value: Any, afresh: bool) -> P:
        """Return a point with the containers, shapes and types that `value` needs.

        A manifold that `learns` makes one out of the first value, or `afresh`, by a
        step of length zero. That raises an error if the value does not fit.
        """
        if not self.learns or (self._seen is not None and not afresh):
            return self.example_point
        point = _arrays(value, self.point_layout)
        if self.dim > flatten(point).size:  # Real entries are too few to hold it.
            point = rebuild(point, (x.astype(complex) for x in leaves(point)))
        zero = self._zero(point)
        if any(map(np.iscomplexobj, leaves(zero))):
            pairs = zip(leaves(point), leaves(zero), strict=True)
            point = rebuild(point, (x.astype(z.dtype) for x, z in pairs))
        with np.errstate(all="ignore"):
            point = self.retraction(point, zero)
        if is_finite(point):
            self.adopt(point)
        return point

    @cached_property
    def has_flat_metric(self) -> bool:
        """Whether the metric is the dot product of the stored entries."""
        point, rng = self.example_point, np.random.default_rng(0)
        vectors = (self.seeded_tangent(point, rng) for _ in range(2))
        return all(abs(np.linalg.norm(flatten(v)) - 1) < SAME_NORM for v in vectors)

    @cached_property
    def is_vector_space(self) -> bool:
        """Whether points are known to be vectors, which a retraction just adds."""
        return False

    @cached_property
    def has_straight_chords(self) -> bool:
        """Whether `chord` is known to project the difference of the stored arrays.

        Then `embedding` gives the velocity of those arrays, too.
        """
        return False

    @cached_property
    def converts_hessians(self) -> bool:
        """Whether the manifold turns Euclidean Hessians into Riemannian ones."""
        point = self.example_point
        try:
            self.euclidean_to_riemannian_hessian(
                point, point, point, self.example_tangent
            )
        except NotImplementedError:
            return False
        return True

    def seeded_tangent(self, point: P, rng: np.random.Generator) -> T:
        """Draw a unit tangent vector, or zero on a manifold of dimension zero."""
        template = self.example_tangent
        noise = unflatten(template, rng.standard_normal(flatten(template).size))
        vector = self.to_tangent_space(point, self.unit_sized(point, noise))
        return vector / self.norm(point, vector) if self.dim else 0.0 * vector

    def unit_sized(self, point: P, noise: T) -> T:
        """Turn white noise into noise that is white in the metric at `point`."""
        return noise

    def cleaned(self, point: P) -> P:
        """Return a point of the manifold, which is `point` if that lies on it.

        The result is not finite if there is no such point nearby.
        """
        return self.retraction(point, self._zero(point))

    def length_scale(self, point: P) -> float:
        """Return the length of a step that changes `point` altogether; it may be 0."""
        return stored_norm(point) if self.has_flat_metric else 1.0

    def difference_step(self, point: P) -> float:
        """Return a step for central differences, for all that the geometry knows."""
        return DIFFERENCE_STEP * (self.length_scale(point) or 1.0)

    def first_radius(self, point: P) -> float:
        """Return the trust-region radius to start with; 0 at the tip of a cone."""
        if self.is_cone:
            return FIRST_RADIUS * self.length_scale(point)
        try:
            return FIRST_RADIUS * float(self.typical_dist)
        except NotImplementedError:
            return FIRST_RADIUS * float(np.sqrt(self.dim))

    def ambient_offset(self, base: P, other: P) -> Any:
        """Return the ambient vector from `base` to `other`."""
        if isinstance(base, np.ndarray):
            return other - base
        pairs = zip(leaves(base), leaves(other), strict=True)
        return rebuild(self.example_tangent, (b - a for a, b in pairs))

    def chord(self, base: P, other: P) -> T:
        """Return a tangent vector at `base` that leads to `other`, to first order.

        It stands in for the logarithm, and is a smooth chart around `base`.
        """
        return self.projection(base, self.ambient_offset(base, other))

    def chord_length(self, base: P, other: P) -> float:
        """Measure how far apart two points are; zero only if they are the same."""
        return stored_norm(self.ambient_offset(base, other))

    def chord_pull(self, base: P, other: P) -> T:
        """Return minus the gradient, at `base`, of half the squared chord length."""
        offset = self.ambient_offset(base, other)
        return self.euclidean_to_riemannian_gradient(base, offset)

    def chord_retraction(self, point: P, vector: T) -> P:
        """Retract, with the retraction that best undoes `chord`."""
        return self.retraction(point, vector)

    def frame(self, point: P) -> Frame[T]:
        """Return an orthonormal basis of the tangent space, always the same one.

        This default is dense, and raises ``LinAlgError`` where the manifold's methods
        give no finite tangent space with a positive definite metric.
        """

        def project(vector: T) -> T:
            vector = self.to_tangent_space(point, vector)
            if "projection" in self.overridden:  # The inherited one may not know it.
                vector = self.projection(point, self.embedding(point, vector))
            return vector

        zero, to_gradient = self._zero(point), None
        if [z.shape for z in leaves(zero)] == [x.shape for x in leaves(point)]:
            to_gradient = partial(self.euclidean_to_riemannian_gradient, point)
        return DenseFrame(
            zero, project, partial(self.inner_product, point), to_gradient
        )

    @cached_property
    def has_local_frames(self) -> bool:
        """Whether frames take linear time, with few entries to each coordinate.

        A sparse cost then has a sparse Hessian in them, of one pattern at all
        generic points.
        """
        return False

    # A part of a point is what the user may give in a unit of its own: each entry of
    # a Euclidean array, each factor of a product, and otherwise the whole point.

    @cached_property
    def part_dimensions(self) -> np.ndarray:
        """The real dimension of each part."""
        return np.array([int(self.dim)])

    def part_norms(self, point: P, vector: T) -> np.ndarray:
        """Return the length of each part of a tangent vector."""
        return np.array([self.norm(point, vector)], float)

    def part_sizes(self, point: P) -> np.ndarray:
        """Return the `length_scale` of each part."""
        return np.array([self.length_scale(point)])

    def part_distances(self, base: P, other: P) -> np.ndarray:
        """Return the `chord_length` of each part."""
        return np.array([self.chord_length(base, other)])

    def scaled(self, vector: T, factors: np.ndarray) -> T:
        """Multiply each part of a tangent vector by its own factor."""
        return float(factors[0]) * vector


class Stock(Geometry[np.ndarray, np.ndarray]):
    """One of pymanopt's manifolds of single arrays, whose shape is known."""

    @cached_property
    def _blank(self) -> np.ndarray:
        return blank_point(self.stock, self.original)

    def zero_vector(self, point: np.ndarray) -> np.ndarray:
        """Return zeros, complex on a complex manifold."""
        return np.zeros(
            self._blank.shape, complex if np.iscomplexobj(point) else self._blank.dtype
        )

    @cached_property
    def example_point(self) -> np.ndarray:
        """A point in general position, and always the same."""
        # Tangents are drawn with seed 0, and on a sphere the same noise has none.
        noise = np.random.default_rng(1).standard_normal(flatten(self._blank).size)
        return self._from_noise(unflatten(self._blank, noise))

    def _from_noise(self, noise: np.ndarray) -> np.ndarray:
        return self.stock.retraction(self.original, noise, self._blank)

    def _is_stack_of_small_matrices(self) -> bool:
        return self._blank.ndim == 3 and int(self.dim) <= SMALL_BLOCK * len(self._blank)


def _arrays(value: Any, layout: Any) -> Any:
    """Convert to double-precision arrays, grouped as a ``point_layout`` says."""
    if layout == 1:
        return np.array(value, complex if np.iscomplexobj(value) else float)
    groups = [1] * layout if isinstance(layout, int) else layout
    parts = [_arrays(*pair) for pair in zip(value, groups, strict=True)]
    return contain(value, parts) if isinstance(value, tuple) else parts
