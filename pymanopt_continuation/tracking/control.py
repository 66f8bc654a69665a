"""What a step controller is, how the loop consults one, and the simplest one."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from .decisions import Plan, Verdict
from .state import PathState
from .trial import Trial


@runtime_checkable
class Controller(Protocol):
    """Chooses steps and judges them. It holds settings only; the state is passed."""

    def propose(self, state: PathState) -> float:
        """Return the length of the next step, which is then cut at a stop."""

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Return whether to accept the trial, and the next length; 0 to give up."""


def planned(controller: Controller, state: PathState) -> Plan:
    """Return a controller's plan for the next step."""
    state.relay.plan = None
    size = controller.propose(state)
    return (state.relay.plan or Plan())._replace(size=size)


def judged(controller: Controller, trial: Trial) -> Verdict:
    """Return a controller's verdict on a trial."""
    relay = trial.state.relay
    relay.verdict = None
    accepted, size = controller.review(trial.state, trial)
    verdict = relay.verdict or Verdict(accepted, size)
    return verdict._replace(accepted=bool(accepted), size=size)


@dataclass(frozen=True)
class FixedSteps:
    """Equal steps. The loop lands on their grid as it does on stops."""

    count: int

    def propose(self, state: PathState) -> float:
        """Reach the next point of the grid."""
        ahead = abs(state.next_landing - state.current.parameter)
        return max(state.span / self.count, ahead)

    def review(self, state: PathState, trial: Trial) -> tuple[bool, float]:
        """Accept what converged, and give up otherwise."""
        return trial.converged, trial.step_size if trial.converged else 0.0
