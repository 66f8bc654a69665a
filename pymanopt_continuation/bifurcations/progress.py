"""What a diagram or a curve prints."""

import time
from typing import Any

from .._errors import printable
from ..tracking.progress import LONG, new_bar


class Tally:
    """A line that counts the work, once that has taken long. Its end is not known."""

    def __init__(self, verbosity: int) -> None:
        self._level, self._started = verbosity, time.monotonic()
        self._bar: Any = None

    def show(self, text: str) -> None:
        """Say how far the work has got."""
        if self._level < 1 or time.monotonic() - self._started < LONG:
            return
        if self._bar is None:
            self._bar = new_bar(desc=printable(text), bar_format="{desc} [{elapsed}]")
        self._bar.set_description_str(printable(text), refresh=False)
        self._bar.update(0)

    def note(self, text: str, level: int = 2) -> None:
        """Print a line, from some verbosity on."""
        if self._level >= level:
            (print if self._bar is None else self._bar.write)(printable(text))

    def close(self) -> None:
        """Finish the line."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def counted(count: int, one: str, many: str) -> str:
    """Return a number with the right form of its noun."""
    return f"{count} {one if count == 1 else many}"
