"""What the command line prints: progress during a run, and a summary after it."""

import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..solvers.outcome import Record
from .jobs import Monitor

if TYPE_CHECKING:
    from .result import Result

_MOST_ENTRIES = 30


def aligned(rows: Iterable[tuple[str, str]], indent: str = "") -> str:
    rows = list(rows)
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{indent}{label:<{width}}  {text}" for label, text in rows)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def summarise(result: "Result") -> str:
    proof = "proven" if result.certified else "not proven"
    rows = [("status", f"{result.status}, after {counted(result.rounds, 'round')} and {result.seconds:.2f} s")]
    if result.objective is not None:
        rows.append(("objective", f"{result.objective:.7g}"))
    if result.lower_bound is not None:
        gap = "" if result.gap is None else f" (gap {result.gap:.1e}, {proof})"
        rows.append(("lower bound", f"{result.lower_bound:.7g}{gap}"))
    if promised := result.guarantee:
        text = f"violated with probability at most {promised['epsilon']:g}, with confidence 1 - {promised['delta']:g}"
        rows.append(("guarantee", text))
    if seen := result.violation:
        interval = f"{seen['confidence']:.0%} interval {seen['lower']:.2g} to {seen['upper']:.2g}"
        rows.append(("violation", f"{seen['estimate']:.2g} on {seen['samples']:,.0f} fresh samples ({interval})"))
    if result.worst_case_probability is not None:
        rows.append(("violation", f"with probability at most {result.worst_case_probability:.4g}, throughout the ball"))
    if chosen := result.cross_validation:
        rows.append(("radius", f"{chosen['radius']:g}, the best of {len(chosen['radii'])} by cross-validation"))
    if clustering := result.clustering:
        rows.append(("clusters", f"{clustering['clusters']}, with D(K) = {clustering['distortion']:.4g}"))
    if result.links:
        messages = sum(agent.messages_sent for agent in result.agents)
        kilobytes = sum(agent.bytes_sent for agent in result.agents) / 1000
        rows.append(
            (
                "traffic",
                f"{counted(messages, 'message')}, {kilobytes:,.0f} kB, among {len(result.agents)} agents",
            )
        )
    parts = [aligned(rows)]
    if result.x is not None:
        entries = [(name, f"{value: .6g}") for name, value in zip(result.names, result.x, strict=True)]
        more = [("...", f" and {len(entries) - _MOST_ENTRIES} more")] * (len(entries) > _MOST_ENTRIES)
        parts.append(aligned(entries[:_MOST_ENTRIES] + more, indent="  "))
    return "\n\n".join(parts + result.notes)


class Progress(Monitor):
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
