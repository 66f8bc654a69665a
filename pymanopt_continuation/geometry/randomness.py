"""Calling code that draws from NumPy's global generator, without a trace."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_LOCK = threading.RLock()


@contextmanager
def global_state_kept() -> Iterator[None]:
    """Put NumPy's global random state back on leaving the block."""
    with _LOCK:
        state = np.random.get_state()  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
