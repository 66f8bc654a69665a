import itertools
import math
import multiprocessing
import pickle
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from pymanopt.manifolds import Euclidean, Sphere
from scipy.special import ellipk

from pymanopt_continuation import (
    ArclengthSolver,
    ConvergenceWarning,
    ParametricProblem,
    Status,
    bifurcation_diagram,
)
from pymanopt_continuation.bifurcations import progress
from tests import structures
from tests.bifurcations import instances
from tests.bifurcations.instances import Quartic, flat, wave_number
from tests.cases import FOLD, arclength, hoop, solver
from tests.problems import by_hand


def diagram_of(problem, **keywords):
    return bifurcation_diagram(problem, **{"solver": arclength()} | keywords)


def events_of(diagram):
    return Counter((e.kind, round(e.parameter, 6) + 0.0) for e in diagram.events)


def indices(diagram, lam):
    return sorted(step.morse_index for step in diagram.solutions(lam))


def assert_points(found, expected, tolerance=1e-7):
    """Assert that two sets of points are the same, with none twice."""
    gaps = np.abs(np.array(found)[:, None] - np.array(expected)).max(axis=2)
    assert gaps.shape[0] == gaps.shape[1]
    assert gaps.min(axis=0).max() <= tolerance


@pytest.mark.parametrize(
    ("loads", "decades"),
    [((1, 2, 3), 0), ((1, 1, 1), 4), ((1, 2, 2), 4), ((1, 1.001, 5), 0)],
    ids=str,
)
def test_rotated_quartics_have_every_solution_once(loads, decades):
    case = Quartic(loads, seed=sum(map(int, loads)), decades=decades)
    diagram = diagram_of(case.problem((0, 4)))
    assert diagram.success
    for lam in (0.5, 1.0005, 2.5, 4):
        active = int(np.sum(case.loads < lam))
        roots = np.sqrt(np.maximum(lam - case.loads, 0))
        expected = set(itertools.product(*zip(-roots, 0 * roots, roots, strict=True)))
        found = diagram.solutions(lam)
        assert_points([case.frame @ step.point for step in found], list(expected))
        assert Counter(step.morse_index for step in found) == {
            k: math.comb(active, k) * 2 ** (active - k) for k in range(active + 1)
        }
    assert len(diagram.branches) == 3**active
    assert events_of(diagram) == {
        ("branch", load): 3 ** int(np.sum(case.loads < load))
        for load in loads
        if load < 4
    }


def test_the_elastica_has_its_closed_form():
    cells = 200
    diagram = diagram_of(instances.elastica(cells, 100))
    loads = [event.parameter for event in diagram.events]
    assert loads == pytest.approx(wave_number(np.arange(1, 4), cells), abs=1e-6)
    assert indices(diagram, 95) == [0, 0, 1, 1, 2, 2, 3]
    for step in diagram.solutions(60)[1:]:
        parameter = np.sin(np.abs(step.point).max() / 2) ** 2
        load = (2 * (step.morse_index + 1) * ellipk(parameter)) ** 2
        assert load == pytest.approx(60, rel=2e-3)


def test_eight_branches_leave_the_double_point_of_allen_cahn():
    cells = 16
    diagram = diagram_of(instances.allen_cahn(cells, 52))
    one, two = wave_number(1, cells), wave_number(2, cells)
    loads = [event.parameter for event in diagram.events]
    assert loads == pytest.approx([2 * one, one + two], abs=1e-6)
    assert indices(diagram, 51) == [0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3]
    squares = [step.point.reshape(cells - 1, -1) for step in diagram.solutions(51)]
    assert_points([u.ravel() for u in squares], [np.rot90(u).ravel() for u in squares])


def test_mittelmann_on_a_sparse_mesh_costs_little_more_than_its_walks():
    cells = 16
    problem, calls = instances.mittelmann(cells, (0.25, 0.5)), itertools.count()
    hessian = problem._given["euclidean_hessian"]
    counted = by_hand(
        problem.manifold,
        problem._cost,
        problem._given["euclidean_gradient"],
        lambda u, v, lam: (next(calls), hessian(u, v, lam))[1],
        interval=problem.interval,
        initial_point=problem.initial_point,
    )
    diagram = diagram_of(counted)
    assert diagram.success and len(diagram.branches) == 1 + 8
    fold, double = diagram.events[:2]
    assert (fold.kind, double.kind) == ("fold", "branch")
    expected = instances.mittelmann_events(cells)[:2]
    assert [fold.parameter, double.parameter] == pytest.approx(expected, abs=1e-8)
    walks = sum(branch.hessian_products for branch in diagram.branches)
    assert next(calls) < 1.5 * walks
    # A dense matrix would take a product for each node at each step.
    assert walks < 0.3 * (cells + 1) ** 2 * len(diagram.columns()["branch"])


