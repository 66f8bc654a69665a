import os

# The matrices are small, and the tests already run in several processes.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")

import numpy as np  # noqa: E402
import pytest  # noqa: E402


@pytest.fixture(autouse=True)
def seeded():
    """pymanopt's manifolds draw from the global generator."""
    np.random.seed(0)
