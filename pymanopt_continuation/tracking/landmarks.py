"""A regular point for each event, to measure it against.

At a singular point the Hessian does not show how stiff a part usually is, nor which of
its null vectors belong to a symmetry. A point of the same branch, well away, does.
"""

from dataclasses import replace

from .records import Event, Landmark, Step, event_position, position

# A landmark is at least this far from its event, if the path allows, in arclength or
# as a share of the interval. That is some hundred thousand times an event's error.
SPACING = 0.02


class Landmarks:
    """The last two steps of a branch that are `SPACING` apart."""

    def __init__(self, span: float) -> None:
        self._span = span
        self._steps: list[Step] = []

    def marked(self, step: Step) -> Step:
        """Give a new step's events their landmarks, and remember it for later ones."""
        is_singular = any(event_position(e) == position(step) for e in step.events)
        candidates = [*self._steps]
        if step.continuous and not is_singular:
            candidates.append(step)
        if step.events and candidates:
            events = tuple(self._marked(event, candidates) for event in step.events)
            step = replace(step, events=events)
        if not step.continuous:
            self._steps = []
        is_near = self._steps and self._gap(self._steps[-1], position(step)) < SPACING
        if not (is_singular or is_near):
            self._steps = [*self._steps[-1:], step]
        return step

    def _marked(self, event: Event, candidates: list[Step]) -> Event:
        if event._landmark is not None or event.kind in ("user", "knot"):
            return event

        def merit(step: Step) -> tuple[int, float, float]:
            """Prefer a regular step, then one far enough away, then the nearest."""
            gap = self._gap(step, event_position(event))
            return -step._nullity, min(gap, SPACING), -gap

        best = max(candidates, key=merit)
        return replace(event, _landmark=Landmark(best.parameter, best.point))

    def _gap(self, step: Step, at: float) -> float:
        return abs(at - position(step)) / (self._span if step.arclength is None else 1)
