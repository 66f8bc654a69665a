"""What path tracking needs of a manifold, built from its required methods."""

from functools import cached_property
from typing import Any

import numpy as np
from pymanopt.manifolds.manifold import Manifold
from scipy.integrate import solve_ivp

from .arrays import EPS, Point, Tangent, flatten, leaves, rebuild, unflatten
from .randomness import global_state_kept

# The relative step at which a central difference balances rounding and truncation.
DIFFERENCE_STEP = EPS ** (1 / 3)
# The share of a typical distance that pymanopt's TrustRegions starts with.
FIRST_RADIUS = 1 / 8


class Geometry(Manifold):
    """Fallbacks for pymanopt's optional methods, and the additions tracking needs.

    `repair` puts this class last among a manifold's bases, so whatever the
    manifold defines itself comes first. The defaults suit a submanifold of the
    space of arrays that its points are stored in.
    """

    stock_manifold: Manifold
    # Whether every positive multiple of a point is one, so that points have units.
    is_cone = False

    def retraction(self, point: Point, tangent_vector: Tangent) -> Point:
        """Use the exponential map, or else flow along the projected vector."""
        try:
            return self.stock_manifold.exp(point, tangent_vector)
        except NotImplementedError:
            vector = self.embedding(point, tangent_vector)

        def velocity(_: float, entries: np.ndarray) -> np.ndarray:
            at = unflatten(point, entries)
            return flatten(self.embedding(at, self.projection(at, vector)))

        flow = solve_ivp(
            velocity, (0, 1), flatten(point), "DOP853", rtol=1e-13, atol=1e-15
        )
        return unflatten(point, flow.y[:, -1])

    def transport(self, point_a: Point, point_b: Point, vector: Tangent) -> Tangent:
        """Project onto the tangent space at `point_b`."""
        return self.projection(point_b, self.embedding(point_a, vector))

    def to_tangent_space(self, point: Point, vector: Tangent) -> Tangent:
        """Remove what rounding has added to a tangent vector."""
        return self.projection(point, self.embedding(point, vector))

    def euclidean_to_riemannian_gradient(self, point: Point, gradient: Any) -> Tangent:
        """Project, which is right when the metric is that of the ambient space."""
        if not self.has_flat_metric:
            raise TypeError(
                f"manifold: '{self}' has its own metric but does not define "
                "euclidean_to_riemannian_gradient. Define that method, or give the "
                "problem a riemannian_gradient."
            )
        return self.projection(point, gradient)

    @cached_property
    def example_point(self) -> Point:
        """A point that shows the shapes and types of all points."""
        with global_state_kept():
            return self.random_point()

    @cached_property
    def example_tangent(self) -> Tangent:
        """A vector that shows the shapes and types of all tangent vectors."""
        point = self.example_point
        zero = self.zero_vector(point)
        arrays = zip(leaves(zero), leaves(point), strict=False)
        return rebuild(zero, (z.astype(np.result_type(z, x)) for z, x in arrays))

    @cached_property
    def has_flat_metric(self) -> bool:
        """Whether the metric is the dot product of the stored entries."""
        point, rng = self.example_point, np.random.default_rng(0)
        vectors = (self.seeded_tangent(point, rng) for _ in range(2))
        return all(abs(np.linalg.norm(flatten(v)) - 1) < 1e-12 for v in vectors)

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

    def seeded_tangent(self, point: Point, rng: np.random.Generator) -> Tangent:
        """Draw a unit tangent vector, or zero on a manifold of dimension zero."""
        template = self.example_tangent
        noise = unflatten(template, rng.standard_normal(flatten(template).size))
        vector = self.to_tangent_space(point, self.unit_sized(point, noise))
        return vector / self.norm(point, vector) if self.dim else 0.0 * vector

    def unit_sized(self, point: Point, noise: Tangent) -> Tangent:
        """Turn white noise into noise that is white in the metric at `point`."""
        return noise

    def cleaned(self, point: Point) -> Point:
        """Return a point of the manifold, which is `point` if that lies on it.

        The result is not finite if there is no such point nearby.
        """
        return self.retraction(point, 0.0 * self.example_tangent)

    def length_scale(self, point: Point) -> float:
        """Return the length of a step that changes `point` altogether; it may be 0."""
        return float(np.linalg.norm(flatten(point))) if self.has_flat_metric else 1.0

    def difference_step(self, point: Point) -> float:
        """Return a step for central differences, for all that the geometry knows."""
        return DIFFERENCE_STEP * (self.length_scale(point) or 1.0)

    def first_radius(self, point: Point) -> float:
        """Return the trust-region radius to start with; 0 at the tip of a cone."""
        if self.is_cone:
            return FIRST_RADIUS * self.length_scale(point)
        try:
            return FIRST_RADIUS * float(self.typical_dist)
        except NotImplementedError:
            return FIRST_RADIUS * float(np.sqrt(self.dim))

    def ambient_offset(self, base: Point, other: Point) -> Any:
        """Return the ambient vector from `base` to `other`."""
        if isinstance(base, np.ndarray):
            return other - base
        pairs = zip(leaves(base), leaves(other), strict=True)
        return rebuild(self.example_tangent, (b - a for a, b in pairs))

    def chord(self, base: Point, other: Point) -> Tangent:
        """Return a tangent vector at `base` that leads to `other`, to first order.

        It stands in for the logarithm, and is a smooth chart around `base`.
        """
        return self.projection(base, self.ambient_offset(base, other))

    def chord_length(self, base: Point, other: Point) -> float:
        """Measure how far apart two points are; zero only if they are the same."""
        return float(np.linalg.norm(flatten(self.ambient_offset(base, other))))

    def chord_pull(self, base: Point, other: Point) -> Tangent:
        """Return minus the gradient, at `base`, of half the squared chord length."""
        offset = self.ambient_offset(base, other)
        return self.euclidean_to_riemannian_gradient(base, offset)

    def chord_retraction(self, point: Point, vector: Tangent) -> Point:
        """Retract, with the retraction that best undoes `chord`."""
        return self.retraction(point, vector)

    def __reduce__(self) -> tuple[Any, ...]:
        from .repair import repair

        return repair, (self.stock_manifold,)
