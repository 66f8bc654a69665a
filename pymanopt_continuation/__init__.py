"""Numerical continuation for Riemannian optimization, as a pymanopt solver."""

from ._errors import ConvergenceWarning
from .applications.completion import *  # noqa: F403
from .applications.karcher import *  # noqa: F403
from .correctors import *  # noqa: F403
from .problem import *  # noqa: F403
from .tracking import *  # noqa: F403

__all__ = ["ConvergenceWarning"]
