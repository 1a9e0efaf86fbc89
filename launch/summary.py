"""What the command line prints: progress during a run, and a summary after it."""

import math
import time
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ..solvers.outcome import Record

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


class Progress:
    """Prints a line at most twice a second. Plain lines also suit mpirun's pipes and batch logs."""

    def __init__(self) -> None:
        self._due: float | None = None

    def __call__(self, record: Record) -> None:
        if self._due is None:
            print(f"{'round':>7} {'upper bound':>14} {'lower bound':>14} {'gap':>9} {'disagreement':>13}")
        elif time.monotonic() < self._due:
            return
        self._due = time.monotonic() + 0.5
        gap = (record.upper_bound - record.lower_bound) / (abs(record.upper_bound) or 1.0)
        cells = [
            (record.upper_bound, "14.7g"),
            (record.lower_bound, "14.7g"),
            (gap, "9.1e"),
            (record.disagreement, "13.1e"),
        ]
        shown = (f"{value:{form}}" if math.isfinite(value) else "-".rjust(len(f"{0:{form}}")) for value, form in cells)
        print(f"{record.round:>7}", *shown, flush=True)
