"""Many independent problems on an executor."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from functools import partial
from typing import Any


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
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}. Pass, "
            "for example, a ProcessPoolExecutor()."
        )
    # Every run reads these again, so a generator must not be used up by the first.
    run_options = {
        name: tuple(value) if isinstance(value, Iterator) else value
        for name, value in run_options.items()
    }
    runs = [partial(solver.run, problem, **run_options) for problem in problems]
    if executor is None:
        return [_outcome(run) for run in runs]
    futures = [executor.submit(run) for run in runs]
    try:
        return [_outcome(future.result) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _outcome(run: Callable[[], Any]) -> Any:
    try:
        return run()
    except Exception as error:
        return error
