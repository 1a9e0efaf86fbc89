"""The files of `network.log`: each agent's log, and beside it a summary for whoever must approve the run."""

import json
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any

from ...common.text import counted
from ...network.messages import HEX_FIELDS, payload_bytes
from ...network.secure_sum import CONCLUSION_SUFFIX, SIZING_SUFFIX, TOTAL_PREFIX
from ...network.world import World
from . import folder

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
    """The logs of this process's agents. A log that is there already is added to."""

    def __init__(self, out: Path) -> None:
        self._folder = out / folder.MESSAGES
        self._summaries: dict[int, LogSummary] = {}

    def add(self, line: dict[str, Any]) -> None:
        agent = line["from"]
        path = self._folder / f"agent-{agent}.jsonl"
        if agent not in self._summaries:
            self._summaries[agent] = LogSummary.of_file(path)
        folder.append_line(path, json.dumps(line, allow_nan=False))
        self._summaries[agent].add(line)

    def write_held(self, world: World) -> None:
        """Write the messages that were sent outside any run, and have been held since."""
        world.log.write_to(self.add, world.rank)
        self.write_summaries()

    def write_summaries(self) -> None:
        for agent, summary in self._summaries.items():
            folder.write_text(self._folder / f"agent-{agent}.md", summary.as_markdown(agent))


class _Mode(Enum):
    """How a message was sent."""

    CLEAR = auto()
    MASKED = auto()
    TOTAL = auto()
    """The total of masked messages, passed on in the clear."""


@dataclass
class _Volume:
    """All the messages of one kind and mode."""

    count: int = 0
    bytes: int = 0
    receivers: set[str] = field(default_factory=set)


class LogSummary:
    """What one agent sent, by the kind of message and its mode."""

    def __init__(self) -> None:
        self._messages = 0
        self._volumes: dict[tuple[str, _Mode], _Volume] = {}

    @classmethod
    def of_file(cls, path: Path) -> "LogSummary":
        summary = cls()
        with suppress(FileNotFoundError), path.open(encoding="utf-8", errors="replace") as file:
            for text in file:
                with suppress(ValueError, KeyError, TypeError):  # A killed run may have left half a line.
                    summary.add(json.loads(text))
        return summary

    def add(self, line: dict[str, Any]) -> None:
        about = line["about"]
        receiver = f"agent {line['to']}" if isinstance(line["to"], int) else line["to"]
        size = line["bytes"] if "bytes" in line else _logged_bytes(line["message"])
        if line["masked"]:
            mode = _Mode.MASKED
        elif about.startswith(TOTAL_PREFIX):
            mode = _Mode.TOTAL
        else:
            mode = _Mode.CLEAR
        # Fits that run side by side share a message, and may be at different steps. Each gets an equal part of it.
        parts = (part.removeprefix(TOTAL_PREFIX) for part in about.split("; "))
        kinds = dict.fromkeys(part.removesuffix(SIZING_SUFFIX).removesuffix(CONCLUSION_SUFFIX) for part in parts)
        size_each, remainder = divmod(size, len(kinds))
        self._messages += 1
        for index, kind in enumerate(kinds):
            volume = self._volumes.setdefault((kind, mode), _Volume())
            volume.count += 1
            volume.bytes += size_each + (index < remainder)
            volume.receivers.add(receiver)

    def as_markdown(self, agent: int) -> str:
        text = _HEADING.format(agent=agent, log=f"agent-{agent}.jsonl", count=counted(self._messages, "message"))
        clear_rows = [
            [kind, *self._cells(kind, mode), ", ".join(sorted(volume.receivers))]
            for (kind, mode), volume in self._volumes.items()
            if mode is _Mode.CLEAR
        ]
        if clear_rows:
            text += _NOT_MASKED + _table(["What", "Times", "Bytes", "To"], clear_rows)
        masked_rows = [
            [kind, *self._cells(kind, _Mode.MASKED), *self._cells(kind, _Mode.TOTAL)]
            for kind in dict.fromkeys(kind for kind, mode in self._volumes if mode is not _Mode.CLEAR)
        ]
        if masked_rows:
            text += _ARE_MASKED + _table(["What", "Times", "Bytes", "Totals passed on", "Their bytes"], masked_rows)
        return text

    def _cells(self, kind: str, mode: _Mode) -> list[str]:
        volume = self._volumes.get((kind, mode), _Volume())
        return [f"{volume.count:,}", f"{volume.bytes:,}"]


def _logged_bytes(value: Any) -> int:
    """The `payload_bytes` of a message of which only the logged form is left, with its noise in hexadecimal."""
    if isinstance(value, dict):
        parts = {key: inner for key, inner in value.items() if key != "about"}
        return sum(len(inner) // 2 if key in HEX_FIELDS else _logged_bytes(inner) for key, inner in parts.items())
    if isinstance(value, list):
        return sum(map(_logged_bytes, value))
    if isinstance(value, str):
        return len(value.encode(errors="replace"))  # A file's name need not be valid Unicode.
    return payload_bytes(value)


def _table(heading: list[str], rows: list[list[str]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)
