"""The forms that constraints and terms may take, and checks of their derivatives."""

import pickle

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Sphere
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from pymanopt_continuation import (
    L1,
    CompositeProblem,
    ContinuationSolver,
    ConvergenceWarning,
    GroupL1,
    Max,
    ProximalTerm,
    TruncatedSquares,
    check_derivatives,
)
from tests.problem.test_backends import load

INF = np.inf
B = np.array([3.0, -2.0, 0.5])
SOLVER = ContinuationSolver(verbosity=0)


def distance(x):
    return anp.sum((x - B) ** 2) / 2


def problem(cost=distance, start=(1.0, 1.0, 1.0), **parts):
    return CompositeProblem(Euclidean(3), cost, initial_point=np.array(start), **parts)


def solve(expected, **parts):
    result = SOLVER.run(problem(**parts))
    assert result.success and np.allclose(result.point, expected, atol=1e-7)
    return result


def room(x, limit):
    return limit - x[0]


def test_dicts():
    constraints = [
        {"type": "ineq", "fun": room, "args": (1,)},
        {"type": "ineq", "fun": lambda x: 5 - x[1], "jac": None},
        {"type": "EQ", "fun": lambda x, a: a * x[2], "jac": lambda x, a: [0, 0, a]},
    ]
    constraints[2]["args"] = [2]
    result = solve([1, -2, 0], constraints=constraints)
    assert np.allclose(result.multipliers, [[-2], [0], [0.25]])
    copied = pickle.loads(pickle.dumps(problem(constraints=constraints[0])))
    assert np.allclose(SOLVER.run(copied).point, [1, -2, 0.5])


PAIRS = [(None, 1), (0, None), (None, None)]


@pytest.mark.parametrize(
    "parts",
    [
        lambda: {"constraints": PAIRS, "terms": None},
        lambda: {"constraints": [PAIRS, Bounds(-9, 9)]},
        lambda: {"constraints": [iter(PAIRS)]},
        lambda: {"constraints": np.array([[-INF, 1], [0, INF], [0, 1]])},
        lambda: {"constraints": Bounds([None, 0, None], [1, None, None])},
        lambda: {"constraints": NonlinearConstraint(lambda x: x * B, None, [3, 0, 9])},
        lambda: {"bounds": iter(PAIRS), "constraints": None},
        lambda: {"bounds": Bounds(0, 1)},
    ],
)
def test_bounds(parts):
    solve([1, 0, 0.5], **parts())


def test_constraints_are_read_for_each_run_and_never_changed():
    bounds, matrix = Bounds(None, 1), sparse.coo_array(np.int8([[0, 1, 0]]))
    row = LinearConstraint(matrix, 0)
    posed = problem(constraints=[bounds, row])
    assert np.allclose(SOLVER.run(posed).point, [1, 0, 0.5])
    assert bounds.lb[0] is None and row.A is matrix and matrix.dtype == np.int8
    bounds.ub = 2
    assert np.allclose(SOLVER.run(posed).point, [2, 0, 0.5])


@pytest.mark.parametrize(
    "empty",
    [
        LinearConstraint(np.zeros((0, 3)), 0, 1),
        LinearConstraint(sparse.csr_array((0, 3)), [], []),
        NonlinearConstraint(lambda x: x[:0], 0, 1),
        {"type": "eq", "fun": lambda x: [], "jac": lambda x: []},
    ],
)
def test_a_constraint_with_no_rows(empty):
    result = solve([1, 0, 0.5], constraints=[empty, PAIRS, empty], terms=L1(weight=0))
    assert [m.size for m in result.multipliers] == [3, 0, 3, 0]
    assert solve(B, constraints=empty).multipliers[0].shape == (0,)
    assert SOLVER.run(problem(None, constraints=empty)).success
    assert check_derivatives(problem(constraints=empty))


@pytest.mark.parametrize("dtype", [np.int8, np.float32, bool])
@pytest.mark.parametrize(
    "form",
    [
        lambda a: sparse.csr_matrix(a).todense(),
        sparse.coo_array,
        sparse.dia_matrix,
        sparse.dok_array,
        sparse.lil_matrix,
    ],
)
def test_matrices(form, dtype):
    row = np.full((1, 3), 100).astype(dtype)
    solve(B - B.mean(), constraints=LinearConstraint(form(row), 0, 0))
    level = NonlinearConstraint(lambda x: row @ x, 0, 0, lambda x: form(row))
    solve(B - B.mean(), constraints=level)


