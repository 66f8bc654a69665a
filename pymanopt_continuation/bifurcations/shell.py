"""The shell: a small sphere round a singular point, and the force on it.

This is Lyapunov and Schmidt's reduction. A place on the shell fixes λ and the
amplitudes of the null vectors. The rest of the point settles, which leaves a force
along those vectors. That vanishes exactly where a branch crosses the shell.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._status import Halt, Status
from ..geometry.arrays import Point, is_finite
from ..hessian.metric import without
from ..tracking.arclength.curve import Rejected
from ..tracking.arclength.kernel import Kernel, combined
from ..tracking.run import RESOLUTION
from .complement import response

Array = np.ndarray

# The shell's first radius, as a share of the unit of length. A cubic force is then
# well above rounding, and the terms beyond it are a few percent.
AMPLITUDE = 0.02

# Its first radius in λ, as a share of the interval. It lies between the amplitude and
# its square, so that both pitchforks and transcritical branches cross at fair angles.
HALF_WIDTH = 2e-3

# The point has settled if this distance is left, as a share of the unit. The force then
# has some nine digits.
SETTLED = 1e-13

# If the updates stop shrinking below this share of the radius, they are noise.
NOISE = 1e-5

# The relative residual of an update, so that three of them will do.
RESIDUAL = 1e-5

# On a curved manifold each update gains only a factor of about the radius.
MAX_UPDATES = 25


@dataclass(frozen=True)
class Shell:
    """A place on it is a unit vector: an entry for each null vector, and one for λ."""

    kernel: Kernel
    amplitude: float = AMPLITUDE
    half_width: float = HALF_WIDTH

    @property
    def variables(self) -> int:
        """The number of entries in a place."""
        return len(self.kernel.vectors) + 1

    @property
    def inner_side(self) -> float:
        """The sign that leads λ inside, if the centre is on an end of the interval."""
        below, above = self._room()
        return float(below <= RESOLUTION) - float(above <= RESOLUTION)

    def _room(self) -> tuple[float, float]:
        run, lam = self.kernel.curve.run, self.kernel.problem.parameter
        low, high = sorted((run.first, run.end))
        return (lam - low) / run.span, (high - lam) / run.span

    def within_interval(self) -> "Shell":
        """Shrink the shell until it reaches no end of the interval."""
        room = min(share for share in self._room() if share > RESOLUTION)
        shell = self
        while shell.half_width >= room:
            shell = shell.smaller()
        return shell

    def smaller(self) -> "Shell":
        """Halve the amplitude, and keep the angle at which a pitchfork crosses."""
        return replace(
            self, amplitude=self.amplitude / 2, half_width=self.half_width / 4
        )

    def place_of(self, lam: float, point: Point) -> Array:
        """Return the entries for a point nearby. Inside, their length is below one."""
        kernel, curve = self.kernel, self.kernel.curve
        chord = curve.geometry.chord(kernel.point, point)
        along = [kernel.metric.inner(kernel.point, v, chord) for v in kernel.vectors]
        return np.append(
            np.array(along) / (self.amplitude * curve.unit),
            (lam - kernel.problem.parameter) / (self.half_width * curve.run.span),
        )

    def reduced(self, place: Array) -> tuple[float, Point, Array]:
        """Return λ, the settled point and the force at a place, or raise `Rejected`.

        The point keeps its place on the orbit of a symmetry too. The force along that
        comes last.
        """
        kernel, curve = self.kernel, self.kernel.curve
        geometry, metric, centre = curve.geometry, kernel.metric, kernel.point
        lam = kernel.problem.parameter + place[-1] * self.half_width * curve.run.span
        problem, fixed = curve.at(float(lam), metric), kernel.vectors + kernel.orbit
        offset = combined(place[:-1] * self.amplitude * curve.unit, kernel.vectors)
        length = last = math.inf
        for count in range(MAX_UPDATES):
            point = geometry.chord_retraction(centre, offset)
            gradient = problem.riemannian_gradient(point)
            if not is_finite(gradient):
                raise Rejected(Halt(Status.NOT_FINITE, f"at λ = {lam:.10g}"))
            null = [geometry.transport(centre, point, vector) for vector in fixed]
            # The distance that is left shrinks as the last updates did.
            is_settled = length <= SETTLED or (
                count > 1 and length**2 <= SETTLED * last
            )
            if is_settled or last / 2 < length <= NOISE * self.amplitude:
                force = [geometry.inner_product(point, gradient, v) for v in null]
                return float(lam), point, np.array(force, float)
            update = response(problem, point, null, gradient, RESIDUAL)
            update = geometry.transport(point, centre, update)
            update = without(metric, centre, update, fixed)
            last, length = length, metric.norm(centre, update) / curve.unit
            if not length < 1:
                break
            offset = offset + update
        detail = f"Newton's method failed beside it, at λ = {lam:.10g}"
        raise Rejected(Halt(Status.CORRECTOR_FAILED, detail))
