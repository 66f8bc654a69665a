"""What a run prints: nothing, a summary and a bar, or a table of its steps too."""

import importlib.util
import time
from typing import Any

from .._errors import printable
from .records import Step

# Seconds after which a run counts as long, and gets a bar.
LONG = 0.5


class Progress:
    """The output of one run."""

    def __init__(self, verbosity: int, first: float, end: float) -> None:
        self._level, self._first, self._end = verbosity, first, end
        self._started = time.monotonic()
        self._bar: Any = None

    def open(self) -> None:
        """Announce the run."""
        self._say(1, f"Continuing from λ = {self._first:g} to {self._end:g}...")
        self._say(
            2,
            f"{'step':>6}{'λ':>16}{'cost':>19}{'gradient norm':>15}"
            f"{'iterations':>12}  events",
        )

    def show(self, number: int, step: Step) -> None:
        """Report a step."""
        events = "".join(f"  {e.kind} at {e.parameter:.8g}" for e in step.events)
        self._say(
            2,
            f"{number:6d}{step.parameter:16.9g}{step.cost:+19.10e}"
            f"{step.gradient_norm:15.2e}{step.corrector_iterations:12d}{events}",
        )
        if self._level < 1 or time.monotonic() - self._started < LONG:
            return
        done = min(
            max((step.parameter - self._first) / (self._end - self._first), 0), 1
        )
        label = printable(f"λ = {step.parameter:.6g}")
        if self._bar is None:
            self._bar = new_bar(
                total=1.0,
                initial=done,
                desc=label,
                bar_format="{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
            )
        self._bar.set_description_str(label, refresh=False)
        self._bar.update(done - self._bar.n)

    def close(self, message: str) -> None:
        """Finish the bar, and say how the run ended."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        if message:
            self._say(1, message)

    def _say(self, level: int, text: str) -> None:
        if self._level >= level:
            (print if self._bar is None else self._bar.write)(printable(text))


def new_bar(**settings: Any) -> Any:
    """Return a tqdm bar that suits the terminal or the notebook."""
    # In Jupyter without ipywidgets, importing tqdm.auto warns.
    widgets = importlib.util.find_spec("ipywidgets")
    module = importlib.import_module("tqdm.auto" if widgets else "tqdm")
    return module.tqdm(miniters=0, **settings)
