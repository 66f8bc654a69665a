import numpy as np
import pytest
from matplotlib.figure import Figure

from pymanopt_continuation import (
    ArclengthSolver,
    AsymptoticSteps,
    bifurcation_curve,
    bifurcation_diagram,
    complete_matrix,
    plot_convergence,
    plot_curve,
    plot_diagram,
    plot_path,
    plot_steps,
    plot_validation,
)
from tests.bifurcations.instances import cusp
from tests.cases import FOLD, Eigenvector, arclength, double_well, hoop, solver

PROBLEM = Eigenvector().problem()


@pytest.fixture
def ax():
    figure = Figure()
    yield figure.subplots()
    figure.draw_without_rendering()


def styles(ax):
    return [line.get_linestyle() for line in ax.lines]


def test_convergence(ax):
    runs = {
        name: solver(predictor=name, steps=3).run(PROBLEM)
        for name in ("classical", "tangential")
    }
    assert plot_convergence(runs, ax=ax) is ax
    assert styles(ax) == ["--", "--", "-"] * 2
    for line, run in zip(ax.lines[2::3], runs.values(), strict=True):
        assert tuple(line.get_xydata()[-1]) == (
            run.corrector_iterations,
            run.gradient_norm,
        )
    assert ax.get_legend_handles_labels()[1] == list(runs)


def test_steps(ax):
    steps = AsymptoticSteps(max_distance=1, max_contraction=0.5, max_angle=0.1)
    result = solver(steps=steps).run(PROBLEM)
    assert plot_steps(result, ax=ax) is ax
    assert ax.lines[0].get_ydata() == pytest.approx(np.diff(result.path.parameters))
    assert [line.get_ydata()[0] for line in ax.lines[2:7:2]] == [1, 0.5, 0.1]


def test_path_changes_its_dashes_at_the_folds(ax):
    result = ArclengthSolver(verbosity=0).run(double_well())
    assert plot_path(result, lambda x, lam: x, ax=ax) is ax
    assert styles(ax) == ["-", "--", "-", "None"]
    lam, x = ax.lines[1].get_data()
    assert lam[[0, -1]] == pytest.approx([FOLD, -FOLD], abs=1e-4)
    assert x**3 - x == pytest.approx(lam, abs=1e-4)


@pytest.mark.parametrize("quantity", ["cost", lambda x, lam: x[0]])
def test_path_dots_a_jump(ax, quantity):
    plot_path(solver().run(double_well()), quantity, ax=ax, label="up")
    assert styles(ax) == ["-", ":", "-", "None"]
    assert ax.get_legend_handles_labels()[1] == ["up", "jump"]


def test_validation(ax):
    rng = np.random.default_rng(0)
    data = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 30)) + 0.1 * rng.normal(
        size=(40, 30)
    )
    data[rng.random(data.shape) < 0.3] = np.nan
    completion = complete_matrix(data)
    assert plot_validation(completion, ax=ax) is ax
    assert np.array_equal(ax.lines[0].get_ydata(), completion.validation_curve.error)
    with pytest.raises(ValueError, match="no validation curve"):
        plot_validation(complete_matrix(data, 2, shrinkage=0), ax=ax)


def test_bad_arguments(ax):
    with pytest.raises(TypeError, match="results must be a ContinuationResult"):
        plot_convergence([1], ax=ax)
    with pytest.raises(ValueError, match="quantity 'energy'"):
        plot_path(solver().run(PROBLEM), "energy", ax=ax)


def test_a_diagram_shows_stability_and_marks_each_event_once(ax):
    diagram = bifurcation_diagram(hoop(), solver=arclength())
    plot_diagram(diagram, lambda x, lam: x[1], ax=ax)
    *lines, mark = ax.lines
    assert styles(ax) == ["-", "--", "-", "-", "None"]
    assert len({line.get_color() for line in lines}) == 1
    assert mark.get_xydata() == pytest.approx(np.array([[1, 0]]))
    for line in lines[2:]:
        lam, across = line.get_data()
        assert across**2 == pytest.approx(1 - 1 / lam**2, abs=1e-3)
    assert plot_diagram(diagram, ax=ax).lines[-1].get_ydata() == pytest.approx([-1])
    with pytest.raises(ValueError, match="no numeric column"):
        plot_diagram(diagram, "height", ax=ax)


def test_a_curve_has_its_cusps_marked(ax):
    fold = arclength().run(cusp(1)).events[0]
    curve = bifurcation_curve(cusp, fold, start=1, interval=(-1, 3), solver=arclength())
    line, mark = plot_curve(curve, ax=ax, color="red").lines
    assert 27 * line.get_xdata() ** 2 == pytest.approx(
        4 * line.get_ydata() ** 3, abs=1e-6
    )
    assert mark.get_xydata() == pytest.approx(np.zeros((1, 2)), abs=1e-6)
    assert mark.get_label() == "cusp" and line.get_color() == "red"
