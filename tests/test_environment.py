"""Behaviour inside other people's programs: global state, threads, forks, names."""

import copy
import itertools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from autograd.extend import defvjp, primitive
from pymanopt import manifolds as m
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions

from pymanopt_continuation import (
    ArclengthSolver,
    ParametricProblem,
    RiemannianNewton,
    check_derivatives,
    run_many,
)
from pymanopt_continuation.geometry import repair
from pymanopt_continuation.geometry.arrays import flatten, leaves
from pymanopt_continuation.geometry.cache import cached_property
from tests.cases import plain, solver
from tests.geometry.test_conformance import MANIFOLDS, Geodesic, Retracting
from tests.problem.test_backends import autograd_cosine, jax_cosine, load, torch_cosine

SPHERE = m.Sphere(3)
A = np.diag([1.0, 2.0, 3.0])
B = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 1.0], [0.0, 1.0, 1.0]])
LOWEST = np.linalg.eigvalsh(B)[0]
START = np.array([0.6, 0.8, 0.0])


def blend(x, lam):
    return x @ (A + lam * (B - A)) @ x


def tilt(*arguments):
    *arrays, lam = arguments
    return sum(-x[0] - lam * x[1] for x in arrays)


def random_state():
    return pickle.dumps(np.random.get_state())