def test_a_column_in_silicon_buckles_at_its_euler_load():
    model = structures.column(20, structures.SILICON)
    diagram = diagram_of(model.problem())
    assert [e.parameter for e in diagram.events] == pytest.approx(
        model.critical, rel=1e-5
    )
    assert indices(diagram, model.interval[1]) == [0, 0, 1]


@pytest.mark.parametrize("sides", [3, 4, 6, 12])
def test_a_polygons_branches_are_found_however_late_they_differ(sides):
    diagram = diagram_of(instances.polygon(sides))
    assert diagram.success and len(diagram.branches) == 2 * sides + 1
    angles = [np.arctan2(*step.point[::-1]) for step in diagram.solutions(0.7)[1:]]
    rays = np.array(angles) * sides / np.pi
    assert rays == pytest.approx(np.round(rays), abs=1e-5)
    assert sorted(np.round(rays) % (2 * sides)) == list(range(2 * sides))


@pytest.mark.parametrize(("sides", "strength"), [(3, -1.0), (4, 0.3), (6, 0.05)])
def test_a_multiple_point_is_found_from_a_side_branch(sides, strength):
    problem = instances.polygon(
        sides, strength, interval=(1, -1), initial_point=[1.6, 0]
    )
    roots = np.roots(np.polyadd([strength] + [0] * (sides - 2), [1, 0, -1]))
    start = [min(root.real for root in roots if root.real > 0 and not root.imag), 0]
    diagram = diagram_of(problem, initial_point=start)
    assert diagram.success and events_of(diagram)["branch", 0] == 1
    assert [len(diagram.solutions(lam)) for lam in (1, -1)] == [2 * sides + 1, 1]


def test_two_eigenvalues_that_swap_signs_are_a_branch_point():
    problem = instances.polygon(3, -1.0, interval=(-0.2, 0.2))
    result = arclength().run(problem, initial_point=[0.5 - 0.05**0.5, 0])
    assert [step.morse_index for step in result.path] == [1] * len(result.path)
    (event,) = result.events
    assert event.kind == "branch" and abs(event.parameter) < 1e-8


@pytest.mark.parametrize("squares", [(1,), (1, 2), (1, 1)], ids=str)
def test_closed_loops_are_walked_once(squares):
    squares = np.array(squares)
    problem = by_hand(
        Euclidean(len(squares)),
        lambda x, lam: np.sum(x**4 / 4 + (lam**2 - squares) * x**2 / 2),
        lambda x, lam: x**3 + (lam**2 - squares) * x,
        lambda x, v, lam: (3 * x**2 + lam**2 - squares) * v,
        interval=(-2, 2),
        initial_point=np.zeros(len(squares)),
    )
    diagram = diagram_of(problem)
    assert diagram.success
    crossings = [
        x for b in diagram.branches for x in b.path.crossings(0.3, refine=True)
    ]
    roots = np.sqrt(squares - 0.3**2)
    expected = list(itertools.product(*zip(-roots, 0 * roots, roots, strict=True)))
    assert_points(crossings, expected, 1e-6)
    assert {branch.status for branch in diagram.branches[1:]} == {Status.CLOSED_LOOP}


def test_a_start_inside_the_interval_is_left_both_ways():
    wells = flat(lambda x, lam: anp.sum(x**4 / 4 - x**2 / 2 - lam * x), 0, (-1, 1))
    diagram = diagram_of(wells, initial_parameter=0)
    assert events_of(diagram) == {("fold", round(s * FOLD, 6)): 1 for s in (1, -1)}
    assert_points([step.point for step in diagram.solutions(0)], [[-1], [0], [1]])
    isola = flat(lambda x, lam: anp.sum(x**3 / 3 + (lam**2 - 1) * x), 1, (-2, 2))
    diagram = diagram_of(isola, initial_parameter=0)
    assert len(diagram.branches) == 1 and len(diagram.events) == 2
    assert [len(diagram.solutions(lam)) for lam in (0, 1 - 1e-6, 1, 1.1)] == [
        2,
        2,
        1,
        0,
    ]


def test_a_disconnected_branch_is_not_looked_for():
    tilted = flat(
        lambda x, lam: anp.sum(x**4 / 4 - lam * x**2 / 2 - x / 20), 0, (-1, 1)
    )
    diagram = diagram_of(tilted)
    assert diagram.success and len(diagram.solutions(1)) == 1
    assert "not connected to the start were not looked for" in repr(diagram)


