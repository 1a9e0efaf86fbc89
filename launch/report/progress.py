"""What the command line prints during a run."""

import math
import time

from ...solvers.outcome import Record
from ..runner import Callback


class Progress(Callback):
    """Prints a line at most twice a second. Plain lines also suit mpirun's pipes and batch logs."""

    def __init__(self) -> None:
        self._due, self._last_round = 0.0, 0

    def say(self, text: str) -> None:
        print(text, flush=True)

    def show(self, record: Record) -> None:
        if time.monotonic() < self._due or record.round == self._last_round:
            return
        upper, lower = record.upper_bound, record.lower_bound
        if math.isnan(upper):
            cells = {"own cost": record.cost, "violation": record.violation}
        else:
            cells = {"upper bound": upper, "lower bound": lower, "gap": (upper - lower) / (abs(upper) or 1.0)}
        cells = {
            name: value
            for name, value in (cells | {"disagreement": record.disagreement}).items()
            if name == "gap" or not math.isnan(value)
        }
        if not self._last_round:
            print(f"{'round':>7}", *(f"{name:>13}" for name in cells))
        print(f"{record.round:>7}", *(f"{_shown(name, value):>13}" for name, value in cells.items()), flush=True)
        self._due, self._last_round = time.monotonic() + 0.5, record.round


def _shown(name: str, value: float) -> str:
    return "-" if not math.isfinite(value) else f"{value:.7g}" if name.endswith(("bound", "cost")) else f"{value:.1e}"