@pytest.mark.parametrize("manifold", MANIFOLDS[:-4], ids=lambda m: str(m)[:60])
def test_the_example_of_a_stock_manifold_is_a_point_and_is_not_drawn(manifold):
    drawn, state, geometry = manifold.random_point(), random_state(), repair(manifold)
    example = geometry.example_point
    assert random_state() == state and type(example) is type(drawn)
    for ours, theirs in zip(leaves(example), leaves(drawn), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert flatten(geometry.cleaned(example)) == pytest.approx(flatten(example))


@pytest.mark.parametrize(
    "manifold",
    [Geodesic(4), Retracting(), m.Product([Retracting(), SPHERE])],
    ids=["subclass", "own", "product"],
)
def test_only_a_missing_start_is_drawn(manifold, monkeypatch):
    monkeypatch.delattr(np.random, "set_state")
    start, after_one_draw = manifold.random_point(), random_state()
    np.random.seed(0)
    assert solver().run(ParametricProblem(manifold, tilt)).success
    assert random_state() == after_one_draw

    def problem():
        return ParametricProblem(manifold, tilt, initial_point=start)

    result = solver().run(problem())
    pickle.loads(pickle.dumps(result)).path(0.4)
    ArclengthSolver(verbosity=0, max_iterations=2, warn=False).run(problem())
    RiemannianNewton(verbosity=0).run(problem().at(1), initial_point=result.point)
    TrustRegions(verbosity=0, max_iterations=1).run(
        problem().at(1), initial_point=start
    )
    problem().gradient_derivative(start, 0.5)
    assert check_derivatives(problem()) and check_derivatives(problem().at(1), start)
    assert random_state() == after_one_draw


def test_a_bad_start_on_a_users_manifold_is_refused_and_forgotten():
    problem = ParametricProblem(Retracting(), tilt)
    for start in ([1, 0, 0], [1], "ab", [0, 0, 0, 0], [np.nan] * 4):
        with pytest.raises(ValueError, match="initial_point"):
            solver().run(problem, initial_point=start)
    assert solver().run(problem, initial_point=[1, 0, 0, 0]).success


def test_a_subclass_may_have_points_of_another_type():
    class ComplexSpace(m.Euclidean):
        dim = 4

        def random_point(self):
            return super().random_point() * 1j

    problem = plain(ComplexSpace(2), lambda z: anp.sum(anp.abs(z - 1 - 2j) ** 2))
    for start in (None, [0j, 3], [0, 3]):
        point = solver().run(problem, initial_point=start).point
        assert point == pytest.approx([1 + 2j] * 2)


@pytest.mark.parametrize("on_instance", [False, True])
@pytest.mark.parametrize(
    ("base", "arguments", "cost"),
    [
        (m.Sphere, [3], blend),
        (Retracting, [], tilt),
        (
            m.SymmetricPositiveDefinite,
            [2],
            lambda x, t: anp.sum((x - A[1:, 1:] - t) ** 2),
        ),
        (m.Product, [[SPHERE, SPHERE]], tilt),
    ],
    ids=["sphere", "own", "definite", "product"],
)
def test_a_users_manifold_keeps_its_own_names(base, arguments, cost, on_instance):
    stock = base(*arguments)
    geometry = repair(stock)
    names = {*dir(geometry), "length_scale", "chord"} - {*dir(stock), "weingarten"}
    mine = {name: object() for name in names if not name.startswith("__")}

    class Mine(base):
        def retraction(self, point, vector):
            assert all(getattr(self, name) is value for name, value in mine.items())
            return super().retraction(point, vector)

    def predictor(state, lam):
        assert isinstance(state.manifold, Mine)
        assert state.manifold.chord is state.at(lam).manifold.chord is mine["chord"]
        return state.current.point

    manifold, start = Mine(*arguments), stock.random_point()
    for name, value in mine.items():
        setattr(manifold if on_instance else Mine, name, value)
    before = dict(vars(manifold))
    run = solver(steps=2, predictor=predictor).run
    ours, theirs = (
        ParametricProblem(each, cost, initial_point=start) for each in (manifold, stock)
    )
    result, expected = run(ours), solver().run(theirs)
    assert result.success and result.cost == pytest.approx(expected.cost, abs=1e-9)
    assert vars(manifold) == before


def test_repairs_and_overrides_call_each_other():
    class Doubled(m.SymmetricPositiveDefinite):
        def log(self, a, b):
            return 2 * super().log(a, b)

    manifold = Doubled(3)
    manifold.retraction = manifold.exp
    geometry = repair(manifold)
    assert geometry.chord(A, A @ A) == pytest.approx(2 * A * np.log(np.diag(A)))
    assert geometry.retraction(A, A) == pytest.approx(np.e * A)
    assert geometry.manifold.transport(A, 4 * A, B) == pytest.approx(4 * B)
    assert repair(geometry.manifold) is geometry


@pymanopt.function.autograd(SPHERE)
def decorated_cost(x):
    return blend(x, 1)


@pymanopt.function.autograd(SPHERE)
def decorated_blend(x, lam):
    return blend(x, lam)


def cost_at_end(x):
    return blend(x, 1)


def gradient_at_end(x):
    return 2 * B @ x


def halved(x, v):
    return v / 2


class Labelled(pymanopt.Problem):
    def __init__(self, label):
        super().__init__(SPHERE, decorated_cost)
        self.label = label

    @property
    def cost(self):
        return lambda x: self.label + decorated_cost(x)


class PicklingExecutor(ThreadPoolExecutor):
    """Sends its tasks as a process pool does, without the cost of starting one."""

    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


def test_plain_problems_reach_other_processes_also_after_use():
    decorate = pymanopt.function.autograd(SPHERE)
    numpy = pymanopt.function.numpy(SPHERE)
    problems = [
        pymanopt.Problem(SPHERE, decorated_cost),
        pymanopt.Problem(SPHERE, decorate(cost_at_end), preconditioner=halved),
        pymanopt.Problem(
            SPHERE, numpy(cost_at_end), euclidean_gradient=numpy(gradient_at_end)
        ),
        ParametricProblem(SPHERE, decorated_blend).at(1),
        Labelled(5.0),
    ]
    for problem in problems[:2] + problems[3:]:
        problem.riemannian_hessian(START, np.eye(3)[2])
    expected = run_many(problems, initial_point=START)
    with PicklingExecutor(1) as pool:
        results = run_many(problems, executor=pool, initial_point=START)
    assert [r.cost for r in results] == pytest.approx([LOWEST] * 4 + [LOWEST + 5])
    for result, here in zip(results, expected, strict=True):
        assert np.array_equal(result.point, here.point)


def test_a_copied_problem_works():
    problem = ParametricProblem(SPHERE, decorated_blend)
    for clone in (copy.copy(problem), copy.deepcopy(problem)):
        assert clone.at(1).cost(START) == blend(START, 1)


@pytest.mark.parametrize("kind", [SteepestDescent, ConjugateGradient])
def test_threads_share_no_log_and_no_line_searcher(kind):
    optimizer = kind(verbosity=0, log_verbosity=1, max_iterations=4)
    optimizer.run(plain(SPHERE, cost_at_end), initial_point=START)
    before, barrier = pickle.dumps(optimizer), threading.Barrier(2, timeout=20)
    numpy = pymanopt.function.numpy(SPHERE)

    def problem(scale, wait):
        calls = itertools.count()

        def cost(x):
            if next(calls) < 4:
                wait()
            return scale * cost_at_end(x)

        gradient = numpy(lambda x: scale * gradient_at_end(x))
        return pymanopt.Problem(SPHERE, numpy(cost), euclidean_gradient=gradient)

    def logs(wait, executor):
        problems = [problem(1, wait), problem(9, wait)]
        options = {"initial_point": START, "reuse_line_searcher": True}
        results = run_many(problems, solver=optimizer, executor=executor, **options)
        return [result.log["iterations"]["cost"] for result in results]

    with ThreadPoolExecutor(2) as pool:
        assert logs(barrier.wait, pool) == logs(lambda: None, None)
    assert pickle.dumps(optimizer) == before


def test_a_cached_property_does_not_wait_for_another_instance():
    barrier = threading.Barrier(2, timeout=20)

    class Meeting:
        @cached_property
        def place(self):
            return barrier.wait()

    with ThreadPoolExecutor(2) as pool:
        places = pool.map(lambda one: (one.place, one.place), [Meeting(), Meeting()])
        assert sorted(places) == [(0, 0), (1, 1)]


@pytest.mark.parametrize("backend", ["autograd", "numpy", "jax"])
def test_every_run_sees_the_data_as_it_is(backend):
    if backend == "jax":
        load(backend)
    matrix, options = A.copy(), {}
    if backend == "numpy":
        options = {"euclidean_gradient": lambda x, lam: 2 * lam * matrix @ x}
    problem = ParametricProblem(
        SPHERE, lambda x, lam: lam * (x @ matrix @ x), backend=backend, **options
    )
    fixed, point = problem.at(1), START
    for optimizer in (TrustRegions(verbosity=0), solver()):
        for data, lowest in ((A, 1), (B, LOWEST)):
            matrix[:] = data
            result = optimizer.run(fixed, initial_point=point)
            assert result.cost == pytest.approx(lowest)
            point = result.point
            rate = SPHERE.projection(START, 2 * data @ START)
            assert problem.gradient_derivative(START, 1) == pytest.approx(rate)


def test_jax_is_not_compiled_anew_for_each_parameter(monkeypatch):
    load("jax")
    monkeypatch.delattr("jax.jit")
    problem = ParametricProblem(
        SPHERE, lambda x, t: x.at[0].set(t).sum(), backend="jax"
    )
    assert [problem.at(lam).cost(START) for lam in (0, 1)] == pytest.approx([0.8, 1.8])


def autograd_cosine_that_hides_its_curvature(_):
    cosine = primitive(np.cos)
    defvjp(cosine, lambda _, x: lambda g: -g * np.sin(getattr(x, "_value", x)))
    return cosine


def jax_cosine_that_hides_its_curvature(_):
    jnp = load("jax")
    from jax import custom_vjp, lax

    cosine = custom_vjp(jnp.cos)
    cosine.defvjp(
        lambda x: (cosine(x), x), lambda x, g: (-g * jnp.sin(lax.stop_gradient(x)),)
    )
    return cosine


@pytest.mark.parametrize("weight", [0, 0.25], ids=["whole", "part"])
@pytest.mark.parametrize(
    ("backend", "build", "variant"),
    [
        ("autograd", autograd_cosine, False),
        ("autograd", autograd_cosine_that_hides_its_curvature, None),
        ("pytorch", torch_cosine, True),
        ("jax", jax_cosine, False),
        ("jax", jax_cosine_that_hides_its_curvature, None),
    ],
)
def test_differences_replace_a_missing_hessian(backend, build, variant, weight):
    cosine, plane, top = build(variant), m.Euclidean(2), np.zeros(2)

    def cost(x):
        return (cosine(x) + weight * x**2).sum() if weight else cosine(x).sum()

    problem = pymanopt.Problem(plane, getattr(pymanopt.function, backend)(plane)(cost))
    result = solver().run(problem, initial_point=top)
    assert result.success and np.abs(result.point).min() > 1
    assert np.sin(result.point) == pytest.approx(2 * weight * result.point, abs=1e-6)
    fixed = ParametricProblem(plane, lambda x, lam: cost(x), backend=backend).at(0)
    for hessian in (fixed.euclidean_hessian, fixed.riemannian_hessian):
        assert hessian(top, np.ones(2)) == pytest.approx([2 * weight - 1] * 2)


def test_differences_take_over_on_a_branch_that_the_audit_did_not_take():
    cosine = autograd_cosine(False)
    problem = ParametricProblem(
        m.Euclidean(1), lambda x, lam: (cosine if lam > 0.5 else anp.cos)(x - lam)
    )
    for lam in (0.2, 0.8):
        x, expected = np.ones(1), np.cos(1 - lam)
        assert problem.at(lam).riemannian_hessian(x, x) == pytest.approx([-expected])
        assert problem.gradient_derivative(x, lam) == pytest.approx([expected])


def test_a_corrector_may_ask_for_euclidean_derivatives():
    class Curious(TrustRegions):
        def run(self, problem, *, initial_point=None):
            x, v = initial_point, np.ones(3)
            assert problem.euclidean_gradient(x) == pytest.approx(2 * B @ x)
            assert problem.euclidean_hessian(x, v) == pytest.approx(2 * B @ v)
            return super().run(problem, initial_point=x)

    result = solver(corrector=Curious()).run(
        plain(SPHERE, cost_at_end), initial_point=START
    )
    assert result.cost == pytest.approx(LOWEST)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("bend", [0, 1])
@pytest.mark.parametrize(("centre", "size"), [(0, 0), (0, 1e-9), (0, 1), (1e5, 1)])
def test_check_derivatives_in_any_units(unit, bend, centre, size):
    def phase(x, lam):
        return x / unit - centre - lam

    def cost(x, lam):
        return np.sum(phase(x, lam) ** 2 + bend * np.cos(phase(x, lam)))

    def curvature(x, lam):
        return (2 - bend * np.cos(phase(x, lam))) / unit

    right = {
        "gradient": lambda x, t: (2 * phase(x, t) - bend * np.sin(phase(x, t))) / unit,
        "hessian": lambda x, v, t: curvature(x, t) * v / unit,
        "gradient_derivative": lambda x, t: -curvature(x, t),
    }
    start = unit * (centre + size * np.array([0.3, -0.8]))
    for wrong in [(), *zip(right)]:
        given = {f"euclidean_{name}": function for name, function in right.items()}
        for name in wrong:
            given[f"euclidean_{name}"] = lambda *a, f=right[name]: 1.01 * f(*a)
        problem = ParametricProblem(
            m.Euclidean(2), cost, backend="numpy", initial_point=start, **given
        )
        assert check_derivatives(problem).wrong == wrong
        assert check_derivatives(problem, start).wrong == wrong
