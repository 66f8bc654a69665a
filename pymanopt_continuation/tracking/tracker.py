"""What the driver needs of an algorithm that walks along a path."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from .._status import Halt, Status
from ..correctors.adapter import Correction
from ..correctors.work import Counted
from .records import Step
from .setting import Setting


class Tracker(ABC):
    """One run of an algorithm. It ends early by raising `Halt`."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        work = setting.work
        self._charged = (work.corrector_iterations, work.hessian_products)

    @abstractmethod
    def steps(self) -> Iterator[Step]:
        """Yield the start, and then each accepted step."""

    @abstractmethod
    def settle(self, steps: Sequence[Step], at: float) -> Step:
        """Return an accurate step at a position within the last of `steps`."""

    def is_last(self, step: Step) -> bool:
        """Tell whether the path ends at a step that was just yielded."""
        return step.parameter == self.setting.end

    def charged(self, step: Step) -> Step:
        """Put all work since the last call on `step`."""
        work, (iterations, products) = self.setting.work, self._charged
        self._charged = (work.corrector_iterations, work.hessian_products)
        return replace(
            step,
            corrector_iterations=work.corrector_iterations - iterations,
            hessian_products=work.hessian_products - products,
        )

    def check_accuracy(self, step: Step) -> None:
        """Halt if rounding kept a step from the tolerance."""
        if self.setting.is_too_large(step):
            detail = f"the gradient norm stalls at {step.gradient_norm:.1e}"
            raise Halt(Status.ROUNDING_LEVEL, detail)

    def failure(self, correction: Correction, lam: float, shortened: bool) -> Halt:
        """Describe giving up on a correction, perhaps after shortening the step."""
        status, detail = correction.failure, f"at λ = {lam:.10g}"
        if correction.converged or status is None:
            status, detail = Status.STEP_TOO_SMALL, f"the step was rejected {detail}"
        elif status is Status.CORRECTOR_FAILED:
            detail = f"gradient norm {correction.gradient_norm:.1e} {detail}"
            if shortened:
                status, detail = Status.STEP_TOO_SMALL, f"{status.value}: {detail}"
        return Halt(status, detail, correction.point)


def corrected_step(problem: Counted, correction: Correction, **fields: Any) -> Step:
    """Record the end of a correction."""
    return Step(
        problem.parameter,
        correction.point,
        correction.cost,
        correction.gradient_norm,
        corrector_iterations=correction.iterations,
        _accepted_iterations=correction.iterations,
        gradient_norms=correction.gradient_norms,
        **fields,
    )
