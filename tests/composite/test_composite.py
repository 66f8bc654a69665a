"""Units, manifolds, backends, and how a composite run ends."""

import math
import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt import manifolds
from pymanopt.manifolds import Euclidean, Sphere
from scipy import sparse
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    isotonic_regression,
)
from scipy.sparse.linalg import aslinearoperator

import pymanopt_continuation as pc
from pymanopt_continuation import (
    L1,
    CompositeProblem,
    ContinuationSolver,
    ConvergenceWarning,
    GroupL1,
    Max,
    ProximalTerm,
    Status,
    TruncatedSquares,
)
from pymanopt_continuation.geometry.arrays import flatten, leaves
from pymanopt_continuation.problem.diagnosis import measure_noise
from tests.composite.instances import nuclear_shrinkage, soft, unit

INF = np.inf
B = np.random.default_rng(0).standard_normal(8)
SOLVER = ContinuationSolver(verbosity=0)


def solve(manifold, cost, start=None, **parts):
    result = SOLVER.run(CompositeProblem(manifold, cost, **parts), initial_point=start)
    assert result.success and result.optimality <= 1e-8
    return result


def close(found, expected, tolerance=1e-8):
    return np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


def linear(x):
    return -B @ x


def on_sphere():
    """The minimiser is the normalised soft threshold of B."""
    terms = [L1(weight=0.5)]
    return CompositeProblem(Sphere(8), linear, terms=terms, initial_point=unit(B + 1))


def test_units_change_neither_the_answer_nor_the_work():
    """Hock and Schittkowski's problem 71."""
    best = np.array([1, 4.74299963, 3.82114998, 1.37940829])

    def run(cost, first, second, length):
        def objective(x):
            y = x / length
            return cost * (y[0] * y[3] * (y[0] + y[1] + y[2]) + y[2])

        def both(x):
            return [first * anp.prod(x / length), second * anp.sum((x / length) ** 2)]

        constraints = [
            Bounds(length, 5 * length),
            NonlinearConstraint(both, [25 * first, 40 * second], [INF, 40 * second]),
        ]
        start = length * np.array([1.0, 5, 5, 1])
        result = solve(Euclidean(4), objective, start, constraints=constraints)
        assert close(result.point / length, best) and result.point[0] == length
        multipliers = result.multipliers[1] * [first, second] / cost
        assert close(multipliers, [-0.55229366, 0.16146856], 1e-6)
        return result.hessian_products

    work = [run(1e12, 1e-7, 1e5, 1e-9), run(1e-12, 1e9, 1e-3, 1e9)]
    assert max(work) < 1.3 * min(work)


@pytest.mark.parametrize(("length", "start"), [(1e-9, 0), (1e9, 1), (1e-9, 1)])
def test_the_start_need_not_show_the_units(length, start):
    def distance(x):
        return anp.sum((x / length - B) ** 2) / 2

    start = np.full(8, float(start))
    lasso = solve(Euclidean(8), distance, start, terms=[L1(weight=0.5 / length)])
    assert close(lasso.point / length, soft(B, 0.5))
    assert np.array_equal(lasso.point == 0, abs(B) < 0.5)
    box = solve(Euclidean(8), linear, start, constraints=Bounds(-length, length))
    assert np.array_equal(box.point, length * np.sign(B))


def test_data_far_from_the_origin_and_a_solution_at_it():
    corners = 1e6 + np.array([[0, 0], [4, 0], [3, 3], [0, 1]])
    terms = [GroupL1(lambda x: x - corners)]
    median = solve(Euclidean(2), None, corners[1], terms=terms).point
    assert close(median - 1e6, [0.8, 0.8], 1e-7)  # Where the diagonals cross.
    rounded = NonlinearConstraint(lambda x: (x + 1) - 1, 0, INF)
    result = SOLVER.run(CompositeProblem(Euclidean(8), anp.sum, constraints=rounded))
    assert result.success and abs(result.point).max() < 1e-11


MANIFOLDS = [
    manifolds.ComplexGrassmann(4, 2),
    manifolds.Elliptope(4, 2),
    manifolds.FixedRankEmbedded(4, 3, 2),
    manifolds.HermitianPositiveDefinite(2),
    manifolds.PoincareBall(3),
    manifolds.Positive(2, 2),
    manifolds.Stiefel(4, 2, k=2),
    manifolds.Symmetric(3),
    manifolds.UnitaryGroup(2),
    manifolds.Product(
        [manifolds.SpecialOrthogonalGroup(3), manifolds.ComplexCircle(2)]
    ),
]


