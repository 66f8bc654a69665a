"""Symmetric states that rest, sit at the origin, or meet a branch point."""

import autograd.numpy as anp
import numpy as np
import pytest
from autograd import grad
from pymanopt import manifolds as m
from scipy.spatial.transform import Rotation

from pymanopt_continuation import ParametricProblem
from tests import problems
from tests.cases import arclength, solver

both_solvers = pytest.mark.parametrize("make", [solver, arclength])


def places(result):
    assert result.success
    return [event.parameter for event in result.events]


@pytest.mark.parametrize(("count", "last", "critical"), [(5, 30, 21.14712), (7, 3, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_arclength_passes_a_double_branch_point_of_charges(count, last, critical, seed):
    problem = problems.charges(count, last)
    turn = Rotation.from_rotvec(np.random.default_rng(seed).normal(size=3)).as_matrix()
    result = arclength().run(problem, initial_point=turn @ problem.initial_point)
    assert places(result) == pytest.approx([critical], abs=1e-5)


@both_solvers
@pytest.mark.parametrize("phase", [0.3, 3.1, 5.7])
def test_a_state_at_rest_keeps_its_phase_until_it_is_self_trapped(make, phase):
    def cost(x, g):
        densities = x[:2] ** 2 + x[2:] ** 2
        return -2 * (x[0] * x[1] + x[2] * x[3]) - g / 2 * anp.sum(densities**2)

    start = np.repeat([np.cos(phase), np.sin(phase)], 2) / 2**0.5
    problem = ParametricProblem(m.Sphere(4), cost, interval=(0, 5.3))
    result = make().run(problem, initial_point=start)
    assert places(result) == pytest.approx([2], abs=1e-6)
    assert result.path[1].point == pytest.approx(start, abs=1e-8)


@pytest.mark.parametrize("hopping", np.logspace(-19, 0, 8))
def test_noise_is_no_error_of_a_path_at_rest(hopping):
    problem = ParametricProblem(
        m.Oblique(2, 2),
        lambda x, u: anp.sum(u * (x[:, 0] * x[:, 1]) ** 2 - 2 * hopping * x[0] * x[1]),
        interval=(0, 7.8 * hopping),
    )
    result = solver().run(problem, initial_point=np.full((2, 2), 0.5**0.5))
    assert places(result) == pytest.approx([2 * hopping], rel=1e-6, abs=0)
    assert result.iterations < 40


def without_hessian(manifold, cost, **keywords):
    return problems.by_hand(manifold, cost, grad(cost), None, **keywords)


@both_solvers
@pytest.mark.parametrize("seed", range(4))
def test_a_differenced_hessian_locates_a_triple_crossing_beside_a_symmetry(make, seed):
    rng = np.random.default_rng(seed)
    frame, critical = np.linalg.qr(rng.normal(size=(6, 6)))[0], rng.uniform(0.2, 0.8)

    def cost(x, lam):
        r, s = anp.sum((frame @ x).reshape(2, 3) ** 2, axis=1)
        return (r - 1 - lam) ** 2 + (1 + critical - r) * s + s**2

    result = make().run(without_hessian(m.Euclidean(6), cost), initial_point=frame[0])
    assert places(result) == pytest.approx([critical], abs=1e-6)


@both_solvers
@pytest.mark.parametrize("build", [ParametricProblem, without_hessian])
@pytest.mark.parametrize("distance", [0, 1])
def test_the_mean_of_centred_data_stays_put(make, build, distance):
    data = np.random.default_rng(0).normal(size=(30, 2))
    data -= data.mean(axis=0)
    problem = build(m.Euclidean(2), lambda x, lam: (1 + lam) * anp.sum((data - x) ** 2))
    result = make().run(problem, initial_point=[distance, distance])
    assert places(result) == [] and np.abs(result.point).max() < 1e-12
    assert result.iterations < 15


def mean_field(seed):
    """Symmetric data, whose gradient at the origin is zero but for rounding."""
    rng = np.random.default_rng(seed)
    unit, half = 10 ** rng.uniform(-8, 8), rng.normal(size=(20, 1 + seed % 3))
    data = rng.permutation(np.vstack([half, -half]))
    critical = np.linalg.eigvalsh(data.T @ data / len(data))[-1]

    def cost(x, lam):
        fields = anp.exp(data @ x / unit)
        return lam * anp.sum((x / unit) ** 2) / 2 - anp.log(anp.sum(fields))

    size = data.shape[1]
    interval = 3 * critical, 0.95 * critical
    problem = ParametricProblem(m.Euclidean(size), cost, interval=interval)
    return problem, critical, np.full(size, unit)


@both_solvers
@pytest.mark.parametrize("distance", [0, 1e-13, 1e-8, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_branch_at_the_origin_but_for_rounding(make, distance, seed):
    problem, critical, ones = mean_field(seed)
    result = make().run(problem, initial_point=distance * ones)
    assert places(result)[0] == pytest.approx(critical, abs=2e-6 * critical)
    assert result.iterations < 40


@pytest.mark.parametrize("distance", [0, 1e-17, 0.01])
def test_clusters_that_merge_at_the_origin_are_split(distance):
    half = np.random.default_rng(2).normal(size=(40, 2)) * [2, 1]
    data = np.vstack([half, -half])

    def cost(centres, beta):
        squares = anp.sum((data[:, None] - centres) ** 2, axis=2)
        return -anp.sum(anp.log(anp.sum(anp.exp(-beta * squares), axis=1)))

    problem = ParametricProblem(m.Euclidean(2, 2), cost).at(0.3)
    apart = solver().run(problem, initial_point=[[1, 0], [-1, 0]])
    result = solver().run(problem, initial_point=np.full((2, 2), distance))
    assert result.success and result.cost == pytest.approx(apart.cost)


@pytest.mark.parametrize("seed", range(3))
def test_factors_in_single_precision_grow_at_the_singular_values(seed):
    target = np.random.default_rng(seed).normal(size=(6, 4)).astype(np.float32)
    values = np.linalg.svd(target.astype(float), compute_uv=False)

    def cost(x, lam):
        x = x.astype(np.float32)
        return float(np.sum((x[:6] @ x[6:].T - target) ** 2)) + lam * np.sum(x**2)

    def gradient(x, lam):
        x = x.astype(np.float32)
        residual = x[:6] @ x[6:].T - target
        return 2 * (np.vstack([residual @ x[6:], residual.T @ x[:6]]) + lam * x)

    def hessian(x, v, lam):
        residual, change = x[:6] @ x[6:].T - target, v[:6] @ x[6:].T + x[:6] @ v[6:].T
        left, right = (
            change @ x[6:] + residual @ v[6:],
            change.T @ x[:6] + residual.T @ v[:6],
        )
        return 2 * (np.vstack([left, right]) + lam * v)

    interval = 2 * values[0], values[:2].mean()
    problem = problems.by_hand(
        m.Euclidean(10, 1), cost, gradient, hessian, interval=interval
    )
    result = solver().run(problem, initial_point=np.zeros((10, 1)))
    assert places(result) == pytest.approx(values[:1], rel=1e-4)
    assert np.sum(result.point**2) == pytest.approx(values[0] - values[1], rel=1e-3)


def test_an_easy_axis_swings_round_a_valley():
    problem = ParametricProblem(
        m.Euclidean(2),
        lambda x, lam: (x @ x - 1) ** 2 + (lam - 1) * x[0] ** 2 / 10,
        interval=(1.9, 0.5),
    )
    result = solver().run(problem, initial_point=[0, 1])
    assert places(result) == pytest.approx([1], abs=1e-6)
    assert np.abs(result.point) == pytest.approx([1.025**0.5, 0], abs=1e-6)


def test_an_eigenvalue_that_crosses_with_the_third_power():
    i, j = np.triu_indices(3, 1)

    def ions(x, lam):
        repulsion = anp.sum((x[i] - x[j]) ** 2, axis=1) ** -0.5
        return anp.sum(lam * x[:, 0] ** 2 + x[:, 1] ** 2) / 2 + anp.sum(repulsion)

    problem = ParametricProblem(m.Euclidean(3, 2), ions, interval=(1.2, 0.8))
    result = solver().run(problem, initial_point=[[1, 0], [-0.5, 0.8], [-0.5, -0.8]])
    assert places(result) == pytest.approx([1], abs=1e-3)
    assert result.iterations < 60 and result.path[-1].is_minimum


@pytest.mark.parametrize("n", [150, 200])
def test_a_large_condensate_turns_into_its_mirror_image_at_a_branch_point(n):
    x, h = np.linspace(-6, 6, n, retstep=True)
    kinetic = (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)) / (2 * h**2)
    matrix = kinetic + np.diag(x**2 / 2 + 4 * np.exp(-2 * x**2))
    start = np.exp(-((x - 1.3) ** 2))
    problem = problems.by_hand(
        m.Sphere(n),
        lambda u, g: u @ matrix @ u - g / h * np.sum(u**4),
        lambda u, g: 2 * matrix @ u - 4 * g / h * u**3,
        lambda u, v, g: 2 * matrix @ v - 12 * g / h * u**2 * v,
        interval=(1, 0),
    )
    result = arclength().run(problem, initial_point=start / np.linalg.norm(start))
    (fork,) = result.events
    assert fork.kind == "branch"
    assert result.point == pytest.approx(result.path[0].point[::-1], abs=1e-6)
    # There the symmetric state has a null vector, beside the state's own direction.
    u, g = fork.point, fork.parameter
    multiplier = u @ matrix @ u - 2 * g / h * np.sum(u**4)
    hessian = matrix - np.diag(6 * g / h * u**2 + multiplier)
    assert abs(np.linalg.eigvalsh(hessian)[1]) < 1e-5


def test_a_branch_point_found_from_its_ordered_side_is_simple_in_any_units():
    def cost(x, kelvin):
        return 3.3e5 * (kelvin - 383) * x[0] ** 2 + 3.9e8 * x[0] ** 4 + 8e10 * x[1] ** 2

    problem = ParametricProblem(m.Euclidean(2), cost, interval=(300, 500))
    (fork,) = arclength().run(problem, initial_point=[0.3, 0]).events
    trunk = arclength().switch_branch(problem, fork)
    assert trunk.parameter in (300, 500)
    assert trunk.point == pytest.approx([0, 0], abs=1e-9)
