import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from pymanopt_continuation.applications import threads
from pymanopt_continuation.applications.threads import thread_count, thread_map


@pytest.fixture
def six_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)


@pytest.mark.parametrize(
    ("setting", "count"),
    [("1", 1), (" 3 ", 3), ("4,2", 4), ("64", 6), ("", 6), ("0", 6), ("all", 6)],
)
def test_the_count_follows_the_environment(setting, count, six_cores, monkeypatch):
    monkeypatch.setattr(threads, "native_pools", lambda: None)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert thread_count() == count


def test_the_count_follows_threadpool_limits(six_cores):
    limits = pytest.importorskip("threadpoolctl").threadpool_limits
    with limits(3):
        assert thread_count() == 3
        with limits(1, user_api="blas"):
            assert thread_count() == 1
        assert thread_count() == 3


def test_threadpoolctl_finds_the_blas_of_numpy():
    pytest.importorskip("threadpoolctl")
    blas = np.show_config("dicts")["Build Dependencies"]["blas"]["name"]
    if "openblas" not in blas:
        pytest.skip("threadpoolctl cannot control every BLAS")
    assert threads.native_pools().select(user_api="blas").info()


def test_a_joblib_worker_keeps_to_one_thread(six_cores, monkeypatch):
    joblib = pytest.importorskip("joblib")
    monkeypatch.setattr(threads, "native_pools", lambda: None)
    tasks = [joblib.delayed(thread_count)()] * 2
    assert joblib.Parallel(2, backend="threading")(tasks) == [1, 1]
    assert thread_count() == 6


def test_calls_run_together_in_the_callers_surroundings_and_keep_their_order():
    meeting, before = threading.Barrier(3, timeout=30), set(threading.enumerate())

    def surroundings():
        return np.geterr(), getattr(os, "sched_getaffinity", int)(0)

    def task(a, b):
        meeting.wait()
        return a * b, surroundings()

    with np.errstate(divide="raise", over="ignore"):
        results = thread_map(task, range(6), range(6), threads=3)
        assert results == [(k * k, surroundings()) for k in range(6)]
    assert set(threading.enumerate()) <= before


def test_the_earliest_error_is_raised():
    meeting = threading.Barrier(2, timeout=30)

    def task(index):
        meeting.wait()
        raise IndexError(index)

    with pytest.raises(IndexError, match="0"):
        thread_map(task, range(9), threads=2)


def test_the_caller_does_the_work_when_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert thread_map(abs, [-1, -2, -3], threads=3) == [1, 2, 3]


def test_it_works_after_a_fork_and_after_the_main_thread_has_ended():
    script = """
import os, sys, threading
from pymanopt_continuation.applications.threads import thread_map
def work():
    print(thread_map(abs, [-1, -2], threads=2), flush=True)
work()
if not hasattr(os, "fork"):
    work()
elif os.fork():
    os.wait()
else:
    work()
    os._exit(0)
threading.Thread(target=lambda: (threading.main_thread().join(), work())).start()
"""
    output = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], timeout=120
    )
    assert output.splitlines() == [b"[1, 2]"] * 3
