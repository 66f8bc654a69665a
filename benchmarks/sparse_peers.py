"""Newton loops with sparse and banded factors, as one writes them for one problem.

They are given what the package has to find: the Hessian as a matrix, its structure,
and a norm that suits the mesh.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack
from scipy.sparse.linalg import splu

from tests.structures import ANISOTROPY

# The error allowed in a point of size 1, which is the package's default.
TOLERANCE = 2e-7

# The error allowed in a fold's λ, which is the package's too.
FOLD_TOLERANCE = 1e-8

# A correction that shrinks by less than this, with a fresh factor, fails the step.
DIVERGENCE = 0.5

# A loop that reuses its factor keeps it while corrections shrink by this much.
REUSE = 0.25

# The first arclength step, which goes about a third of the way to the fold.
FIRST_STEP = 0.7

# The steps aim at this angle between tangents, in radians.
# Of 16 pairs of it and the first step, none took fewer factors on coarse meshes.
TURN = 0.8

# To draw the curve between its points, a loop needs steps like the package's own:
# this turn, and at most a tenth of λ's interval, which is 0.2 in the loop's norm.
RESOLVED_TURN = 0.2
RESOLVED_RISE = 0.2


class Diverged(Exception):
    """Newton's method needs a shorter step."""


def sparse_factoriser(stiffness):
    """Return a function that factors stiffness − diag(d), and returns its solver."""
    stiffness = stiffness.tocsc()
    stiffness.sort_indices()
    columns = np.repeat(np.arange(stiffness.shape[0]), np.diff(stiffness.indptr))
    diagonal = np.flatnonzero(stiffness.indices == columns)

    def factorise(d):
        matrix = stiffness.copy()
        matrix.data[diagonal] -= d
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        ).solve

    return factorise


def tridiagonal_factoriser(stiffness):
    """As `sparse_factoriser`, with LAPACK's tridiagonal LU."""
    diagonal, beside = stiffness.diagonal(), stiffness.diagonal(1)

    def factorise(d):
        *factors, _ = lapack.dgttrf(beside, diagonal - d, beside)
        return lambda right: lapack.dgttrs(*factors, right)[0]

    return factorise


@dataclass
class Outcome:
    point: np.ndarray
    parameter: float
    steps: int
    factorisations: int
    fold: float | None = None


class BratuLoop:
    """Keller's pseudo-arclength method on z = (u, λ), by block elimination.

    Without `reuse` it is Newton's method, except that the last, small correction
    uses the factor at hand. With it, a factor serves for as long as it works well.
    It goes for the fold and the end alone, unless the curve is to be `resolved`.
    """

    def __init__(self, model, factoriser, reuse=False, resolved=False):
        self.model, self.reuse, self.resolved = model, reuse, resolved
        start = model.initial_point
        self.factorise = factoriser(model.matrix(start, 0.0))
        masses = -model.gradient_derivative(start, 0.0)
        # The L² norm of u, and λ as a share of half its interval, weighted so that
        # the fold is a gentle turn.
        self.weights = np.append(4 * masses, (2 / model.interval[1]) ** 2)
        self.factorisations = 0

    def norm(self, z):
        return np.sqrt(z @ (self.weights * z))

    def refactor(self, z):
        """Factor the Hessian at z, and solve for the border's column."""
        u, lam = z[:-1], z[-1]
        rate = self.model.gradient_derivative(u, lam)
        self.solve = self.factorise(-lam * rate)
        self.kernel = np.append(-self.solve(rate), 1.0)
        self.factorisations += 1

    def correction(self, residual, row):
        """Return the step that cancels the residual and is orthogonal to `row`."""
        step = np.append(-self.solve(residual), 0.0)
        return step - (row @ step) / (row @ self.kernel) * self.kernel

    def correct(self, z, row, tolerance=TOLERANCE, fresh=True):
        """Return the solution on the hyperplane through z whose normal is `row`."""
        if fresh:
            self.refactor(z)
        step = self.correction(self.model.gradient(z[:-1], z[-1]), row)
        contraction = 1.0
        while contraction * self.norm(step) > tolerance:
            z, previous = z + step, self.norm(step)
            residual = self.model.gradient(z[:-1], z[-1])
            step = self.correction(residual, row)
            contraction = self.norm(step) / previous
            if fresh and not contraction < DIVERGENCE:
                raise Diverged
            done = contraction * self.norm(step) <= tolerance
            fresh = not (done or (self.reuse and contraction < REUSE))
            if fresh:
                self.refactor(z)
                step = self.correction(residual, row)
        return z + step

    def tangent(self, z, row, tolerance):
        """Return the unit tangent at z, refined from that of the latest factor."""
        u, lam = z[:-1], z[-1]
        rate = self.model.gradient_derivative(u, lam)
        tangent = self.kernel / (row @ self.kernel)
        for _ in range(10):
            residual = self.model.hessian(u, tangent[:-1], lam) + tangent[-1] * rate
            step = self.correction(residual, row)
            tangent = tangent + step
            if self.norm(step) < tolerance:
                break
        return tangent / self.norm(tangent)

    def interpolant(self, ends, tangents):
        chord = self.norm(ends[1] - ends[0])
        return CubicHermiteSpline([0, chord], ends, tangents)

    def fold(self, ends, tangents):
        """Return the largest λ between two points at which dλ/ds differs in sign."""
        ends, tangents = np.array(ends), np.array(tangents)
        for attempt in range(20):
            curve = self.interpolant(ends, tangents)
            lam = CubicHermiteSpline(curve.x, ends[:, -1], tangents[:, -1])
            s = lam.derivative().roots(extrapolate=False)[0]
            row = self.weights * curve(s, 1)
            fresh = attempt == 0 or not self.reuse
            z = self.correct(curve(s), row, FOLD_TOLERANCE, fresh)
            tangent = self.tangent(z, row, np.sqrt(FOLD_TOLERANCE))
            # What λ has still to gain is the height of a parabola.
            gain = tangent[-1] ** 2 / (2 * abs(lam(s, 2)))
            if gain < FOLD_TOLERANCE:
                return z[-1] + gain
            side = int(tangent[-1] < 0)
            ends[side], tangents[side] = z, tangent
        raise RuntimeError("The fold was not located.")

    def run(self, node, height):
        """Follow the curve from λ = 0 round its fold, until u[node] = height."""
        z = np.append(self.model.initial_point, 0.0)
        self.refactor(z)
        tangent = self.kernel / self.norm(self.kernel)
        length, steps, fold, last = FIRST_STEP, 0, None, False
        while not last:
            if self.resolved:
                rate = abs(tangent[-1]) * np.sqrt(self.weights[-1])
                length = min(length, RESOLVED_RISE / rate)
            remaining = (height - z[node]) / tangent[node]
            landing = remaining <= length
            length, along = min(length, remaining), self.weights * tangent
            row = np.eye(1, len(z), node)[0] if landing else along
            try:
                new = self.correct(z + length * tangent, row)
            except Diverged:
                length /= 2
                continue
            # A predictor needs only two digits.
            new_tangent = self.tangent(new, along, 1e-2)
            if tangent[-1] > 0 > new_tangent[-1]:
                fold = self.fold([z, new], [tangent, new_tangent])
            length *= np.clip(
                (RESOLVED_TURN if self.resolved else TURN)
                / self.norm(new_tangent - tangent),
                0.5,
                2,
            )
            z, tangent, steps, last = new, new_tangent, steps + 1, landing
        return Outcome(z[:-1], z[-1], steps, self.factorisations, fold)


