"""The files of `network.log`: each agent's log, and beside it a summary for whoever must approve the run."""

import json
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...common.text import counted
from ...network.log import HEX_FIELDS
from ...network.secure_sum import SIZING_SUFFIX, TOTAL_PREFIX
from . import folder

_MASKED, _TOTAL, _CLEAR = "masked", "total", "clear"
_HEADING = """\
# What agent {agent} sent

This sums up {log}, which has each of its {count} in full. It covers every run into this folder since the
last `--overwrite`. Sizes count 8 bytes for a number, and the letters of a word.
"""
_NOT_MASKED = """
## Not masked

Whoever received these could read them.
"""
_ARE_MASKED = """
## Masked

These were noise to whoever received them. Only each total over the whole network was read, and the agent passed it on
in the clear, if it had neighbours below it in the tree.
"""


def clear(out: Path) -> None:
    for pattern in ("agent-*.jsonl", "agent-*.md"):
        for path in (out / folder.MESSAGES).glob(pattern):
            path.unlink(missing_ok=True)


class LogFiles:
    """Of this process's agents. A log that is there already is added to."""

    def __init__(self, out: Path) -> None:
        self._folder = out / folder.MESSAGES
        self._summaries: dict[int, LogSummary] = {}

    def add(self, line: dict[str, Any]) -> None:
        path = self._folder / f"agent-{line['from']}.jsonl"
        if line["from"] not in self._summaries:
            self._summaries[line["from"]] = LogSummary.of_file(path)
        folder.append_line(path, json.dumps(line, allow_nan=False))
        self._summaries[line["from"]].add(line)

    def write_summaries(self) -> None:
        for agent, summary in self._summaries.items():
            folder.write_text(self._folder / f"agent-{agent}.md", summary.as_markdown(agent))


class LogSummary:
    """For each kind of message, and each way in which it was sent: how many there were, and their bytes."""

    def __init__(self) -> None:
        self._counts, self._bytes = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
        self._messages = 0
        self._receivers = defaultdict[tuple[str, str], set[str]](set)

    @classmethod
    def of_file(cls, path: Path) -> "LogSummary":
        summary = cls()
        with suppress(FileNotFoundError), path.open(encoding="utf-8", errors="replace") as file:
            for text in file:
                with suppress(ValueError, KeyError, TypeError):  # A killed run may have left half a line.
                    summary.add(json.loads(text))
        return summary

    def add(self, line: dict[str, Any]) -> None:
        about, receiver = line["about"], line["to"]
        way = _MASKED if line["masked"] else _TOTAL if about.startswith(TOTAL_PREFIX) else _CLEAR
        # Fits that run side by side share a message, and may be at different steps. Each gets an equal part of it.
        kinds = dict.fromkeys(part.removeprefix(TOTAL_PREFIX).removesuffix(SIZING_SUFFIX) for part in about.split("; "))
        size, rest = divmod(line["bytes"] if "bytes" in line else _size(line["message"]), len(kinds))
        self._messages += 1
        for index, kind in enumerate(kinds):
            self._counts[kind, way] += 1
            self._bytes[kind, way] += size + (index < rest)
            self._receivers[kind, way].add(f"agent {receiver}" if isinstance(receiver, int) else receiver)

    def as_markdown(self, agent: int) -> str:
        parts = [_HEADING.format(agent=agent, log=f"agent-{agent}.jsonl", count=counted(self._messages, "message"))]
        if open_kinds := [kind for kind, way in self._counts if way == _CLEAR]:
            rows = [
                [kind, *self._figures(kind, _CLEAR), ", ".join(sorted(self._receivers[kind, _CLEAR]))]
                for kind in open_kinds
            ]
            parts += [_NOT_MASKED, _table(["What", "Times", "Bytes", "To"], rows)]
        if masked_kinds := list(dict.fromkeys(kind for kind, way in self._counts if way != _CLEAR)):
            rows = [[kind, *self._figures(kind, _MASKED), *self._figures(kind, _TOTAL)] for kind in masked_kinds]
            parts += [_ARE_MASKED, _table(["What", "Times", "Bytes", "Totals passed on", "Their bytes"], rows)]
        return "".join(parts)

    def _figures(self, kind: str, way: str) -> list[str]:
        return [f"{self._counts[kind, way]:,}", f"{self._bytes[kind, way]:,}"]


def _size(value: Any) -> int:
    """Of a logged message, as `payload_bytes` would count it."""
    if isinstance(value, dict):
        return sum(
            len(inner) // 2 if key in HEX_FIELDS else _size(inner) for key, inner in value.items() if key != "about"
        )
    if isinstance(value, list):
        return sum(map(_size, value))
    return len(value.encode(errors="replace")) if isinstance(value, str) else 8 * (value is not None)


def _table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