def test_branches_cross_where_two_like_springs_fold_together():
    springs = flat(
        lambda x, lam: anp.sum(x**4 / 4 - x**2 / 2 - lam * x), [-1.3] * 2, (-1, 1)
    )
    diagram = diagram_of(springs)
    roots = np.roots([1, 0, -1, -0.1])
    found = [step.point for step in diagram.solutions(0.1)]
    assert_points(found, list(itertools.product(roots, roots)))
    assert events_of(diagram)["branch", round(FOLD, 6)] == 1


@pytest.mark.parametrize(
    ("sign", "interval"), [(1, (0, 1)), (1, (1, 0)), (-1, (-1, 0))]
)
def test_a_branch_point_on_an_end_of_the_interval(sign, interval):
    def cost(x, lam):
        assert min(interval) <= lam <= max(interval)
        return anp.sum(sign * x**4 / 4 - lam * x**2 / 2)

    diagram = diagram_of(flat(cost, 0, interval))
    assert events_of(diagram) == {("branch", 0): 1}
    assert_points([s.point for s in diagram.solutions(sign / 4)], [[-0.5], [0], [0.5]])
    assert len(diagram.solutions(0)) == 1


@pytest.mark.parametrize("skew", [1e-2, 1e-3])
@pytest.mark.parametrize("size", [1, 2])
def test_folds_right_beside_a_branch_point_are_not_missed(size, skew):
    problem = instances.polygon(3, skew)
    if size == 1:
        problem = flat(
            lambda x, lam: anp.sum(x**4 / 4 + skew * x**3 / 3 - lam * x**2 / 2),
            0,
            (-1, 1),
        )
    diagram, folds = diagram_of(problem), 2 * size - 1
    assert diagram.success
    found = [event.parameter for event in diagram.events]
    assert found == pytest.approx([0] + [-(skew**2) / 4] * folds, abs=1e-9)
    assert len(diagram.solutions(-(skew**2) / 2)) == 1
    assert len(diagram.solutions(skew**2)) == 1 + 2 * folds


@pytest.mark.parametrize("size", [2, 8])
@pytest.mark.parametrize("is_ordered", [False, True])
def test_a_magnet_has_one_ordered_family(size, is_ordered):
    problem = flat(
        lambda x, lam: (x @ x) ** 2 / 4 - lam * (x @ x) / 2,
        np.arange(1, size + 1) / np.linalg.norm(np.arange(1, size + 1)) * is_ordered,
        (1, -1),
    )
    diagram = diagram_of(problem)
    assert diagram.success and events_of(diagram) == {("branch", 0): 1}
    for lam in (0.25, 1):
        lengths = sorted(np.linalg.norm(step.point) for step in diagram.solutions(lam))
        assert lengths == pytest.approx([0, lam**0.5])
    assert len(diagram.solutions(0)) == len(diagram.solutions(-1)) == 1


def test_mirror_images_are_kept_beside_a_continuous_symmetry():
    def cost(x, lam):
        plane = x[:2] @ x[:2]
        return (
            plane**2 / 4 - lam * plane / 2 + x[2] ** 4 / 4 - (lam - 0.5) * x[2] ** 2 / 2
        )

    diagram = diagram_of(flat(cost, [0, 0, 0], (-1, 1)))
    found = [[np.hypot(*s.point[:2]), s.point[2]] for s in diagram.solutions(0.75)]
    assert_points(found, list(itertools.product([0, 0.75**0.5], [-0.5, 0, 0.5])))
    assert events_of(diagram) == {("branch", 0): 1, ("branch", 0.5): 2}


def test_two_sides_that_a_rotation_joins_are_one_branch():
    """One mode turns twice as fast as the other, which a half turn flips."""

    def cost(x, lam):
        one, two = x[:2] @ x[:2], x[2:] @ x[2:]
        lock = (x[0] ** 2 - x[1] ** 2) * x[2] + 2 * x[0] * x[1] * x[3]
        return (1 - lam) * one / 2 + one**2 + (two - 1) ** 2 - lock / 4

    diagram = diagram_of(flat(cost, [0, 0, 0.6, 0.8], (0, 1)))
    assert diagram.success and len(diagram.branches) == 2
    assert events_of(diagram) == {("branch", 0.5): 1} and indices(diagram, 0.9) == [
        0,
        1,
    ]


