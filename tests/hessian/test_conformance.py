"""Dense, sparse and matrix-free Hessians all agree with a dense eigendecomposition.

Each case is a cost that is critical at a known point. Its Hessian there is a chosen
matrix, in an orthonormal basis that is made here and not by the package.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Oblique, Positive, Product, Sphere
from scipy import linalg
from scipy.sparse import csr_array

from pymanopt_continuation import ParametricProblem
from pymanopt_continuation.geometry.arrays import flatten, unflatten
from pymanopt_continuation.hessian import Border, MatrixFree
from pymanopt_continuation.hessian.dense import Dense
from pymanopt_continuation.hessian.factors import Ordering
from pymanopt_continuation.hessian.matrices import dense_matrix
from pymanopt_continuation.hessian.sparse import Sparse
from pymanopt_continuation.hessian.stiffness import estimated_metric

SIZE = 24

# The eigenvalue of a nearly singular matrix, whose diagonal is about two.
SOFT = 1e-7

# The relative residual that solves are asked for.
RTOL = 1e-10


def chain(size, shift=0.0):
    """The stiffness of a free chain of unequal springs, with a shifted diagonal."""
    springs = np.random.default_rng(size).uniform(0.5, 1.5, size - 1)
    stretches = np.diff(np.eye(size), axis=0)
    return stretches.T * springs @ stretches + shift * np.eye(size)


def with_negative(size, count):
    values = np.linalg.eigvalsh(chain(size))
    return chain(size, -values[count - 1 : count + 1].mean())


# Each matrix, with its numbers of negative and null eigenvalues.
MATRICES = {
    "definite": (chain(SIZE, 0.05), 0, 0),
    "indefinite": (with_negative(SIZE, 3), 3, 0),
    "singular": (chain(SIZE), 0, 1),
    "thrice singular": (linalg.block_diag(chain(7), chain(8), chain(9)), 0, 3),
    "singular saddle": (
        linalg.block_diag(chain(6), with_negative(11, 2), chain(7)),
        2,
        2,
    ),
    "barely definite": (chain(SIZE, SOFT), 0, 0),
    "barely indefinite": (chain(SIZE, -SOFT), 1, 0),
}


def draw_units(count, decades, seed=1):
    return 10 ** np.random.default_rng(seed).uniform(-decades, decades, count)


def quadratic(manifold, point, matrix, pull=0.0):
    """Return the cost ½·dᵀ·matrix·d − pull·d, where d is the offset from a point."""
    count = len(point) if isinstance(point, list) else 1

    def joined(arrays):
        return np.concatenate([array.ravel() for array in arrays])

    def cost(*arguments):
        offset = joined(arguments[:count]) - flatten(point)
        return offset @ (matrix @ offset / 2 - pull)

    def gradient(*arguments):
        offset = joined(arguments[:count]) - flatten(point)
        return unflatten(point, matrix @ offset - pull)

    def hessian(*arguments):
        return unflatten(point, matrix @ joined(arguments[count:-1]))

    return ParametricProblem(
        manifold,
        cost,
        backend="numpy",
        euclidean_gradient=gradient,
        euclidean_hessian=hessian,
    )


def on_euclidean(matrix, decades, seed=1):
    units = draw_units(SIZE, decades, seed)
    point = np.linspace(1, 2, SIZE) * units
    matrix = matrix / np.outer(units, units)
    return quadratic(Euclidean(SIZE), point, matrix), point, np.eye(SIZE), matrix, units


def on_spheres(matrix, decades):
    """Spheres as the columns of one array, or as factors if each has its own unit.

    A pull along their normals gives a share of the Hessian through their curvature.
    """
    count, dimension = 4, SIZE // 4
    normals = np.random.default_rng(2).normal(size=(count, dimension + 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    basis = linalg.block_diag(*(linalg.null_space([normal]) for normal in normals))
    if decades:
        manifold, point = Product([Sphere(dimension + 1)] * count), list(normals)
    else:
        manifold, point = Oblique(dimension + 1, count), normals.T.copy()
        basis = basis[np.arange(normals.size).reshape(normals.shape).T.ravel()]
    units = np.repeat(draw_units(count, decades), dimension)
    matrix, curvatures = matrix / np.outer(units, units), 0.5 / units**2
    ambient = basis @ (matrix - np.diag(curvatures)) @ basis.T
    pull = np.repeat(curvatures[::dimension], dimension + 1) * flatten(point)
    return quadratic(manifold, point, ambient, pull), point, basis, matrix, units


def on_positive(matrix, decades):
    """A manifold whose inner product is not that of the entries."""
    units, entries = draw_units(SIZE, decades), np.geomspace(0.1, 10, SIZE)
    point, matrix = entries.reshape(-1, 2), matrix / np.outer(units, units)
    ambient = matrix / np.outer(entries, entries)
    problem = quadratic(Positive(*point.shape), point, ambient)
    return problem, point, np.diag(entries), matrix, units


# Each space, with the decades by which its parts' units differ from one.
SPACES = {
    "euclidean": (on_euclidean, 0),
    "euclidean in units": (on_euclidean, 6),
    "oblique": (on_spheres, 0),
    "spheres in units": (on_spheres, 3),
    "positive": (on_positive, 0),
}


def dense(problem, point):
    frame = problem.geometry.frame(point)
    return Dense(problem, point, frame, dense_matrix(problem, point, frame), True)


def sparse(problem, point):
    frame = problem.geometry.frame(point)
    matrix = csr_array(dense_matrix(problem, point, frame))
    return Sparse(problem, point, frame, matrix, True, Ordering(matrix))


def matrix_free(problem, point):
    return MatrixFree(problem.measured_in(estimated_metric(problem, point)), point)


IMPLEMENTATIONS = {"dense": dense, "sparse": sparse, "matrix-free": matrix_free}


@dataclass
class Case:
    """A Hessian and the truth about it, in the coordinates of `basis`."""

    hessian: Any
    basis: np.ndarray
    matrix: np.ndarray
    units: np.ndarray
    negative: int
    null: int

    def __post_init__(self):
        self.dual_basis = np.linalg.pinv(self.basis)
        weights = self.hessian.metric.weights
        weights = np.ones(1) if weights is None else weights
        self.weights = np.repeat(weights, SIZE // len(weights))
        self.values, self.vectors = linalg.eigh(self.matrix, np.diag(self.weights**2))
        self.is_null = np.zeros(SIZE, bool)
        self.is_null[self.negative : self.negative + self.null] = True
        self.norm = np.abs(self.values).max()

    def tangent(self, coordinates):
        return unflatten(
            self.hessian.geometry.example_tangent, self.basis @ coordinates
        )

    def coordinates(self, tangent):
        return self.dual_basis @ flatten(tangent)

    def random_step(self, seed):
        return np.random.default_rng(seed).normal(size=SIZE) * self.units

    def random_gradient(self, seed):
        return np.random.default_rng(seed).normal(size=SIZE) / self.units

    def pseudo_inverse(self):
        regular = self.vectors[:, ~self.is_null]
        return regular / self.values[~self.is_null] @ regular.T

    def error(self, step, expected):
        """The relative error of a step, free of units."""
        errors = (self.coordinates(step) - expected) / self.units
        return np.linalg.norm(errors) / np.linalg.norm(expected / self.units)


def make_case(implementation, space, kind):
    (matrix, negative, null), (place, decades) = MATRICES[kind], SPACES[space]
    problem, point, basis, matrix, units = place(matrix, decades)
    hessian = IMPLEMENTATIONS[implementation](problem.at(0.5), point)
    return Case(hessian, basis, matrix, units, negative, null)


@pytest.fixture(
    scope="module",
    params=list(itertools.product(IMPLEMENTATIONS, SPACES, MATRICES)),
    ids=", ".join,
)
def case(request):
    """A Hessian that has been examined, as it is before a run solves with it."""
    case = make_case(*request.param)
    case.hessian.lower_edge()
    case.hessian.eigenpairs()
    return case


def test_apply(case):
    step = case.random_step(0)
    product = case.coordinates(case.hessian.apply(case.tangent(step)))
    assert np.abs((product - case.matrix @ step) * case.units).max() < 1e-12


def test_solve_leaves_out_the_null_directions(case):
    rhs = case.random_gradient(0)
    solution = case.hessian.solve(case.tangent(rhs), RTOL)
    assert case.error(solution, case.pseudo_inverse() @ rhs) < 1e-5


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("space", ["euclidean in units", "oblique"])
@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
def test_solve_after_the_quick_verdict_alone(implementation, space, kind):
    case = make_case(implementation, space, kind)
    case.hessian.lower_edge()
    rhs = case.matrix @ case.random_step(0)
    solution = case.coordinates(case.hessian.solve(case.tangent(rhs), RTOL))
    residual = (case.matrix @ solution - rhs) / case.weights
    assert np.linalg.norm(residual) < 10 * RTOL * np.linalg.norm(rhs / case.weights)


def test_solve_bordered(case):
    column, row, rhs = map(case.random_gradient, range(3))
    # Further borders hold the solution at right angles to the null directions.
    null = case.weights[:, None] ** 2 * case.vectors[:, case.is_null]
    columns, rows = np.column_stack([column, null]), np.column_stack([row, null])
    corner = np.diag([0.7] + [0.0] * case.null)
    matrix = np.block([[case.matrix, columns], [rows.T, corner]])
    scales = np.r_[case.units, 1, 1 / np.linalg.norm(null.T * case.units, axis=1)]
    right = np.r_[rhs, -0.3, np.zeros(case.null)]
    expected = scales * linalg.solve(scales[:, None] * matrix * scales, scales * right)

    border = Border(case.tangent(column), case.tangent(row), 0.7)
    step, last = case.hessian.solve_bordered(border, case.tangent(rhs), -0.3, RTOL)
    assert case.error(step, expected[:SIZE]) < 1e-5
    assert last == pytest.approx(expected[SIZE], rel=1e-5)


def test_lower_edge(case):
    edge = case.hessian.lower_edge()
    assert edge.decided
    assert (edge.downhill is not None) == (case.negative > 0)
    if case.negative:
        # The quick verdict may stop at the first direction of negative curvature.
        assert edge.morse_index in (None, case.negative)
        step = case.coordinates(edge.downhill)
        assert step @ case.matrix @ step < 0
    else:
        assert edge.morse_index == 0
        assert (edge.nullity > 0) == (case.null > 0)


def test_counts(case):
    spectrum = case.hessian.eigenpairs()
    assert spectrum.decided
    assert (spectrum.morse_index, spectrum.nullity) == (case.negative, case.null)


def test_eigenpairs_are_those_of_the_pencil(case):
    spectrum, low = case.hessian.eigenpairs(), case.negative + case.null
    assert len(spectrum.values) == len(spectrum.vectors) == low + 1
    expected = pytest.approx(case.values[:low], rel=1e-6, abs=1e-13 * case.norm)
    assert spectrum.values[:low] == expected
    # The first positive pair is only a forecast, and is found less accurately.
    assert spectrum.positive == pytest.approx(case.values[low], rel=1e-2)

    steps = np.array([case.coordinates(vector) for vector in spectrum.vectors])
    shares = steps * case.weights**2 @ case.vectors
    assert shares @ shares.T == pytest.approx(np.eye(low + 1), abs=1e-8)
    for k, share in enumerate(shares):
        others = ~case.is_null if case.is_null[k] else np.arange(SIZE) != k
        assert np.linalg.norm(share[others]) < (1e-4 if k < low else 0.1)


def is_below_spectrum(case, value):
    """Tell whether the Hessian less this multiple of the identity is definite.

    In mixed units eigh resolves only the largest eigenvalues, unless it is scaled.
    """
    shifted = case.matrix - value * np.eye(SIZE)
    scales = np.abs(shifted.diagonal()) ** -0.5
    return np.linalg.eigvalsh(scales[:, None] * shifted * scales)[0] > 0


def test_lowest_eigenvalue(case):
    """It is that of the matrix as it is, with no weights."""
    found = case.hessian.lowest_eigenvalue()
    if case.null and not case.negative:
        assert abs(found) < 1e-11 / np.mean(case.units**2)
    else:
        assert is_below_spectrum(case, found - 1e-5 * abs(found))
        assert not is_below_spectrum(case, found + 1e-5 * abs(found))


@pytest.mark.parametrize("seed", range(2, 25))
@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
def test_lowest_of_several_negative_eigenvalues(implementation, seed):
    """In some units, a mode that is not the lowest hides the one that is."""
    matrix, negative, null = MATRICES["indefinite"]
    problem, point, *truth = on_euclidean(matrix, 6, seed)
    hessian = IMPLEMENTATIONS[implementation](problem.at(0.5), point)
    case, found = Case(hessian, *truth, negative, null), hessian.lowest_eigenvalue()
    assert found < 0
    assert not is_below_spectrum(case, found * (1 - 1e-5))
    if implementation != "matrix-free":
        assert is_below_spectrum(case, found * (1 + 1e-5))


def test_norm(case):
    metric, point = case.hessian.metric, case.hessian.point
    step, gradient = case.random_step(0), case.random_gradient(1)
    norm = metric.norm(point, case.tangent(step))
    assert norm == pytest.approx(np.linalg.norm(case.weights * step), rel=1e-12)
    dual = metric.dual_norm(point, case.tangent(gradient))
    assert dual == pytest.approx(np.linalg.norm(gradient / case.weights), rel=1e-12)
    # The weights remove the units.
    left = case.weights * case.units
    assert left.max() < 10 * left.min()


@pytest.mark.parametrize("distance", [0.0, 0.5])
def test_stand_in_is_symmetric_positive_definite(case, distance):
    hessian, geometry = case.hessian, case.hessian.geometry
    step = case.random_step(3) / max(1, case.units.max())
    point = geometry.retraction(hessian.point, case.tangent(distance * step))
    problem, frame = (
        hessian.problem.measured_in(hessian.stand_in()),
        geometry.frame(point),
    )
    images = [
        frame.coordinates(problem.preconditioner(point, frame.vector(gradient)))
        for gradient in np.diag(case.weights)
    ]
    matrix = np.array(images) * case.weights
    assert np.abs(matrix - matrix.T).max() < 1e-10 * np.abs(matrix).max()
    assert np.linalg.eigvalsh(matrix)[0] > 1e-10 * np.abs(matrix).max()


@pytest.mark.parametrize("implementation", IMPLEMENTATIONS)
@pytest.mark.parametrize("manifold", [on_euclidean, on_spheres])
def test_nan_leaves_everything_undecided(implementation, manifold):
    matrix = chain(SIZE, 0.05)
    matrix[5, 5] = np.nan
    problem, point, basis, *_ = manifold(matrix, 0)
    hessian = IMPLEMENTATIONS[implementation](problem.at(0.5), point)
    vector = basis.sum(axis=1).reshape(point.shape)
    for spectrum in (hessian.lower_edge(), hessian.eigenpairs()):
        assert not spectrum.decided
        assert spectrum.morse_index is None
        assert spectrum.nullity == 0
        assert spectrum.downhill is None
    assert np.isnan(hessian.lowest_eigenvalue())
    assert not np.isfinite(hessian.apply(vector)).all()
    assert not np.isfinite(hessian.solve(vector, RTOL)).all()
    step, last = hessian.solve_bordered(Border(vector, vector, 1.0), vector, 1.0, RTOL)
    assert not np.isfinite(step).all()
    assert np.isnan(last)
    assert 0 < hessian.stand_in().norm(point, vector) < np.inf
