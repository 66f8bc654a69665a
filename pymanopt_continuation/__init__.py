"""Numerical continuation for Riemannian optimization, as a pymanopt solver.

The names exported here are the public interface. The subpackages are private.
"""

from typing import Any

from ._errors import ConvergenceWarning
from .applications.completion import Completion, complete_matrix, completion_homotopy
from .applications.karcher import karcher_homotopy, karcher_mean
from .bifurcations import (
    BifurcationCurve,
    BifurcationDiagram,
    bifurcation_curve,
    bifurcation_diagram,
)
from .composite.problem import CompositeProblem
from .composite.terms import L1, GroupL1, Max, ProximalTerm, TruncatedSquares
from .correctors import RiemannianBFGS, RiemannianNewton
from .plotting import (
    plot_convergence,
    plot_curve,
    plot_diagram,
    plot_path,
    plot_steps,
    plot_validation,
)
from .problem import DerivativeReport, ParametricProblem, check_derivatives
from .problem.matrix_functions import expm, logm, powm, sqrtm
from .tracking import (
    AdaptiveSteps,
    ArclengthSolver,
    AsymptoticSteps,
    ContinuationResult,
    ContinuationSolver,
    Event,
    Path,
    Status,
    Step,
    run_many,
)

# LowRankImputer is left out, or a star import would need scikit-learn.
__all__ = [
    "L1",
    "AdaptiveSteps",
    "ArclengthSolver",
    "AsymptoticSteps",
    "BifurcationCurve",
    "BifurcationDiagram",
    "Completion",
    "CompositeProblem",
    "ContinuationResult",
    "ContinuationSolver",
    "ConvergenceWarning",
    "DerivativeReport",
    "Event",
    "GroupL1",
    "Max",
    "ParametricProblem",
    "Path",
    "ProximalTerm",
    "RiemannianBFGS",
    "RiemannianNewton",
    "Status",
    "Step",
    "TruncatedSquares",
    "bifurcation_curve",
    "bifurcation_diagram",
    "check_derivatives",
    "complete_matrix",
    "completion_homotopy",
    "expm",
    "karcher_homotopy",
    "karcher_mean",
    "logm",
    "plot_convergence",
    "plot_curve",
    "plot_diagram",
    "plot_path",
    "plot_steps",
    "plot_validation",
    "powm",
    "run_many",
    "sqrtm",
]


def __getattr__(name: str) -> Any:
    if name == "LowRankImputer":
        from .applications.completion.imputer import LowRankImputer

        return LowRankImputer
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