@pytest.mark.parametrize("manifold", MANIFOLDS, ids=lambda m: type(m).__name__)
def test_a_planted_solution_on_every_manifold(manifold):
    """The cost pulls away from a point that an L1 term and a constraint hold."""
    geometry = CompositeProblem(manifold, None, terms=[L1(lambda *x: x[0])])._geometry
    planted, rng = geometry.random_point(), np.random.default_rng(0)
    near = [
        geometry.retraction(planted, 0.1 * geometry.seeded_tangent(planted, rng))
        for _ in range(2)
    ]

    def entries(*x):
        if isinstance(manifold, manifolds.FixedRankEmbedded):
            x = [x[0] * x[1] @ x[2]]
        elif "Grassmann" in str(manifold) or "rank" in str(manifold):
            x = [x[0] @ anp.conj(x[0].T)]
        return anp.concatenate([anp.ravel(a) + 0j for a in x])

    truth, target = entries(*leaves(planted)), entries(*leaves(near[0]))

    def offset(*x):
        return entries(*x) - truth

    def cost(*x):
        difference = entries(*x) - target
        return anp.sum(anp.real(difference * anp.conj(difference)))

    result = solve(
        manifold,
        cost,
        near[1],
        terms=[L1(offset, weight=3 * abs(target - truth).max())],
        constraints=[NonlinearConstraint(lambda *x: anp.real(offset(*x)), -INF, 0.01)],
    )
    assert close(entries(*leaves(result.point)), truth)


def test_terms_and_bounds_on_the_point_of_a_product():
    z, start = B[:4] + 1j * B[4:], [np.ones(4, complex), unit(np.ones(8))]
    result = solve(
        manifolds.Product([manifolds.ComplexEuclidean(4), Sphere(8)]),
        lambda w, x: anp.sum(anp.real((w - z) * anp.conj(w - z))) / 2 - B @ x,
        start,
        terms=[L1(weight=0.6)],
    )
    expected = flatten([soft(z, 0.6), unit(soft(B, 0.6))])
    assert close(flatten(result.point), expected)
    assert np.array_equal(flatten(result.point) == 0, expected == 0)


def test_several_terms_and_bounds_on_the_point_are_all_exact():
    data, weights = B.reshape(4, 2), np.array([0.1, 0.2])
    terms = [L1(weight=weights), GroupL1(weight=0.3)]

    def distance(x):
        return anp.sum((x - data) ** 2) / 2

    result = solve(Euclidean(4, 2), distance, terms=terms, constraints=Bounds(0, INF))
    expected = np.maximum(data - weights, 0)
    norms = np.linalg.norm(expected, axis=1, keepdims=True)
    expected *= 1 - 0.3 / np.maximum(norms, 0.3)
    assert close(result.point, expected)
    assert np.array_equal(result.point == 0, expected == 0)
    assert close(sum(result.multipliers), data - expected)
    assert result.constraint_violation == 0


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch"])
def test_backends(backend):
    xp = pytest.importorskip(
        {"autograd": "autograd.numpy", "jax": "jax.numpy", "pytorch": "torch"}[backend]
    )
    z = B[:4] + 1j * B[4:]
    data = xp.asarray(z) if backend == "pytorch" else z

    def square(w):
        return xp.sum(xp.real(w * xp.conj(w)))

    result = solve(
        manifolds.ComplexEuclidean(4),
        lambda w: square(w - data) / 2,
        z,
        terms=[L1(lambda w: 2j * w, weight=0.3)],
        constraints=[NonlinearConstraint(square, 0, 0.25)],
        backend=backend,
    )
    assert close(result.point, unit(soft(z, 0.6)) / 2)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, aslinearoperator])
def test_hand_written_first_derivatives_suffice(form):
    result = solve(
        Euclidean(8),
        lambda x: np.sum((x - B) ** 2) / 2,
        B,
        terms=[L1(lambda x: 2 * x, weight=0.25, jac=lambda x: form(2 * np.eye(8)))],
        constraints=NonlinearConstraint(lambda x: x @ x, 0.25, 0.25, lambda x: 2 * x),
        backend="numpy",
        euclidean_gradient=lambda x: x - B,
    )
    assert close(result.point, unit(soft(B, 0.5)) / 2)


def test_a_term_of_ones_own():
    data = np.random.default_rng(1).standard_normal((5, 4))
    nuclear = ProximalTerm(
        lambda z: np.linalg.norm(z, "nuc"), nuclear_shrinkage, weight=1.5
    )
    x = solve(
        Euclidean(5, 4), lambda x: anp.sum((x - data) ** 2) / 2, terms=nuclear
    ).point
    assert close(x, nuclear_shrinkage(data, 1.5))
    assert (
        np.linalg.matrix_rank(x)
        == np.linalg.matrix_rank(nuclear_shrinkage(data, 1.5))
        < 4
    )


