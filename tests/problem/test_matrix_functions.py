import autograd
import autograd.numpy as anp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from pymanopt.manifolds import Symmetric, SymmetricPositiveDefinite

from pymanopt_continuation import ContinuationSolver, ParametricProblem
from pymanopt_continuation.problem import matrix_functions
from pymanopt_continuation.problem.matrix_functions import expm, logm, powm, sqrtm
from tests.karcher.instances import sample_covariances

FUNCTIONS = {
    "expm": (expm, np.exp),
    "logm": (logm, np.log),
    "sqrtm": (sqrtm, np.sqrt),
    "powm": (lambda a: powm(a, -1.7), lambda z: z**-1.7),
    "cube": (lambda a: powm(a, 3), lambda z: z**3),
}
SPECTRA = {
    "identity": [1, 1, 1, 1],
    "distinct": [0.7, 1.1, 2, 3],
    "pairs": [1, 1, 2, 2],
    **{
        f"gap {gap}": [1, 1 + gap, 1 + 2.1 * gap, 2]
        for gap in (1e-14, 1e-8, 1e-5, 1e-3, 0.0091, 0.0101)
    },
}


def hermitian(rng, kind, n=4):
    a = rng.standard_normal((n, n))
    if kind is complex:
        a = a + 1j * rng.standard_normal((n, n))
    return (a + a.conj().T) / 2


def with_spectrum(rng, kind, values):
    basis = np.linalg.eigh(hermitian(rng, kind, len(values)))[1]
    return (basis * values) @ basis.conj().T


def cauchy(scalar, a, e, f):
    """Integrate the resolvent's value and two derivatives round the spectrum."""
    spokes = 1.6 * np.exp(2j * np.pi * np.arange(400) / 400)
    z = (2 + spokes)[:, None, None]
    r = np.linalg.inv(z * np.eye(len(a)) - a)
    terms = r, r @ e @ r, r @ e @ r @ f @ r + r @ f @ r @ e @ r
    return [np.mean(scalar(z) * (z - 2) * term, axis=0) for term in terms]


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_value_and_two_derivatives_match_the_cauchy_integral(name, spectrum, kind):
    function, scalar = FUNCTIONS[name]
    rng = np.random.default_rng(0)
    a = with_spectrum(rng, kind, SPECTRA[spectrum])
    e, f = hermitian(rng, kind), hermitian(rng, kind)
    weight = hermitian(rng, kind) @ hermitian(rng, kind)

    def cost(s, t):
        return anp.real(anp.sum(weight * function(a + s * e + t * f)))

    value, first, second = cauchy(scalar, a, e, f)
    assert_allclose(function(a), value, atol=1e-13)
    assert function(a).dtype == kind
    slope = autograd.grad(cost)
    assert_allclose(slope(0.0, 0.0), np.sum(weight * first).real, atol=1e-11)
    bend = autograd.grad(slope, 1)(0.0, 0.0)
    assert_allclose(bend, np.sum(weight * second).real, atol=1e-9)


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("spectrum", ["identity", "distinct", "gap 1e-08"])
@pytest.mark.parametrize("power", [0.0, 1e-9, 1.0, -0.5, 2.0])
def test_derivatives_in_the_power(power, spectrum, kind):
    rng = np.random.default_rng(1)
    a = with_spectrum(rng, kind, SPECTRA[spectrum])
    e, weight = hermitian(rng, kind), hermitian(rng, kind) @ hermitian(rng, kind)

    def cost(s, p):
        return anp.real(anp.sum(weight * powm(a + s * e, p)))

    def truth(logs, order):
        term = cauchy(lambda z: z**power * np.log(z) ** logs, a, e, e)[order]
        return pytest.approx(np.sum(weight * term).real, abs=1e-10)

    grad = autograd.grad
    assert grad(cost, 1)(0.0, power) == truth(1, 0)
    assert grad(grad(cost, 1), 1)(0.0, power) == truth(2, 0)
    assert grad(grad(cost, 1), 0)(0.0, power) == truth(1, 1)
    assert grad(grad(cost, 0), 1)(0.0, power) == truth(1, 1)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_stack_is_treated_as_its_members(name, monkeypatch):
    monkeypatch.setattr(matrix_functions, "BLOCK", 20)
    rng = np.random.default_rng(2)
    stack = np.array([with_spectrum(rng, float, s) for s in SPECTRA.values()])
    stack, direction = stack.reshape(3, 3, 4, 4), rng.standard_normal((3, 3, 4, 4))
    product = autograd.hessian_vector_product(
        lambda a: anp.sum(anp.sin(FUNCTIONS[name][0](a)))
    )
    together = product(stack, direction)
    for index in np.ndindex(3, 3):
        assert_allclose(together[index], product(stack[index], direction[index]))


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_derivatives_do_not_depend_on_the_scale(scale):
    rng = np.random.default_rng(3)
    a, e = with_spectrum(rng, float, [1e-6, 1e-6, 1, 1.001]), hermitian(rng, float)

    def bend(c):
        return autograd.grad(autograd.grad(lambda t: logm(c * (a + t * e))[0, 1]))(0.0)

    assert_allclose(bend(scale), bend(1), rtol=1e-7)