@pytest.mark.parametrize(("interval", "order"), [((1, -1), 0), ((-1, 1), 1.8)])
def test_a_nematic_has_a_prolate_and_an_oblate_family(interval, order):
    diagram = diagram_of(instances.nematic(interval, order))
    assert diagram.success
    assert events_of(diagram) == {("branch", 0): 1, ("fold", 0.375): 1}
    for lam in (-0.5, 0.2):
        lengths = sorted(np.linalg.norm(step.point) for step in diagram.solutions(lam))
        expected = sorted([0, *np.abs(np.roots([1, -3 / 6**0.5, lam]))])
        assert lengths == pytest.approx(expected)


def test_a_family_between_two_branch_points_is_walked_once():
    problem = flat(
        lambda x, lam: (x @ x) ** 2 / 4 - (1 - lam**2) * (x @ x) / 2, [0, 0], (-2, 2)
    )
    diagram = diagram_of(problem)
    _, ordered = diagram.branches
    assert diagram.success and ordered.status is Status.STOPPED_BY_EVENT
    assert ordered.path.parameters[[0, -1]] == pytest.approx([-1, 1])


def test_a_superconducting_ring_has_one_phase_slip():
    sites = 24
    h = 2 * np.pi / sites

    def cost(p, flux):
        z = p[0] + 1j * p[1]
        slopes = np.abs(np.exp(-1j * flux * h) * np.roll(z, -1) - z) / h
        return np.sum(slopes**2 - 2 * abs(z) ** 2 + abs(z) ** 4 / 2)

    def gradient(p, flux):
        z, twist = p[0] + 1j * p[1], np.exp(-1j * flux * h)
        bends = (2 * z - twist * np.roll(z, -1) - np.roll(z, 1) / twist) / h**2
        force = 2 * (bends - 2 * z + abs(z) ** 2 * z)
        return np.array([force.real, force.imag])

    ring = ParametricProblem(
        Euclidean(2, sites), cost, backend="numpy", euclidean_gradient=gradient
    )
    diagram = diagram_of(ring, initial_point=[[2**0.5] * sites, [0] * sites])
    assert diagram.success and indices(diagram, 0.4) == [0, 0, 1]
    first, second = (event.parameter for event in diagram.events)
    assert first + second == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_loop_on_a_moving_branch_is_not_left_for_its_stem(seed):
    rng = np.random.default_rng(seed)
    frame, drift = Quartic([0, 0], seed, decades=2).frame, 3 * rng.standard_normal(2)
    skew, hardening = np.array([0.05, 0.5]) * (seed % 2), 10 ** rng.uniform(-1, 1, 2)

    def stiffness(lam):
        return np.array([(lam - 1) * (lam - 2.3), 1.01 - lam])

    def cost(x, lam):
        y = frame @ x - lam * drift
        return np.sum(
            stiffness(lam) * y**2 / 2 + skew * y**3 / 3 + hardening * y**4 / 4
        )

    def gradient(x, lam):
        y = frame @ x - lam * drift
        return (stiffness(lam) * y + skew * y**2 + hardening * y**3) @ frame

    def hessian(x, v, lam):
        y = frame @ x - lam * drift
        curvature = stiffness(lam) + 2 * skew * y + 3 * hardening * y**2
        return (curvature * (frame @ v)) @ frame

    problem = by_hand(Euclidean(2), cost, gradient, hessian, interval=(0, 4))
    diagram = diagram_of(problem, initial_point=[0, 0])
    assert diagram.success
    for lam in (0.5, 2.2, 3.5):
        count = np.prod(np.where(skew**2 > 4 * hardening * stiffness(lam), 3, 1))
        assert sum(len(b.path.crossings(lam)) for b in diagram.branches) == count


def test_a_family_on_a_sphere():
    bowl = ParametricProblem(
        Sphere(3), lambda x, lam: -x[0] - lam * (x[1:] @ x[1:]) / 2, interval=(0, 2)
    )
    found = diagram_of(bowl, initial_point=[1, 0, 0]).solutions(1.6)
    assert [step.point[0] for step in found] == pytest.approx([1, 1 / 1.6])


def test_a_branch_to_infinity_costs_only_itself():
    def cost(x, lam):
        return (
            anp.log(1 + x[0] ** 2)
            - lam * x[0] ** 2
            + x[1] ** 4 / 2
            + (lam + 0.5) * x[1] ** 2
        ) / 2

    with pytest.warns(ConvergenceWarning, match="goes to infinity") as caught:
        diagram = diagram_of(flat(cost, [0, 0], (2, -1)))
    assert len(caught) == 1 and not diagram.success
    assert Counter(b.success for b in diagram.branches) == {True: 3, False: 2}
    assert len(diagram.solutions(0.5)) == len(diagram.solutions(-0.75)) == 3