def test_long_chains_of_active_constraints():
    y = np.repeat(B[:4], 15) + 0.3 * np.random.default_rng(0).standard_normal(60)
    rising = LinearConstraint(sparse.csr_array(np.diff(np.eye(60), axis=0)), 0, INF)
    result = solve(
        Euclidean(60), lambda x: anp.sum((x - y) ** 2), y, constraints=rising
    )
    assert close(result.point, isotonic_regression(y).x, 1e-7)


def test_starts_that_mislead():
    outside = NonlinearConstraint(lambda x: x @ x, 1, INF)
    result = solve(
        Euclidean(2), lambda x: x @ (x * [1, 2]), [0, 0], constraints=outside
    )
    assert close(abs(result.point), [1, 0])  # It began on a saddle.
    a = np.random.default_rng(0).uniform(size=(8, 8))
    result = solve(
        Sphere(8), lambda x: -x @ a @ x, -unit(abs(B)), constraints=Bounds(0)
    )
    assert close(result.point, abs(np.linalg.eigh(a + a.T)[1][:, -1]))
    concave = np.r_[-50, np.ones(7)]  # A weak penalty does not bound this.
    result = solve(
        Euclidean(8), lambda x: concave @ x**2, abs(B), constraints=Bounds(-1, 1)
    )
    assert close(result.point, np.eye(8)[0])


def test_a_feasible_start_is_never_called_infeasible():
    def bumps(x):
        return anp.exp(-40 * (x[0] - 0.6) ** 2) + 0.5 * anp.exp(-4 * (x[0] + 1) ** 2)

    narrow = NonlinearConstraint(bumps, 0.6, INF)
    result = solve(Sphere(2), lambda x: x[0], [0.6, 0.8], constraints=narrow)
    assert bumps(result.point) == pytest.approx(0.6) and result.point[0] < 0.6


@pytest.mark.parametrize(
    ("constraint", "least", "violation"),
    [
        (Bounds(0.9, INF), unit(np.ones(3)), 0.9 - 3**-0.5),
        (LinearConstraint([1e6, 0, 0], 2e6, INF), [1, 0, 0], 1e6),
        (NonlinearConstraint(lambda x: x[2], 1.001, 2), [0, 0, 1], 1e-3),
    ],
)
def test_infeasible_constraints(constraint, least, violation):
    constraints = [Bounds(-5, 5), constraint]
    problem = CompositeProblem(Sphere(3), lambda x: x[1], constraints=constraints)
    with pytest.warns(ConvergenceWarning, match=r"\(constraints\[1\] is violated"):
        result = SOLVER.run(problem)
    assert result.status is Status.INFEASIBLE and not result.success
    assert close(result.point, least, 1e-5) and result.hessian_products < 200
    assert result.constraint_violation == pytest.approx(violation, rel=1e-4)


def test_an_unbounded_problem_says_so():
    problem = CompositeProblem(Euclidean(2), anp.sum, constraints=Bounds([0, -INF]))
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        assert SOLVER.run(problem).status is Status.UNBOUNDED


def test_single_precision_converges_as_far_as_it_can():
    def residual(x):
        return x.astype("f") - B.astype("f")

    problem = CompositeProblem(
        Euclidean(8),
        lambda x: np.sum(residual(x) ** 2) / 2,
        terms=[L1(weight=0.5)],
        backend="numpy",
        euclidean_gradient=residual,
    )
    result = SOLVER.run(problem, initial_point=B)
    assert result.success and close(result.point, soft(B, 0.5), 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 1},
        {"steps": pc.AdaptiveSteps(max_step=0.3)},
        {"predictor": "hermite"},
        {"corrector": pymanopt.optimizers.TrustRegions()},
    ],
)
def test_the_solvers_options_apply(options):
    result = ContinuationSolver(verbosity=0, **options).run(on_sphere())
    assert result.success and close(result.point, unit(soft(B, 0.5)))


