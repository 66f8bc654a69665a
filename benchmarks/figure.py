"""Draw the README's figures, docs/completion.png and docs/bifurcations.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from benchmarks.tables import main
from pymanopt_continuation import (
    ArclengthSolver,
    ContinuationSolver,
    bifurcation_curve,
    bifurcation_diagram,
    completion_homotopy,
    plot_convergence,
    plot_curve,
    plot_diagram,
)
from pymanopt_continuation.applications.paper import paper_instance
from tests.bifurcations import instances

DOCS = Path(__file__).parents[1] / "docs"


def completion():
    full, data = paper_instance(0)
    problem = completion_homotopy(data, 15)
    settings = {"direct": ("classical", 1), "continuation": ("tangential", 3)}
    runs = {
        name: ContinuationSolver(
            predictor=predictor, steps=steps, min_gradient_norm=1e-7, verbosity=0
        ).run(problem)
        for name, (predictor, steps) in settings.items()
    }
    figure, (left, *maps) = plt.subplots(
        1, 3, figsize=(10, 3.1), width_ratios=[1.5, 1, 1], layout="constrained"
    )
    plot_convergence(runs, ax=left)
    for ax, (name, run) in zip(maps, runs.items(), strict=True):
        u, s, vt = run.point
        error = np.abs(u * s @ vt - full)
        image = ax.imshow(
            error.reshape(60, 5, 60, 5).max(axis=(1, 3)), norm=LogNorm(1e-6, 1e-1)
        )
        ax.set(title=f"{name}: up to {error.max():.0e}", xticks=[], yticks=[])
    figure.colorbar(image, ax=maps, label="absolute error")
    figure.savefig(DOCS / "completion.png", dpi=90)


def bifurcations():
    solver = ArclengthSolver(verbosity=0)
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10, 3.6), width_ratios=[1.6, 1], layout="constrained"
    )
    diagram = bifurcation_diagram(instances.mittelmann(24, (0.12, 0.5)), solver=solver)
    plot_diagram(diagram, lambda u, lam: u[0], ax=left, linewidth=1)
    left.set(title="Δu = 10(u − λeᵘ) on a square", ylabel="u in a corner")
    fold = solver.run(instances.particle(0.3)).events[0]
    curve = bifurcation_curve(
        instances.particle, fold, start=0.3, interval=(-1.2, 1.2), solver=solver
    )
    plot_curve(curve, ax=right).set(title="The fields that switch a magnet", aspect=1)
    figure.savefig(DOCS / "bifurcations.png", dpi=90)


if __name__ == "__main__":
    main(__doc__, {"completion": completion, "bifurcations": bifurcations})
