import importlib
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


@pytest.fixture(scope="session", autouse=True)
def child_processes_lack_jax_and_pytorch(tmp_path_factory):
    """pymanopt imports both if it can, which adds seconds to each kernel and worker."""
    importlib.import_module("pymanopt")  # This process keeps them.
    folder = tmp_path_factory.mktemp("absent")
    for name in ("jax", "torch"):
        (folder / f"{name}.py").write_text("raise ModuleNotFoundError")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        yield