def test_the_path_is_like_any_other():
    seen, problem = [], pickle.loads(pickle.dumps(on_sphere()))
    result = SOLVER.run(problem, callback=seen.append, stops=[0.5])
    parameters = result.path.parameters
    assert [step.parameter for step in seen] == list(parameters) and 0.5 in parameters
    assert parameters[0] == 1 and parameters[-1] == 0 and all(np.diff(parameters) < 0)
    assert np.array_equal(result.path(0), result.point) and seen[-1].is_minimum
    for step in seen:
        assert step.cost == pytest.approx(
            linear(step.point) + abs(step.point).sum() / 2
        )
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        early = ContinuationSolver(verbosity=0, max_iterations=2).run(problem)
    assert early.optimality > 1e-4 and len(early.path) == 3
    for other in (SOLVER.run(problem, resume=early), *pc.run_many([problem])):
        assert other.success and close(other.point, result.point)
    with pytest.raises(TypeError, match="ContinuationSolver"):
        pc.ArclengthSolver().run(problem)


def test_no_jacobian_is_formed():
    n = 2000
    target = np.random.default_rng(0).standard_normal((n, 1))
    problem = CompositeProblem(
        manifolds.Stiefel(n, 1),
        lambda x: -anp.sum(target * x),
        constraints=NonlinearConstraint(lambda x: 2 * x, 0, INF),
    )
    tracemalloc.start()
    result = SOLVER.run(problem, initial_point=unit(abs(target), 0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert close(result.point, unit(np.maximum(target, 0), 0), 1e-7)
    assert peak < 500 * target.nbytes and result.hessian_products < 200


def test_many_kinks_do_not_pass_for_noise():
    x = np.maximum(np.random.default_rng(0).standard_normal(300_000), 0)
    problem = CompositeProblem(Euclidean(x.size), anp.sum, terms=L1(weight=2))
    smoothed = problem._family(x).at(1e-3)
    assert measure_noise(smoothed, x).gradient < 1e-11 * smoothed.gradient_norm(x)


def test_a_plain_run_on_a_kink_points_here():
    manifold = Euclidean(2)
    decorator = pymanopt.function.autograd(manifold)
    kinked = decorator(lambda x: anp.abs(x[0] - 1) + (x[1] - x[0]) ** 2)
    with pytest.warns(ConvergenceWarning, match="CompositeProblem"):
        SOLVER.run(pymanopt.Problem(manifold, kinked), initial_point=B[:2])


def cut(x):
    return np.array([getattr(x, "_value", x)[0]]) + x[1]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (lambda: {"terms": L1(weight=-1)}, "weight must not be negative"),
        (lambda: {"terms": Max(weight=np.nan)}, "weight must be finite"),
        (lambda: {"terms": L1(weight=[1, 2])}, r"terms\[0\]: weight has shape"),
        (lambda: {"terms": L1(0.1)}, r"terms\[0\]: function must be"),
        (lambda: {"terms": L1(lambda x, lam: x)}, "no parameter"),
        (lambda: {"terms": GroupL1(axis=1)}, "no axis 1"),
        (lambda: {"terms": TruncatedSquares(abs, threshold=0)}, "threshold"),
        (lambda: {"terms": [Bounds(0, 1)]}, r"terms\[0\] cannot be"),
        (lambda: {"terms": Max(lambda x: 1j * x)}, "complex"),
        (lambda: {"terms": L1(lambda x: np.nan * x)}, "NaN"),
        (lambda: {"terms": L1(cut)}, "contradicts its derivative"),
        (lambda: {"terms": L1(lambda x: math.sin(x[0]))}, "cannot be differentiated"),
        (lambda: {"terms": L1(np.sin, jac=np.diag)}, "contradicts its derivative"),
        (lambda: {"terms": L1(np.sin, jac=np.cos)}, "jac returned shape"),
        (lambda: {"terms": L1(np.sin), "backend": "numpy"}, "Give a jac"),
        (lambda: {"terms": ProximalTerm(np.linalg.norm, lambda z, t: z)}, "prox is"),
        (lambda: {"constraints": Bounds(1, 0)}, "lb <= ub"),
        (lambda: {"constraints": Bounds([0, 0], 1)}, r"shape \(2,\)"),
        (lambda: {"constraints": Bounds(0, 1, True)}, "keep_feasible"),
        (lambda: {"constraints": LinearConstraint([1, 1], 0)}, "A has shape"),
        (lambda: {"constraints": NonlinearConstraint(abs, [0, 0], 1)}, "shape"),
        (lambda: {"constraints": {"type": "eq"}}, r"constraints\[0\]: 'fun' is"),
        (lambda: {"constraint": Bounds(0, 1)}, "constraint is no keyword"),
        (dict, "cost is None"),
    ],
)
def test_bad_input_raises_before_any_step(parts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SOLVER.iterate(CompositeProblem(Sphere(3), None, **parts()))
