import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import Delaunay

from pymanopt_continuation.hessian.sparsity import Pattern, find_pattern


def springs(first, second, size, decades=0):
    """Return the stiffness of random springs between nodes, each also grounded."""
    rng = np.random.default_rng(0)
    stiffness = rng.uniform(1, 2, len(first)) * 10 ** -rng.uniform(
        0, decades, len(first)
    )
    stiffness[first == second] = 0
    links = sparse.csr_array((stiffness, (first, second)), shape=(size, size))
    links = links + links.T
    return sparse.csr_array(sparse.diags_array(links.sum(axis=1) + 0.01) - links)


def chain(size):
    return springs(np.arange(size - 1), np.arange(1, size), size)


def grid(side):
    return sparse.csr_array(sparse.kronsum(chain(side), chain(side)))


def mesh(vertices, quadratic=False, decades=0):
    nodes = Delaunay(np.random.default_rng(0).random((vertices, 2))).simplices
    if quadratic:
        following = np.roll(nodes, 1, axis=1)
        keys = np.minimum(nodes, following) * vertices + np.maximum(nodes, following)
        edges = np.unique(keys, return_inverse=True)[1].reshape(-1, 3)
        nodes = np.hstack([nodes, vertices + edges])
    a, b = np.triu_indices(nodes.shape[1], 1)
    return springs(nodes[:, a].ravel(), nodes[:, b].ravel(), nodes.max() + 1, decades)


def arrowhead(size):
    hubs = np.repeat([0, 17, size - 1], size)
    return chain(size) + springs(hubs, np.tile(np.arange(size), 3), size)


def with_zero_rows(size):
    keep = sparse.diags_array(1.0 * (np.arange(size) % 7 > 0))
    return sparse.csr_array(keep @ chain(size) @ keep)


def saddle(size):
    return sparse.block_array([[None, chain(size)], [chain(size), None]], format="csr")


class Counted:
    def __init__(self, apply):
        self.apply, self.count = apply, 0

    def __call__(self, vector):
        self.count += 1
        return self.apply(vector)


def assert_is_pattern_of(pattern, matrix):
    expected = (abs(matrix) + sparse.eye_array(matrix.shape[0])) != 0
    assert ((pattern.structure != 0) != expected).nnz == 0


# The matrix, and the most products to find its pattern and to assemble it.
CASES = {
    "diagonal": (sparse.diags_array(np.arange(1.0, 500)).tocsr(), 25, 1),
    "short chain": (chain(8), 30, 3),
    "chain": (chain(3000), 25, 3),
    "ring": (springs(np.arange(1000), (np.arange(1000) + 1) % 1000, 1000), 30, 5),
    "grid": (grid(50), 40, 8),
    "awkward grid": (grid(42), 80, 8),
    "linear mesh": (mesh(2000), 100, 22),
    "quadratic mesh": (mesh(500, quadratic=True), 120, 45),
    "many decades": (mesh(1000, decades=11), 120, 22),
    "arrowhead": (arrowhead(1000), 110, 6),
    "zero rows": (with_zero_rows(1000), 50, 3),
    "zero diagonal": (saddle(500), 60, 8),
    "zero": (sparse.csr_array((50, 50)), 10, 1),
}


@pytest.mark.parametrize("decades", [0, 9])
@pytest.mark.parametrize("name", CASES)
def test_the_matrix_is_recovered_in_any_units(name, decades):
    matrix, to_find, to_assemble = CASES[name]
    size = matrix.shape[0]
    units = 10 ** np.random.default_rng(1).uniform(-decades, decades, size)
    apply = Counted(lambda v: units * (matrix @ (units * v)))
    pattern = find_pattern(apply, size)
    assert_is_pattern_of(pattern, matrix)
    assert apply.count <= to_find + (30 if decades else 0)
    assert pattern.size == size and pattern.products <= to_assemble

    apply.count = 0
    assembled = pattern.assemble(apply)
    assert apply.count == pattern.products + 1
    assert np.array_equal(assembled.indices, pattern.structure.indices)
    assert np.array_equal(assembled.indptr, pattern.structure.indptr)
    assert (assembled != assembled.T).nnz == 0
    undo = sparse.diags_array(1 / units)
    assert abs(undo @ assembled @ undo - matrix).max() <= 1e-14 * abs(matrix).max()


