"""How many threads the applications may use, and a map over that many.

No thread outlives a call, so there is no pool for a fork or the interpreter's
shutdown to break. `concurrent.futures` refuses work once the main thread has ended.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

# More threads than this only queue for the interpreter lock and for memory.
MAX_THREADS = 8


def thread_count() -> int:
    """Return the number of threads that the surrounding program allows just now.

    That is the least of the cores this process may run on, ``OMP_NUM_THREADS``, the
    limits set through threadpoolctl, and `MAX_THREADS`.
    """
    if hasattr(os, "sched_getaffinity"):
        limits = [MAX_THREADS, len(os.sched_getaffinity(0))]
    else:
        limits = [MAX_THREADS, os.cpu_count() or 1]
    # A list gives the counts of nested levels, the outermost first.
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if setting.isdecimal() and int(setting) > 0:
        limits.append(int(setting))
    elif _in_joblib_worker():  # Only its default backend sets the variable.
        return 1
    if pools := native_pools():
        limits += [pool["num_threads"] or MAX_THREADS for pool in pools.info()]
    return min(limits)


def thread_map(
    function: Callable[..., Result], *columns: Iterable[Any], threads: int
) -> list[Result]:
    """Return ``list(map(function, *columns))``, computed on up to `threads` threads.

    The caller's thread is one of them, and all share its `numpy.errstate`. After an
    exception no further call starts, and that of the earliest failed call is raised.
    """
    calls = list(zip(*columns, strict=True))
    if min(threads, len(calls)) <= 1:
        return [function(*arguments) for arguments in calls]
    waiting = list(range(len(calls)))[::-1]
    results: dict[int, Result] = {}
    errors: dict[int, BaseException] = {}
    errstate: dict[str, Any] = {**np.geterr(), "call": np.geterrcall()}

    def work() -> None:
        with np.errstate(**errstate), suppress(IndexError):  # None is left waiting.
            while not errors:
                index = waiting.pop()
                try:
                    results[index] = function(*calls[index])
                except BaseException as error:
                    errors[index] = error

    helpers = []
    try:
        with suppress(RuntimeError):  # The system or a shutdown refuses more threads.
            for _ in range(min(threads, len(calls)) - 1):
                helper = threading.Thread(target=work)
                helper.start()
                helpers.append(helper)
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(calls))]


def native_pools() -> Any:
    """Return threadpoolctl's handle on BLAS and OpenMP; None if it is not installed."""
    return _search_libraries(len(sys.modules))


@lru_cache(maxsize=1)
def _search_libraries(modules: int) -> Any:
    """Take milliseconds, and so run again only when `modules` shows a new import."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController()


def _in_joblib_worker() -> bool:
    parallel = sys.modules.get("joblib.parallel")
    return bool(parallel and parallel.get_active_backend()[0].nesting_level)