class SpinLoop:
    """Riemannian Newton on the spin chain, in two coordinates for each spin.

    The Hessian then has three bands above its diagonal. Its Cholesky factor also
    shows that each point is a minimum. `reuse` is as in `BratuLoop`.
    """

    def __init__(self, model, reuse=False):
        self.model, self.reuse = model, reuse
        self.n = model.initial_point.shape[1]
        self.factorisations = 0

    def refactor(self, m, gradient):
        # The frame of Duff and others (2017), which needs no normalisation.
        x, y, z = m
        sign = np.copysign(1.0, z)
        a = -1 / (sign + z)
        b = x * y * a
        first = np.array([1 + sign * x * x * a, sign * b, -sign * x])
        second = np.array([b, sign + y * y * a, -y])
        self.frame = np.array([first, second])

        n, easy = self.n, ANISOTROPY / self.n
        diagonal = 2 * n - np.einsum("in,in->n", m, gradient)
        diagonal[[0, -1]] -= n
        links = -n * np.einsum(
            "ain,bin->abn", self.frame[..., :-1], self.frame[..., 1:]
        )
        bands = np.zeros((4, 2 * n), order="F")
        bands[0, 0::2] = diagonal - easy * first[2] ** 2
        bands[0, 1::2] = diagonal - easy * second[2] ** 2
        bands[1, 0::2] = -easy * first[2] * second[2]
        bands[1, 1:-2:2] = links[1, 0]
        bands[2, 0:-2:2] = links[0, 0]
        bands[2, 1:-2:2] = links[1, 1]
        bands[3, 0:-2:2] = links[0, 1]
        try:
            self.factor = cholesky_banded(
                bands, lower=True, overwrite_ab=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            raise Diverged from None
        self.factorisations += 1

    def correction(self, m, gradient):
        tangential = gradient - m * np.einsum("in,in->n", m, gradient)
        right = np.einsum("ain,in->na", self.frame, tangential).ravel()
        step = cho_solve_banded((self.factor, True), right, check_finite=False)
        return -np.einsum("ain,an->in", self.frame, step.reshape(-1, 2).T.copy())

    def norm(self, step):
        return np.linalg.norm(step) / np.sqrt(self.n)

    def move(self, m, step):
        m = m + step
        return m / np.sqrt(np.einsum("in,in->n", m, m))

    def correct(self, m, lam):
        gradient = self.model.gradient(m, lam)
        self.refactor(m, gradient)
        step = self.correction(m, gradient)
        fresh, contraction = True, 1.0
        while contraction * self.norm(step) > TOLERANCE:
            m, previous = self.move(m, step), self.norm(step)
            gradient = self.model.gradient(m, lam)
            step = self.correction(m, gradient)
            contraction = self.norm(step) / previous
            if fresh and not contraction < DIVERGENCE:
                raise Diverged
            done = contraction * self.norm(step) <= TOLERANCE
            fresh = not (done or (self.reuse and contraction < REUSE))
            if fresh:
                self.refactor(m, gradient)
                step = self.correction(m, gradient)
        return self.move(m, step)

    def run(self, stops):
        """Visit each stop, by secant predictions, and halve a step that fails."""
        lam, targets = stops[0], list(stops[:0:-1])
        m = self.correct(self.model.initial_point, lam)
        secant, steps = np.zeros_like(m), 0
        while targets:
            length = targets[-1] - lam
            try:
                new = self.correct(self.move(m, length * secant), targets[-1])
            except Diverged:
                targets.append(lam + length / 2)
                continue
            m, secant, lam, steps = new, (new - m) / length, targets.pop(), steps + 1
        return Outcome(m, lam, steps, self.factorisations)