def pitchfork_that_raises(error):
    def cost(x, lam):
        if x[0] > 0.7:
            raise error
        return x[0] ** 4 / 4 - lam * x[0] ** 2 / 2

    return by_hand(
        Euclidean(1),
        cost,
        lambda x, lam: x**3 - lam * x,
        lambda x, v, lam: (3 * x**2 - lam) * v,
        interval=(-0.1, 1),
        initial_point=[0],
    )


def test_an_error_in_the_cost_ends_one_branch_which_keeps_its_path():
    with pytest.warns(ConvergenceWarning, match=r"KeyError\('mine'\)"):
        diagram = diagram_of(pitchfork_that_raises(KeyError("mine")))
    assert [len(diagram.solutions(lam)) for lam in (0.1, 1)] == [3, 2]


def test_an_interrupt_keeps_what_was_found():
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        diagram = diagram_of(pitchfork_that_raises(KeyboardInterrupt()))
    assert not diagram.success and len(diagram.events) == 1
    assert diagram.branches[0].success and diagram.branches[-1].parameter > 0.1


def test_limits_keep_what_was_found():
    problem = Quartic([1, 2]).problem((0, 3))
    with pytest.warns(ConvergenceWarning, match="max_branches = 4"):
        diagram = diagram_of(problem, max_branches=4)
    assert (
        not diagram.success and len(diagram.branches) == len(diagram.solutions(3)) == 4
    )
    assert diagram_of(problem, max_branches=9).success
    diagram = diagram_of(problem, solver=arclength(max_iterations=8, warn=False))
    assert not diagram.success and "max_iterations" in diagram.stopping_criterion
    assert max(branch.iterations for branch in diagram.branches) == 8


def test_too_many_null_vectors_are_reported():
    problem = Quartic([1] * 13).problem((0, 2))
    with pytest.warns(ConvergenceWarning, match="13 eigenvalues vanish"):
        assert len(diagram_of(problem).events) == 1


def processes():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes])
def test_an_executor_gives_the_same_diagram(make):
    problem = Quartic([1, 2]).problem((0, 3))
    submitted = []
    with make() as executor:
        submit = executor.submit
        executor.submit = lambda task: submitted.append(task) or submit(task)
        diagram = diagram_of(problem, executor=executor)
    assert len(submitted) == 8
    expected = diagram_of(problem).columns()
    for name, column in diagram.columns().items():
        assert column.tolist() == expected[name].tolist()
    assert len(diagram.branches[-1].path.crossings(2.5, refine=True)) == 1


def test_a_diagram_pickles_with_its_problem_if_that_does():
    diagram = pickle.loads(pickle.dumps(diagram_of(Quartic([1, 5]).problem((0, 3)))))
    assert indices(diagram, 2) == [0, 0, 1]
    diagram = pickle.loads(pickle.dumps(diagram_of(hoop())))
    assert len(diagram.branches) == 3
    with pytest.raises(ValueError, match="could not be pickled"):
        diagram.solutions(2)


def test_columns_and_resuming():
    diagram = diagram_of(hoop())
    frame = pd.DataFrame(diagram.columns(height=lambda x, lam: x[0]))
    assert frame.groupby("branch").size().tolist() == [
        len(b.path) for b in diagram.branches
    ]
    sides = frame[frame.branch > 0]
    assert np.allclose(sides.height * sides.parameter, 1)
    short = diagram_of(hoop(), solver=arclength(max_iterations=8, warn=False)).branches[
        1
    ]
    assert not short.success
    assert arclength().run(hoop(), resume=short).point[0] == pytest.approx(1 / 3)


def test_long_work_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "LONG", 0)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    bifurcation_diagram(hoop())
    out, err = capsys.readouterr()
    assert out.startswith("Found 3 branches and 1 event.") and "Branches found" in err
    diagram_of(hoop())
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("keywords", "error", "match"),
    [
        ({"problem": hoop().at(1)}, TypeError, "problem must be a ParametricProblem"),
        ({"solver": solver()}, TypeError, "solver must be an ArclengthSolver"),
        ({"max_branches": 0}, ValueError, "max_branches must be positive"),
        ({"executor": 2}, TypeError, "executor must be"),
        ({"initial_parameter": 9}, ValueError, "initial_parameter: 9 lies outside"),
        ({"initial_point": [1, 0, 0]}, ValueError, "initial_point"),
    ],
)
def test_bad_input(keywords, error, match):
    with pytest.raises(error, match=match):
        bifurcation_diagram(
            **{"problem": hoop(), "solver": ArclengthSolver()} | keywords
        )