def test_what_needs_no_definite_matrix_takes_others():
    indefinite, singular = [[1, 2], [2, -3]], np.outer([1, 2, 3], [1, 2, 3])
    assert_allclose(expm(indefinite), scipy.linalg.expm(indefinite))
    assert_allclose(powm(indefinite, 5.0), np.linalg.matrix_power(indefinite, 5))
    assert_allclose(sqrtm(singular), singular / np.sqrt(14), atol=1e-7)
    with pytest.raises(ValueError, match="as a derivative needs"):
        autograd.grad(lambda a: anp.trace(sqrtm(a)))(np.diag([0.0, 1.0]))


def test_a_list_of_traced_numbers_is_differentiated():
    slope = autograd.grad(lambda t: anp.trace(logm([[t, 0], [0, 1]])))(4.0)
    assert slope == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: logm(np.ones(3)), ValueError, "not square"),
        (lambda: expm(np.ones((2, 3))), ValueError, "not square"),
        (lambda: logm("text"), TypeError, "must hold numbers"),
        (lambda: expm([[0, 1], [-1, 0]]), ValueError, "expm: matrix is not symmetric"),
        (lambda: logm([np.eye(2), -np.eye(2)]), ValueError, r"matrix\[1\] is not pos"),
        (lambda: logm(np.zeros((2, 2))), ValueError, "not positive definite"),
        (lambda: sqrtm(-np.eye(2)), ValueError, "not positive semidefinite"),
        (lambda: expm([[np.inf]]), ValueError, "NaN or infinity"),
        (lambda: powm(np.eye(2), 1j), TypeError, "one real number"),
        (lambda: powm(np.eye(2), [1, 2]), TypeError, "one real number"),
        (lambda: powm(np.eye(2), np.nan), ValueError, "power is nan"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_only_the_matrices_outside_the_domain_become_nan():
    with np.errstate(invalid="ignore"):
        result = logm([np.eye(2), np.diag([1, -1]), np.full((2, 2), np.nan)])
    assert_allclose(result[0], 0)
    assert np.isnan(result[1:]).all()


def test_the_solver_backs_off_from_an_indefinite_iterate():
    lowest = []

    def cost(x, lam):
        lowest.append(np.linalg.eigvalsh(autograd.tracer.getval(x))[0])
        return (1 + 99 * lam) * anp.trace(x) - anp.trace(logm(x))

    problem = ParametricProblem(Symmetric(2), cost, initial_point=np.eye(2))
    result = ContinuationSolver(predictor="tangential", verbosity=0).run(problem)
    assert min(lowest) < 0
    assert_allclose(result.point, np.eye(2) / 100, atol=1e-8)


def test_the_karcher_cost_in_three_lines_starts_at_the_identity():
    matrices = sample_covariances((2,), 4, 8, seed=0)

    def cost(x, lam):
        whitener = powm(matrices, -lam / 2)
        return anp.sum(logm(whitener @ x @ whitener) ** 2)

    problem = ParametricProblem(SymmetricPositiveDefinite(4), cost)
    result = ContinuationSolver(verbosity=0).run(problem, initial_point=np.eye(4))
    a, b = matrices
    assert_allclose(
        result.point, a @ scipy.linalg.sqrtm(np.linalg.solve(a, b)), atol=1e-6
    )
