"""The package's warnings, and the error for a missing extra."""

import importlib
import sys
import warnings
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """A run ended before it solved its problem."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Emit a warning that points at the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_globals.get("__name__", "").partition(".")[0] == __package__
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def printable(text: str) -> str:
    """Spell λ out if standard output cannot encode it, as a file on Windows cannot."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "λ".encode(encoding, "ignore"):
        text = text.replace("λ", "lam")
    return text.encode(encoding, "replace").decode(encoding)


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