@pytest.mark.parametrize("shape", [(3,), (3, 1)])
def test_a_sparse_gradient_is_a_row(shape):
    level = NonlinearConstraint(
        np.sum, 0, 0, lambda x: sparse.coo_array(np.ones(shape))
    )
    solve(B - B.mean(), constraints=level)


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch"])
def test_a_constraint_may_list_its_values(backend):
    one = 1.0
    if backend != "autograd":
        library = pytest.importorskip(backend.removeprefix("py"))
    if backend == "pytorch":
        one = library.nn.Parameter(library.ones((), dtype=library.float64))
    listed = NonlinearConstraint(lambda x: [[one * x[0], 0.1], (x[2], 0)], -INF, 1)

    def cost(x):
        return sum((x[k] - float(B[k])) ** 2 for k in range(3))

    solve([1, -2, 0.5], cost=cost, constraints=listed, backend=backend)


@pytest.mark.parametrize("interval", [None, (0, 1)])
def test_a_function_and_its_jac_are_called_through_their_decorator(interval):
    torch, plane = load("pytorch"), Euclidean(2)

    def decorated(function):
        decorate = pymanopt.function.pytorch(plane)
        if interval is None:
            return decorate(lambda x: function(x))
        return decorate(lambda x, lam: function(x))

    problem = CompositeProblem(
        plane,
        decorated(lambda x: torch.sum((x - torch.tensor([0.25, 2.0])) ** 2)),
        terms=L1(decorated(torch.clone), jac=decorated(lambda x: torch.diag(x**0))),
        interval=interval,
        initial_point=[1.0, 1.0],
    )
    result = ContinuationSolver(verbosity=0).run(problem)
    assert result.success and result.point == pytest.approx([0, 1.5], abs=1e-8)


def test_settings_may_be_assigned():
    term = L1(weight=2)
    posed = problem(terms=term)
    term.weight *= 0.5
    assert np.allclose(SOLVER.run(posed).point, [2, -1, 0])
    term.weight = [0, 1, 0]
    assert np.allclose(SOLVER.run(posed).point, [3, -1, 0.5])
    term.weight[0] = -1
    with pytest.raises(ValueError, match="weight must not be negative"):
        SOLVER.run(posed)
    squares = TruncatedSquares(lambda x: x - B, threshold=9, axis=0)
    squares.axis, squares.threshold = None, 0.1
    assert solve(B, terms=squares).multipliers[0].shape == (3,)


@pytest.mark.parametrize(
    ("term", "name", "value"),
    [
        (L1(), "weight", [1, -1]),
        (L1(), "weight", [[1], [1, 2]]),
        (L1(), "weight", None),
        (Max(), "weight", [1, 2]),
        (ProximalTerm(abs, abs), "weight", np.nan),
        (GroupL1(), "axis", 0.5),
        (TruncatedSquares(abs, threshold=1), "threshold", 0),
    ],
)
def test_assigned_settings_are_checked(term, name, value):
    before = getattr(term, name)
    with pytest.raises((TypeError, ValueError), match=f"{name} must"):
        setattr(term, name, value)
    assert getattr(term, name) is before


def indicator(holds, project, function=None, **options):
    return ProximalTerm(
        lambda z: 0 if holds(z) else INF, lambda z, _: project(z), function, **options
    )


SETS = {
    "box": (lambda z: abs(z).max() <= 1, lambda z: np.clip(z, -1, 1)),
    "off the origin": (lambda z: z.min() >= 1, lambda z: np.maximum(z, 1)),
    "ball": (lambda z: z @ z <= 1, lambda z: z / max(1, np.linalg.norm(z))),
    "half": (lambda z: z.sum() <= 0.1, lambda z: z - max(z.sum() - 0.1, 0) / 3),
    "plane": (lambda z: abs(z.sum() - 1) <= 1e-9, lambda z: z - (z.sum() - 1) / 3),
}


@pytest.mark.parametrize("function", [None, lambda x: 1 * x])
@pytest.mark.parametrize("start", [[0.1, 0.2, -0.3], [7.0, -5, 3]])
@pytest.mark.parametrize("name", SETS)
def test_an_indicator(name, start, function):
    nearest = SETS[name][1](B)
    result = solve(nearest, terms=indicator(*SETS[name], function), start=start)
    assert result.cost == pytest.approx(distance(nearest))
    assert result.constraint_violation < 1e-7


def test_a_term_that_is_finite_on_a_set():
    def prox(z, step):
        p = np.sign(z) * np.maximum(abs(z) - step, 0)
        return p / max(1, np.linalg.norm(p))

    term = ProximalTerm(
        lambda z: abs(z).sum() if z @ z <= 1 else INF, prox, lambda x: x
    )
    best = prox(B, 1)
    cost = distance(best) + abs(best).sum()
    assert solve(best, terms=term).cost == pytest.approx(cost)
    term.weight = 0
    assert solve(B, terms=term).cost == pytest.approx(0)


