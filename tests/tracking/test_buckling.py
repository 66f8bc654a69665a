"""Finite-element frames as engineers write them: in SI units, from the unloaded state.

The point starts at the origin, where it has no size, and the forces there are rounding
error.
"""

import autograd.numpy as np
import pytest
from pymanopt.manifolds import Euclidean

from pymanopt_continuation import ArclengthSolver, ContinuationSolver, ParametricProblem

EA, EI = 8.4e8, 1.12e5


def element_energy(length, strain, left, right):
    """Of beam elements, given their ends' rotations from the chord."""
    bending = 2 * EI / length * np.sum(left**2 + left * right + right**2)
    return EA * length / 2 * np.sum(strain**2) + bending


def from_rest(energy, size, last):
    return ParametricProblem(
        Euclidean(size), energy, interval=(0, last), initial_point=np.zeros(size)
    )


SPAN, RISE = 4.0, 0.065


def arch(n):
    """A pinned shallow arch, whose shape and load are half sine waves."""
    h, wave, pin = SPAN / n, np.sin(np.linspace(0, np.pi, n + 1)), np.zeros(1)

    def energy(q, load):
        u = np.concatenate([pin, q[: n - 1], pin])
        v = np.concatenate([pin, q[n - 1 : 2 * n - 2], pin])
        theta, turn = q[2 * n - 2 :], np.diff(v) / h
        strain = np.diff(u) / h + turn * (np.diff(RISE * wave) / h + turn / 2)
        stored = element_energy(h, strain, theta[:-1] - turn, theta[1:] - turn)
        return stored + load * h * np.dot(wave, v)

    return from_rest(energy, 3 * n - 1, 12e3)


def arch_loads():
    """Return the loads of the antisymmetric branch point and of the fold."""
    radius = np.sqrt(EI / EA)
    e, unit = RISE / (2 * radius), 2 * np.pi**4 * EI * radius / SPAN**4
    return unit * (e + np.sqrt([9 * (e**2 - 4), 4 * (e**2 - 1) ** 3 / 27]))


SIDE = 3.0

# A square portal with clamped feet sways where tan(kL) = −kL/6, with P = k²EI.
SWAY_LOAD = 7.379 * EI / SIDE**2


def portal(n, last):
    """That portal in corotational elements, with a load on each column."""
    h, rising, foot = SIDE / n, np.arange(n) * SIDE / n, np.zeros(1)
    dx = np.diff(np.r_[np.zeros(n), rising, np.full(n + 1, SIDE)])
    dy = np.diff(np.r_[rising, np.full(n, SIDE), SIDE - rising, 0])

    def energy(q, load):
        u, v, theta = (np.concatenate([foot, row, foot]) for row in q.reshape(3, -1))
        a, b = dx + np.diff(u), dy + np.diff(v)
        turn = np.arctan2(dx * b - dy * a, dx * a + dy * b)
        strain = np.sqrt(a**2 + b**2) / h - 1
        stored = element_energy(h, strain, theta[:-1] - turn, theta[1:] - turn)
        return stored + load * (v[n] + v[2 * n])

    return from_rest(energy, 3 * (3 * n - 1), last)


@pytest.mark.parametrize("n", [10, 100])
def test_an_arch_has_a_branch_point_and_a_fold(n):
    solver, problem = ArclengthSolver(verbosity=0), arch(n)
    result = solver.run(problem)
    assert [event.kind for event in result.events] == ["branch", "fold"]
    found = [event.parameter for event in result.events]
    assert found == pytest.approx(arch_loads(), rel=2 / n**2)
    assert len(result.path) < 40

    # The antisymmetric branch is unstable, and carries less.
    branch = solver.switch_branch(problem, result.events[0])
    assert branch.parameter == 0 and len(branch.path) < 40
    assert {step.morse_index for step in branch.path[1:]} == {1}


def test_a_portal_starts_though_its_forces_at_rest_are_rounding_error():
    problem = portal(5, SWAY_LOAD / 2)
    assert problem.at(0).gradient_norm(problem.initial_point) > 0
    result = ContinuationSolver(verbosity=0).run(problem)
    assert result.success and not result.events and result.hessian_products < 600
    shortening = SWAY_LOAD / 2 * SIDE / EA
    assert result.point.min() == pytest.approx(-shortening, rel=1e-6)


def test_a_portal_sways_far_beyond_its_shortening():
    solver, problem = ArclengthSolver(verbosity=0), portal(4, 1.05 * SWAY_LOAD)
    (fork,) = solver.run(problem).events
    assert fork.parameter == pytest.approx(SWAY_LOAD, rel=0.5 / 4**2)
    swayed = solver.switch_branch(problem, fork)
    assert swayed.success and swayed.events == swayed.path[0].events
    assert swayed.path[-1].is_minimum
    assert np.abs(swayed.point).max() > 1000 * np.abs(fork.point).max()


def test_a_capacitor_pulls_in_though_its_force_starts_from_rest():
    gap, stiffness, charge = 1e-6, 50.0, 4e-20
    problem = from_rest(
        lambda x, volts: np.sum(stiffness * x**2 / 2 - charge * volts**2 / (gap - x)),
        size=1,
        last=40,
    )

    def near_contact(x, volts):
        return x[0] - 0.8 * gap

    near_contact.terminal = True
    result = ArclengthSolver(verbosity=0).run(problem, events=near_contact)
    assert [event.kind for event in result.events] == ["fold", "user"]
    pull_in = np.sqrt(4 * stiffness * gap**3 / 27 / charge)
    assert result.events[0].parameter == pytest.approx(pull_in, rel=1e-8)
    assert len(result.path) < 40
