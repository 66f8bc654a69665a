import math

import numpy as np
import pytest
from scipy import sparse

from pymanopt_continuation.hessian import factors
from pymanopt_continuation.hessian.factors import Ordering


def band(size, width=1):
    offsets = range(-width, width + 1)
    diagonals = [np.full(size - abs(k), -0.5 / width if k else 1.0) for k in offsets]
    return sparse.diags_array(diagonals, offsets=list(offsets), format="csr")


def grid(side, dimension=2):
    matrix = band(side)
    for _ in range(dimension - 1):
        matrix = sparse.kronsum(matrix, band(side))
    return sparse.csr_array(matrix / dimension)


def graph(first, second, size):
    values = np.random.default_rng(0).uniform(-0.5, 0.5, len(first))
    links = sparse.csr_array((values, (first, second)), shape=(size, size))
    return sparse.csr_array(links + links.T + sparse.eye_array(size))


def random_graph(size):
    return graph(*np.random.default_rng(0).integers(size, size=(2, 3 * size)), size)


def ring(size):
    return graph(np.arange(size), (np.arange(size) + 1) % size, size)


def arrowhead(size):
    return band(size) + graph(np.full(size, 5), np.arange(size), size) / 10


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


BANDS = {
    "diagonal": sparse.diags_array(np.linspace(-1, 1, 300)).tocsr(),
    "chain": band(300),
    "shuffled chain": shuffled(band(300)),
    "ring": ring(300),
    "band": band(300, 5),
    "widest band": band(300, 64),
    "small grid": grid(17),
}
CASES = {
    **BANDS,
    "random graph": random_graph(400),
    "arrowhead": arrowhead(300),
    "full": band(120, 119) + graph(np.arange(120), np.arange(120), 120),
}


def assert_factors(factor, dense):
    assert factor.negative == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)
    rhs = np.random.default_rng(1).normal(size=(len(dense), 3))
    for given in (rhs, np.asfortranarray(rhs), rhs[:, :1], rhs[:, 0].copy()):
        before = given.copy()
        solution = factor.solve(given)
        assert solution.shape == given.shape and np.array_equal(given, before)
        assert np.abs(dense @ solution - given).max() < 1e-11 * np.abs(solution).max()
    assert factor.solve(rhs[:, :0]).shape == (len(dense), 0)


@pytest.mark.parametrize("name", CASES)
def test_inertia_and_solutions_agree_with_dense_algebra(name):
    matrix = CASES[name]
    dense, identity = matrix.toarray(), np.eye(matrix.shape[0])
    values = np.linalg.eigvalsh(dense)
    ordering = Ordering(matrix)
    for near in values[[0, 1, 4, len(values) // 3, -1]]:
        for distance in (-1e-3, -1e-9, 1e-9, 1e-3):
            shift = distance - near
            assert_factors(ordering.factor(matrix, shift), dense + shift * identity)
    assert np.array_equal(matrix.toarray(), dense)


@pytest.mark.parametrize("name", BANDS)
def test_bands_with_few_negative_eigenvalues_need_only_lapack(name, monkeypatch):
    monkeypatch.delattr(factors, "splu")
    matrix = BANDS[name]
    values = np.linalg.eigvalsh(matrix.toarray())
    factor = Ordering(matrix).factor(matrix, -(values[2] + values[3]) / 2)
    assert factor.negative == 3


@pytest.mark.parametrize(
    "dense",
    [
        [[2.0]],
        [[-2.0]],
        [[0.0, 1], [1, 0]],
        [[1.0, 2], [2, 1]],
        [[1e-18, 1], [1, 1]],
        [[1.0, 1, 0], [1, 1, 1], [0, 1, 1]],
        [[0.0, 1, 1], [1, 0, 1], [1, 1, 0]],
    ],
)
def test_tiny_matrices_and_zero_pivots(dense):
    matrix = sparse.csr_array(np.array(dense))
    assert_factors(Ordering(matrix).factor(matrix, 0.0), np.array(dense))


def test_a_zero_block_on_the_diagonal():
    hessian = random_graph(300) + 3 * sparse.eye_array(300)
    jacobian = random_graph(300)[:100]
    matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]], format="csr")
    assert_factors(Ordering(matrix).factor(matrix, 0.0), matrix.toarray())


@pytest.mark.parametrize("name", ["chain", "ring", "random graph"])
def test_singular_and_not_finite_matrices_are_refused(name):
    matrix = CASES[name].copy()
    ordering = Ordering(matrix)
    keep = sparse.diags_array(1.0 * (np.arange(matrix.shape[0]) != 7))
    assert ordering.factor(keep @ matrix @ keep, 0.0) is None
    assert ordering.factor(0 * matrix, 0.0) is None
    assert ordering.factor(matrix, math.nan) is None
    matrix.data[5] = math.inf
    assert ordering.factor(matrix, 0.0) is None


def test_a_matrix_that_does_not_fit_the_ordering_is_an_error():
    ordering = Ordering(band(20))
    with pytest.raises(ValueError, match="outside the pattern"):
        ordering.factor(band(20, 2), 0.0)
    with pytest.raises(ValueError, match="shape"):
        ordering.factor(band(21), 0.0)


def test_prices_follow_the_fill():
    chain, plane, solid = (
        Ordering(matrix).price for matrix in (band(8000), grid(90), grid(20, 3))
    )
    assert 1 < chain < 30 < plane < 1000 < solid < math.inf
    assert Ordering(random_graph(100_000)).price == math.inf


def test_hubs_and_trees_are_cheap():
    nodes = np.arange(40_000)
    for matrix in (arrowhead(40_000), graph(nodes, nodes // 3, 40_000)):
        assert Ordering(matrix).price < 300


def test_the_price_is_infinite_beyond_the_limit_on_fill(monkeypatch):
    monkeypatch.setattr(factors, "_MOST_FILL", 1e5)
    assert Ordering(grid(15, 3)).price == math.inf