def test_an_indicator_that_cannot_be_met():
    with pytest.warns(ConvergenceWarning):
        result = SOLVER.run(problem(terms=indicator(*SETS["box"]), bounds=Bounds(2)))
    assert not result.success and result.constraint_violation >= 0.5


def test_check_derivatives_names_what_is_wrong():
    units = np.array([1e9, 1, 1e-9])

    def checked(gradient, term, row):
        def jac(x):
            return np.diag(units * np.cos(x) * [1, 1, row])

        rows = NonlinearConstraint(lambda x: units * np.sin(x), 0, 1, jac)
        posed = problem(
            terms=[L1(), L1(np.exp, jac=lambda x: term * np.diag(np.exp(x)))],
            constraints=[Bounds(0, 1), rows, {"type": "eq", "fun": anp.prod}],
            euclidean_gradient=lambda x: gradient * (x - B),
        )
        return check_derivatives(posed)

    report = checked(1, 1, 1)
    assert report and report.gradient_derivative is None
    assert list(report.jacobians) == ["terms[1]", "constraints[1]", "constraints[2]"]
    assert checked(1, 1, 1.001).wrong == ("constraints[1]",)
    assert checked(2, 0, 1).wrong == ("gradient", "terms[1]")
    assert "terms[1]: WRONG" in repr(checked(1, np.nan, 1))
    hessian = problem(euclidean_hessian=lambda x, v: 2 * v)
    assert check_derivatives(hessian).wrong == ("hessian",)


@pytest.mark.parametrize("factors", [[1, 1, 1], [1.01, 1, 1], [1, 1, 1.01]])
def test_rows_may_bend_over_other_lengths_than_the_cost(factors):
    units = np.array([1e6, 1, 1e-6])

    def jac(x):
        return np.diag(factors * np.cos(x / units) / units)

    term = L1(lambda x: np.sin(x / units), jac=jac)
    report = check_derivatives(problem(terms=term), units)
    assert bool(report) == (max(factors) == 1)


@pytest.mark.parametrize(
    "manifold",
    [
        Euclidean(4, 2),
        Sphere(3),
        manifolds.ComplexCircle(3),
        manifolds.FixedRankEmbedded(4, 3, 2),
        manifolds.SpecialOrthogonalGroup(3),
        manifolds.SymmetricPositiveDefinite(3),
        manifolds.Product([Sphere(3), Euclidean(2)]),
    ],
    ids=lambda m: type(m).__name__,
)
def test_right_jacobians_pass(manifold):
    def entries(*x):
        return (x[0] * x[1]) @ x[2] if len(x) == 3 else x[0]

    terms = [
        L1(lambda *x: 1j * anp.sin(entries(*x))),
        L1(lambda *x: 1e6 + entries(*x)),
        L1(lambda *x: anp.sum(entries(*x) * anp.conj(entries(*x))) - 1),
    ]
    report = check_derivatives(CompositeProblem(manifold, None, terms=terms))
    assert report, report


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"constraints": {"fun": abs}}, r"constraints\[0\]: 'type' is None"),
        ({"constraints": {"type": "<=", "fun": abs}}, "'type' is '<='"),
        ({"constraints": {"type": "eq", "fun": room}}, "'fun' is .* 'args'"),
        ({"constraints": {"type": "eq", "fun": room, "args": 1}}, r"as in \(1,\)"),
        ({"constraints": {"type": "eq", "fun": abs, "jac": B}}, "'jac' is"),
        ({"constraints": {"type": "eq", "fun": abs, "jac": print}}, "jac returned"),
        ({"constraints": [Bounds(), (0, 1)]}, r"constraints\[1\] cannot be"),
        ({"constraints": Bounds("low")}, "lb must hold real numbers"),
        ({"constraints": NonlinearConstraint(lambda x: [], [0, 0], 1)}, "shape"),
        ({"bounds": (0, 1)}, "bounds cannot be"),
        ({"bounds": [(0, 1), (0, 1)]}, r"bounds: lb and ub have shape \(2,\)"),
        ({"bounds": [(1, 0)] * 3}, "bounds: no value lies between"),
        ({"terms": L1(lambda x: x[:0])}, "is empty"),
        ({"terms": indicator(lambda z: z @ z <= 1, np.copy)}, "value is infinite"),
    ],
)
def test_bad_input(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SOLVER.iterate(problem(**parts))
