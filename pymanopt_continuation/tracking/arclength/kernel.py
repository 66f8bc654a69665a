"""The eigenvectors whose eigenvalues vanish at a singular point."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr

from ...geometry.arrays import Point, Tangent, flatten
from ...hessian import Hessian, MatrixFree, Metric
from ...hessian.spectrum import MAX_EIGENVALUES
from ...problem.frozen import FrozenProblem
from ..records import Event, Landmark
from ..run import Run
from .curve import Curve, Direction
from .lengths import curvature, inward, unit_at_fork
from .survey import ROUGH, survey

# An eigenvalue vanishes if it is below this share of its value at the landmark. Its
# zero is then about as near as the solver needs to take two crossings for one event.
VANISHED = 1e-4

# If none is below this share, the point is not singular. A jump is placed in λ alone,
# which leaves the eigenvalue of its fold a few thousandths.
REGULAR = 3e-2

# An eigenvalue within this factor of one that vanishes does so too.
ALIKE = 3

# Eigenvalues are differenced over this arclength, which noise and curvature both allow.
NUDGE = 1e-3

# An orbit shrinks to a point if its eigenvalues change by this share of the fastest
# change. Directions that were carried from the landmark get some by their error alone.
SHRINKING = 0.5


@dataclass(frozen=True)
class Kernel:
    """The null space of the Hessian at an event, in vectors of length one.

    Attributes
    ----------
    curve : Curve
        Lengths for the branches through the point.
    problem, point, metric
        The problem at the event's λ, the point, and the Hessian's stand-in there.
    vectors : list of tangent vectors
        The directions that become null at the event. There is at least one.
    orbit : list of tangent vectors
        The directions that a symmetry keeps null all along the branch.
    morse_index : int
        The number of negative eigenvalues among the rest.
    is_singular : bool
        False if even the first vector is far from null.
    """

    curve: Curve
    problem: FrozenProblem
    point: Point
    metric: Metric
    vectors: list[Tangent]
    orbit: list[Tangent]
    morse_index: int
    is_singular: bool


def kernel_at(run: Run, event: Event) -> Kernel:
    """Compare the lowest eigenvalues at an event with those at its landmark."""
    lam = event.parameter
    point = event.point if event.point_before is None else event.point_before
    # For an event made by hand, the same point at another λ has to do.
    landmark = event._landmark or Landmark(inward(run, lam), point)

    # Take the lengths and the Hessian at the landmark, and from those a metric here.
    known, far = survey(run, *landmark, run.first_metric(*landmark))
    curve, hessian = survey(run, lam, point, far.stand_in(), known.ruler)
    # A part may lose all its stiffness here, so only the ruler's weights are sound.
    stand_in = hessian.singular_stand_in()
    metric = replace(curve.metric, inverse=stand_in.inverse, spectrum=stand_in.spectrum)
    problem = curve.at(lam, metric)

    # The null space holds the landmark's, and at least one vector that has vanished.
    symmetries = far.eigenpairs().null_vectors
    values, vectors, shares = _low_end(problem, point, far, len(symmetries))
    sizes = np.sort(np.abs(values))
    nullity = len(symmetries) + max(int(np.sum(shares <= VANISHED)), 1)
    is_null = np.abs(values) <= ALIKE * sizes[min(nullity, len(sizes)) - 1]
    null = [vector for vector, flag in zip(vectors, is_null, strict=True) if flag]

    # Divide it into the orbit and the rest, which keeps at least one vector.
    carried = [run.geometry.transport(landmark.point, point, v) for v in symmetries]
    orbit, rest = _split(metric, point, null, carried[: len(null) - 1])
    if orbit and event.kind == "branch":
        orbit, shrunk = _lasting(curve, problem, point, orbit, rest)
        rest += shrunk
    rest = _aligned(curve.ruler, rest)

    # The eigenvalue comes back along the known branch, and often with λ alone.
    least, units = curvature(problem, point, rest[0]), [known.unit]
    for there, beside in (landmark, (inward(run, lam), point)):
        vector = run.geometry.transport(point, beside, rest[0])
        regular = run.at(there, metric)
        units.append(unit_at_fork(regular, beside, curve.ruler, vector, least))
    return Kernel(
        replace(curve, unit=max(units)),
        problem,
        point,
        metric,
        rest,
        orbit,
        morse_index=int(np.count_nonzero(values[~is_null] < 0)),
        is_singular=bool(shares.min(initial=np.inf) <= REGULAR),
    )


def _low_end(
    problem: FrozenProblem, point: Point, far: Hessian, symmetries: int
) -> tuple[np.ndarray, list[Tangent], np.ndarray]:
    """Return eigenvalues up to one that is positive and stays so, and their vectors.

    Also returns each one's share of its value in the `far` Hessian, leaving out as many
    as there are `symmetries`. Values are paired by rank, since the k-th eigenvalue is
    continuous along a branch even where the vectors change places.
    """
    metric = problem.metric
    assert metric.spectrum is not None
    here = MatrixFree(problem, point)
    there = MatrixFree(far.problem.measured_in(metric), far.point)
    most = min(int(problem.geometry.dim), MAX_EIGENVALUES)
    count = len(metric.spectrum.values) + 1
    while True:
        count = min(count, most)
        values, vectors = here.lowest_pairs(count)
        now = without_symmetry(values, symmetries)
        before = without_symmetry(there.lowest_pairs(count)[0], symmetries)
        shares = np.abs(now) / np.maximum(np.abs(before), np.finfo(float).tiny)
        if count == most or (len(now) and now[-1] > 0 and shares[-1] > REGULAR):
            return values, vectors, shares
        count *= 2


def without_symmetry(values: np.ndarray, null: int) -> np.ndarray:
    """Return some eigenvalues, less the `null` ones that are nearest to zero."""
    return np.delete(values, np.argsort(np.abs(values))[:null])


def _split(
    metric: Metric, point: Point, null: list[Tangent], guesses: list[Tangent]
) -> tuple[list[Tangent], list[Tangent]]:
    """Divide a null space into the part that is nearest some guesses, and the rest."""
    if not guesses:
        return [], null
    overlaps = [[metric.inner(point, v, guess) for guess in guesses] for v in null]
    turned = [combined(column, null) for column in np.linalg.svd(overlaps)[0].T]
    return turned[: len(guesses)], turned[len(guesses) :]


def _lasting(
    curve: Curve,
    problem: FrozenProblem,
    point: Point,
    orbit: list[Tangent],
    rest: list[Tangent],
) -> tuple[list[Tangent], list[Tangent]]:
    """Divide an orbit's directions into those that last at a branch point, and others.

    Where a branch regains a symmetry, its orbit shrinks to a point. The eigenvalues of
    those directions then change with λ, as those of the `rest` do.
    """
    geometry, lam, null = curve.geometry, problem.parameter, orbit + rest
    rate = problem.gradient_derivative(point)
    drift = MatrixFree(problem, point, null=null).solve(-1.0 * rate, ROUGH)
    move = Direction(drift, 1.0).scaled(inward(curve.run, lam) - lam)
    move = move.scaled(NUDGE / curve.norm(point, move))
    there = geometry.retraction(point, move.vector)
    moved = curve.run.at(lam + move.rate)

    def changes(vector: Tangent) -> list[float]:
        product = moved.riemannian_hessian(
            there, geometry.transport(point, there, vector)
        )
        change = geometry.transport(there, point, product)
        change = change - problem.riemannian_hessian(point, vector)
        return [float(geometry.inner_product(point, change, v)) for v in null]

    matrix = np.array([changes(vector) for vector in null])
    directions, sizes, _ = np.linalg.svd(matrix[: len(orbit)])
    turned = [combined(column, orbit) for column in directions.T]
    count = int(np.sum(sizes > SHRINKING * np.linalg.norm(matrix, 2)))
    return turned[count:], turned[:count]


def _aligned(ruler: Metric, vectors: list[Tangent]) -> list[Tangent]:
    """Turn an orthonormal basis towards the axes, with first large entries positive.

    The basis then does not depend on the eigensolver. Its first vector also keeps any
    symmetry that leaves its largest entry in place.
    """
    entries = np.array([flatten(ruler.weighted(vector, 1)) for vector in vectors])
    rotation, turned, order = qr(entries, mode="economic", pivoting=True)
    aligned = []
    for column, row in zip(rotation.T, turned[:, np.argsort(order)], strict=True):
        first = row[np.abs(row) > np.abs(row).max() / 2][0]
        aligned.append(combined(np.sign(first) * column, vectors))
    return aligned


def combined(factors: np.ndarray, vectors: list[Tangent]) -> Tangent:
    """Return a linear combination of some tangent vectors."""
    terms = [float(a) * vector for a, vector in zip(factors, vectors, strict=True)]
    return sum(terms[1:], terms[0])
