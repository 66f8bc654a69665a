"""Many independent problems on an executor."""

import copy
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

from .._pymanopt import picklable


@dataclass(eq=False)
class _Run:
    """One run, in a form that pickles."""

    solver: Any
    problem: Any
    options: dict[str, Any]

    def __call__(self) -> Any:
        # pymanopt's optimizers keep the log and the line searcher of a run on self.
        solver = copy.copy(self.solver)
        if getattr(solver, "line_searcher", None) is not None:
            solver.line_searcher = copy.deepcopy(solver.line_searcher)
        return solver.run(self.problem, **self.options)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"problem": picklable(self.problem)}


def map_runs(
    solver: Any,
    problems: Iterable[Any],
    executor: Executor | None,
    run_options: dict[str, Any],
) -> list[Any]:
    """Return each run's result, or the exception that it raised, in order."""
    if not isinstance(problems, Iterable):
        raise TypeError(
            f"problems must be an iterable of problems, not {type(problems).__name__}. "
            "For one problem, call solver.run."
        )
    check_executor(executor)
    # Every run reads these again, so a generator must not be used up by the first.
    run_options = {
        name: tuple(value) if isinstance(value, Iterator) else value
        for name, value in run_options.items()
    }
    runs = [_Run(solver, problem, run_options) for problem in problems]
    if executor is None:
        return [_outcome(run) for run in runs]
    futures = [executor.submit(run) for run in runs]
    try:
        return [_outcome(future.result) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def check_executor(executor: Any) -> None:
    """Raise unless there is no executor, or one that takes tasks."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. Pass, "
            "for example, a ProcessPoolExecutor()."
        )


def _outcome(run: Callable[[], Any]) -> Any:
    try:
        return run()
    except Exception as error:
        return error
