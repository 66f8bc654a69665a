"""The package's warning, and the error for a missing extra."""

import importlib
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """A run ended before it solved its problem."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}, which could not be "
            f"imported. Install the '{extra}' extra: "
            f"pip install 'pymanopt-continuation[{extra}]', or "
            f"pip install '.[{extra}]' in a checkout."
        ) from error
