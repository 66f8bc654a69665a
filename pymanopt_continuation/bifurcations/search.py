"""The search for a diagram's branches, and its record of what has been walked.

Exits are walked in the order in which they were found. An executor only walks them
ahead of time, so the diagram is the same with it as without.
"""

import math
from collections import deque
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._status import Halt, Status
from ..tracking import ArclengthSolver, ContinuationResult, Event, Path, Step
from ..tracking.arclength.curve import Rejected
from ..tracking.arclength.kernel import kernel_at
from ..tracking.arclength.singularities import SAME_EVENT
from ..tracking.records import event_position
from ..tracking.run import RESOLUTION, Run
from .branch import Branch
from .exits import Exit, first_exits, wider_exits
from .node import SAME_PARAMETER, SAME_PLACE, Node, singular_ends
from .orbits import Orbit
from .progress import Tally
from .shell import Shell
from .walk import Departure, Walk, Walked


@dataclass(eq=False)
class Pending:
    """An exit that is waiting its turn, and its walk if an executor has that."""

    node: Node
    exit: Exit
    future: Future | None = None

    @property
    def is_open(self) -> bool:
        """Whether it still has to be walked."""
        return not self.exit.is_taken


class Search:
    """Collects branches and nodes, and a sentence for each thing that it had to leave.

    `run` serves all the work between the walks, so that sparsity is found once.
    """

    def __init__(
        self,
        solver: ArclengthSolver,
        problem: Any,
        run: Run,
        max_branches: int,
        executor: Executor | None,
        tally: Tally,
    ) -> None:
        self._solver, self._problem, self._run = solver, problem, run
        self._max_branches, self._executor, self._tally = max_branches, executor, tally
        self.branches: list[Branch] = []
        self.nodes: list[Node] = []
        self.omissions: list[str] = []
        self._queue: deque[Pending] = deque()
        self._is_full = False

    def explore(self, first: Walked) -> None:
        """Go on from the first run, until no exit is left or something stops that."""
        try:
            self._add(first)
            start = first.result.path[0]
            if start.parameter != self._run.first and first.lengths:
                back = Walk(
                    self._solver, self._problem, start.parameter, start.point, way=-1
                )
                self._add(back(self._show))
            while self._queue and not self._is_full:
                self._submit()
                pending = self._queue.popleft()
                if pending.is_open:
                    self._take(pending)
        except KeyboardInterrupt:
            self.omissions.append("The search was interrupted")
        finally:
            for pending in self._queue:
                if pending.future:
                    pending.future.cancel()

    def _walk(self, pending: Pending) -> Walk:
        node, found = pending.node, pending.exit
        departure = Departure(node.step, node.lengths, found.nullity)
        return Walk(
            self._solver, self._problem, found.parameter, found.point, departure
        )

    def _submit(self) -> None:
        """Hand the executor as many exits as may still be needed, and no others."""
        room = self._max_branches + 1 - len(self.branches)
        for pending in self._queue if self._executor else ():
            if not pending.is_open:
                if pending.future:
                    pending.future.cancel()
            elif (room := room - 1) >= 0 and self._executor and not pending.future:
                pending.future = self._executor.submit(self._walk(pending))

    def _show(self, _: Step | None = None) -> None:
        self._tally.show(
            f"Branches found: {len(self.branches)}, to try: {self._left()}"
        )

    def _left(self) -> int:
        return sum(pending.is_open for pending in self._queue)

    def _take(self, pending: Pending) -> None:
        """Walk an exit, and add what that finds."""
        node = pending.node
        pending.exit.is_taken = True
        self._show()
        try:
            if pending.future:
                walked = pending.future.result()
            else:
                walked = self._walk(pending)(self._show)
        except Exception as error:
            lam = node.step.parameter
            self.omissions.append(f"A branch from λ = {lam:.8g} raised {error!r}")
            return
        if walked.is_refuted:
            self._split_family(node, pending.exit)
        else:
            self._add(walked, node)

    def _split_family(self, node: Node, family: Exit) -> None:
        """Look further out for the branches of a family that was no orbit."""
        assert node.shell is not None
        if wider := wider_exits(node.shell, family):
            for old in node.exits:
                old.is_taken = True  # That cancels those in the queue.
            node.shell, node.exits = wider
            for branch, event in node.visits:
                node.mark_exits(branch, event)
            self._queue.extend(Pending(node, new) for new in node.exits)
            return
        self.omissions.append(
            f"The branches from λ = {node.step.parameter:.8g} differ too little there "
            "to be told apart, though no symmetry joins them, and only one was followed"
        )
        # Walk it again, as a single branch whose null vectors need not last.
        family.nullity, family.is_taken = 0, False
        self._queue.appendleft(Pending(node, family))

    def _add(self, walked: Walked, origin: Node | None = None) -> None:
        """Keep the part of a run that is new, and queue the exits of its nodes."""
        result, path = walked.result, walked.result.path
        # A path that came from another process has left the problem behind.
        result.path = Path(path, self._run.geometry, self._run.family, path._tolerance)
        if walked.lengths is None or result.path[0].arclength is None:
            self.omissions.append(f"A branch failed. {_failure(result)}")
        elif len(result.path) > 1 or not result.success:
            branch = Branch(result, walked.lengths)
            if walked.is_interrupted:
                self.branches.append(branch)
            else:
                if walked.turn:
                    branch = self._cut(branch, walked.turn, origin)
                if new := self._new_part(branch, origin):
                    self._keep(new)
        if walked.is_interrupted:
            raise KeyboardInterrupt

    def _new_part(self, branch: Branch, origin: Node | None) -> Branch | None:
        """Return a branch up to its first stretch that is known, or is its own past.

        That is the whole branch if there is no such stretch, and None if it is the
        first. `origin` is the node that the branch leaves.
        """
        for event, step in branch.samples():
            if event and event.kind == "fold" and not self._has_exits_at(event):
                continue  # Only where branches meet can one run into another.
            orbit = Orbit(branch.lengths.curve(self._run), step)
            before = event_position(event) if event else 0.0
            known = [(other, math.inf) for other in self.branches]
            for other, end in [*known, (branch, before)]:
                if (where := other.find(orbit, end)) is None:
                    continue
                if event:
                    return self._cut(branch, event, origin)
                if origin and step._nullity:
                    self._note_copy(origin, other, where)
                return None
        return branch

    def _cut(self, branch: Branch, event: Event, origin: Node | None) -> Branch:
        node = self._known_node(branch, event) or self._new_node(event)
        return branch.ending_at(event, node.step, node is origin) if node else branch

    def _has_exits_at(self, event: Event) -> bool:
        return any(node.exits for node in self._nodes_at(event.parameter))

    def _nodes_at(self, lam: float) -> list[Node]:
        gap = SAME_PARAMETER * self._run.span
        return [node for node in self.nodes if abs(node.step.parameter - lam) <= gap]

    def _note_copy(self, node: Node, branch: Branch, where: float) -> None:
        """Find out whether a node is a copy, since a walk from it has met a `branch`.

        If that branch ends on another node at the same λ, the symmetry that maps the
        walk to the branch maps one node to the other. The later one is then the copy.
        """
        if any(visitor is branch for visitor, _ in node.visits):
            return
        ends = [
            (abs(event_position(event) - where), self.nodes.index(other))
            for other in self._nodes_at(node.step.parameter)
            for visitor, event in other.visits
            if visitor is branch
        ]
        image, index = min(ends, default=(0, None))[1], self.nodes.index(node)
        if image is not None and image != index:
            self.nodes[max(image, index)].is_copy = True

    def _keep(self, branch: Branch) -> None:
        if len(self.branches) == self._max_branches:
            self._is_full = True
            self.omissions.append(
                f"max_branches = {self._max_branches} was reached. Raise it, or "
                "shorten the interval"
            )
            return
        self.branches.append(branch)
        result, number = branch.result, len(self.branches) - 1
        self._tally.note(f"Branch {number}: {result.stopping_criterion}")
        if not result.success:
            self.omissions.append(f"Branch {number} failed. {_failure(result)}")
        elif np.ptp(result.path.parameters) <= RESOLUTION * self._run.span:
            self.omissions.append(
                f"λ does not change along branch {number}, so no eigenvalue shows "
                "where others cross it"
            )
        for event in [*result.events, *singular_ends(branch, self._run.span)]:
            if node := self._known_node(branch, event) or self._new_node(event):
                node.visits.append((branch, event))
                node.mark_exits(branch, event)

    def _known_node(self, branch: Branch, event: Event) -> Node | None:
        """Return the node at a branch's event, if it has been examined."""

        def distance(node: Node) -> float:
            curve = node.lengths.curve(self._run)
            return curve.distance(node.step, event.point, event.parameter)

        nodes = self._nodes_at(event.parameter)
        candidates = [node for node in nodes if not node.is_told_from(branch, event)]
        nearest = min(candidates, key=distance, default=None)
        if nearest is None:
            return None
        # Only a point at which branches meet is located from several sides.
        allowed = SAME_PLACE if nearest.shell else SAME_EVENT
        return nearest if distance(nearest) <= allowed else None

    def _new_node(self, event: Event) -> Node | None:
        """Examine an event, and queue its exits. A node that has none is still kept."""
        self._show()
        node = None
        try:
            kernel = kernel_at(self._run, event)
            node = Node.at(event, kernel)
            self.nodes.append(node)
            # Other branches cross a fold at which several eigenvalues vanish.
            if event.kind == "branch" or len(kernel.vectors) > 1:
                node.shell, node.exits = first_exits(Shell(kernel))
                self._queue.extend(Pending(node, found) for found in node.exits)
            elif not kernel.is_singular:
                detail = "none of the lowest eigenvalues was found to vanish there"
                raise Halt(Status.CORRECTOR_FAILED, detail)
            if not node.has_plausible_exits():
                raise Halt(Status.CORRECTOR_FAILED, "some that must exist do not show")
        except Exception as error:
            self.omissions.append(
                f"The branches from λ = {event.parameter:.8g} were not found: "
                f"{_cause(error)}"
            )
        return node


def _cause(error: Exception) -> str:
    """Say what went wrong, in a clause."""
    halt = error.halt if isinstance(error, Rejected) else error
    if not isinstance(halt, Halt):
        return f"{error!r} was raised"
    if halt.status is Status.CORRECTOR_FAILED and halt.detail:
        return halt.detail
    return f"{halt.status.value} {halt.detail}".strip()


def _failure(result: ContinuationResult) -> str:
    """Return why a run failed, with advice that fits a diagram."""
    message = result.stopping_criterion.removesuffix(".")
    return message.replace(", or continue with resume=result", "")
