"""From an event to the first vertex of its curve, and the equations that it obeys."""

from dataclasses import replace

import numpy as np

from ..geometry.arrays import Tangent
from ..tracking import Event
from ..tracking.arclength.curve import Rejected
from ..tracking.arclength.kernel import Kernel, combined, kernel_at
from .plane import MU, Plane
from .singular import Move, Reduced, System, Vertex

# A located event is far nearer than this to its singular point, in arclength.
NEAR = 0.05

# A fold is on a cusp if the parameters have this share in its tangent. They are then
# within the square of that.
ON_CUSP = 1e-5


def first_vertex(plane: Plane, event: Event, mu: float) -> tuple[System, Vertex]:
    """Correct an event at a fixed μ. Its tangent leads to the interval's last end.

    A jump may be a fold or a branch point. A branch point that μ does not keep lies on
    a curve of folds, of which a pitchfork is the cusp.
    """
    kernel = kernel_at(plane.run, event)
    folds = System(plane, True, len(kernel.vectors), kernel.metric, kernel.curve.unit)
    branches = replace(folds, is_fold=False)
    guess = Vertex(
        kernel.point,
        np.array([kernel.problem.parameter, mu]),
        kernel.vectors + kernel.orbit,
        Move(0.0 * kernel.vectors[0], np.array([0.0, np.diff(plane.interval)[0]])),
    )
    fork = None if event.kind == "fold" else _nearby(branches, guess)
    if fork is None:
        fold = _nearby(folds, guess._replace(null=_forced_first(kernel)))
        if fold is None:
            raise ValueError(
                f"event is no fold or branch point of make_problem({mu:g}): none was "
                f"found beside its point at λ = {event.parameter:.8g}. Pass an event "
                "of a run on that problem, and its μ as start."
            )
        return folds, fold
    as_fold = Reduced(folds, fork)
    if as_fold.is_unforced():
        return branches, fork
    fold = as_fold.described()
    if np.linalg.norm(folds.heading(fold).shares) <= ON_CUSP:
        fold = fold._replace(tangent=fold.tangent._replace(shares=np.zeros(2)))
    return folds, fold


def _nearby(system: System, guess: Vertex) -> Vertex | None:
    """Return the singular point of one kind beside a guess, if there is one."""
    try:
        found = system.corrected(guess, fixed=MU)
    except Rejected:
        return None
    return found if system.distance(guess, found) <= NEAR else None


def _forced_first(kernel: Kernel) -> list[Tangent]:
    """Turn the null vectors of a multiple fold, so that λ pushes along the first."""
    rate = kernel.problem.gradient_derivative(kernel.point)
    inner = kernel.curve.geometry.inner_product
    forcing = [[inner(kernel.point, rate, vector)] for vector in kernel.vectors]
    turned = [combined(c, kernel.vectors) for c in np.linalg.svd(forcing)[0].T]
    return turned + kernel.orbit
