"""Draw the README's figure, docs/completion.png."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm

from pymanopt_continuation import (
    ContinuationSolver,
    completion_homotopy,
    plot_convergence,
)
from pymanopt_continuation.applications.paper import paper_instance

if __name__ == "__main__":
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
    figure.savefig(Path(__file__).parents[1] / "docs/completion.png", dpi=90)