def test_the_work_does_not_grow_with_the_size():
    matrix = chain(100_000)
    apply = Counted(matrix.dot)
    assert_is_pattern_of(find_pattern(apply, 100_000), matrix)
    assert apply.count <= 30


def test_the_search_is_deterministic():
    matrix, first, second = mesh(200), [], []
    for seen in (first, second):
        find_pattern(lambda v, seen=seen: seen.append(v) or matrix @ v, 200)
    assert np.array_equal(first, second)


def differenced(matrix, step):
    """Return central differences of a gradient whose Jacobian is the matrix."""
    x = np.random.default_rng(2).random(matrix.shape[0])

    def gradient(y):
        return matrix @ y + (y - x) ** 3

    return lambda v: (gradient(x + step * v) - gradient(x - step * v)) / (2 * step)


@pytest.mark.parametrize("name", ["chain", "grid", "linear mesh", "quadratic mesh"])
@pytest.mark.parametrize("step", [1e-3, 1e-5, 1e-9, "single"])
def test_inexact_products(name, step):
    matrix, to_find, _ = CASES[name]
    if step == "single":
        apply = Counted(lambda v: matrix.astype("f") @ v.astype("f"))
    else:
        apply = Counted(differenced(matrix, step))
    pattern = find_pattern(apply, matrix.shape[0])
    assert_is_pattern_of(pattern, matrix)
    assert apply.count <= 2 * to_find
    apply.count = 0
    assert abs(pattern.assemble(apply) - matrix).max() < 1e-5 * matrix.max()
    assert apply.count == pattern.products + 1


def test_products_may_become_less_exact():
    matrix = grid(20)
    pattern = find_pattern(matrix.dot, 400)
    assert abs(pattern.assemble(differenced(matrix, 1e-9)) - matrix).max() < 1e-5


@pytest.mark.parametrize("size", [1, 3, 40, 5000, 100_000])
@pytest.mark.parametrize("share", [1, 0.1])
def test_a_low_rank_term_is_noticed_at_once(size, share):
    matrix = sparse.eye_array(size)
    u = 1e-6 * (np.arange(size) < (share * size if size > 40 else size))
    apply = Counted(lambda v: matrix @ v + u * (u @ v))
    found = find_pattern(apply, size)
    assert found is None
    assert apply.count <= 10 or (share < 1 and size == 5000)


@pytest.mark.parametrize("good", [0, 3, 8, 14])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_products_that_are_not_finite(good, bad):
    matrix = chain(100)
    apply = Counted(lambda v: matrix @ v if apply.count <= good else np.full(100, bad))
    assert find_pattern(apply, 100) is None
    apply.count = max(0, good - 3)
    assert np.isnan(Pattern(matrix).assemble(apply).data).all()


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("strength", [1, 1e-4, 1e-10])
@pytest.mark.parametrize("decades", [0, 9])
def test_missing_entries_are_noticed_and_added(everywhere, strength, decades):
    size = 300
    units = 10 ** np.random.default_rng(1).uniform(-decades, decades, size)
    first = np.arange(size - 5 if everywhere else 1)
    extra = strength * springs(first, first + 5, size)

    def operator(matrix):
        return lambda v: units * (matrix @ (units * v))

    pattern = find_pattern(operator(chain(size)), size)
    assert pattern.assemble(operator(chain(size) + extra)) is None
    united = find_pattern(operator(extra), size, known=pattern)
    assert_is_pattern_of(united, chain(size) + extra)
    assert united.assemble(operator(chain(size) + extra)) is not None


def test_entries_that_vanish_stay_stored():
    pattern = find_pattern(chain(50).dot, 50)
    assembled = pattern.assemble(lambda v: 2 * v)
    assert assembled.nnz == pattern.structure.nnz
    assert np.array_equal(assembled.toarray(), 2 * np.eye(50))


def test_an_operator_that_is_not_symmetric_or_not_linear_ends_the_search():
    upper = sparse.triu(chain(300), format="csr")
    assert find_pattern(upper.dot, 300) is None
    assert find_pattern(lambda v: chain(300) @ np.abs(v), 300) is None
