"""Why a run ended."""

from enum import Enum
from typing import Any


class Status(Enum):
    """Why a run ended. Each value is a short description.

    `CONVERGED`, `STOPPED_BY_EVENT`, `LEFT_INTERVAL` and `CLOSED_LOOP` are
    successes. `STOPPED_BY_CALLBACK` is none, but is no failure either. Every other
    status comes with a `ConvergenceWarning`.
    """

    CONVERGED = "reached the end of the interval"
    STOPPED_BY_EVENT = "a terminal event occurred"
    LEFT_INTERVAL = "the branch turned back and left the interval at its first end"
    CLOSED_LOOP = "the branch closed a loop"
    STOPPED_BY_CALLBACK = "the callback asked to stop"
    CORRECTOR_FAILED = "the corrector did not converge"
    STEP_TOO_SMALL = "the step fell below min_step_size"
    NOT_FINITE = "the cost or a derivative is NaN or infinite"
    UNBOUNDED = "the cost appears to be unbounded below"
    ROUNDING_LEVEL = "min_gradient_norm is below the rounding level of the problem"
    UNDECIDED = (
        "the last point is critical, but it is undecided whether it is a minimum"
    )
    INFEASIBLE = "the constraints cannot be met near this point"
    MAX_ITERATIONS = "max_iterations was reached"
    MAX_TIME = "max_time was reached"
    MAX_COST_EVALUATIONS = "max_cost_evaluations was reached"


SUCCESSES = (
    Status.CONVERGED,
    Status.STOPPED_BY_EVENT,
    Status.LEFT_INTERVAL,
    Status.CLOSED_LOOP,
)

BUDGETS = (Status.MAX_TIME, Status.MAX_COST_EVALUATIONS)

REMEDIES = {
    Status.CORRECTOR_FAILED: (
        "Use the default steps or more of them, give the corrector more iterations, "
        "or run check_derivatives"
    ),
    Status.STEP_TOO_SMALL: (
        "Lower min_step_size or run check_derivatives; if the path turns back here, "
        "ArclengthSolver can follow it"
    ),
    Status.NOT_FINITE: (
        "End the interval where the cost is defined; if it takes eigh or svd at "
        "repeated values, use this package's logm, expm, sqrtm or powm"
    ),
    Status.UNBOUNDED: "Check the cost's sign, or add a term that bounds it",
    Status.ROUNDING_LEVEL: "Raise min_gradient_norm, and check that the cost is smooth",
    Status.UNDECIDED: (
        "Give the problem a preconditioner, or pass escape_saddles=False to accept "
        "any critical point"
    ),
    Status.INFEASIBLE: (
        "The point violates them least, locally. Relax them or, if they can be met "
        "elsewhere, start nearer there"
    ),
    Status.MAX_ITERATIONS: "Raise it, or continue with resume=result",
    Status.MAX_TIME: "Raise it, or continue with resume=result",
    Status.MAX_COST_EVALUATIONS: "Raise it, or continue with resume=result",
}


class Halt(Exception):
    """Raised inside a run to end it, or the correction at hand, with a status.

    `attempt` is where an unfinished correction had got to. A `remedy` that fits the
    cause takes the place of the status's usual one.
    """

    def __init__(
        self, status: Status, detail: str = "", attempt: Any = None, remedy: str = ""
    ) -> None:
        super().__init__(status, detail)
        self.status, self.detail, self.attempt = status, detail, attempt
        self.has_own_remedy = bool(remedy)
        self.remedy = remedy or REMEDIES.get(status, "")

    def after_shortening(self) -> "Halt":
        """Describe a failed correction that no shorter step has cured."""
        if self.status is not Status.CORRECTOR_FAILED or self.has_own_remedy:
            return self
        detail = f"{self.status.value}: {self.detail}"
        return Halt(Status.STEP_TOO_SMALL, detail, self.attempt)
