"""Drive any pymanopt optimizer as a corrector."""

import copy
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.optimizer import Optimizer

from .._pymanopt import options, set_options
from .._status import Halt
from .base import Monitored, Task
from .monitor import Monitor
from .newton import RiemannianNewton
from .tuning import prepare, retune
from .view import Watched

# An optimizer that stops by itself is started again if it had gained this factor.
PROGRESS = 0.9


class Adapter(Monitored):
    """An optimizer, with keywords for its ``run``. Only copies of it ever run."""

    def __init__(
        self, optimizer: Optimizer, keywords: Mapping[str, Any], verbosity: int
    ) -> None:
        self._optimizer = optimizer
        self._keywords = keywords
        self._level = verbosity
        self.stays_on_saddles = isinstance(optimizer, RiemannianNewton)
        self.is_first_order = isinstance(optimizer, SteepestDescent | ConjugateGradient)
        self.uses_hessian = isinstance(optimizer, TrustRegions | RiemannianNewton)

    def _iterate(self, task: Task, monitor: Monitor) -> None:
        """Run the optimizer, again if it gives up early while making progress."""
        limit, iterations = options(self._optimizer).max_iterations, 0
        while True:
            before = monitor.latest.gradient_norm
            count = self._run(task, monitor, limit and limit - iterations)
            iterations += count
            gained = monitor.latest.gradient_norm < PROGRESS * before
            is_spent = iterations >= (limit or math.inf) or not count
            if monitor.converged or is_spent or not gained:
                return

    def _run(self, task: Task, monitor: Monitor, max_iterations: int) -> int:
        """Run a copy of the optimizer once, and return its iterations."""
        twin, seen = copy.copy(self._optimizer), len(monitor.gradient_norms)
        set_options(
            twin,
            max_time=math.inf,
            max_iterations=max_iterations,
            min_step_size=math.ulp(0.0),
            verbosity=self._level,
        )
        tune = partial(retune, twin, self._optimizer, monitor, task.is_extrapolated)
        tune()
        view = Watched(monitor, task.work, tune)
        keywords = prepare(twin, view, self._keywords)
        try:
            result = twin.run(view, **keywords)
            view.riemannian_gradient(result.point)
        except Halt:
            task.work.corrector_iterations += len(monitor.gradient_norms) - seen
            raise
        task.work.corrector_iterations += result.iterations
        return result.iterations
