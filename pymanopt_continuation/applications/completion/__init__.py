"""Low-rank matrix completion."""

from .complete import complete_matrix
from .homotopy import completion_homotopy
from .result import Completion

__all__ = ["Completion", "complete_matrix", "completion_homotopy"]
